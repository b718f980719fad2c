"""Shrinkage to a common centre for EXP and SOFTPLUS losses, by proximal Newton.

Each step profiles out the unit intercepts and solves the quadratic case exactly.
"""

from typing import NamedTuple

import numpy as np

from convmodel.arrays import Floats
from convmodel.backend import Settings

from .centres import CentreLayout
from .composite import Composite, require
from .ending import CONVERGED, OUT_OF_ITERATIONS, STALLED
from .shrinkage import ShrinkageSession


class _Point(NamedTuple):
    """The loss at `theta` (n, p + 1), to second order. `sizes` scale the gradient."""

    theta: Floats
    centre: Floats
    distances: Floats
    value: float
    magnitude: float
    eta: Floats
    gradient: Floats
    sizes: Floats
    H: Floats


class LikelihoodShrinkage(ShrinkageSession):
    def __init__(self, composite: Composite, layout: CentreLayout, settings: Settings) -> None:
        super().__init__(composite, layout, settings)
        loss, (n, p) = composite.loss, layout.slopes.shape
        is_intercept = composite.is_primary & (layout.unit_of < 0)
        is_intercept[layout.centre] = False
        entries = composite.is_primary[loss.M.columns]
        rows, columns = loss.M.owners()[entries], loss.M.columns[entries]

        # Slopes tell a row's unit, and those rows an intercept's; a row may have no slope.
        unit_of, self._unit = layout.unit_of.copy(), np.full(loss.offset.size, -1)
        np.maximum.at(self._unit, rows, unit_of[columns])
        np.maximum.at(unit_of, columns, np.where(is_intercept[columns], self._unit[rows], -1))
        np.maximum.at(self._unit, rows, unit_of[columns])
        require((unit_of[columns] == self._unit[rows]).all(), "a row joins units")
        self._intercepts = np.flatnonzero(is_intercept)
        self._intercept_units = unit_of[self._intercepts]
        require(
            (self._unit >= 0).all() and (self._intercept_units >= 0).all(), "it has other variables"
        )
        require(
            np.bincount(self._intercept_units, minlength=n).max() <= 1, "a unit has two intercepts"
        )
        self._X = np.zeros((loss.offset.size, p + 1))
        slots = np.where(is_intercept[columns], p, layout.slot_of[columns])
        self._X[rows, slots] = loss.M.values[entries] * loss.scale[rows]

    def _per_unit(self, values: Floats) -> Floats:
        n, p = self.layout.slopes.shape
        table = np.zeros((n, p + 1))
        table[:, :p], table[self._intercept_units, p] = (
            values[self.layout.slopes],
            values[self._intercepts],
        )
        return table

    def minimise(self, cost: Floats, weights: Floats, start: Floats, x: Floats) -> tuple[int, int]:
        from .likelihood_kernels import expand_loss

        loss, layout = self.composite.loss, self.layout
        rows = (loss.kind, self._X, loss.offset, *self.composite.row_weights(cost), self._unit)
        linear = self._per_unit(cost)

        def expand(theta: Floats, centre: Floats) -> _Point:
            gaps = theta[:, :-1] - centre
            lengths = np.sqrt(np.vecdot(gaps, gaps))
            parts = (
                np.empty(loss.offset.size),
                linear.copy(),
                np.abs(linear),
                np.zeros((*theta.shape, theta.shape[1])),
            )
            value, magnitude = expand_loss(*rows, theta, *parts)
            rest = float(weights @ lengths + np.vdot(linear, theta))
            return _Point(theta, centre, lengths, value + rest, magnitude + abs(rest), *parts)

        at = expand(self._per_unit(start), start[layout.centre])
        if not np.isfinite(at.value):
            at = expand(np.zeros(at.theta.shape), np.zeros(at.centre.size))
            require(np.isfinite(at.value), "its terms overflow at zero")
        ending, iterations = OUT_OF_ITERATIONS, 0
        while ending == OUT_OF_ITERATIONS and iterations < self.max_iter:
            iterations += 1
            theta, centre, model_gradient = self._newton_target(at, weights)
            trial = expand(theta, centre)
            # The model's gradient meets the optimality conditions exactly; the true one must too.
            if (
                model_gradient is not None
                and np.isfinite(trial.value)
                and (np.abs(trial.gradient - model_gradient) <= self.tol * trial.sizes).all()
            ):
                at, ending = trial, CONVERGED
                break
            expected = np.vdot(at.gradient, theta - at.theta) + weights @ (
                trial.distances - at.distances
            )
            for t in 0.5 ** np.arange(60):
                if t < 1:
                    trial = expand(
                        at.theta + t * (theta - at.theta), at.centre + t * (centre - at.centre)
                    )
                if trial.value <= at.value + 1e-4 * t * expected + 1e-13 * at.magnitude:
                    at = trial
                    break
            else:
                ending = STALLED

        x[layout.slopes], x[layout.centre] = at.theta[:, :-1], at.centre
        self.composite.set_norms(x, at.distances * layout.stretch)
        x[self._intercepts] = at.theta[self._intercept_units, -1]
        self.composite.set_loss(x, at.eta)
        return ending, iterations

    def _newton_target(self, at: _Point, weights: Floats) -> tuple[Floats, Floats, Floats | None]:
        """The minimiser of the quadratic model, and the model's gradient there if it was found."""
        from .dense_kernels import diagonalise
        from .likelihood_kernels import profile_intercepts
        from .shrinkage_kernels import find_centre, place_units

        n, p = self.layout.slopes.shape
        G, U = np.empty((2, n, p, p))
        q, d = np.empty((2, n, p))
        profile_intercepts(at.theta, at.gradient, at.H, G, q)
        diagonalise(G, U, d)
        Uq, centre = np.einsum("ikj,ik->ij", U, q) * (d > 0), at.centre.copy()
        data = (U, d, Uq, weights, centre, at.distances.copy())
        ending, _ = find_centre(*data, self.tol, 200)
        layout, x = self.layout, np.empty(self.composite.uses.size)
        place_units(
            *data, layout.slopes, layout.centre, self.composite.norm_index, layout.stretch, x
        )
        slopes = x.take(layout.slopes)

        curvature = at.H[:, p, p]
        pull = at.gradient[:, p] + np.vecdot(at.H[:, p, :p], slopes - at.theta[:, :p])
        theta = np.column_stack(
            [slopes, at.theta[:, p] - pull / np.where(curvature > 0, curvature, np.inf)]
        )
        gradient = np.zeros(theta.shape)
        gradient[:, :p] = np.einsum("ijk,ik->ij", U, d * np.einsum("ikj,ik->ij", U, slopes) - Uq)
        return theta, centre, gradient if ending == CONVERGED else None
