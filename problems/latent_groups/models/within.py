"""Least squares within units, with slopes by group and period effects common to all."""

import numpy as np

from convmodel.arrays import Bools, Floats, Ints

from ...linear_algebra import block_diagonal, pseudo_inverse, times
from ...panel.period_effects import PeriodDummies
from ...panel.segments import Segments, group_totals
from .base import Estimate
from .quadratic import solve_normal, with_outcome


class WithinSample:
    """Demeaned `[X, y]`, on which group slopes and common period effects are fitted jointly."""

    def __init__(self, segments: Segments, columns: Floats, dummies: PeriodDummies | None) -> None:
        self.segments, self.columns, self.dummies = segments, columns, dummies
        self.factors = segments.factors_only(columns)
        self.gram: Floats = self.factors.mT @ self.factors

    def estimate(self, groups: Ints, fallback: Floats) -> Estimate:
        gram = group_totals(self.gram, groups)
        if self.dummies is None:
            return solve_normal(gram, fallback)
        inverse, identified, _ = self.joint_inverse(groups)
        start = np.tile(fallback, (len(gram), 1))
        scores = self.segments.sum(self.columns[:-1] * self.residuals(groups, start))
        step = inverse @ group_totals(scores.T, groups).ravel()
        return Estimate(start + step.reshape(start.shape), identified)

    def joint_inverse(self, groups: Ints) -> tuple[Floats, Bools, Floats]:
        """The inverse Gram matrix of all K p regressors net of the period dummies, which slopes
        it identifies, and the regressors' coefficients on the dummies."""
        assert self.dummies is not None
        own = group_totals(self.gram, groups)[:, :-1, :-1]
        row_groups = groups.repeat(self.segments.lengths)
        cross = self.dummies.totals_by_group(self.columns[:-1], row_groups, len(own))
        gram, on_dummies = block_diagonal(own).toarray(), self.dummies.inverse @ cross
        inverse, identified = pseudo_inverse(gram - cross.T @ on_dummies, np.diag(gram))
        return inverse, identified.reshape(len(own), -1), on_dummies

    def before_period_effects(self, groups: Ints, coef: Floats) -> Floats:
        return self.segments.index(self.columns, -with_outcome(coef)[groups])

    def residuals(self, groups: Ints, coef: Floats) -> Floats:
        residuals = self.before_period_effects(groups, coef)
        if self.dummies is not None:
            residuals -= self.dummies.fitted(self.dummies.effects(residuals))
        return residuals

    def squared_residuals(self, groups: Ints, coef: Floats) -> float:
        if self.dummies is None:
            return float((times(self.factors, with_outcome(coef)[groups]) ** 2).sum())
        return float((self.residuals(groups, coef) ** 2).sum())
