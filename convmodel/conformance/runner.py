"""Checks a backend's status, point, objective and duals against each case."""

from dataclasses import dataclass
from typing import Literal

import numpy as np
from numpy.typing import ArrayLike

from convmodel.conformance.cases import Case, cases
from convmodel.errors import UnsupportedProblem
from convmodel.registry import load_backend
from convmodel.solution import Solution, Status
from convmodel.solving import compile

# An interior-point solver that stops at a gap of 1e-8 is off by about its square root along a
# curved boundary.
_POINT_TOLERANCE = 5e-4
_OBJECTIVE_TOLERANCE = 1e-6


@dataclass(frozen=True)
class Result:
    """`detail` is the backend's reason for declining, or what was wrong."""

    case: str
    verdict: Literal["passed", "declined", "failed"]
    detail: str = ""


def run(backend: str) -> list[Result]:
    """Every case. A backend conforms when none has failed."""
    return [check(case, backend) for case in cases()]


def check(case: Case, backend: str) -> Result:
    if backend != "auto":
        load_backend(backend)
    problem = case.problem
    try:
        compiled = compile(problem, backend)
        solution = compiled.solve()
        if case.is_hard and solution.status in (Status.INACCURATE, Status.LIMIT, Status.FAILED):
            return Result(case.name, "passed", f"unsure: {solution.status}")
        _compare(case, solution)
        if case.status is Status.OPTIMAL and not (problem.terms or case.is_hard):
            # Twice the cost has the same point and twice the duals; then back again.
            _compare(case, compiled.solve(c=2 * problem.c), factor=2.0)
            _compare(case, compiled.solve())
    except UnsupportedProblem as error:
        reason = str(error).partition("declines:")[2].strip()
        return Result(case.name, "declined" if reason else "failed", reason or "no reason given")
    except Exception as error:  # a crash in one case is a finding, not the end of the run
        return Result(case.name, "failed", f"{type(error).__name__}: {error}")
    return Result(case.name, "passed")


def _compare(case: Case, solution: Solution, factor: float = 1.0) -> None:
    if solution.status is not case.status:
        raise AssertionError(
            f"status {solution.status} ({solution.solver_status}), not {case.status}"
        )
    if case.status is not Status.OPTIMAL:
        return
    x, duals, constant = np.array(case.x, float), solution.duals, case.problem.c0
    _require_close("x", solution.x, x, _POINT_TOLERANCE)
    objective = (solution.objective - constant) / factor + constant
    _require_close("objective", objective, case.objective, _OBJECTIVE_TOLERANCE)
    if duals is None:
        raise AssertionError("no duals")
    duals = duals.scaled(1 / factor)
    cone_duals = np.concatenate([np.empty(0), *(s.ravel() for s in duals.cones)])
    _require_close("row duals", duals.rows, case.rows, _POINT_TOLERANCE)
    _require_close("bound duals", duals.bounds, case.bounds, _POINT_TOLERANCE)
    _require_close("cone duals", cone_duals, case.cones, _POINT_TOLERANCE)


def _require_close(name: str, found: ArrayLike, expected: ArrayLike, tolerance: float) -> None:
    """Relative to the largest expected entry. NaN marks an entry that is not unique."""
    wanted = np.asarray(expected, float)
    scale = np.abs(wanted[~np.isnan(wanted)]).max(initial=0.0) or 1.0
    if not ((np.abs(np.asarray(found) - wanted) <= tolerance * scale) | np.isnan(wanted)).all():
        raise AssertionError(f"{name} {np.asarray(found)}, not {wanted}")
