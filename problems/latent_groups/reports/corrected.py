"""Slopes that allow for misclassification: the centres of the mixture.

With `w_ik` the probability that unit i is in group k, and `s_i` its score, the centres and shares
solve `sum_i w_ik s_i(a_k) = 0` and `sum_i (w_ik - share_k) = 0`. Their covariance is the sandwich
of those equations, so it holds the doubt about the groups too.
"""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np
import pandas as pd
from scipy import special

from convmodel.arrays import Floats, Ints

from ...panel.clustering import clusters_of_units, crosses_units
from ...panel.covariance import between_units
from ...panel.segments import group_totals
from ...reporting import ShowsSummary, Summary
from ..models.base import PanelModel
from ..models.evidence import UnitScores
from ..search.cells import Fit
from ..search.mixture import Mixture, posterior, tail_choices
from ..search.selection import Search
from .slopes import Slopes, by_group, independent_pieces

_STEP = 1e-3  # of a finite difference, in standard errors
NOT_SOLVED = (
    "the equations of the corrected slopes were not solved, so those have no standard errors; "
    "the data may hold fewer groups"
)


@dataclass(frozen=True, eq=False)
class CorrectedSlopes(Slopes, ShowsSummary):
    """Slopes and errors that allow for misclassification and for the bias of a short panel.

    Attributes:
        coef, se: a row per group, numbered as in the fit.
        shares: each group's estimated share of the units.
        allows_for: what was corrected. If empty, the slopes are the fit's own.
        converged: whether the estimating equations were solved.
    """

    shares: "pd.Series[float]"
    allows_for: tuple[str, ...]
    converged: bool

    def __repr__(self) -> str:
        return f"<CorrectedSlopes: {len(self.coef)} groups>"

    def summary(self) -> Summary:
        lines = ["With one group there is nothing to correct: these are the fit's own slopes."]
        if self.allows_for:
            lines = [f"They allow for {' and '.join(self.allows_for)}."]
        if len(self.shares) > 1:
            shares = ", ".join(f"{share:.3f}" for share in self.shares)
            lines.append(
                f"The groups' shares are {shares}. The number of groups is taken as known."
            )
        if not self.converged:
            lines.append(f"Warning: {NOT_SOLVED}.")
        return Summary.of("Corrected slopes", [self.printed(), "\n".join(lines)])


class _Equations:
    """In a vector of the K p centres, each as a step from `start` in units of `sizes`, and then
    the log odds of each group against the first."""

    def __init__(self, scores: UnitScores, start: Mixture, sizes: Floats) -> None:
        self._start, self._sizes, self._K = start, sizes, len(start.centres)
        # A finite difference moves one centre, and the others' scores stand.
        self._scores = lru_cache(2 * self._K + 1)(lambda centre: scores(np.array(centre)))
        self.size = start.centres.size + self._K - 1

    def centres(self, x: Floats) -> Floats:
        return self._start.centres + self._sizes * x[: self._sizes.size].reshape(self._sizes.shape)

    def shares(self, x: Floats) -> Floats:
        odds = np.log(self._start.shares + 1e-12) + np.append(0, x[self._sizes.size :] / 10)
        shares: Floats = special.softmax(odds)
        return shares

    def by_unit(self, x: Floats) -> tuple[Floats, Floats]:
        """The terms of the equations (size, n), and the probabilities (K, n)."""
        densities, scores = zip(*(self._scores(tuple(a)) for a in self.centres(x)), strict=True)
        shares = self.shares(x)[:, None]
        members = posterior(np.log(shares + 1e-300) + np.array(densities))[0]
        weighted = [w * score for w, score in zip(members, scores, strict=True)]
        return np.vstack([*weighted, (members - shares)[1:]]), members

    def totals(self, x: Floats) -> Floats:
        totals: Floats = self.by_unit(x)[0].sum(axis=1)
        return totals

    def jacobian(self, x: Floats) -> Floats:
        here = self.totals(x)
        return np.column_stack([self.totals(x + d) - here for d in _STEP * np.eye(x.size)]) / _STEP


def correct(search: Search, fit: Fit, usual: Slopes) -> tuple[CorrectedSlopes, Floats]:
    """The corrected slopes, and each unit's probabilities (n, K)."""
    model, K, groups = search.model, len(fit.coef), fit.groups
    causes = (*["misclassification"] * (K > 1), *filter(None, [model.bias_cause]))
    if not causes:
        shares = pd.Series(1.0, usual.coef.index, name="share")
        same = CorrectedSlopes(usual.coef, usual.covariance, usual.freedom, shares, (), True)
        return same, np.ones((model.n_units, 1))

    coef = model.refit(groups).coef
    start = Mixture(coef, np.bincount(groups) / groups.size, np.inf)
    if K > 1:
        tails = tail_choices(model.evidence, 200)
        starts = [Mixture(coef, start.shares, freedom) for freedom in tails]
        runs = search.mixtures.sample.run(starts, largest_scale=1)
        start = max(runs, key=lambda run: run.loglik)
    information = model.evidence.gram.diagonal(0, 1, 2)[:, :-1].sum(axis=0)
    sizes = 1 / np.sqrt(np.outer(start.shares + 1 / groups.size, information) + 1e-300)
    equations = _Equations(model.unit_scores(groups, coef, min(start.freedom, 200)), start, sizes)
    x, inverse, converged = _solve(equations)

    terms, members = equations.by_unit(x)
    order = _as_in_fit(members, groups)
    influence = (-inverse[: coef.size] @ terms).T.reshape(-1, *coef.shape) * sizes
    influence = influence[:, order].reshape(-1, coef.size)
    if (shared := model.shared_influence(groups, coef)) is not None:
        influence += shared
    matrix, freedom = _sandwich(model, fit, influence, members[order])
    units = np.tile(model.coef_units if converged else model.coef_units * np.nan, K)
    centres = equations.centres(x)[order] - model.remaining_bias(groups)
    slopes = CorrectedSlopes(
        by_group(centres * model.coef_units, model.panel.names),
        matrix * np.outer(units, units),
        freedom,
        pd.Series(equations.shares(x)[order], usual.coef.index, name="share"),
        causes,
        converged,
    )
    return slopes, members[order].T


def _solve(equations: _Equations) -> tuple[Floats, Floats, bool]:
    """The root, the inverse Jacobian there, and whether it is a root."""
    from scipy.optimize import root

    origin = np.zeros(equations.size)
    first = equations.jacobian(origin)
    norms = np.linalg.norm(first, axis=1)
    norms[norms <= 1e-100] = np.inf

    def jacobian(x: Floats) -> Floats:
        scaled: Floats = (first if (x == 1).all() else equations.jacobian(x - 1)) / norms[:, None]
        return scaled

    # The unknowns are offset by one, since MINPACK's first step and tolerance are relative to them.
    settings = {"xtol": 1e-4, "factor": 3.0, "maxfev": 100, "diag": np.ones(origin.size)}
    found = root(
        lambda x: equations.totals(x - 1) / norms, origin + 1, jac=jacobian, options=settings
    )
    inverse = np.linalg.pinv(jacobian(found.x), 1e-7)
    converged = bool(max(np.abs(inverse @ found.fun).max(), np.abs(found.fun).max()) < 0.05)
    return found.x - 1 if converged else origin, inverse / norms, converged


def _as_in_fit(members: Floats, groups: Ints) -> Ints:
    """The component of the mixture that stands for each group."""
    from scipy.optimize import linear_sum_assignment

    order: Ints = linear_sum_assignment(group_totals(members.T, groups), maximize=True)[1]
    return order


def _sandwich(
    model: PanelModel, fit: Fit, influence: Floats, members: Floats
) -> tuple[Floats, Floats]:
    """Clustered by unit, or by the fit's clusters if those hold whole units. Any other dependence
    that the fit's errors allow for is added as they measure it."""
    panel, options = model.panel, model.options
    pieces = np.minimum(independent_pieces(model, fit.groups), members @ model.varies)
    if (clusters := clusters_of_units(panel)) is not None:
        influence = group_totals(influence, clusters)
    matrix = influence.T @ influence
    if crosses_units(panel, options.vcov):
        parts = model.linearise(fit.groups, fit.coef)
        matrix += between_units(panel, fit.groups, parts, options.vcov, options.hac_lags)
    freedom = np.where(fit.identified & (pieces > 1.5), pieces - 1, np.nan).ravel()
    factors = np.sqrt(1 + 1 / freedom)
    return matrix * np.outer(factors, factors), freedom
