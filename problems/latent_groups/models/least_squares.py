"""Penalised least squares: `sum_it (y_it - mu_i - x_it' b_i)^2`, with optional period effects."""

from functools import cached_property

import numpy as np

from convmodel import InputError
from convmodel.arrays import Bools, Floats, Ints

from ...linear_algebra import block_diagonal, pseudo_inverse, times
from ...panel.covariance import Linearisation, in_own_group
from ...panel.data import Panel
from ...panel.period_effects import PeriodDummies
from ...panel.segments import Segments, group_totals
from ..options import Options
from .base import Effects, Estimate
from .quadratic import QuadraticModel, mean_residuals, solve_normal, with_outcome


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


class LeastSquares(QuadraticModel):
    title = "least squares"

    def __init__(self, panel: Panel, options: Options) -> None:
        super().__init__(panel, options)
        segments = self.segments
        columns = segments.demean(panel.columns)
        scale = self._pooled_scale(columns, [*panel.names, panel.y_name])
        self._unit_scale = np.ones((len(columns), 1))
        if options.scale == "unit":
            spread = np.sqrt(segments.mean(columns**2))
            self._unit_scale = np.where(spread > 0, spread, 1.0)
            columns /= segments.spread(self._unit_scale)
        columns /= scale[:, None]

        dummies = self._dummies(segments, panel.period)
        if dummies is None:
            self._sample = classified = WithinSample(segments, columns, None)
        else:
            adjusted = columns.copy()
            adjusted[-1] -= dummies.fitted(dummies.effects_with_free_slopes(columns))
            if options.scale == "pooled":
                left = max(float(adjusted[-1].std(ddof=1)), 1e-12)
                scale[-1] *= left
                columns[-1] /= left
                adjusted[-1] /= left
            self._sample = WithinSample(segments, columns, dummies)
            classified = WithinSample(segments, adjusted, None)
        self._y_scale, self.coef_units = float(scale[-1]), scale[-1] / scale[:-1]
        self.factors, self._classified_gram = classified.factors[:, :-1], classified.gram
        pooled = classified.gram.sum(axis=0)
        self.variance = float(pooled[-1, -1]) / (segments.n_rows - 1)
        self._pooled = self._identified_pooled_slopes(pooled)

    def weak_units(self) -> tuple[Bools, str]:
        return self.singular_units(), "collinear regressors"

    def _dummies(self, segments: Segments, period: Ints) -> PeriodDummies | None:
        if not self.options.time_effects:
            return None
        if not self.panel.periods.given:
            raise InputError("time_effects needs the periods: pass time")
        return PeriodDummies(segments, period, len(self.panel.periods.labels))

    def _identified_pooled_slopes(self, pooled: Floats) -> Floats:
        estimate = solve_normal(pooled)
        self._require_independent(estimate.identified)
        if self._sample.dummies is not None:
            identified = self._sample.joint_inverse(np.zeros(self.n_units, np.intp))[1][0]
            self._require_identified(identified, "they are collinear with the period effects")
        return estimate.coef

    @cached_property
    def _halves(self) -> list[WithinSample]:
        columns, period = self._sample.columns, self.panel.period
        return [
            WithinSample(half, half.demean(columns[:, rows]), self._dummies(half, period[rows]))
            for rows, half in self.segments.halves()
        ]

    def refit(self, groups: Ints, half: int | None = None) -> Estimate:
        return (self._sample if half is None else self._halves[half]).estimate(groups, self._pooled)

    def unit_losses(self, groups: Ints) -> Floats:
        gram = group_totals(self._classified_gram, groups)
        return self.losses_at(solve_normal(gram, self._pooled).coef)

    def fit_term(self, groups: Ints, coef: Floats) -> float:
        mean_square = self._sample.squared_residuals(groups, coef) / self.segments.n_rows
        # The floor makes exact fits tie, whatever their rounding errors.
        return float(np.log(max(mean_square, 1e-20 * self.variance, 1e-300) * self._y_scale**2))

    def penalty_per_group(self) -> float:
        return float(2 / 3 * self.n_slopes / np.sqrt(self.segments.n_rows))

    def linearise(self, groups: Ints, coef: Floats) -> Linearisation:
        sample, segments = self._sample, self.segments
        residuals = sample.residuals(groups, coef)
        absorbed = np.full(len(coef), float(self.n_slopes))
        regressors = in_own_group(sample.columns[:-1], segments, groups)
        if sample.dummies is None:
            bread = block_diagonal(
                pseudo_inverse(group_totals(sample.gram, groups)[:, :-1, :-1])[0]
            )
        else:
            bread, _, on_dummies = sample.joint_inverse(groups)
            regressors = regressors.toarray() - sample.dummies.fitted(on_dummies.T).T
            absorbed += (
                sample.dummies.rank * np.bincount(groups, segments.lengths) / segments.n_rows
            )
        return Linearisation(regressors, bread, residuals, absorbed=absorbed)

    def effects(self, levels: Panel, groups: Ints, coef: Floats) -> Effects:
        sample, segments, scale = self._sample, self.segments, self._unit_scale
        slopes = (coef * self.coef_units)[groups] * (scale[-1] / scale[:-1]).T
        intercepts = mean_residuals(levels, slopes)
        if sample.dummies is None:
            return Effects(slopes, intercepts)
        period = sample.dummies.effects(sample.before_period_effects(groups, coef)) * self._y_scale
        period -= period[levels.period].mean()
        period[np.bincount(levels.period, minlength=period.size) == 0] = np.nan
        period_scale = np.ones(self.n_units) * scale[-1]
        intercepts -= period_scale * segments.mean(period[levels.period])
        return Effects(slopes, intercepts, period, period_scale)
