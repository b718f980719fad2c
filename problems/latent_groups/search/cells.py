"""One cell of the grid: C-Lasso at a K and c, its post-Lasso slopes and the published criterion."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from convmodel.arrays import Bools, Floats, Ints

from ...linear_algebra import in_any_column
from ..models.base import PanelModel
from .assignment import assign
from .iteration import Iteration, Penalised
from .starts import first_centres

_TIE = 1e-10


class Cell(NamedTuple):
    """With first centres (K, p), the usual starts are tried only if those fail."""

    K: int
    c: float
    centres: Floats | None = None


@dataclass(frozen=True, eq=False)
class Fit:
    """A fitted cell, in scaled units. Groups run from 0, largest first; none is empty.

    `identified` is per slope, and `jackknifed` per group.
    """

    K: int
    c: float
    ic: float
    groups: Ints
    coef: Floats
    identified: Bools
    jackknifed: Bools
    centres: Floats
    sweeps: int
    converged: bool
    backend: str

    @property
    def is_complete(self) -> bool:
        return self.converged and len(self.coef) == self.K


def best(fits: Sequence[Fit]) -> Fit:
    """The least criterion. Ties go to the earlier fit."""
    least = min(fit.ic for fit in fits)
    return next(fit for fit in fits if fit.ic <= least + _TIE)


def best_complete(fits: Sequence[Fit]) -> Fit:
    """Fits that converged with all their groups come first."""
    converged = [fit for fit in fits if fit.converged]
    return best([fit for fit in fits if fit.is_complete] or converged or fits)


def fit_cells(model: PanelModel, cells: Sequence[Cell]) -> Iterator[Fit]:
    iteration = Iteration(model)
    usual_starts: dict[int, list[Floats]] = {}

    def fitted(c: float, centres: Floats) -> Fit:
        return _post_lasso(model, iteration.run(c, centres), c, iteration.backend)

    for K, c, centres in cells:
        fits = [] if centres is None else [fitted(c, centres)]
        if not (fits and fits[0].is_complete):
            if K not in usual_starts:
                usual_starts[K] = first_centres(model, K)
            fits += [fitted(c, start) for start in usual_starts[K]]
        converged = [fit for fit in fits if fit.converged]
        yield best_complete(fits) if model.options.robust else best(converged or fits)


def _post_lasso(model: PanelModel, penalised: Penalised, c: float, backend: str) -> Fit:
    K, options = len(penalised.centres), model.options
    groups, kept = assign(model, penalised)
    coef, identified = model.refit(groups)
    jackknifed = np.zeros(len(coef), bool)
    if options.bias_correction == "jackknife":
        early, late = model.refit(groups, 0), model.refit(groups, 1)
        jackknifed = ~in_any_column(identified & ~(early.identified & late.identified))
        coef = np.where(jackknifed[:, None], 2 * coef - (early.coef + late.coef) / 2, coef)
    penalty = model.penalty_per_group() if options.penalty is None else options.penalty

    order = np.lexsort((coef[:, 0], -np.bincount(groups)))
    return Fit(
        K,
        c,
        model.fit_term(groups, coef) + K * penalty,
        np.argsort(order).astype(np.int8)[groups],
        coef[order],
        identified[order],
        jackknifed[order],
        penalised.centres[kept[order]],
        penalised.sweeps,
        penalised.converged,
        backend,
    )
