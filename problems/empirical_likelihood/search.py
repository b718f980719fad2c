"""The outer search over beta. The profile has local maxima, flat parts and infeasible regions."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import optimize

from convmodel import InputError, SolverError
from convmodel.arrays import Floats

from .profile import Profile, ProfilePoint

# Lengths are in rough standard errors, and so gradients in log-likelihood per standard error.
_START_DISTANCE = 2.0
_MOST_AXES = 2
_STATIONARY = 2e-3
_SAME_HILL = 0.3
_TIE = 1e-7
_GMM_ROUNDS = 8
_STAGES = 80


@dataclass(frozen=True, eq=False)
class Maximum:
    point: ProfilePoint
    converged: bool


@dataclass
class _Arrived(Exception):
    maximum: Maximum


class Search:
    """Maximises within `bounds` (D, 2), along `axes`: columns one standard error long."""

    def __init__(self, profile: Profile, lam: float, bounds: Floats, max_iter: int) -> None:
        self.profile, self.lam, self.bounds, self._max_iter = profile, lam, bounds, max_iter

    def best(self, start: Floats) -> tuple[Maximum, list[Maximum | None]]:
        """The highest maximum, and where each start led. The first start is from GMM."""
        centre = self._iterated_gmm(start)
        axes = self.axes(centre)
        shifts = [side * _START_DISTANCE * axis for axis in axes.T[:_MOST_AXES] for side in (1, -1)]
        starts = [centre, start, *(np.clip(centre + shift, *self.bounds.T) for shift in shifts)]
        ends: list[Maximum | None] = []
        for each in starts:
            ends.append(
                self.climb(each, axes, known=[end for end in ends if end and end.converged])
            )
        if not any(ends):
            ends[0] = self.through_larger_lam(centre, axes)
        found = [end for end in ends if end is not None]
        if not found:
            raise SolverError(
                f"no feasible beta was found: at every beta tried, no positive weights bring the "
                f"moments within lam = {self.lam:g} of zero. Try another start, wider bounds or a "
                "larger lam, and check that the moments can hold together"
            )
        found = [end for end in found if end.converged] or found
        least = min(end.point.deficit for end in found)
        return next(end for end in found if end.point.deficit <= least + _TIE), ends

    def _root_weights(self, beta: Floats) -> Floats:
        """GMM's weights: each moment's inverse deviation, and for lam = 0 their correlation too."""
        moments = self.profile.standardised(beta)
        assert moments is not None
        if self.lam > 0:
            return 1 / moments.deviations
        values, vectors = np.linalg.eigh(np.atleast_2d(np.cov(moments.H, rowvar=False)))
        kept = values > 1e-10 * values[-1]
        root: Floats = (vectors[:, kept] / np.sqrt(values[kept])).T / moments.deviations
        return root

    def _iterated_gmm(self, beta: Floats) -> Floats:
        """Until the weights settle; those at a poor start can be far off."""
        for _ in range(_GMM_ROUNDS):
            before, beta = self.profile.standardised(beta), self._gmm(beta)
            after = self.profile.standardised(beta)
            if before and after and np.allclose(after.deviations, before.deviations, 0.02, 0):
                break
        return beta

    def _gmm(self, start: Floats) -> Floats:
        moments, root = self.profile.moments, self._root_weights(start)
        free = self.bounds[:, 0] < self.bounds[:, 1]
        if not free.any():
            return start

        def whole(part: Floats) -> Floats:
            beta = start.copy()
            beta[free] = part
            return beta

        with np.errstate(all="ignore"):
            found = optimize.least_squares(
                lambda part: _weigh(root, moments.values(whole(part)).mean(axis=0)),
                start[free],
                lambda part: _weigh(root, moments.mean_slopes(whole(part))[:, free]),
                self.bounds[free].T,
                x_scale="jac",
                ftol=1e-14,
                xtol=1e-14,
                max_nfev=200,
            )
        beta = whole(found.x)
        return start if self.profile.standardised(beta) is None else beta

    def axes(self, beta: Floats) -> Floats:
        """From GMM's information, least certain direction first; none for a fixed parameter."""
        moments, free = self.profile.moments, self.bounds[:, 0] < self.bounds[:, 1]
        G = _weigh(self._root_weights(beta), moments.mean_slopes(beta)[:, free])
        lengths = np.linalg.norm(G, axis=0)
        lengths[lengths == 0] = 1.0
        padded = np.vstack([G / lengths, np.zeros((lengths.size,) * 2)])
        _, sizes, directions = np.linalg.svd(padded, full_matrices=False)
        flat = np.abs(directions[sizes < 1e-9]).max(axis=0, initial=0.0) > 1e-4
        if flat.any():
            raise InputError(
                f"the moments do not identify the parameters at positions "
                f"{np.flatnonzero(free)[flat].tolist()} near {beta}: they are collinear or have "
                "no effect there. Moments must be smooth in beta"
            )
        axes = np.zeros((beta.size, sizes.size))
        axes[free] = (directions.T / sizes / lengths[:, None])[:, ::-1] / np.sqrt(moments.shape[0])
        return axes

    def climb(
        self, start: Floats, axes: Floats, lam: float | None = None, known: Sequence[Maximum] = ()
    ) -> Maximum | None:
        """A local maximum; None if the start is infeasible. A climb that comes up close below a
        `known` maximum ends there, which spares its slow last steps."""
        profile, lam = self.profile, self.lam if lam is None else lam
        first = profile.at(start, lam)
        if first is None or not axes.size:
            return None if first is None else Maximum(first, first.inner.converged)
        best, wall = first, 2 * first.deficit + 10
        latest: dict[bytes, ProfilePoint | None] = {np.zeros(axes.shape[1]).tobytes(): first}

        def point_at(z: Floats) -> ProfilePoint | None:
            nonlocal best, latest
            if z.tobytes() not in latest:
                point = profile.at(np.clip(start + axes @ z, *self.bounds.T), lam)
                latest = {z.tobytes(): point}
                for end in known:
                    gap = np.linalg.lstsq(axes, start + axes @ z - end.point.beta)[0]
                    if point and gap @ gap < _SAME_HILL**2 and point.deficit >= end.point.deficit:
                        raise _Arrived(end)
                best = point if point is not None and point.deficit < best.deficit else best
            return latest[z.tobytes()]

        # SLSQP backs away from the wall of an infeasible point, and takes the bounds as rows.
        bounded = np.isfinite(self.bounds).any(axis=1) & axes.any(axis=1)
        rows = optimize.LinearConstraint(axes[bounded], *(self.bounds - start[:, None])[bounded].T)
        try:
            optimize.minimize(
                lambda z: point.deficit if (point := point_at(z)) else wall,
                np.zeros(axes.shape[1]),
                jac=lambda z: point.gradient @ axes if (point := point_at(z)) else 0 * z,
                method="SLSQP",
                constraints=[rows] if bounded.any() else [],
                options={"ftol": 1e-10, "maxiter": self._max_iter},
            )
        except _Arrived as arrival:
            return arrival.maximum
        return Maximum(best, best.inner.converged and self._is_stationary(best, axes))

    def _is_stationary(self, point: ProfilePoint, axes: Floats) -> bool:
        gradient, near = point.gradient, 1e-6 * np.linalg.norm(axes, axis=1)
        lower, upper = self.bounds.T
        held = ((point.beta - lower <= near) & (gradient > 0)) | (
            (upper - point.beta <= near) & (gradient < 0)
        )
        size = np.abs(np.where(held, 0.0, gradient) @ axes).max()
        return bool(size <= _STATIONARY * np.sqrt(1 + point.deficit))

    def through_larger_lam(self, beta: Floats, axes: Floats) -> Maximum | None:
        """Start at a lam that equal weights meet, and follow the maximum as lam comes down."""
        moments = self.profile.standardised(beta)
        if moments is None or not axes.size:
            return None
        feasible, goal = float(np.abs(moments.means).max()), self.lam
        for _ in range(_STAGES):
            found = self.climb(beta, axes, goal)
            if found is None:
                goal = (goal + feasible) / 2
            elif goal == self.lam:
                return found
            else:
                beta, feasible, goal = found.point.beta, goal, self.lam
        return None


def _weigh(root: Floats, values: Floats) -> Floats:
    return root @ values if root.ndim == 2 else (root * values.T).T
