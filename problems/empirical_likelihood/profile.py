"""The profile likelihood of beta, and its gradient from the inner duals."""

from dataclasses import dataclass

import numpy as np

from convmodel import InputError
from convmodel.arrays import Floats

from .inner import InnerSolver, RelWeights
from .moments import Moments

_NO_VARIANCE = 1e-13  # as a share of the moment's mean


@dataclass(frozen=True, eq=False)
class Standardised:
    """`H = g / deviations`, and H's column means. A moment that is all zeros stays so."""

    H: Floats
    deviations: Floats
    means: Floats


@dataclass(frozen=True, eq=False)
class ProfilePoint:
    beta: Floats
    gradient: Floats  # of the deficit
    inner: RelWeights

    @property
    def deficit(self) -> float:
        """How far the log-likelihood is below that of equal weights; half the LR statistic."""
        n = self.inner.weights.size
        return float(-self.inner.loglik - n * np.log(n))


class Profile:
    def __init__(self, moments: Moments, backend: str) -> None:
        self.moments, self._solver = moments, InnerSolver(backend)

    def standardised(self, beta: Floats) -> Standardised | None:
        """None where a moment is not finite, or is a constant other than zero."""
        g = self.moments.values(beta)
        with np.errstate(all="ignore"):
            means = np.ones(len(g)) @ g / len(g)
            centred = g - means
            deviations = np.sqrt(np.einsum("ij,ij->j", centred, centred) / (len(g) - 1))
        if not np.isfinite(deviations).all() or (deviations < _NO_VARIANCE * np.abs(means)).any():
            return None
        deviations[deviations == 0] = 1.0
        return Standardised(
            np.multiply(g, 1 / deviations, out=centred), deviations, means / deviations
        )

    def require_usable(self, start: Floats) -> None:
        if self.standardised(start) is not None:
            return
        g, labels = self.moments.values(start), self.moments.labels
        if not np.isfinite(g).all():
            row, j = np.argwhere(~np.isfinite(g))[0]
            raise InputError(
                f"moment {labels[j]!r} is {'NaN' if np.isnan(g[row, j]) else 'infinite'} "
                f"in row {row} at the start {start}; drop incomplete rows, or start "
                "where the moments are finite"
            )
        flat = np.flatnonzero(np.ptp(g, axis=0) < 100 * _NO_VARIANCE * np.abs(g[0]))
        if not flat.size:
            raise InputError(f"the moments are too large to square at the start {start}")
        raise InputError(
            f"moment {labels[flat[0]]!r} has no variance: it is {g[0, flat[0]]:g} in every row, so "
            "no weights can move it. Drop it, or impose it through the parameters"
        )

    def at(self, beta: Floats, lam: float) -> ProfilePoint | None:
        """None where no weights exist."""
        moments = self.standardised(beta)
        inner = None if moments is None else self._solver.solve(moments.H, lam)
        if moments is None or inner is None or not inner.feasible:
            return None
        return ProfilePoint(beta, self._gradient(beta, moments, inner), inner)

    def _gradient(self, beta: Floats, moments: Standardised, inner: RelWeights) -> Floats:
        """By the envelope theorem only the binding moments matter; each moves through its values
        and through its standard deviation."""
        pi, binding = inner.weights, np.flatnonzero(inner.multipliers)
        H, means = moments.H[:, binding], moments.means[binding]
        weights = pi[:, None] - (H - means) * (pi @ H / (pi.size - 1))
        per_moment = inner.multipliers[binding] / moments.deviations[binding]
        return per_moment @ self.moments.slopes(beta, weights, binding)
