"""Maximum likelihood with free unit intercepts and slopes shared within groups."""

from dataclasses import dataclass

import numpy as np

from convmodel.arrays import Bools, Floats, Ints

from ..families import LOGIT, Family
from ..linear_algebra import pseudo_inverse, times
from .segments import Segments, group_totals

_MOST_STEPS = 100


@dataclass(frozen=True, eq=False)
class Profile:
    """At some unit slopes, with the best intercepts: those, the index, and each unit's loss."""

    intercepts: Floats
    index: Floats
    losses: Floats


def is_informative(family: Family, segments: Segments, y: Floats) -> Bools:
    """False for units whose best intercept is infinite, and which so say nothing of the slopes."""
    total = segments.sum(y)
    return (total > 0) & (total < segments.lengths) if family.name == LOGIT.name else total > 0


class LikelihoodSample:
    """Rows with `index = base + intercept_i + x' b_i`.

    `base` is the offset plus the intercept that fits each unit when the slopes are zero.
    """

    def __init__(
        self, family: Family, segments: Segments, X: Floats, y: Floats, offset: Floats
    ) -> None:
        self.family, self.segments, self.X, self.offset = (
            family,
            segments,
            segments.demean(X),
            offset,
        )
        self._counted = is_informative(family, segments, y).astype(np.float64)
        # Uninformative units have no weight; any outcome with a finite intercept will do.
        self.y = np.where(segments.spread(self._counted) > 0, y, 0.5)
        self._totals = segments.sum(self.y)
        self.base = offset + segments.spread(
            family.link(self._totals / segments.sum(np.exp(offset)))
        )

    def profile(self, slopes: Floats, intercepts: Floats | None = None) -> Profile:
        segments, family = self.segments, self.family
        rest = self.base + segments.index(self.X, slopes)
        if family.name == LOGIT.name:
            intercepts = self._logit_intercepts(rest, intercepts)
        else:
            peak = np.maximum.reduceat(rest, segments.starts)
            intercepts = (
                np.log(self._totals / segments.sum(np.exp(rest - segments.spread(peak)))) - peak
            )
        index = rest + segments.spread(intercepts)
        losses = segments.sum(family.cumulant(index) - self.y * index) * self._counted
        return Profile(intercepts, index, losses)

    def _logit_intercepts(self, rest: Floats, start: Floats | None) -> Floats:
        """Newton's method, kept in a bracket: it cycles where the slopes separate the outcomes."""
        segments, family = self.segments, self.family
        even = family.link(self._totals / segments.lengths)
        low = even - np.maximum.reduceat(rest, segments.starts)
        high = even - np.minimum.reduceat(rest, segments.starts)
        intercepts = np.clip(0.0 if start is None else start, low, high)
        for _ in range(_MOST_STEPS):
            mean = family.mean(rest + segments.spread(intercepts))
            gap = self._totals - segments.sum(mean)
            low, high = np.where(gap > 0, intercepts, low), np.where(gap < 0, intercepts, high)
            step = gap / (segments.sum(family.variance(mean)) + 1e-300) * (np.abs(gap) > 1e-13)
            trial = intercepts + step
            inside = ((low < trial) & (trial < high)) | (np.abs(step) < 1e-6)
            intercepts = np.where(inside, trial, (low + high) / 2)
            if np.abs(step).max() < 1e-6:
                break
        return intercepts

    def derivatives(self, index: Floats) -> tuple[Floats, Floats, Floats]:
        """X net of its weighted unit means, and each unit's score (n, p) and Hessian (n, p, p)."""
        segments, mean = self.segments, self.family.mean(index)
        weight = self.family.variance(mean)
        centred = self.X - segments.spread(
            segments.sum(self.X * weight) / (segments.sum(weight) + 1e-300)
        )
        score = (segments.sum(centred * (self.y - mean)) * self._counted).T
        return (
            centred,
            score,
            segments.cross_products(centred * weight, centred) * self._counted[:, None, None],
        )

    def maximise(
        self, groups: Ints, start: Floats, prior: Floats | None = None
    ) -> tuple[Floats, Bools]:
        """Each group's slopes by Newton's method, and which of them have a finite estimate.

        `prior` (p, p) is the precision of a pull towards `start`. Without it, separation sends a
        slope off until its curvature has vanished, which marks it as not identified.
        """
        coef = np.tile(start, (groups.max() + 1, 1))
        prior = np.zeros((start.size,) * 2) if prior is None else prior

        def objective(coef: Floats, at: Profile) -> Floats:
            pull: Floats = np.vecdot(coef - start, (coef - start) @ prior) / 2
            return group_totals(at.losses, groups) + pull

        at, sizes, reach = self.profile(coef[groups]), None, np.abs(self.X).max(axis=1)
        for _ in range(_MOST_STEPS):
            _, score, hessian = self.derivatives(at.index)
            score, hessian = group_totals(score, groups), group_totals(hessian, groups) + prior
            score -= (coef - start) @ prior
            sizes = np.einsum("kjj->kj", hessian) if sizes is None else sizes
            inverse, identified = pseudo_inverse(hessian, sizes)
            step = times(inverse, score)
            # Once a slope has run off, a gain that is lost in rounding is no reason to go on.
            flat = ~identified.all(axis=1) & (np.vecdot(step, score) < 1e-11)
            step[flat] = 0.0
            moving = np.abs(step) * reach > 1e-7
            if not moving.any():
                return coef + step, identified
            before = objective(coef, at)
            for _ in range(40):
                trial = self.profile((coef + step)[groups], at.intercepts)
                worse = ~(objective(coef + step, trial) <= before + 1e-12 * (1 + np.abs(before)))
                if not worse.any():
                    break
                step[worse] /= 2
            coef, at = coef + step, trial
        return coef, identified & ~moving
