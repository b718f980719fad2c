"""The loss that least squares and GMM share: `sum_i |R_i b_i - z_i|^2`."""

from functools import cached_property

import numpy as np

from convmodel import Expression, Model, Variable
from convmodel.arrays import Bools, Floats

from ...linear_algebra import in_any_column, pseudo_inverse, times
from ...panel.joint import Estimate
from .base import PanelModel


class QuadraticModel(PanelModel):
    """A unit enters only through its p x (p + 1) factor `[R_i, z_i]`, so the IR is free of T."""

    factors: Floats

    def loss(self, model: Model, slopes: Variable) -> Expression:
        return squares(model, slopes, self.factors)

    def singular_units(self) -> Bools:
        R = self.factors[..., :-1]
        return in_any_column(R.diagonal(0, 1, 2) == 0)

    @cached_property
    def unit_slopes(self) -> Floats:
        R, z = self.factors[..., :-1], self.factors[..., -1]
        slopes, singular = z.copy(), self.singular_units()
        with np.errstate(all="ignore"):
            for j in reversed(range(self.n_slopes)):
                slopes[:, j] /= R[:, j, j]
                slopes[:, :j] -= R[:, :j, j] * slopes[:, j, None]
        if singular.any():
            gram = self.factors.mT @ self.factors
            slopes[singular] = solve_normal(
                gram[singular], solve_normal(gram.sum(axis=0)).coef
            ).coef
        return slopes

    def losses_at(self, coef: Floats) -> Floats:
        n, p, _ = self.factors.shape
        gaps = (with_outcome(coef) @ self.factors.reshape(n * p, -1).T).reshape(-1, n, p)
        losses: Floats = np.einsum("kij,kij->ki", gaps, gaps).T
        return losses


def squares(model: Model, slopes: Variable, factors: Floats) -> Expression:
    R, z = factors[..., :-1], factors[..., -1]
    return model.sum_squares((R * slopes[:, None, :]).sum(axis=2) - z)


def with_outcome(coef: Floats) -> Floats:
    """Append -1, so that `[X, y]` times the result is minus the residual."""
    return np.concatenate([coef, np.full((*coef.shape[:-1], 1), -1.0)], axis=-1)


def solve_normal(gram: Floats, fallback: Floats | None = None) -> Estimate:
    """Least squares from Gram matrices of `[X, y]`. Directions with no data stay at `fallback`."""
    inverse, identified = pseudo_inverse(gram[..., :-1, :-1])
    if fallback is None or identified.all():
        return Estimate(times(inverse, gram[..., :-1, -1]), identified)
    gradient = times(gram[..., :-1, :], with_outcome(fallback))
    return Estimate(fallback - times(inverse, gradient), identified)
