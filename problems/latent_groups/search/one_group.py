"""A test that all units share their slopes.

Split each unit's whitened rows in two, and let `u_i` and `v_i` be its scores in each part at that
part's pooled slopes. With one group they are independent with mean zero, whatever their variances.
If slopes differ, a unit pulls the same way in both parts, and `u_i' v_i` is positive on average.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import special

from convmodel.arrays import Bools, Floats, Ints

from ...linear_algebra import pseudo_inverse, times
from ...panel.absorbing import orthonormal, without
from ..models.evidence import WorkingRows, serial_correlation, standardised

LEVEL = 0.05
# The parts are only as independent as the whitening is right, so the variance is raised by this.
CAUTION = 1.25
# The share of a regressor's variation that a unit's two halves must have in common.
_SEEN = 0.15
_PRIOR_ROWS = 4
_UNITS_PER_PERIOD = 8
# A regressor with less of its variation left after the period effects is common to all units.
_OWN_SHARE = 1e-4


class OneGroupTest(NamedTuple):
    """A one-sided t test, with a large statistic if slopes differ. NaN in too short a panel."""

    statistic: float
    p_value: float

    @property
    def rejects(self) -> bool:
        return bool(self.p_value < LEVEL)


class _Part(NamedTuple):
    """Each unit's scores (n, p) and their weighted Gram matrix, and its regressors' variation."""

    scores: Floats
    gram: Floats
    variation: Floats


def one_group_test(rows: WorkingRows, pooled: Floats, period: Ints) -> OneGroupTest:
    segments, X = rows.segments, rows.columns[:-1]
    residuals = _without_common_shocks(rows, rows.columns[-1] - pooled @ X, period)
    rows = replace(rows, columns=np.vstack([X, residuals]))
    columns = serial_correlation(rows).whiten(segments, rows.stacked())
    places, middle = segments.positions(), (segments.lengths // 2).repeat(segments.lengths)
    # Neighbouring differences share an error, so a row is left out between the parts.
    gap = int(rows.instruments is not None)
    halves = [_part(rows, columns, pooled, m) for m in (places < middle, places >= middle + gap)]

    overlap = np.sqrt(halves[0].variation * halves[1].variation).sum(axis=0)
    X = columns[-1 - pooled.size : -1] if rows.instruments is None else rows.instruments
    whole = np.vecdot(X, X)
    for direction in orthonormal(segments, columns[: len(rows.own)])[0]:
        whole -= (segments.inner(X, direction) ** 2).sum(axis=1)
    seen = 2 * overlap > _SEEN * whole
    products = _products(halves, seen)
    # A treatment that starts once moves in one half only. Alternate rows see it in both parts, but
    # lean more on the whitening.
    if not seen.all() and rows.instruments is None:
        if rows.lagged:
            seen[rows.lagged.columns] = True
        alternate = [_part(rows, columns, pooled, places % 2 == side) for side in (0, 1)]
        products += _products(alternate, ~seen)

    products = products[np.abs(products) > 1e-14 * np.abs(products).max()]
    if products.size < 2 or not products.std():
        return OneGroupTest(np.nan, np.nan)
    # One huge product would swell the standard error as much as the mean, and hide all the others.
    if products.size >= 10:
        limit = np.quantile(np.abs(products), 0.975, method="lower")
        products = np.clip(products, -limit, limit)
    statistic = float(products.mean() / np.sqrt(CAUTION * products.var(ddof=1) / products.size))
    return OneGroupTest(statistic, float(special.stdtr(products.size - 1, -statistic)))


def _without_common_shocks(rows: WorkingRows, residuals: Floats, period: Ints) -> Floats:
    """The residuals of a pooled fit with period effects, whether or not the model has them.

    A shock that hits all units shifts each unit's own slopes by an amount that depends on its X.
    """
    segments, X = rows.segments, rows.columns[:-1]
    crowded = (np.bincount(period) >= _UNITS_PER_PERIOD)[period]
    constant = rows.own[0] if len(rows.own) else np.ones(period.size)
    shock = constant * crowded
    sizes, basis = np.bincount(period, shock**2) + 1e-300, orthonormal(segments, rows.own)[0]

    def net(values: Floats) -> Floats:
        for _ in range(1 if segments.is_balanced and (shock == 1).all() else 3):
            values = without(segments, basis, values.copy())
            values = values - shock * (np.bincount(period, values * shock) / sizes)[period]
        return values

    residuals = net(residuals)
    if rows.lagged:  # a refit would bring back the bias that the pooled slopes are free of
        return residuals
    moves = np.array([net(column) for column in X])
    moves[np.vecdot(moves, moves) < _OWN_SHARE * np.vecdot(X, X)] = 0.0
    Z, norms = moves if rows.instruments is None else rows.instruments, np.linalg.norm(X, axis=1)
    step = np.linalg.lstsq(Z @ moves.T / np.outer(norms, norms), Z @ residuals / norms, 1e-8)[0]
    refitted: Floats = residuals - step / norms @ moves
    return refitted


def _part(rows: WorkingRows, columns: Floats, pooled: Floats, used: Bools) -> _Part:
    """`columns` end in the residuals at the pooled slopes."""
    segments, kept = rows.segments, columns * used
    gram, count = (
        segments.cross_products(kept, kept),
        segments.sum(used.astype(float)).astype(np.intp),
    )
    if n_own := len(rows.own):
        sizes = gram.diagonal(0, 1, 2)
        for j in range(n_own):
            pivots = np.where(gram[:, 0, 0] > 1e-12 * sizes[:, j], gram[:, 0, 0], np.inf)
            on_own = gram[:, 0, 1:] / np.sqrt(pivots)[:, None]
            gram = gram[:, 1:, 1:] - on_own[:, :, None] * on_own[:, None, :]
        moves = gram.diagonal(0, 1, 2) > 1e-12 * sizes[:, n_own:]
        gram *= moves[:, :, None] & moves[:, None, :]
    freedom = np.maximum(count - n_own, 0)
    moments, own = gram[:, :-1], gram[:, :-1, :-1]
    if rows.instruments is not None:
        moments = segments.cross_products(rows.instruments, kept)
        own = segments.cross_products(rows.instruments * used, rows.instruments)
    scores, variation = moments[..., -1], own.diagonal(0, 1, 2)
    if rows.lagged:
        variances = gram[:, -1, -1] / np.maximum(freedom, 1)
        scores = scores + (rows.lagged.adjustment(pooled, count)[1] * variances).T

    # Weights keep a few noisy or much-varying units from drowning the rest. They use this part
    # alone, so that the parts stay independent.
    weights = np.ones(segments.count)
    if not rows.known_variance:
        explained, rank = standardised(gram[:, :-1, :-1], gram[:, :-1, -1:])
        squares = np.maximum(gram[:, -1, -1] - (explained**2).sum(axis=(1, 2)), 0)
        spare = np.maximum(freedom - rank, 0)
        if (noisy := (spare > 0) & (squares > 1e-10 * gram[:, -1, -1])).any():
            typical = np.median(squares[noisy] / spare[noisy])
            weights = (_PRIOR_ROWS + spare) / (_PRIOR_ROWS + squares / typical)
    if rows.instruments is None and not rows.lagged:
        weights /= 1 + (variation / (variation.mean(axis=0) + 1e-300)).mean(axis=1)
    weights = np.sqrt(weights)

    jacobians = moments[..., :-1] * weights[:, None, None]
    scores = scores * weights[:, None]
    total = jacobians.sum(axis=0)
    sizes = np.sqrt(variation.sum(axis=0)) + 1e-150
    step = np.linalg.lstsq(total / np.outer(sizes, sizes), scores.sum(axis=0) / sizes, 1e-10)[0]
    return _Part(
        scores - times(jacobians, step / sizes), np.tensordot(weights**2, own, 1), variation
    )


def _products(parts: list[_Part], terms: Bools) -> Floats:
    first, second = parts
    if not terms.any():
        return np.zeros(len(first.scores))
    metric = pseudo_inverse((first.gram + second.gram)[np.ix_(terms, terms)])[0]
    products: Floats = np.vecdot(first.scores[:, terms] @ metric, second.scores[:, terms])
    return products
