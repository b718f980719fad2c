"""`lasso`, `dantzig`, `poisson_lasso` and `logistic_lasso`.

X (n, p) is an array, a SciPy sparse matrix or a frame, and is used in its own units. The intercept
is not penalised. `penalty_weights` multiply each column's penalty; `sample_weight` each row's loss.
"""

from typing import Any

import numpy as np

from ..checks import positive_number
from .data import Data, read_data
from .fitting import fit_each
from .results import LassoResult, warn_unless_converged


def lasso(
    X: Any,
    y: Any,
    lam: float,
    intercept: bool = True,
    *,
    penalty_weights: Any = None,
    sample_weight: Any = None,
    backend: str = "auto",
) -> LassoResult:
    """Minimise `|y - b0 - X b|^2 / n + lam |b|_1`. This lam is twice scikit-learn's alpha.

    >>> lasso([[1.0, 0.1], [-1.0, 0.1], [0.0, -0.2]], [2.0, -2.0, 0.0], lam=1.0).coef
    array([1.25, 0.  ])
    """
    data = read_data(X, y, intercept, penalty_weights, sample_weight)
    return _fit(data, "lasso", lam, backend)


def dantzig(
    X: Any,
    y: Any,
    lam: float,
    intercept: bool = True,
    *,
    penalty_weights: Any = None,
    sample_weight: Any = None,
    backend: str = "auto",
) -> LassoResult:
    """Minimise `|b|_1` subject to `|X'(y - b0 - X b)|_inf <= lam`. There is no 1 / n in this."""
    data = read_data(X, y, intercept, penalty_weights, sample_weight)
    return _fit(data, "dantzig", lam, backend)


def poisson_lasso(
    X: Any,
    y: Any,
    lam: float,
    intercept: bool = True,
    *,
    offset: Any = None,
    penalty_weights: Any = None,
    sample_weight: Any = None,
    backend: str = "auto",
) -> LassoResult:
    """Minimise `mean(exp(v) - y v) + lam |b|_1`, with `v = offset + b0 + X b`."""
    data = read_data(X, y, intercept, penalty_weights, sample_weight, offset)
    return _fit(data, "poisson", lam, backend)


def logistic_lasso(
    X: Any,
    y: Any,
    lam: float,
    intercept: bool = True,
    *,
    penalty_weights: Any = None,
    sample_weight: Any = None,
    backend: str = "auto",
) -> LassoResult:
    """Minimise `mean(ln(1 + exp(v)) - y v) + lam |b|_1`, with `v = b0 + X b` and y 0 or 1."""
    data = read_data(X, y, intercept, penalty_weights, sample_weight)
    return _fit(data, "logistic", lam, backend)


def _fit(data: Data, model: str, lam: float, backend: str) -> LassoResult:
    fits = fit_each(data, model, np.array([positive_number("lam", lam, or_zero=True)]), backend)
    warn_unless_converged(fits)
    return LassoResult(data, model, fits[0])
