"""Penalised profile likelihood: `sum_it (cumulant(v_it) - y_it v_it)`, `v = mu_i + x_it' b_i`."""

from functools import cached_property

import numpy as np
from scipy import special

from convmodel import Expression, InputError, Model, Variable
from convmodel.arrays import Bools, Floats, Ints

from ...families import FAMILIES, POISSON
from ...linear_algebra import block_diagonal, in_any_column, pseudo_inverse
from ...panel.covariance import Linearisation, in_own_group
from ...panel.data import Panel
from ...panel.fixed_effects import LikelihoodSample, Profile, is_informative
from ...panel.segments import group_totals
from ..options import Options
from .base import Effects, Estimate, PanelModel
from .evidence import Evidence, UnitScores, WorkingRows, regression_evidence
from .lagged_outcome import LaggedOutcome, find_lagged_outcome
from .quadratic import with_outcome
from .whitening import Autoregression

_PRIOR_ROWS = 2.0  # the pull of a unit's first slopes towards the pooled ones, in observations


class ProfileLikelihood(PanelModel):
    # With gamma = 0, the slopes of a unit that its regressors separate would run off.
    gamma_floor = 1e-4

    @classmethod
    def usable(cls, panel: Panel, options: Options) -> tuple[Panel, Panel]:
        family = FAMILIES[options.family]
        invalid = family.is_invalid(panel.y)
        if invalid.any():
            row = int(np.argmax(invalid))
            raise InputError(
                f"{panel.y_name!r} is {panel.y[row]:g} at {panel.describe(row)}; {family.valid}"
            )
        reason = "an outcome of all zeros" + ("" if family is POISSON else " or all ones")
        panel = panel.without_units(~is_informative(family, panel.segments, panel.y), reason)
        return panel, panel

    def informative(self, sample: Panel) -> Panel:
        return self.usable(sample, self.options)[1]

    def __init__(self, panel: Panel, options: Options) -> None:
        super().__init__(panel, options)
        segments, family = self.segments, FAMILIES[options.family]
        self._is_poisson = family is POISSON
        self.title = "Poisson likelihood" if self._is_poisson else "logit likelihood"
        scale = self._pooled_scale(segments.demean(panel.X), panel.names)
        self.coef_units = 1 / scale
        offset = np.zeros(segments.n_rows) if panel.offset is None else panel.offset
        sample = self._sample = LikelihoodSample(
            family, segments, panel.X / scale[:, None], panel.y, offset
        )
        self.variance = float(family.variance(family.mean(sample.base)).mean())

        self._require_independent(pseudo_inverse(sample.X @ sample.X.T)[1])
        coef, identified = sample.maximise(np.zeros(self.n_units, np.intp), np.zeros(self.n_slopes))
        self._require_identified(identified[0], "they predict some outcomes perfectly (separation)")
        self._pooled = coef[0]
        self._refits: dict[tuple[bytes, int | None], Estimate] = {}

    def loss(self, model: Model, slopes: Variable) -> Expression:
        sample, unit = self._sample, self.segments.owners()
        intercepts, v = model.variable(self.n_units), model.variable(unit.size)
        model.subject_to((sample.X.T * slopes[unit]).sum(axis=1) + intercepts[unit] == v)
        # v is the index less its base, and so near zero whatever the level of the outcome.
        if self._is_poisson:
            return model.exp(v) @ np.exp(sample.base) - v @ sample.y
        return model.softplus(v + sample.base).sum() - v @ sample.y

    @cached_property
    def unit_slopes(self) -> Floats:
        return self._pulled_slopes(_PRIOR_ROWS)

    def _pulled_slopes(self, prior_rows: float) -> Floats:
        per_row = self._pooled_information.sum(axis=0) / self.segments.n_rows
        return self._sample.maximise(np.arange(self.n_units), self._pooled, prior_rows * per_row)[0]

    @cached_property
    def _pooled_information(self) -> Floats:
        return self._sample.derivatives(self._at(self._pooled).index)[2]

    def _at(self, slopes: Floats) -> Profile:
        """At slopes (p,) for all units, or (n, p)."""
        return self._sample.profile(np.broadcast_to(slopes, (self.n_units, self.n_slopes)))

    def weak_units(self) -> tuple[Bools, str]:
        identified = self._sample.maximise(np.arange(self.n_units), self._pooled)[1]
        return in_any_column(~identified), "separation or collinear regressors"

    @cached_property
    def _halves(self) -> list[LikelihoodSample]:
        whole = self._sample
        return [
            LikelihoodSample(
                whole.family, half, whole.X[:, rows], whole.y[rows], whole.offset[rows]
            )
            for rows, half in self.segments.halves()
        ]

    def refit(self, groups: Ints, half: int | None = None) -> Estimate:
        key = (groups.tobytes(), half)  # many cells of a grid end at the same groups
        if key not in self._refits:
            sample = self._sample if half is None else self._halves[half]
            self._refits[key] = Estimate(*sample.maximise(groups, self._pooled))
        return self._refits[key]

    def losses_at(self, coef: Floats) -> Floats:
        return np.column_stack([self._at(slopes).losses for slopes in coef])

    @cached_property
    def lagged(self) -> LaggedOutcome | None:
        y = self.panel.y
        forms = [y, np.log1p(y), np.log(np.maximum(y, 1e-300)), 1.0 * (y > 0)]
        found = (
            find_lagged_outcome(self.panel, np.vstack([self._sample.X, form]))
            for form in forms[: 4 if self._is_poisson else 1]
        )
        return next(filter(None, found), None)

    @property
    def bias_cause(self) -> str | None:
        return super().bias_cause or (None if self._is_poisson else "the estimated unit effects")

    def _rows(self, slopes: Floats) -> WorkingRows:
        """The weighted regression of a Newton step from these slopes."""
        sample = self._sample
        mean = self.mean(self._at(slopes).index)
        root = np.sqrt(np.maximum(sample.family.variance(mean), 1e-12 * self.variance))
        index = self.segments.index(
            sample.X, np.broadcast_to(slopes, (self.n_units, self.n_slopes))
        )
        columns = np.vstack([sample.X * root, index * root + (sample.y - mean) / root])
        # Rates and flows have no natural unit, so their dispersion may also be below one.
        least = float((sample.y == np.round(sample.y)).all())
        return WorkingRows(
            self.segments, columns, root, least_variance=least, known_variance=not self._is_poisson
        )

    def pooled_rows(self) -> tuple[WorkingRows, Floats]:
        return self._rows(self._pooled), self._pooled

    @cached_property
    def evidence(self) -> Evidence:
        """Each unit's likelihood is expanded around its best guess: near the pooled slopes if the
        units' scores are no larger than noise, and near its own if they are far larger."""
        rough = regression_evidence(self._rows(self._pooled), Autoregression())
        distances = ((rough.factors @ with_outcome(self._pooled)) ** 2).sum()
        excess = max(distances / rough.rank.sum() - 1, 0.01)
        dispersion = self._pooled_information.sum(axis=0).trace() / self._precisions(rough).sum()
        prior_rows = self.segments.mean_length / excess / max(dispersion, 1.0) ** 0.5
        rows = self._rows(self._pulled_slopes(prior_rows))
        return regression_evidence(rows, Autoregression() if self.lagged else None)

    @staticmethod
    def _precisions(evidence: Evidence) -> Floats:
        precisions: Floats = evidence.gram[:, :-1, :-1].trace(0, 1, 2)
        return precisions

    def unit_scores(self, groups: Ints, coef: Floats, freedom: float) -> UnitScores:
        """The profile likelihood with Cox and Reid's term for the estimated intercept, which brings
        it close to the conditional likelihood; divided by the dispersion."""
        sample, segments, variance = self._sample, self.segments, self._sample.family.variance
        weights = self._inverse_dispersions(coef[groups]) if len(coef) > 1 else 1.0

        def at(slopes: Floats) -> tuple[Floats, Floats]:
            profile = self._at(slopes)
            mean = self.mean(profile.index)
            curvatures = variance(mean)
            total = segments.sum(curvatures) + 1e-300
            residuals, density = sample.y - mean, -profile.losses
            if not self.lagged:  # the jackknife then removes both biases
                # A central difference is exact, as the variance is quadratic in the mean.
                skew = curvatures * (variance(mean + 0.5) - variance(mean - 0.5))
                skew -= curvatures * segments.spread(segments.sum(skew) / total)
                residuals = residuals + skew / segments.spread(2 * total)
                density = density + np.log(total) / 2
            return weights * density, weights * segments.inner(sample.X, residuals)

        return at

    def _inverse_dispersions(self, slopes: Floats) -> Floats:
        """A power of the unit's mean outcome: its own residuals would move with its score."""
        nominal = self._sample.derivatives(self._at(slopes).index)[2].trace(0, 1, 2)
        actual = self._precisions(self.evidence)
        used = (nominal > 0) & (actual > 0)
        level = np.log(self.segments.mean(self._sample.y))
        terms = np.vander(level - level.mean(), 2 if self._is_poisson else 1)
        power = np.linalg.lstsq(terms[used], np.log(actual[used] / nominal[used]))[0]
        weights: Floats = np.exp(terms @ power)
        return weights if self._is_poisson else np.minimum(weights, 1.0)

    def remaining_bias(self, groups: Ints) -> Floats | float:
        if not self.lagged:
            return 0.0
        whole, early, late = (self.refit(groups, half) for half in (None, 0, 1))
        bias = (early.coef + late.coef) / 2 - whole.coef
        return np.where(early.identified & late.identified, bias, 0.0)

    def fit_term(self, groups: Ints, coef: Floats) -> float:
        """Twice the mean negative log-likelihood."""
        loss = self._sample.profile(coef[groups]).losses.sum() + self._log_factorials
        return float(2 * loss / self.segments.n_rows)

    @cached_property
    def _log_factorials(self) -> float:
        return float(special.gammaln(self._sample.y + 1).sum())

    def penalty_per_group(self) -> float:
        return self._dispersion * super().penalty_per_group()

    @cached_property
    def _dispersion(self) -> float:
        """Overdispersed counts inflate every change in the likelihood by this factor."""
        if not self._is_poisson:
            return 1.0
        mean = np.exp(self._sample.profile(self.unit_slopes).index) + 1e-300
        freedom = np.maximum(self.segments.lengths - 1 - self.n_slopes, 0).sum()
        y = self._sample.y
        pearson = float(((y - mean) ** 2 / mean).sum() / max(freedom, 1))
        # Rates and flows have no natural unit, so their dispersion may also be below one.
        return pearson if freedom and (y != np.round(y)).any() else max(pearson, 1.0)

    def linearise(self, groups: Ints, coef: Floats) -> Linearisation:
        sample = self._sample
        index = sample.profile(coef[groups]).index
        centred, _, hessians = sample.derivatives(index)
        bread = block_diagonal(pseudo_inverse(group_totals(hessians, groups))[0])
        regressors, mean = in_own_group(centred, self.segments, groups), self.mean(index)
        return Linearisation(regressors, bread, sample.y - mean, sample.family.variance(mean))

    def effects(self, levels: Panel, groups: Ints, coef: Floats) -> Effects:
        slopes, segments = (coef * self.coef_units)[groups], self.segments
        index = self._sample.profile(coef[groups]).index - self._sample.offset
        return Effects(slopes, segments.mean(index - segments.index(levels.X, slopes)))

    def mean(self, index: Floats) -> Floats:
        return self._sample.family.mean(index)
