"""A smooth loss plus weighted absolute values: `min loss(M b) + sum_j w_j |b_j|`.

Each round takes a proximal Newton step on a working set: coordinate descent finds the signs, and
a Cholesky factor then solves for the values, however correlated the columns are.
"""

from collections.abc import Collection
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from convmodel import Problem
from convmodel.arrays import Floats, Ints, every, some
from convmodel.backend import Outcome, Settings
from convmodel.sparse_rows import SparseRows

from ..composite import SQUARE, Composite, require
from ..ending import CONVERGED, DEFAULT_TOL, OUT_OF_ITERATIONS, STALLED, outcome
from .columns import Columns, as_arrays, gram

_FIRST_SET = 100
_LARGEST_FACTOR = 2500  # above this many nonzeros, coordinate descent works alone
_ROUNDING = 1e-14


class _Rows(NamedTuple):
    """The loss at one eta."""

    eta: Floats
    slope: Floats
    curvature: Floats
    value: float
    magnitude: float


class WeightedL1:
    updates: Collection[str] = ("c",)

    def __init__(self, composite: Composite, settings: Settings) -> None:
        tails = SparseRows.stack([block.F for block in composite.norms])
        own = tails.columns.astype(np.intp)
        require(
            every(tails.lengths() == 1)
            and every(tails.values)
            and not any(some(block.g) for block in composite.norms)
            and np.bincount(own).max() == 1,
            "its absolute values are not each of one variable",
        )
        require(composite.loss.offset.size, "it has no loss")
        self._composite, self._settings = composite, settings
        self._own, self._own_slope = own, tails.values
        self._columns = Columns(composite.loss, composite.is_primary)
        self._penalised = np.searchsorted(self._columns.index, own)
        self._tol = float(settings.tol or DEFAULT_TOL)
        self._last = np.zeros(self._columns.index.size)
        self._well_conditioned = True  # as the latest factor showed
        # The last point's loss and gradient, which along a path also start the next solve.
        self._known: tuple[tuple[bytes, ...], _Rows, Floats] | None = None

    def solve(self, problem: Problem, start: Floats | None) -> Outcome:
        composite, index = self._composite, self._columns.index
        cost, stretch = problem.sign * problem.c, np.abs(self._own_slope)
        self._weights, self._linear = np.zeros(index.size), cost[index]
        self._weights[self._penalised] = composite.norm_weights(cost) * stretch
        self._row_weights = composite.row_weights(cost)
        beta = self._last.copy() if start is None else start[index]
        ending, iterations, eta = self._minimise(beta)
        if ending == CONVERGED:
            self._last = beta
        x = np.zeros(cost.size)
        x[index] = beta
        composite.set_norms(x, np.abs(x[self._own]) * stretch)
        composite.set_loss(x, eta)
        duals = partial(composite.duals, problem, x, self._own, self._own_slope)
        return outcome("smooth loss plus l1", self._settings, ending, x, duals, iterations)

    def _rows_at(self, eta: Floats) -> _Rows:
        from .kernels import row_losses

        slope, curvature = np.empty((2, eta.size))
        totals = row_losses(self._composite.loss.kind, eta, *self._row_weights, slope, curvature)
        return _Rows(eta, slope, curvature, *totals)

    def _key(self, beta: Floats) -> tuple[bytes, ...]:
        return tuple(array.tobytes() for array in (beta, *self._row_weights))

    def _first_point(self, beta: Floats) -> tuple[_Rows, Floats]:
        if self._known is not None and self._known[0] == self._key(beta):
            return self._known[1:]
        held = np.flatnonzero(beta)
        at = self._rows_at(self._composite.loss.offset + beta[held] @ self._columns.take(held))
        require(np.isfinite(at.value), "its terms overflow at the start")
        return at, self._columns.gradient(at.slope)

    def _minimise(self, beta: Floats) -> tuple[int, int, Floats]:
        columns, weights = self._columns, self._weights
        max_iter = int(self._settings.max_iter or 300)
        at, loss_gradient = self._first_point(beta)
        chosen, block, gain = np.empty(0, np.intp), None, np.inf
        for iteration in range(max_iter + 1):
            self._known = self._key(beta), at, loss_gradient
            gradient = loss_gradient + self._linear
            # Within tol * w_j, a dual point is at hand whose gap is about tol times the penalty.
            excess = np.where(
                beta == 0, np.abs(gradient) - weights, np.abs(gradient + weights * np.sign(beta))
            )
            excess -= self._tol * weights
            if not some(excess > 0):
                return CONVERGED, iteration, at.eta
            wanted = self._working_set(beta, excess)
            if block is None or some(np.isin(wanted, chosen, invert=True)):
                chosen, block = wanted, columns.take(wanted)
                squares = block * block
            is_whole = np.count_nonzero(excess[chosen] > 0) == np.count_nonzero(excess > 0)
            allowance = self._allowance(at, squares, chosen, beta[chosen])
            is_flat = is_whole and every(excess[chosen] <= allowance)
            # Along nearly collinear columns a tiny gradient can hide a long way down. There it
            # also takes a step that gains nothing.
            if is_flat and (self._well_conditioned or gain <= self._least_gain(at, beta)):
                return CONVERGED, iteration, at.eta
            if iteration == max_iter:
                break
            target = self._model_minimiser(at, block, squares @ at.curvature, chosen, beta[chosen])
            moved = self._line_search(at, block, chosen, beta[chosen], target, gradient[chosen])
            if moved is None:
                return CONVERGED if is_flat else STALLED, iteration, at.eta
            before = self._objective(at, beta)
            at, beta[chosen] = moved
            gain = abs(before - self._objective(at, beta))
            loss_gradient = columns.gradient(at.slope)
        return OUT_OF_ITERATIONS, max_iter, at.eta

    def _objective(self, at: _Rows, beta: Floats) -> float:
        return float(at.value + self._linear @ beta + self._weights @ np.abs(beta))

    def _least_gain(self, at: _Rows, beta: Floats) -> float:
        offset = self._composite.loss.offset
        at_zero = self._row_weights[0] @ offset**2
        return float(1e-13 * (at.magnitude + self._weights @ np.abs(beta)) + 1e-24 * at_zero)

    def _working_set(self, beta: Floats, excess: Floats) -> Ints:
        """The nonzeros, and the zeros whose gradient most exceeds their weight."""
        held = beta != 0
        waiting = np.flatnonzero((excess > 0) & ~held)
        room = max(_FIRST_SET, int(np.count_nonzero(held)))
        if waiting.size > room:
            urgency = self._weights[waiting] / excess[waiting]
            waiting = waiting[np.argpartition(urgency, room)[:room]]
        held[waiting] = True
        return np.flatnonzero(held)

    def _allowance(self, at: _Rows, squares: Any, chosen: Ints, beta: Floats) -> Floats:
        """The gradient that rounding may leave; and for a column with no weight, what tol does."""
        lengths, curvature = np.sqrt(squares.sum(axis=1)), at.curvature.max()
        noise = curvature * (
            np.linalg.norm(at.eta - self._composite.loss.offset) + lengths @ np.abs(beta)
        )
        noise += np.linalg.norm(self._row_weights[1])
        unweighted = self._tol * np.linalg.norm(at.slope) * (self._weights[chosen] == 0)
        allowance: Floats = lengths * (_ROUNDING * noise + unweighted)
        # A cost can pull b off without end, and the rounding allowed must not grow with it.
        pull = np.abs(self._linear).max()
        return np.minimum(allowance, 1e-6 * pull) if pull else allowance

    def _model_minimiser(
        self, at: _Rows, block: Any, diagonal: Floats, chosen: Ints, start: Floats
    ) -> Floats:
        from ..active_set_kernels import signed_step
        from .kernels import coordinate_descent

        weights, linear, beta, slope = (
            self._weights[chosen],
            self._linear[chosen],
            start.copy(),
            at.slope.copy(),
        )
        require(
            not some((diagonal == 0) & (np.abs(linear) > weights)),
            "a variable has a cost but no loss",
        )
        beta[diagonal == 0] = 0.0
        data = (*as_arrays(block), at.curvature, linear, weights, slope, beta, diagonal)
        coordinate_descent(*data, 10, 1e-4)
        support = np.flatnonzero(beta)
        if support.size > _LARGEST_FACTOR:
            coordinate_descent(*data, 500, 1e-12)
        elif support.size:
            active, value = block[support], beta[support]
            sign = np.sign(value) * (weights[support] > 0)
            gradient = active @ slope + linear[support] + sign * weights[support]
            step, direction = np.empty((2, support.size))
            factor = _cholesky(gram(active, at.curvature))
            self._well_conditioned = every(factor.diagonal() ** 2 > 1e-6 * diagonal[support])
            signed_step(
                factor, support.size, gradient, value, sign, step, np.empty_like(support), direction
            )
            beta[support] += step
        return beta

    def _line_search(
        self, at: _Rows, block: Any, chosen: Ints, beta: Floats, target: Floats, gradient: Floats
    ) -> tuple[_Rows, Floats] | None:
        weights, step = self._weights[chosen], target - beta
        change, linear = step @ block, self._linear[chosen] @ step
        if not some(step):
            return None
        if self._composite.loss.kind == SQUARE:  # the model is the loss itself
            return self._rows_at(at.eta + change), target
        expected = gradient @ step + weights @ (np.abs(target) - np.abs(beta))
        for t in 0.5 ** np.arange(60):
            trial, point = self._rows_at(at.eta + t * change), target if t == 1 else beta + t * step
            gain = trial.value - at.value + t * linear + weights @ (np.abs(point) - np.abs(beta))
            if gain <= 1e-4 * t * expected + 1e-13 * at.magnitude:
                return trial, point
        return None


def _cholesky(matrix: Floats) -> Floats:
    """The factor with the least ridge that works; repeated columns make the matrix singular."""
    from scipy.linalg.lapack import dpotrf

    diagonal = np.diag(matrix).copy()
    for ridge in 10.0 ** np.arange(-13, 2, 2):
        np.fill_diagonal(matrix, diagonal * (1 + ridge))
        upper, failure = dpotrf(matrix.T, clean=False)
        if not failure:
            break
    factor: Floats = upper.T
    return factor
