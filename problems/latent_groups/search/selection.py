"""From penalised centres to groups and post-Lasso slopes, and the choice of K and c."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from convmodel.arrays import Bools, Floats, Ints

from ...linear_algebra import in_any_column
from ...parallel import in_batches
from ..models.base import PanelModel
from .iteration import Iteration, Penalised
from .starts import first_centres

_TIE = 1e-10
_MOST_MOVES = 100


@dataclass(frozen=True, eq=False)
class Fit:
    """One cell of the grid, in scaled units. Groups run from 0, largest first; none is empty.

    `identified` is per slope. `corrected` says, per group, whether the jackknife was applied.
    """

    K: int
    c: float
    ic: float
    groups: Ints
    coef: Floats
    identified: Bools
    corrected: Bools
    centres: Floats
    sweeps: int
    converged: bool
    backend: str


def fit_grid(model: PanelModel) -> list[Fit]:
    """Every cell, by K and then c."""
    options = model.options
    cells = [(K, c) for K in options.group_counts(model.n_units) for c in options.c]
    return in_batches(partial(fit_cells, model), cells, options.n_jobs, options.progress, "fits")


def best(fits: Sequence[Fit]) -> Fit:
    """The least criterion. Ties go to the earlier fit."""
    least = min(fit.ic for fit in fits)
    return next(fit for fit in fits if fit.ic <= least + _TIE)


def fit_cells(model: PanelModel, cells: Sequence[tuple[int, float]]) -> Iterator[Fit]:
    iteration = Iteration(model)
    starts: dict[int, list[Floats]] = {}
    for K, c in cells:
        if K not in starts:
            starts[K] = first_centres(model, K)
        fits = [_post_lasso(model, iteration.run(c, s), c, iteration.backend) for s in starts[K]]
        yield best([fit for fit in fits if fit.converged] or fits)


def _post_lasso(model: PanelModel, penalised: Penalised, c: float, backend: str) -> Fit:
    K = len(penalised.centres)
    groups, kept = _without_empty(_nearest(penalised, model.options.assign == "relative"))
    if model.options.assign == "fit":
        for _ in range(_MOST_MOVES):
            moved = model.unit_losses(groups).argmin(axis=1)
            if np.array_equal(moved, groups):
                break
            groups, still_kept = _without_empty(moved)
            kept = kept[still_kept]

    coef, identified = model.refit(groups)
    corrected = np.zeros(len(coef), bool)
    if model.options.bias_correction == "jackknife":
        early, late = model.refit(groups, 0), model.refit(groups, 1)
        corrected = ~in_any_column(identified & ~(early.identified & late.identified))
        coef = np.where(corrected[:, None], 2 * coef - (early.coef + late.coef) / 2, coef)
    ic = model.fit_term(groups, coef) + K * model.penalty_per_group()

    order = np.lexsort((coef[:, 0], -np.bincount(groups)))
    return Fit(
        K,
        c,
        ic,
        np.argsort(order).astype(np.int8)[groups],
        coef[order],
        identified[order],
        corrected[order],
        penalised.centres[kept[order]],
        penalised.sweeps,
        penalised.converged,
        backend,
    )


def _nearest(penalised: Penalised, relative: bool) -> Ints:
    distances = penalised.distances
    if relative:
        norms = np.linalg.norm(penalised.centres, axis=1, keepdims=True)
        distances = distances / np.maximum(norms, 1e-100)
    nearest: Ints = distances.argmin(axis=0)
    return nearest


def _without_empty(groups: Ints) -> tuple[Ints, Ints]:
    """The groups numbered without gaps, and the old numbers that remain."""
    occupied = np.bincount(groups) > 0
    return (occupied.cumsum() - 1)[groups], np.flatnonzero(occupied)
