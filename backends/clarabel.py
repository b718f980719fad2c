"""Clarabel: every cone, with squared terms as its quadratic objective."""

from importlib.util import find_spec
from typing import Any

import numpy as np

from convmodel import Cone, Problem, Status, UnsupportedProblem
from convmodel.arrays import Floats
from convmodel.backend import Duals, Outcome, Settings
from convmodel.lowering import (
    LoweredSession,
    Program,
    StandardForm,
    rotated_to_quadratic,
    squares_to_objective,
)
from convmodel.solution import best_status_first

__all__ = ["ClarabelBackend"]

# Clarabel writes t >= s exp(r / s) as (r, s, t).
CONE_ORDER = {Cone.QUAD: None, Cone.PEXP: (2, 1, 0), Cone.PPOW: None}

STATUSES = {
    "Solved": Status.OPTIMAL,
    "AlmostSolved": Status.INACCURATE,
    "PrimalInfeasible": Status.INFEASIBLE,
    "DualInfeasible": Status.UNBOUNDED,
    "MaxIterations": Status.LIMIT,
    "MaxTime": Status.LIMIT,
}

# Tried in turn until one ends cleanly. On symmetric cones that the lowering has scaled, refining
# and equilibrating cost time and are seldom needed. On the others, long steps can stall.
_QUICK = {"iterative_refinement_enable": False, "equilibrate_enable": False}
_RETRIES: tuple[dict[str, Any], ...] = (
    {},
    {"max_step_fraction": 0.8},
    {"max_step_fraction": 0.6, "min_switch_step_length": 1e-3, "equilibrate_enable": False},
)


class ClarabelBackend:
    def unavailable(self) -> str | None:
        return None if find_spec("clarabel") else "install it with `pip install clarabel`"

    def compile(self, problem: Problem, settings: Settings) -> "ClarabelSession":
        _solver_settings(settings, {})  # refuses bad options now
        return ClarabelSession(problem, settings)


class ClarabelSession(LoweredSession):
    def load(self, program: Program, cost: Floats) -> None:
        self._loaded = program
        self._squared, self._objective = squares_to_objective(program.as_original(), cost)
        self._rotated = rotated_to_quadratic(self._squared.as_original())
        self._form = StandardForm(self._rotated, CONE_ORDER)
        symmetric = all(block.kind is Cone.QUAD for block in self._form.cones)
        self._strategies = (_QUICK, *_RETRIES) if symmetric else _RETRIES
        self._solver: Any = None
        self._weights = np.empty(0)

    def run(self, cost: Floats) -> Outcome:
        if (self._objective.weights(cost) < 0).any():
            self.load(self._loaded, cost)
        cost = self._squared.cost(cost)
        weights, linear = self._objective.weights(cost), self._objective.linear_part(cost)
        outcomes: list[Outcome] = []
        for strategy in self._strategies:
            make = self._new_solver if outcomes else self._kept_solver
            outcomes.append(self._read(make(weights, linear, strategy).solve(), cost))
            status = outcomes[-1].status
            if not best_status_first(status) or (
                status is Status.LIMIT and self.settings.has_limit
            ):
                return outcomes[-1]
        return min(outcomes, key=lambda outcome: best_status_first(outcome.status))

    def _kept_solver(self, weights: Floats, linear: Floats, strategy: dict[str, Any]) -> Any:
        # An update keeps the first equilibration, which new weights on the squares would outdate.
        reusable = self._solver is not None and self._solver.is_data_update_allowed()
        if reusable and np.array_equal(weights, self._weights):
            self._solver.update(q=linear.tolist())
        else:
            self._solver, self._weights = self._new_solver(weights, linear, strategy), weights
        return self._solver

    def _new_solver(self, weights: Floats, linear: Floats, strategy: dict[str, Any]) -> Any:
        import clarabel

        form = self._form
        cones = [
            clarabel.ZeroConeT(form.n_equalities),
            clarabel.NonnegativeConeT(form.n_inequalities),
        ]
        for block in form.cones:
            if block.power is None:
                is_quad = block.kind is Cone.QUAD
                cone = (
                    clarabel.SecondOrderConeT(block.size)
                    if is_quad
                    else clarabel.ExponentialConeT()
                )
                cones += [cone] * block.n_cones
            elif block.size == 3:
                cones += map(clarabel.PowerConeT, block.power)
            else:
                cones += [clarabel.GenPowerConeT([a, 1 - a], block.size - 2) for a in block.power]
        settings = _solver_settings(self.settings, strategy)
        hessian = self._objective.hessian(weights)
        try:
            return clarabel.DefaultSolver(hessian, linear, form.A, form.b, cones, settings)
        except Exception as error:  # Clarabel has no exception class of its own
            raise UnsupportedProblem(str(error)) from error

    def _read(self, result: Any, cost: Floats) -> Outcome:
        objective, form, rotated, squared = (
            self._objective,
            self._form,
            self._rotated,
            self._squared,
        )
        x, name = objective.complete_point(np.array(result.x)), str(result.status)
        status = STATUSES.get(name, Status.FAILED)
        if status is Status.INACCURATE and result.iterations == self.settings.max_iter:
            status = Status.LIMIT

        def duals() -> Duals:
            of_kept_cones = rotated.duals_back(form.duals(np.array(result.z)))
            return squared.duals_back(objective.complete_duals(of_kept_cones, cost, x))

        return Outcome(status, squared.point_back(x), duals, name, result.iterations)


def _solver_settings(settings: Settings, strategy: dict[str, Any]) -> Any:
    import clarabel

    chosen = clarabel.DefaultSettings()
    if settings.options:
        settings.require_known_options(
            [name for name in dir(chosen) if not name.startswith("_") and name != "default"]
        )
    values = {
        "max_threads": 1,  # its threads cost more than they gain on all but huge factors
        "verbose": bool(settings.verbose),
        "max_iter": settings.max_iter,
        "time_limit": settings.time_limit,
        **dict.fromkeys(("tol_gap_abs", "tol_gap_rel", "tol_feas"), settings.tol),
        **strategy,
        **settings.options,
    }
    for name, value in values.items():
        try:
            if value is not None:
                setattr(chosen, name, value)
        except (TypeError, OverflowError) as error:
            raise UnsupportedProblem(f"option {name}={value!r}: {error}") from None
    return chosen
