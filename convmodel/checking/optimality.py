"""Whether a point is optimal, by measures that no one huge or tiny number can hide behind.

Each constraint is held to the size of its own parts. The duals bound how far the objective can
still fall: the gap, plus each dual residual times the distance that its variable may move.
"""

from functools import cached_property

import numpy as np

from convmodel.arrays import Floats, some
from convmodel.checking.cone_geometry import widen_dual_sizes
from convmodel.checking.constraints import Constraints
from convmodel.checking.separable import Curves
from convmodel.dust import is_dust
from convmodel.problem import Problem
from convmodel.residuals import Duals
from convmodel.terms import Term

# A quantity that is zero has no size of its own. It is held to this share of a size that it might
# have had, which brings the default tolerance down to the solvers' 1e-8.
_FOR_ZERO = 1e-2
_ROUNDING = 1e-15


class Optimality:
    """A point, moved inside its bounds, and duals, moved inside their cones."""

    def __init__(
        self, constraints: Constraints, problem: Problem, x: Floats, duals: Duals, tol: float
    ) -> None:
        self._constraints, self._problem, self._tol = constraints, problem, tol
        self._cost = cost = problem.sign * problem.c
        self._has_objective = some(cost) or any(b.row is None for b in problem.terms)
        x = self.x = np.minimum(np.maximum(x, constraints.lower), constraints.upper)
        y = self._y = constraints.multipliers(duals, cost)
        if not self._has_objective:
            y[:] = 0.0
        self._values, self._magnitudes = constraints.activity(x)
        self._line = self._residuals = cost - constraints.transposed @ y
        sizes = np.abs(y)
        for block, (cones,) in constraints.by_cone(sizes):
            widen_dual_sizes(block, cones, _ROUNDING / tol)
        self._prices = np.abs(cost) + constraints.absolute_transposed @ sizes
        if problem.terms:
            self._curves = Curves.of(problem, y, 1.0)
            self._residuals = self._line + self._curves.slopes(x)
            self._prices += self._curves.steepness(x)
        self._room = np.where(self._residuals > 0, x - constraints.lower, constraints.upper - x)
        self._is_balanced = np.abs(self._residuals) <= tol * self._prices

    @cached_property
    def error(self) -> float:
        """The larger of the relative infeasibility and the relative fall that is not ruled out."""
        return max(self.infeasibility, self._relative_fall(), self._hidden_fall())

    @np.errstate(all="ignore")
    def duals(self) -> Duals:
        """The duals that were checked. A bound that binds takes up its variable's residual."""
        binds = (
            np.isfinite(self._residuals)
            & (self._room <= _FOR_ZERO * self._sizes)
            & (self._room < np.inf)
        )
        return self._constraints.as_duals(self._y, np.where(binds, self._residuals, 0.0))

    @cached_property
    def infeasibility(self) -> float:
        """Zero within the tolerance; else the least power of ten times that which covers it."""
        constraints, level = self._constraints, self._tol
        if some(constraints.lower - constraints.upper > level * np.maximum(np.abs(self.x), 1e-7)):
            return np.inf
        own = constraints.counted(self._magnitudes)
        doubt = _ROUNDING * (self._magnitudes - own)
        if constraints.hold(self._values, level * own - doubt):
            return 0.0
        # A constraint with no constant may be all noise. Its variables then lend it their sizes,
        # but none beyond the size at which its price would show in the objective, and in all no
        # more than the largest constraint has.
        overall = constraints.overall_size(self.x)
        units = np.fmin(np.minimum(self._sizes, overall), self._scale / self._prices)
        lent = np.minimum(constraints.absolute @ units, max(self._magnitudes.max(), overall))
        is_low = np.ones(lent.size, bool)
        is_low[: self._problem.n_rows] = (
            self._values[: self._problem.n_rows] < self._problem.row_lower
        )
        is_bare = ~constraints.has_constant(is_low)
        scales = own + _FOR_ZERO * lent * is_bare
        dust = constraints.side_dust * is_bare - doubt
        while level < 1 and not constraints.hold(self._values, level * scales + dust):
            level *= 10
        return 0.0 if level == self._tol else level

    def _relative_fall(self) -> float:
        if not self._has_objective:
            return 0.0
        constraints, x, y, m = self._constraints, self.x, self._y, self._problem.n_rows
        # Rounding excuses a gap only if it is small anyway, or the objective is zero.
        rounding = _ROUNDING * float(np.abs(y) @ self._magnitudes)
        excused = min(rounding, 10 * self._tol * self._own_scale)
        gap = -excused
        if m:
            gap += np.abs(y[:m]) @ np.abs(self._values[:m] - constraints.pressed_sides(y))
        for _, (points, cones) in constraints.by_cone(self._values, y):
            gap += np.abs(np.einsum("ij,ij->i", points, cones)).sum()
        slopes = np.abs(self._residuals)

        def falls_within(sizes: Floats) -> Floats:
            """A residual that is small beside its parts counts only as far as x itself."""
            reach = np.minimum(self._room, np.where(self._is_balanced, np.abs(x), sizes))
            return np.where(reach > 0, slopes * reach, 0.0)

        # Generous sizes are quicker to find, and mostly do.
        generous = constraints.generous_sizes(x, self._magnitudes)
        fall = max(gap + float(falls_within(generous).sum()), 0.0)
        if fall <= self._tol * self._own_scale < np.inf:
            return fall / (self._own_scale or 1.0)

        falls = falls_within(self._sizes)
        falls[constraints.idle_variables(self._cost) | (slopes == 0)] = 0.0
        if some(constraints.is_curved):
            box = constraints.lower, constraints.upper
            curved = self._curves.greatest_falls(self._line, x, *box, 12)
            falls = np.fmin(falls, np.where(constraints.is_curved, curved, np.inf))
        gap -= min(rounding - excused, 100 * _ROUNDING * self._least_part)
        error = max(gap + float(falls.sum()), 0.0) / self._scale
        return error if np.isfinite(self._scale) and error == error else np.inf

    def _hidden_fall(self) -> float:
        """The same test along the differences of nearly collinear columns."""
        directions = self._constraints.hidden_directions
        if not directions.size or not self._has_objective:
            return 0.0
        changes = np.abs(self._constraints.matrix @ directions)
        slopes = np.abs(np.where(self._room > 0, self._residuals, 0.0) @ directions)
        on_bounds = np.where(self._room <= self._tol * self._sizes, np.abs(self._residuals), 0.0)
        slopes = np.maximum(slopes - on_bounds @ np.abs(directions), 0.0)
        prices = np.abs(self._y) @ changes + np.abs(self._cost @ directions)
        reach = np.minimum(
            self._magnitudes.max() / changes.max(axis=0),
            np.nanmin(
                (self._constraints.upper - self._constraints.lower)[:, None] / np.abs(directions), 0
            ),
        )
        # Near an optimum the fall is of second order in this ratio.
        fall = np.nan_to_num(
            np.fmin(_FOR_ZERO * slopes / prices, slopes * reach / self._scale)
        ).max()
        # And far along such a difference, the objective itself may be mostly rounding.
        rounding = _ROUNDING * float(np.abs(self._y) @ self._magnitudes)
        return max(float(fall), _FOR_ZERO * rounding / self._scale)

    @cached_property
    def _sizes(self) -> Floats:
        return self._constraints.variable_sizes(self.x, self._magnitudes)

    @cached_property
    def _own_scale(self) -> float:
        """The size of the objective, with or without its constant, whichever is less."""
        problem, x = self._problem, self.x
        value, parts = float(problem.c @ x), float(np.abs(problem.c) @ np.abs(x))
        for block in problem.terms:
            if block.row is None:
                terms = block.values(x)
                value, parts = value + float(terms.sum()), parts + float(np.abs(terms).sum())
        with_constant = abs(value + problem.c0) + 3 * _FOR_ZERO * abs(value)
        return min(abs(value), with_constant) + _ROUNDING / self._tol * parts

    @cached_property
    def _least_part(self) -> float:
        """The least that any one part of the objective could amount to."""
        amounts = [(np.abs(self._cost) * self._sizes)[~is_dust(self._cost)]]
        for block in self._problem.terms:
            if block.row is None:
                has_units = (block.kind is Term.POW) & (block.h != 0)
                amounts.append(np.abs(block.f) * np.where(has_units, np.abs(block.h) ** block.g, 1))
        least = float(np.concatenate(amounts).min(initial=np.inf))
        return least if least < np.inf else 1.0

    @cached_property
    def _scale(self) -> float:
        """`_own_scale`, with a floor for an objective that is zero."""
        if not self._has_objective:
            return np.inf
        # A log's value depends on the units of its argument, and only its weight does not.
        logs = [b.f for b in self._problem.terms if b.kind is Term.LOG and b.row is None]
        floor = sum(float(np.abs(f).sum()) for f in logs) + min(self._least_part, 1.0)
        return self._own_scale + _FOR_ZERO * floor
