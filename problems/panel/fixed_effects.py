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
            intercepts = np.zeros(segments.count) if intercepts is None else intercepts
            for _ in range(_MOST_STEPS):
                mean = family.mean(rest + segments.spread(intercepts))
                curvature = segments.sum(family.variance(mean)) + 1e-300
                step = np.clip((self._totals - segments.sum(mean)) / curvature, -2, 2)
                intercepts = intercepts + step
                if np.abs(step).max() < 1e-6:
                    break
        else:
            peak = np.maximum.reduceat(rest, segments.starts)
            intercepts = (
                np.log(self._totals / segments.sum(np.exp(rest - segments.spread(peak)))) - peak
            )
        index = rest + segments.spread(intercepts)
        losses = segments.sum(family.cumulant(index) - self.y * index) * self._counted
        return Profile(intercepts, index, losses)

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

        at, sizes = self.profile(coef[groups]), None
        for _ in range(_MOST_STEPS):
            _, score, hessian = self.derivatives(at.index)
            score, hessian = group_totals(score, groups), group_totals(hessian, groups) + prior
            score -= (coef - start) @ prior
            sizes = np.einsum("kjj->kj", hessian) if sizes is None else sizes
            inverse, identified = pseudo_inverse(hessian, sizes)
            step = times(inverse, score)
            moving = np.abs(step) * np.abs(self.X).max(axis=1) > 1e-7
            if not moving.any():
                return coef + step, identified
            before = objective(coef, at)
            for _ in range(40):
                trial = self.profile((coef + step)[groups], at.intercepts)
                worse = ~(objective(coef + step, trial) <= before + 1e-12 * np.abs(before))
                if not worse.any():
                    break
                step[worse] /= 2
            coef, at = coef + step, trial
        return coef, identified & ~moving
