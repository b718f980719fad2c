"""Tall least squares as a square one with the same loss, so that a path is free of the rows."""

from dataclasses import replace

import numpy as np

from convmodel.arrays import Floats, freeze

from .data import Data

_LEAST_PIVOT = 1e-5  # as a share of its column's squares; below it a Gram matrix loses digits


def compressed(data: Data) -> Data:
    """The rows of R, for `[design, y] = Q R`; the data themselves if they are wide or sparse."""
    n, p = data.design.shape
    if n < 2 * (p + 1) or not isinstance(data.design, np.ndarray):
        return data
    X, y = data.design, data.y
    if np.ptp(data.weights):
        roots = np.sqrt(data.weights / data.weights.mean())
        X, y = X * roots[:, None], y * roots
    R = _triangular_factor(X, y) * np.sqrt((p + 1) / n)
    return replace(
        data,
        design=freeze(R[:, :p].copy()),
        y=R[:, p].copy(),
        weights=np.ones(p + 1),
        offset=np.zeros(p + 1),
    )


def _triangular_factor(X: Floats, y: Floats) -> Floats:
    products = y @ X
    gram = np.block([[X.T @ X, products[:, None]], [products, y @ y]])
    try:
        R: Floats = np.linalg.cholesky(gram).T
        if (R.diagonal() ** 2 > _LEAST_PIVOT * gram.diagonal()).all():
            return R
    except np.linalg.LinAlgError:
        pass
    return np.asarray(np.linalg.qr(np.column_stack([X, y]), mode="r"))
