"""A problem's rows and cones as one matrix, with the sizes that errors are measured against."""

from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from convmodel.arrays import Bools, Floats, Ints, every, sums
from convmodel.checking.cone_geometry import entry_scales, into_dual_cone, within
from convmodel.checking.separable import domain_of
from convmodel.collinearity import hidden_basis
from convmodel.cones import ConeBlock
from convmodel.dust import dust_entries, is_dust, may_be_dust
from convmodel.problem import Problem
from convmodel.residuals import Duals
from convmodel.sparse_rows import SparseRows

# A constraint's parts count for up to ten times the problem's constants. Larger ones count for
# this share, which at the default tolerance is their rounding, up to this many times more.
_EXACT, _MOST = 1e-8, 1e3


class Activity(NamedTuple):
    """Each constraint's value at a point, and the sum of the sizes of the parts of that value."""

    values: Floats
    magnitudes: Floats


class Constraints:
    """The rows of A, then the entries of the cones. Entries that are dust count as zeros."""

    def __init__(self, problem: Problem) -> None:
        self.problem, m = problem, problem.n_rows
        parts = [problem.A, *(block.F for block in problem.cones)]
        self.constants = np.concatenate([np.zeros(m), *(block.g for block in problem.cones)])
        rows = SparseRows.stack([SparseRows.of(part) for part in parts])
        rows = replace(rows, values=rows.values * ~dust_entries(rows, *self._both_sides))
        G = self.matrix = rows.to_matrix(problem.n_variables)
        self.absolute = sparse.csr_array((np.abs(G.data), G.indices, G.indptr), shape=G.shape)
        self.transposed, self.absolute_transposed = G.T, self.absolute.T
        self.lower, self.upper = domain_of(problem)
        self.row_terms = [block for block in problem.terms if block.row is not None]
        self.is_curved = np.zeros(problem.n_variables, bool)
        for block in problem.terms:
            self.is_curved[block.index[block.curvature() != 0]] = True

    def by_cone(self, *arrays: Any) -> Iterator[tuple[ConeBlock, list[Any]]]:
        """Each block, with views of these arrays that have a row per cone."""
        first = self.problem.n_rows
        for block in self.problem.cones:
            end = first + block.g.size
            yield block, [array[first:end].reshape(-1, block.size) for array in arrays]
            first = end

    def activity(self, x: Floats) -> Activity:
        values = self.matrix @ x + self.constants
        magnitudes = self.absolute @ np.abs(x) + np.abs(self.constants)
        for block in self.row_terms:
            assert block.row is not None
            parts = block.values(x)
            values += sums(block.row, parts, values.size)
            magnitudes += sums(block.row, np.abs(parts) + np.abs(block.f), values.size)
        return Activity(values, magnitudes)

    def hold(self, values: Floats, slack: Floats, *, homogeneous: bool = False) -> bool:
        """Whether every constraint holds once its value has moved by at most its slack."""
        problem, m = self.problem, self.problem.n_rows
        if m:
            lower, upper = problem.row_lower, problem.row_upper
            if homogeneous:
                lower, upper = (np.where(np.isinf(side), side, 0.0) for side in (lower, upper))
            if not every(np.maximum(lower - values[:m], values[:m] - upper) <= slack[:m]):
                return False
        return all(every(within(block, *parts)) for block, parts in self.by_cone(values, slack))

    def multipliers(self, duals: Duals, cost: Floats | None = None) -> Floats:
        """The duals of the minimisation as one vector, each with a sign that it may have.

        The cost, if given, settles those that only one variable's cost can balance.
        """
        y = np.concatenate([duals.rows, *(cones.ravel() for cones in duals.cones)], dtype=float)
        y = y if self.problem.sense == "min" else -y
        if cost is not None and self.problem.cones:
            entries, columns, slopes = self._lone_heads
            y[entries] = cost[columns] / slopes
        return self.admissible(y)

    @cached_property
    def _lone_heads(self) -> tuple[Ints, Ints, Floats]:
        """The first entries of cones that are a multiple of a variable with no other use."""
        G, places = self.matrix, np.arange(self.constants.size)
        firsts = np.concatenate([rows[:, 0] for _, (rows,) in self.by_cone(places)])
        firsts = firsts[(np.diff(G.indptr)[firsts] == 1) & (self.constants[firsts] == 0)]
        is_lone = (np.bincount(G.indices, minlength=self.lower.size) == 1) & (self.lower <= 0)
        for block in self.problem.terms:
            is_lone[block.index] = False
        columns, slopes = G.indices[G.indptr[firsts]], G.data[G.indptr[firsts]]
        kept = (is_lone & (self.upper == np.inf))[columns] & (slopes > 0)
        return firsts[kept], columns[kept], slopes[kept]

    def admissible(self, y: Floats) -> Floats:
        if self.problem.n_rows:
            rows = y[: self.problem.n_rows]
            rows[np.isinf(np.where(rows > 0, self.problem.row_lower, self.problem.row_upper))] = 0.0
        for block, (cones,) in self.by_cone(y):
            into_dual_cone(block, cones)
        return y

    def as_duals(self, y: Floats, bounds: Floats) -> Duals:
        cones = tuple(cones for _, (cones,) in self.by_cone(y))
        return Duals(y[: self.problem.n_rows], bounds, cones).scaled(self.problem.sign)

    def pressed_sides(self, y: Floats) -> Floats:
        """For each row of A, the side that its multiplier says it rests on."""
        rows, problem = y[: self.problem.n_rows], self.problem
        return np.where(rows > 0, problem.row_lower, np.where(rows < 0, problem.row_upper, 0.0))

    @cached_property
    def _both_sides(self) -> Floats:
        """The lower and upper side of each constraint; a cone's entry has its constant twice."""
        sides = np.tile(self.constants, (2, 1))
        sides[:, : self.problem.n_rows] = self.problem.row_lower, self.problem.row_upper
        return sides

    @cached_property
    def _real_sides(self) -> Floats:
        """The sizes of `_both_sides` and then of the bounds; inf where they may be dust."""
        sides = np.hstack([self._both_sides, [self.lower, self.upper]])
        # A tiny side of a row that is as tiny shows only its units.
        reach = np.append(self.row_sizes, np.ones(self.lower.size))
        in_units = (reach > 0) & (np.abs(sides) > 1e-6 * reach)
        return np.where(may_be_dust(sides) & ~in_units, np.inf, np.abs(sides))

    @cached_property
    def row_sizes(self) -> Floats:
        sizes: Floats = self.absolute @ np.ones(self.lower.size)
        return sizes

    @cached_property
    def _sides(self) -> tuple[Floats, Floats]:
        least = self._real_sides.min(axis=0)
        return least[: self.constants.size], least[self.constants.size :]

    def has_constant(self, on_lower: Bools) -> Bools:
        """Whether each constraint's lower, or else upper, side is surely more than dust."""
        lower, upper = self._real_sides[:, : self.constants.size]
        return np.asarray(np.where(on_lower, lower, upper) < np.inf)

    def counted(self, magnitudes: Floats) -> Floats:
        """What the magnitudes count for. Huge parts that cancel must not drown a constant."""
        allowed = np.minimum(
            np.maximum(_EXACT * magnitudes, self._ceilings), _MOST * self._ceilings
        )
        counted: Floats = np.minimum(magnitudes, allowed)
        return counted

    @cached_property
    def _ceilings(self) -> Floats:
        forced = max(
            np.abs(np.clip(0.0, *sides)).max(initial=0.0)
            for sides in (self._both_sides, (self.lower, self.upper))
        )
        ceilings: Floats = 10 * np.maximum(self._sides[0], forced)
        return ceilings

    @cached_property
    def side_dust(self) -> Floats:
        """The size of each constraint's sides that are dust."""
        dust: Floats = np.where(is_dust(self._both_sides), np.abs(self._both_sides), 0.0).max(
            axis=0
        )
        return dust

    def idle_variables(self, cost: Floats) -> Bools:
        """Those whose cost and column are nothing but dust."""
        idle = is_dust(cost, 1e-2) & is_dust(self.largest_entries, 1e-2)
        for block in self.problem.terms:
            idle[block.index] = False
        return idle

    @cached_property
    def hidden_directions(self) -> Floats:
        """Moves of x, as columns, in which long columns of the matrix nearly cancel."""
        basis = hidden_basis(self.matrix, self.lower < self.upper)
        directions = np.zeros((self.lower.size, 0 if basis is None else basis.is_hidden.sum()))
        if basis is not None:
            directions[basis.columns] = basis.mixes[:, basis.is_hidden]
        return directions

    def column_maxima(self, row_weights: Floats) -> Floats:
        """Of each column, the largest weighted entry."""
        maxima, G = np.zeros(self.problem.n_variables), self.absolute
        np.fmax.at(maxima, G.indices, G.data * row_weights.repeat(np.diff(G.indptr)))
        return maxima

    @cached_property
    def largest_entries(self) -> Floats:
        return self.column_maxima(np.ones(self.constants.size))

    @cached_property
    def _largest_sides(self) -> tuple[float, float]:
        """Among the constraints, and among the bounds."""
        rows, bounds = (float(s.max(initial=0.0, where=s < np.inf)) for s in self._sides)
        return rows, bounds

    def overall_size(self, x: Floats) -> float:
        """The size of x as a solver sees it."""
        return max(float(np.abs(x).max()), min(1.0, max(self._largest_sides) or 1.0))

    def generous_sizes(self, x: Floats, magnitudes: Floats) -> Floats:
        """How large each variable would have to be to match the largest constraint."""
        largest = max(magnitudes.max(initial=0.0), self._largest_sides[0])
        return np.maximum((largest or 1.0) / self.largest_entries, self.overall_size(x))

    def variable_sizes(self, x: Floats, magnitudes: Floats) -> Floats:
        """How large each variable would have to be to matter to a constraint with a constant.

        It is the least such size, so no single large side or small entry inflates it, and it
        follows the units of the rows and columns. A variable that stands in no such constraint
        takes the size of the problem at large.
        """
        m, (sides, bounds) = self.problem.n_rows, self._sides
        scales = magnitudes.copy()
        scales[:m] += sides[:m]
        for block, (own, has_constant) in self.by_cone(scales, sides < np.inf):
            own[:] = entry_scales(block, own, has_constant)
        anchored = np.minimum(1 / self.column_maxima(1 / scales), bounds)
        sizes: Floats = np.maximum(
            np.abs(x), np.minimum(anchored, self.generous_sizes(x, magnitudes))
        )
        return sizes
