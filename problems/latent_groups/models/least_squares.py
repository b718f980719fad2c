"""Penalised least squares: `sum_it (y_it - mu_i - x_it' b_i)^2`, with optional period effects."""

from dataclasses import replace
from functools import cached_property
from typing import Any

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
from .evidence import Evidence, UnitScores, WorkingRows, regression_evidence, standardised
from .lagged_outcome import LaggedOutcome, find_lagged_outcome
from .quadratic import QuadraticModel, mean_residuals, solve_normal, with_outcome
from .within import WithinSample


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
        self.factors, self._classified = classified.factors[:, :-1].copy(), classified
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
        gram = group_totals(self._classified.gram, groups)
        return self.losses_at(solve_normal(gram, self._pooled).coef)

    @cached_property
    def lagged(self) -> LaggedOutcome | None:
        return find_lagged_outcome(self.panel, self._sample.columns)

    @cached_property
    def evidence(self) -> Evidence:
        evidence = regression_evidence(self._rows(self._classified.columns))
        if self.lagged is None:
            return evidence
        bias = self.lagged.adjustment(self._unbiased_pooled, self.segments.lengths)[1]
        factors = evidence.factors.copy()
        factors[..., -1:] += standardised(evidence.gram[:, :-1, :-1], bias.T[..., None])[0]
        return replace(evidence, factors=factors)

    def pooled_rows(self) -> tuple[WorkingRows, Floats]:
        pooled = self._unbiased_pooled
        columns = self._net_of_periods(np.zeros(self.n_units, np.intp), pooled[None])
        return self._rows(columns), pooled

    def unit_scores(self, groups: Ints, coef: Floats, freedom: float) -> UnitScores:
        coef = self._unbiased(groups)
        if len(coef) == 1:
            return self._plain_scores(self._net_of_periods(groups, coef))
        evidence, lagged, lengths = self.evidence, self.lagged, self.segments.lengths
        if lagged or self._sample.dummies:
            rows = self._rows(self._net_of_periods(groups, coef))
            evidence = regression_evidence(rows, evidence.errors)
        scores = evidence.scores(freedom)
        if lagged is None:
            return scores

        def adjusted(slopes: Floats) -> tuple[Floats, Floats]:
            (density, score), (level, bias) = scores(slopes), lagged.adjustment(slopes, lengths)
            return density + level, score + bias

        return adjusted

    def shared_influence(self, groups: Ints, coef: Floats) -> Floats | None:
        if self._sample.dummies is None:
            return None
        parts, segments = self.linearise(groups, coef), self.segments
        influence: Floats = segments.inner(parts.regressors.T, parts.residuals).T @ parts.bread
        inverse = pseudo_inverse(group_totals(self._sample.gram, groups)[:, :-1, :-1])[0]
        direct = times(
            inverse[groups], segments.inner(self._sample.columns[:-1], parts.residuals).T
        )
        influence.reshape(self.n_units, *coef.shape)[np.arange(self.n_units), groups] -= direct
        return influence

    def _rows(self, columns: Floats) -> WorkingRows:
        return WorkingRows(
            self.segments, columns, np.ones(self.segments.n_rows), lagged=self.lagged
        )

    def _net_of_periods(self, groups: Ints, coef: Floats) -> Floats:
        """`[X, y]` less the period effects that go with these slopes."""
        sample = self._sample
        if sample.dummies is None:
            return sample.columns
        effects = sample.dummies.effects(sample.before_period_effects(groups, coef))
        return np.vstack([sample.columns[:-1], sample.columns[-1] - sample.dummies.fitted(effects)])

    def _plain_scores(self, columns: Floats) -> UnitScores:
        """Those of least squares, less their mean when the outcome is lagged."""
        gram, lengths = self.segments.cross_products(columns, columns), self.segments.lengths

        def at(slopes: Floats) -> tuple[Floats, Floats]:
            a = with_outcome(slopes)
            scores = -(gram @ a).T
            if self.lagged:
                variances = -(a @ scores) / (lengths - 1)
                scores[:-1] += self.lagged.adjustment(slopes, lengths)[1] * variances
            return np.zeros(self.n_units), scores[:-1]

        return at

    @cached_property
    def _unbiased_pooled(self) -> Floats:
        slopes: Floats = self._unbiased(np.zeros(self.n_units, np.intp))[0]
        return slopes

    def _unbiased(self, groups: Ints) -> Floats:
        """The pooled slopes in each group, less the bias from a lagged outcome."""
        sample, lengths, coef = self._sample, self.segments.lengths, self.refit(groups).coef
        if self.lagged is None:
            return coef
        variances = self.segments.sum(sample.residuals(groups, coef) ** 2) / (lengths - 1)
        distinct, places = np.unique(lengths, return_inverse=True)
        totals = [np.bincount(places, variances * (groups == k)) for k in range(len(coef))]
        inverse, slopes = self._bread(groups), coef
        for _ in range(20):
            bias = [
                self.lagged.adjustment(a, distinct)[1] @ t
                for a, t in zip(slopes, totals, strict=True)
            ]
            slopes = coef + (inverse @ np.ravel(bias)).reshape(coef.shape)
        return slopes

    def _bread(self, groups: Ints) -> Any:
        """The inverse Gram matrix of all K p slopes."""
        sample = self._sample
        if sample.dummies is not None:
            return sample.joint_inverse(groups)[0]
        return block_diagonal(pseudo_inverse(group_totals(sample.gram, groups)[:, :-1, :-1])[0])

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
            bread = self._bread(groups)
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
