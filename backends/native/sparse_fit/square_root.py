"""A norm as the loss, as in the square-root Lasso.

`|r|` is the least of `|r|^2 / (2 s) + s / 2` over s, so the answer is that of squares at `s = |r|`.
"""

from collections.abc import Collection

import numpy as np

from convmodel import Cone, ConeBlock, Problem, Status
from convmodel.arrays import Floats, freeze, frozen_csr
from convmodel.backend import Duals, Outcome, Settings

from ..composite import Composite, Reading, require
from ..ending import DEFAULT_TOL, STALLED, UNCONFIRMED, outcome
from .session import SparseFit

_EXACT_FIT = 1e-9  # of the norm at zero


class SquareRootFit:
    """The loss is the problem's cone block `number`."""

    updates: Collection[str] = ("c",)

    def __init__(self, reading: Reading, number: int, settings: Settings) -> None:
        problem, root = reading.problem, reading.epigraphs[number]
        self._number, self._settings, self._root = number, settings, root
        F, cones = problem.cones[number].F, list(problem.cones)
        F = frozen_csr(F.data, F.indices, np.insert(F.indptr, 1, F.indptr[1]), F.shape[1])
        cones[number] = ConeBlock(Cone.RQUAD, F.shape[0], F, np.r_[0.0, 0.5, root.g])
        self._squared = Problem(**{**vars(problem), "cones": cones})
        self._fit = SparseFit(Composite(Reading(self._squared)), self._squared, settings)

    def solve(self, problem: Problem, start: Floats | None) -> Outcome:
        bound, slope = self._root.index[0], self._root.slope[0]
        weight = problem.sign * problem.c[bound] / slope
        require(weight > 0, "its loss has no positive weight")
        s = first = float(np.linalg.norm(self._root.g)) or 1.0
        last, steps, ending = None, 0, STALLED
        for _ in range(60):
            factor = 2 * s / weight
            cost = problem.c * factor
            cost[bound] = problem.sign * slope
            found = self._fit.solve(self._squared.updated(c=freeze(cost)), start)
            assert found.x is not None
            start, steps, length = (
                None,
                steps + found.iterations,
                float(np.sqrt(found.x[bound] * slope)),
            )
            if found.status is not Status.OPTIMAL:
                break
            is_fixed = abs(length - s) <= (self._settings.tol or DEFAULT_TOL) * s
            if is_fixed or length <= s <= _EXACT_FIT * first:
                ending = UNCONFIRMED
                break
            s, last = _next_scale(s, length, last), (s, length)
        x = np.array(found.x)
        x[bound] = length / slope

        def duals() -> Duals:
            assert callable(found.duals)
            squared = found.duals().scaled(1 / factor)
            cones = list(squared.cones)
            cones[self._number] = np.c_[problem.sign * weight, cones[self._number][:, 2:]]
            return Duals(squared.rows, squared.bounds, tuple(cones))

        return outcome("a norm plus norms", self._settings, ending, x, duals, steps)


def _next_scale(s: float, length: float, last: tuple[float, float] | None) -> float:
    """While the same coefficients are free, `|r|^2` is a line in `s^2`; find where they meet."""
    if last is None or last[0] == s:
        return length or s / 10
    rate = (length**2 - last[1] ** 2) / (s**2 - last[0] ** 2)
    base = length**2 - rate * s**2
    if not 0 <= rate < 1:
        return length or s / 10
    is_exact = base <= 1e-8 * length**2  # the residuals vanish with s
    return s / 100 if is_exact else max(float(np.sqrt(base / (1 - rate))), length / 2)
