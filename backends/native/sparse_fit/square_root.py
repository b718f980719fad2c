"""A norm as the loss, as in the square-root Lasso.

`|r|` is the least of `|r|^2 / (2 s) + s / 2` over s, so the answer is that of squares at `s = |r|`.
"""

from collections.abc import Collection
from typing import NamedTuple

import numpy as np

from convmodel import Cone, ConeBlock, Problem, Status
from convmodel.arrays import Floats, every, freeze, frozen_csr
from convmodel.backend import Duals, Outcome, Settings

from ..composite import Composite, Reading, require
from ..ending import DEFAULT_TOL, STALLED, UNCONFIRMED, outcome
from .session import SparseFit

_EXACT_FIT = 1e-9  # of the norm at zero


class _Trial(NamedTuple):
    """The answer of squares at one s, and the length of its residuals."""

    s: float
    length: float
    x: Floats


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
            x, start, steps = np.array(found.x), None, steps + found.iterations
            now = _Trial(s, float(np.sqrt(x[bound] * slope)), x)
            if found.status is not Status.OPTIMAL:
                break
            if abs(now.length - s) <= (self._settings.tol or DEFAULT_TOL) * s:
                ending = UNCONFIRMED
                break
            if now.length <= s and (exact := self._exact_fit(now, last, first)) is not None:
                x, ending = exact, UNCONFIRMED
                break
            s, last = _next_scale(now, last), now
        x[bound] = np.linalg.norm(self._root.tails(x)) / slope

        def duals() -> Duals:
            assert callable(found.duals)
            squared = found.duals().scaled(1 / factor)
            cones = list(squared.cones)
            cones[self._number] = np.c_[problem.sign * weight, cones[self._number][:, 2:]]
            return Duals(squared.rows, squared.bounds, tuple(cones))

        return outcome("a norm plus norms", self._settings, ending, x, duals, steps)

    def _exact_fit(self, now: _Trial, last: _Trial | None, first: float) -> Floats | None:
        """Where the residuals vanish with s, the coefficients are a line in s and the duals stand
        still. Following that line to zero spares the tiny s at which the duals are all noise."""
        if now.s <= _EXACT_FIT * first:
            return now.x
        if last is None or last.s == now.s or not every(np.sign(now.x) == np.sign(last.x)):
            return None
        x: Floats = now.x + (now.x - last.x) * now.s / (last.s - now.s)
        x[self._root.index] = now.x[self._root.index]
        is_exact = np.linalg.norm(self._root.tails(x)) <= _EXACT_FIT * first
        return x if is_exact and every(x * now.x >= 0) else None


def _next_scale(now: _Trial, last: _Trial | None) -> float:
    """While the same coefficients are free, `|r|^2` is a line in `s^2`; find where they meet."""
    s, length, _ = now
    if last is None or last.s == s:
        return length or s / 10
    rate = (length**2 - last.length**2) / (s**2 - last.s**2)
    base = length**2 - rate * s**2
    if not 0 <= rate < 1:
        return length or s / 10
    is_exact = base <= 1e-8 * length**2  # the residuals vanish with s
    return s / 100 if is_exact else max(float(np.sqrt(base / (1 - rate))), length / 2)
