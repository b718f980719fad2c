"""The ways to write `sum_i w_i |F_i b + g_i|`: with cones, or as a linear program's rows."""

from typing import Protocol

import numpy as np

from convmodel import Problem
from convmodel.arrays import Bools, Floats, Ints, every, some, sums
from convmodel.backend import Duals
from convmodel.sparse_rows import SparseRows

from ..composite import Reading, bounded_variables, one_in_each_row, require
from ..dense import fits_dense

_FEWEST_ROWS = 20  # with fewer, the simplex method is as quick
_OTHER = "it is linear, and no sum of absolute deviations"


class Spelling(Protocol):
    F: Floats
    g: Floats

    def costs(self, cost: Floats) -> tuple[Floats, Floats]:
        """The weights w, and the linear cost of b."""

    def point(self, b: Floats) -> Floats: ...

    def duals(self, cost: Floats, signs: Floats) -> Duals:
        """From each absolute value's slope, which is between -1 and 1."""


class AbsoluteValues:
    """As `Model.abs` and `Model.norm1` write them."""

    def __init__(self, reading: Reading) -> None:
        blocks = self._blocks = reading.epigraphs
        require(all(block.second is None for block in blocks), "it is linear")
        self._bounds = np.concatenate([block.index for block in blocks])
        self._slopes = np.concatenate([block.slope for block in blocks])
        rows = SparseRows.stack([block.F for block in blocks])
        self._index, self.F = _on_free_variables(reading.problem, rows, self._bounds, rows.count)
        self.g = np.concatenate([block.g for block in blocks])

    def costs(self, cost: Floats) -> tuple[Floats, Floats]:
        return cost[self._bounds] / self._slopes, cost[self._index]

    def point(self, b: Floats) -> Floats:
        x = np.empty(b.size + self._bounds.size)
        x[self._index], x[self._bounds] = b, np.abs(self.F @ b + self.g) / self._slopes
        return x

    def duals(self, cost: Floats, signs: Floats) -> Duals:
        weights = self.costs(cost)[0]
        cones = np.column_stack([weights, -weights * signs])
        ends = np.cumsum([block.index.size for block in self._blocks])[:-1]
        return Duals(np.empty(0), np.zeros(cost.size), tuple(np.split(cones, ends)))


class Parts:
    """Equalities `X_i b + u_i - v_i = y_i`, with the residuals' parts u, v >= 0."""

    def __init__(self, problem: Problem) -> None:
        A, self._problem = _without_zeros(problem), problem
        uses = np.bincount(A.columns, minlength=problem.n_variables)
        is_part = (uses == 1) & (problem.lower == 0) & (problem.upper == np.inf)
        of_parts = is_part[A.columns]
        sides = [_chosen_entries(A, of_parts & side) for side in (A.values > 0, A.values < 0)]
        self._parts, self._slopes = A.columns[np.array(sides)], A.values[np.array(sides)]
        self._index, X = _on_free_variables(problem, A, self._parts.ravel(), A.count)
        self.F, self.g = -X, problem.row_lower

    def costs(self, cost: Floats) -> tuple[Floats, Floats]:
        above, below = cost[self._parts] / self._slopes
        return (above - below) / 2, cost[self._index] + (above + below) / 2 @ self.F

    def point(self, b: Floats) -> Floats:
        x = np.empty(self._problem.n_variables)
        x[self._index], x[self._parts] = b, np.maximum((self.F @ b + self.g) / self._slopes, 0)
        return x

    def duals(self, cost: Floats, signs: Floats) -> Duals:
        above, below = cost[self._parts] / self._slopes
        rows, bounds = (above + below) / 2 + (above - below) / 2 * signs, np.zeros(cost.size)
        bounds[self._parts] = cost[self._parts] - self._slopes * rows
        return Duals(rows, bounds, ())


class Maxima:
    """Each t is above two affine functions of b: two rows, or a row and its own lower bound.

    The larger of two numbers is their mean plus the absolute value of half their difference.
    """

    def __init__(self, problem: Problem) -> None:
        A, n, self._problem = _without_zeros(problem), problem.n_variables, problem
        is_floor = np.isfinite(problem.row_lower)
        require(every(is_floor != np.isfinite(problem.row_upper)), _OTHER)
        uses = np.bincount(A.columns, minlength=n)
        lifts = sums(A.columns, (A.values > 0) == is_floor.repeat(A.lengths()), n)
        is_held = (uses == 2) | ((uses == 1) & np.isfinite(problem.lower))
        is_t = (
            is_held & (lifts == uses) & (problem.upper == np.inf) & (problem.sign * problem.c > 0)
        )
        entries = _chosen_entries(A, is_t[A.columns])
        self._t, self._slopes = np.flatnonzero(is_t), A.values[entries]
        self._index, X = _on_free_variables(problem, A, self._t, self._t.size)

        # After the rows' functions come the bounds', which are constant.
        in_one = self._t[uses[self._t] == 1]
        order = np.argsort(np.append(A.columns[entries], in_one), kind="stable")
        self._pairs, self._in_one = order.reshape(-1, 2).T, in_one
        sides = np.where(is_floor, problem.row_lower, problem.row_upper)
        F = np.vstack([-X / self._slopes[:, None], np.zeros((in_one.size, X.shape[1]))])
        F, g = F[self._pairs], np.append(sides / self._slopes, problem.lower[in_one])[self._pairs]
        self.F, self.g = (F[0] - F[1]) / 2, (g[0] - g[1]) / 2
        self._mean_F, self._mean_g = (F[0] + F[1]) / 2, (g[0] + g[1]) / 2

    def costs(self, cost: Floats) -> tuple[Floats, Floats]:
        return cost[self._t], cost[self._index] + cost[self._t] @ self._mean_F

    def point(self, b: Floats) -> Floats:
        x, lower = np.empty(self._problem.n_variables), self._problem.lower
        x[self._index] = b
        x[self._t] = self._mean_F @ b + self._mean_g + np.abs(self.F @ b + self.g)
        rounding = 1e-9 * np.abs(x[self._t]).max()
        require(not some(x < lower - rounding), "a bound beside two rows binds")
        return np.maximum(x, lower)

    def duals(self, cost: Floats, signs: Floats) -> Duals:
        shares, bounds, m = np.empty(self._pairs.size), np.zeros(cost.size), self._slopes.size
        shares[self._pairs] = cost[self._t] * np.array([1 + signs, 1 - signs]) / 2
        bounds[self._in_one] = shares[m:]
        return Duals(shares[:m] / self._slopes, bounds, ())


def _without_zeros(problem: Problem) -> SparseRows:
    A = SparseRows.of(problem.A)
    return A if every(A.values) else SparseRows.of(A.to_canonical(problem.n_variables))


def _chosen_entries(A: SparseRows, is_chosen: Bools) -> Ints:
    entries = np.flatnonzero(is_chosen)
    require(one_in_each_row(A.pointers, entries), _OTHER)
    return entries


def _on_free_variables(
    problem: Problem, rows: SparseRows, others: Ints, count: int
) -> tuple[Ints, Floats]:
    """The variables b, which are all but `others`, and their columns. `count` is of deviations."""
    is_free = np.ones(problem.n_variables, bool)
    is_free[others] = False
    index, is_bounded = np.flatnonzero(is_free), bounded_variables(problem)
    require(index.size and not some(is_bounded & is_free), "it is a linear program with bounds")
    suits = count >= max(_FEWEST_ROWS, index.size)
    suits = suits and fits_dense(rows.count, index.size, rows.values.size)
    require(suits, "it is a small or sparse linear program")
    return index, rows.to_matrix(is_free.size)[:, index].toarray()
