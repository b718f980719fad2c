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
        K, centres, last_copy = len(first_centres), first_centres, self._first_copy
        distances = [_distances(last_copy, centre) for centre in centres]
        points = [self._first_point(centre) for centre in centres]
        for sweep in range(1, options.max_iter + 1):
            old_centre, old_copy, solved = centres[-1], last_copy, True
            for k in range(K):
                weights = math.prod(distances[:k] + distances[k + 1 :], start=weight)
                if floor:
                    weights = np.maximum(weights, weight * floor)
                points[k], distances[k], finished = self._solve(weights, points[k])
                solved &= finished
            centres = np.array([x.take(self._step.centre) for x in points])
            last_copy = points[-1].take(self._slope_places)
            # With one group the costs never change, so one solve is the answer.
            if K == 1 or (
                _settled(centres[-1], old_centre, options.tol)
                and _settled(last_copy, old_copy, options.tol, averaged=True)
            ):
                return Penalised(centres, np.array(distances), sweep, solved)
        return Penalised(centres, np.array(distances), options.max_iter, False)

    def _solve(self, weights: Floats | float, start: Floats) -> tuple[Floats, Floats, bool]:
        """The point, the units' distances from its centre, and whether the solver finished.

        A huge weight drowns the loss in a solver. A unit that a lower one holds to the centre is
        held by it too, so the weights are capped for as long as that is so.
        """
        step, cap = self._step, self._ample
        while True:
            is_capped = np.greater(weights, cap)
            if not some(is_capped):
                x, finished = self._solver.solve(weights, start)
                return x, x.take(step.distances), finished
            x, finished = self._solver.solve(np.minimum(weights, cap), start)
            distances = x.take(step.distances)
            if (distances * is_capped).max() <= _FUSED * np.abs(x.take(step.slopes)).max():
                # Exact zeros, or the next weights would magnify the solver's noise.
                return x, distances * ~is_capped, finished
            cap *= _AMPLE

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
