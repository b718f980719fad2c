"""The C-Lasso iteration, for any loss.

    min  loss(b) + weight * sum_i prod_k |b_i - a_k|

is not convex. The iteration keeps K copies of the unit slopes. Sub-step k fixes
`gamma_i = prod_{j != k} |b_i^(j) - a_j|` and solves the convex problem

    min  loss(b) + weight * sum_i gamma_i |b_i - a|

for copy k and centre k.
"""

import math
from dataclasses import dataclass

import numpy as np

from convmodel.arrays import Floats, freeze, some

from ..models.base import PanelModel
from .substeps import ConicSteps, QuadraticSteps

_AMPLE = 1e3  # times the weight at c = 1
_FUSED = 1e-7


@dataclass(frozen=True, eq=False)
class Penalised:
    """The centres (K, p), and each unit's distance (K, n) from centre k in copy k."""

    centres: Floats
    distances: Floats
    sweeps: int
    converged: bool


class Iteration:
    """Sets the sub-step up once, for any number of runs."""

    def __init__(self, panel_model: PanelModel) -> None:
        self._solver = (ConicSteps if panel_model.is_conic else QuadraticSteps)(panel_model)
        self._model, self._step = panel_model, self._solver.step
        # Copies are held as (p, n), which NumPy handles much faster than (n, p).
        self._first_copy = panel_model.unit_slopes.T.copy()
        self._slope_places = self._step.slopes.T.copy()
        self._ample = _AMPLE * panel_model.weight_per_c()
        self.backend = self._solver.backend

    def run(self, c: float, first_centres: Floats) -> Penalised:
        options = self._model.options
        weight, floor = c * self._model.weight_per_c(), self._model.gamma_floor
        K, centres, last_copy = len(first_centres), first_centres.copy(), self._first_copy
        distances = [_distances(last_copy, centre) for centre in centres]
        points = [self._first_point(centre) for centre in centres]
        for sweep in range(1, options.max_iter + 1):
            old_centre, old_copy, solved = centres[-1].copy(), last_copy, True
            for k in range(K):
                weights = math.prod(distances[:k] + distances[k + 1 :], start=weight)
                if floor:
                    weights = np.maximum(weights, weight * floor)
                points[k], last_copy, centres[k], distances[k], finished = self._solve(
                    weights, points[k]
                )
                solved &= finished
            # With one group the costs never change, so one solve is the answer.
            if K == 1 or (
                _settled(centres[-1], old_centre, options.tol)
                and _settled(last_copy, old_copy, options.tol, averaged=True)
            ):
                return Penalised(centres, np.array(distances), sweep, solved)
        return Penalised(centres, np.array(distances), options.max_iter, False)

    def _solve(
        self, weights: Floats | float, start: Floats
    ) -> tuple[Floats, Floats, Floats, Floats, bool]:
        """The point, its copy, centre and distances, and whether the solver finished.

        A huge weight drowns the loss in a solver. A unit that a lower one holds to the centre is
        held by it too, so the weights are capped for as long as that is so.
        """
        step, cap = self._step, self._ample
        while True:
            capped = np.minimum(weights, cap)
            x, finished = self._solver.solve(capped, start)
            copy, centre = x.take(self._slope_places), x.take(step.centre)
            distances, is_capped = _distances(copy, centre), capped < weights
            if some(is_capped):
                if some(is_capped & (distances > _FUSED * np.abs(copy).max())):
                    cap *= _AMPLE
                    continue
                distances *= ~is_capped  # or the next weights would magnify the solver's noise
            return x, copy, centre, distances, finished

    def _first_point(self, centre: Floats) -> Floats:
        """An explicit start, so that no run depends on the one before."""
        x = np.zeros(self._step.problem.n_variables)
        x[self._slope_places], x[self._step.centre] = self._first_copy, centre
        return freeze(x)


def _distances(copy: Floats, centre: Floats) -> Floats:
    gaps = copy - centre[:, None]
    lengths: Floats = np.sqrt(np.einsum("ji,ji->i", gaps, gaps))
    return lengths


def _settled(new: Floats, old: Floats, tol: float, *, averaged: bool = False) -> bool:
    """Whether `sum|change| / (sum|old| + 1e-4)`, or the same with means, is below tol."""
    change, size = np.add.reduce(np.abs(new - old), None), np.add.reduce(np.abs(old), None)
    return bool(change < tol * (size + 1e-4 * (old.size if averaged else 1)))
