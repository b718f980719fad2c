"""Penalised GMM in first differences: `sum_i |W_i^(1/2) Z_i'(dy_i - dX_i b_i)|^2 / T_i`.

`W_i` is `(Z_i'Z_i / T_i)^-1`, which makes the loss free of the instruments' units, or the identity.
"""

from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from convmodel import InputError
from convmodel.arrays import Bools, Floats, Ints

from ...inference import chi_square_test
from ...linear_algebra import block_diagonal, in_any_column, pseudo_inverse, times
from ...panel.covariance import Linearisation, in_own_group, score_covariance
from ...panel.data import Panel
from ...panel.sample import differenced
from ...panel.segments import Segments, group_totals
from ..options import Options
from .base import Effects, Estimate
from .evidence import Evidence, UnitScores, WorkingRows, instrumented_evidence
from .quadratic import QuadraticModel, mean_residuals, solve_normal, with_outcome


class DifferenceGMM(QuadraticModel):
    title = "GMM in first differences"

    @classmethod
    def usable(cls, panel: Panel, options: Options) -> tuple[Panel, Panel]:
        assert panel.Z is not None
        follows, lacking = panel.follows_previous_row("GMM"), np.isnan(panel.Z.sum(axis=0))
        sample = differenced(panel)
        sample = sample.without_rows(~follows, "no previous period to difference against")
        sample = sample.without_rows(lacking[follows], "missing instruments")
        unused = ~np.logical_or.reduceat(follows & ~lacking, panel.segments.starts)
        return panel.without_units(unused, "no usable difference"), sample

    def __init__(self, panel: Panel, options: Options) -> None:
        super().__init__(panel, options)
        segments, p = self.segments, self.n_slopes
        scale = self._pooled_scale(panel.columns, [*panel.names, panel.y_name])
        self.coef_units = scale[-1] / scale[:-1]
        columns = self._columns = panel.columns / scale[:, None]
        self.variance = float(columns[-1].var(ddof=1))
        self._Z = self._independent_instruments()
        m, basis = len(self._Z), np.concatenate([self._Z, columns])
        R = segments.triangular_factors(basis)
        gram, self._projected, self._basis = R.mT @ R, R[:, :m, m:], basis[:m]
        self._ZZ, self._ZW, self._WW = gram[:, :m, :m], gram[:, :m, m:], gram[:, m:, m:]
        moments = self._projected
        if options.weighting == "identity":
            moments = self._ZW / np.sqrt(segments.lengths)[:, None, None]
        by_moment = Segments(np.full(self.n_units, m))
        self.factors = by_moment.triangular_factors(moments.reshape(-1, p + 1).T.copy())[:, :p]
        self._pooled = self._identified_pooled_slopes(gram.sum(axis=0), m)

    def _identified_pooled_slopes(self, gram: Floats, m: int) -> Floats:
        ZX, XX = gram[:m, m:-1], gram[m:-1, m:-1]
        fitted = pseudo_inverse(gram[:m, :m])[0] @ ZX
        inverse, identified = pseudo_inverse(ZX.T @ fitted, XX.diagonal())
        if not identified.all():
            self._require_independent(pseudo_inverse(XX)[1])
            self._require_identified(identified, "the instruments do not move them apart")
        pooled: Floats = inverse @ fitted.T @ gram[:m, -1]
        return pooled

    def _independent_instruments(self) -> Floats:
        Z, names = self.panel.Z, self.panel.instrument_names
        assert Z is not None
        gram, kept = Z @ Z.T, np.ones(len(Z), bool)
        if not pseudo_inverse(gram)[1].all():
            for j in range(len(Z)):
                so_far = np.flatnonzero(kept[: j + 1])
                kept[j] = pseudo_inverse(gram[np.ix_(so_far, so_far)])[1].all()
        redundant = ", ".join(repr(name) for name, ok in zip(names, kept, strict=True) if not ok)
        if redundant:
            self.notes = (f"Instruments left out, as they repeat the others: {redundant}.",)
        if kept.sum() < self.n_slopes:
            raise InputError(
                f"there are {kept.sum()} independent instruments for {self.n_slopes} slopes. Add "
                "instruments; an exogenous regressor x is its own, as diff(x). "
                + "".join(self.notes)
            )
        independent: Floats = Z[kept]
        return independent

    def weak_units(self) -> tuple[Bools, str]:
        too_short = self.segments.lengths <= len(self._Z)
        return (
            self.singular_units() | too_short,
            "too few periods or too little variation for the instruments",
        )

    def refit(self, groups: Ints, half: int | None = None) -> Estimate:
        return self._estimate(groups, self._weights(groups))

    def _estimate(self, groups: Ints, weights: Floats) -> Estimate:
        ZW = group_totals(self._ZW, groups)
        return solve_normal(ZW.mT @ weights @ ZW, self._pooled)

    def _weights(self, groups: Ints) -> Floats:
        ZZ = group_totals(self._ZZ, groups)
        if self.options.weighting == "identity":
            return np.broadcast_to(np.eye(len(self._Z)), ZZ.shape)
        first_step = pseudo_inverse(ZZ)[0]
        if self.options.weighting != "two-step":
            return first_step
        efficient, exists = self._efficient_weights(groups)
        return np.where(exists[:, None, None], efficient, first_step)

    def _efficient_weights(self, groups: Ints) -> tuple[Floats, Bools]:
        """Each group's inverse covariance of the moments at 2SLS, and whether it has one."""
        coef = self._estimate(groups, pseudo_inverse(group_totals(self._ZZ, groups))[0]).coef
        K, m, options = len(coef), len(self._Z), self.options
        moments = self._linearisation(groups, coef, sparse.eye_array(K * m))
        S = score_covariance(self.panel, groups, moments, options.vcov, options.hac_lags)
        inverse, regular = pseudo_inverse(np.einsum("kikj->kij", S.reshape(K, m, K, m)))
        return inverse, ~in_any_column(~regular)

    def _linearisation(self, groups: Ints, coef: Floats, bread: Any) -> Linearisation:
        residuals = self.segments.index(self._columns, -with_outcome(coef)[groups])
        return Linearisation(in_own_group(self._Z, self.segments, groups), bread, residuals)

    @cached_property
    def _rows(self) -> WorkingRows:
        """The instruments are the pooled first stage: a unit's own would overfit its few rows."""
        first_stage = pseudo_inverse(self._ZZ.sum(axis=0))[0] @ self._ZW.sum(axis=0)[:, :-1]
        return WorkingRows(self.segments, self._columns, instruments=first_stage.T @ self._Z)

    @cached_property
    def evidence(self) -> Evidence:
        gram = self._projected.mT @ self._projected
        # Two rows at the pooled slopes steady the units whose instruments are weak.
        pull = 2 * gram.sum(axis=0)[:-1, :-1] / self.segments.n_rows
        gradients = gram[:, :-1] @ with_outcome(self._pooled)
        own = self._pooled - times(pseudo_inverse(gram[:, :-1, :-1] + pull)[0], gradients)
        residuals = self.segments.index(self._columns, -with_outcome(own))
        return instrumented_evidence(self._rows, residuals)

    def pooled_rows(self) -> tuple[WorkingRows, Floats]:
        return self._rows, self._pooled

    def unit_scores(self, groups: Ints, coef: Floats, freedom: float) -> UnitScores:
        """The moments are not weighted by unit, as such weights would move with the errors."""
        densities, ZW = self.evidence.scores(freedom), self._ZW
        moments = (pseudo_inverse(self._ZZ.sum(axis=0))[0] @ ZW.sum(axis=0)[:, :-1]).T @ ZW
        return lambda slopes: (densities(slopes)[0], -(moments @ with_outcome(slopes)).T)

    def fit_term(self, groups: Ints, coef: Floats) -> float:
        """The share of the residuals that the instruments explain, unit by unit.

        The residual variance itself will not do: under endogeneity, wrong slopes lower it.
        """
        b = with_outcome(coef)[groups]
        total = max(
            float(np.vecdot(b, times(self._WW, b)).sum()), 1e-12 * self._WW[:, -1, -1].sum()
        )
        return float((times(self._projected, b) ** 2).sum() / total)

    def penalty_per_group(self) -> float:
        return self._moment_persistence * super().penalty_per_group()

    @cached_property
    def _moment_persistence(self) -> float:
        """Differenced errors are MA(1), which can raise the moments' variance by this factor."""
        segments, basis = self.segments, self._basis
        errors = segments.index(self._columns, with_outcome(self.unit_slopes))
        lagged = np.zeros(errors.size)
        lagged[1:] = np.einsum("ji,ji->i", basis[:, 1:], basis[:, :-1]) * errors[1:] * errors[:-1]
        products = segments.sum(lagged * self.panel.follows_previous_row("GMM"))
        squares = segments.inner(np.einsum("ji,ji->i", basis, basis), errors**2)
        correlation = products / (squares + 1e-300)
        return max(1 + 2 * float(correlation.mean()), 1.0)

    def linearise(self, groups: Ints, coef: Floats) -> Linearisation:
        ZX = group_totals(self._ZW, groups)[..., :-1]
        weighted = self._weights(groups) @ ZX
        per_moment = weighted @ pseudo_inverse(ZX.mT @ weighted)[0]
        return self._linearisation(groups, coef, block_diagonal(per_moment))

    def effects(self, levels: Panel, groups: Ints, coef: Floats) -> Effects:
        slopes = (coef * self.coef_units)[groups]
        return Effects(slopes, mean_residuals(levels, slopes))

    def first_stage(self, groups: Ints) -> Floats:
        """Cragg and Donald's statistic."""
        ZW, ZZ, WW = (group_totals(m, groups) for m in (self._ZW, self._ZZ, self._WW))
        m, n_rows, ZX = len(self._Z), np.bincount(groups, self.segments.lengths), ZW[..., :-1]
        shares = pseudo_inverse(WW[:, :-1, :-1])[0] @ ZX.mT @ pseudo_inverse(ZZ)[0] @ ZX
        correlations = np.clip(np.linalg.eigvals(shares).real, 0, 1)
        exogenous = correlations > 1 - 1e-10
        weakest = np.where(exogenous, 1.0, correlations).min(axis=1)
        with np.errstate(divide="ignore", invalid="ignore"):
            F: Floats = (n_rows - m) / (m - exogenous.sum(axis=1)) * weakest / (1 - weakest)
        return F

    def diagnostics(self, groups: Ints, coef: Floats) -> dict[str, Any]:
        """The first stage's F, and Hansen's J at the two-step estimate."""
        weights, exists = self._efficient_weights(groups)
        slopes = self._estimate(groups, weights).coef
        moments = times(group_totals(self._ZW, groups), with_outcome(slopes))
        J = np.where(exists, np.vecdot(moments, times(weights, moments)), np.nan)
        freedom = len(self._Z) - self.n_slopes
        return {
            "first_stage_F": self.first_stage(groups),
            "J": J,
            "J_df": freedom,
            "J_p_value": [chi_square_test(value, freedom).p_value for value in J],
        }
