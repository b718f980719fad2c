"""Least squares on a simplex, by way of non-negative least squares.

With shares v that add up to one, the residuals are `M v` for a matrix M that holds the constant.
If u minimises `|M u|^2 + (sum u - 1)^2` over u >= 0, then `u / sum u` minimises `|M v|`.
"""

from collections.abc import Collection

import numpy as np

from convmodel import Problem
from convmodel.arrays import Floats, every, some
from convmodel.backend import Duals, Outcome, Settings
from convmodel.lowering.epigraphs import Epigraphs, tighten
from convmodel.sparse_rows import SparseRows

from ..composite import Reading, bounded_variables, require
from ..dense import is_mostly_stored, whitening
from ..ending import CONVERGED, OUT_OF_ITERATIONS, UNCONFIRMED, outcome

_LARGEST_RANK = 600  # the active set grows by one column at a time
_EXACT_FIT = 1e-12  # of the parts of a residual


class NearestInHull:
    """Any variable that is not a weight is free, like an intercept."""

    updates: Collection[str] = ("c",)

    def __init__(self, reading: Reading, settings: Settings) -> None:
        problem, self._settings = reading.problem, settings
        blocks = self._blocks = reading.epigraphs
        is_one_norm = len(blocks) == 1 and blocks[0].index.size == 1
        is_squares = all(block.second is not None for block in blocks)
        require(is_one_norm or is_squares, "it has a row, and norms beside its loss")

        row, total = problem.A.toarray()[0], problem.row_lower[0]
        require(total == problem.row_upper[0], "it has an inequality row")
        self._weights, is_free = row.nonzero()[0], row == 0
        self._corners = total / row[self._weights]
        require(every(self._corners > 0), "its row does not make a simplex")
        require(every(problem.upper[self._weights] >= self._corners), "a weight has an upper bound")
        is_free[np.concatenate([block.index for block in blocks])] = False
        is_bounded = bounded_variables(problem)
        require(not some(is_bounded & is_free), "a variable off the simplex has a bound")
        self._free = is_free.nonzero()[0]

        F, size = SparseRows.stack([b.F for b in blocks]), self._weights.size + self._free.size
        suits = 0 < min(F.count, size) <= _LARGEST_RANK
        require(suits and is_mostly_stored(F.count, size, F.values.size), "it is large or sparse")
        dense = F.to_matrix(row.size).toarray()
        self._F, self._G = dense[:, self._weights], dense[:, self._free]
        self._g = np.concatenate([block.g for block in blocks])

    @np.errstate(all="ignore")
    def solve(self, problem: Problem, start: Floats | None) -> Outcome:
        cost = problem.sign * problem.c
        require(not (some(cost[self._weights]) or some(cost[self._free])), "it has a linear cost")
        row_weights = np.concatenate([block.row_weights(cost) for block in self._blocks])
        require(every(row_weights > 0), "a part of its loss has no positive weight")
        roots = np.sqrt(row_weights)[:, None]
        M, G = (self._F * self._corners + self._g[:, None]) * roots, self._G * roots
        mix = whitening(G)
        basis = G @ mix
        on_free = basis.T @ M
        shares, ending = _least_on_simplex(M - basis @ on_free, self._settings.max_iter)

        x = np.zeros(cost.size)
        x[self._weights], x[self._free] = shares * self._corners, -mix @ (on_free @ shares)
        tighten(self._blocks, x, cost)
        residuals = self._F @ x[self._weights] + self._G @ x[self._free] + self._g
        parts = np.abs(self._F) @ x[self._weights] + np.abs(self._g)
        # No loss is below zero, so a fit that is exact in every row needs no further check.
        if is_exact := every(np.abs(residuals) <= _EXACT_FIT * parts):
            ending = CONVERGED

        def duals() -> Duals:
            return self._duals(cost, x, problem.row_lower[0], is_exact).scaled(problem.sign)

        return outcome("the nearest point of a hull", self._settings, ending, x, duals, 1)

    def _duals(self, cost: Floats, x: Floats, total: float, is_exact: bool) -> Duals:
        cones = tuple(_cone_duals(b, cost, b.tails(x) * (not is_exact)) for b in self._blocks)
        tails = [
            cone[:, 1 if block.second is None else 2 :].ravel()
            for cone, block in zip(cones, self._blocks, strict=True)
        ]
        gradient, bounds = -np.concatenate(tails) @ self._F, np.zeros(x.size)
        level = float(gradient @ x[self._weights])
        bounds[self._weights] = (gradient - level / self._corners) * (x[self._weights] == 0)
        return Duals(np.array([level / total]), bounds, cones)


def _cone_duals(block: Epigraphs, cost: Floats, tails: Floats) -> Floats:
    if block.second is not None:
        return block.square_duals(cost, tails)
    direction = np.append(1.0, -tails / (np.linalg.norm(tails) or 1.0))
    return np.outer(cost[block.index] / block.slope, direction)


def _least_on_simplex(M: Floats, max_iter: int | None) -> tuple[Floats, int]:
    """The shares, and the ending."""
    from scipy.optimize import nnls

    lengths = np.linalg.norm(M, axis=0)
    require(every(np.isfinite(lengths)), "its numbers are too large to square")
    shares, nearest = np.zeros(lengths.size), lengths.argmin()
    shares[nearest] = 1.0
    if not lengths[nearest]:
        return shares, UNCONFIRMED
    if len(M) > 2 * lengths.size:
        M = np.asarray(np.linalg.qr(M, "r"))
    # In these units the optimum is at most one, and so `sum u` at least a half.
    matrix, target = np.vstack([M / lengths[nearest], np.ones(lengths.size)]), np.zeros(len(M) + 1)
    target[-1] = 1.0
    try:
        u = nnls(matrix, target, maxiter=max_iter or 10 * lengths.size)[0]
    except RuntimeError:  # it keeps no last point
        return shares, OUT_OF_ITERATIONS
    return u / u.sum(), UNCONFIRMED
