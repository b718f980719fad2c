"""`rel`, `rel_iv` and `el`."""

from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np
import pandas as pd

from convmodel import InputError
from convmodel.arrays import Floats, require_finite

from ..checks import column, columns, common_index, numbers, positive_number, whole_number
from .moments import FunctionMoments, LinearMoments, Moments
from .profile import Profile
from .results import ElResult, RelResult
from .search import Search

Result = TypeVar("Result", bound=RelResult)


def rel(
    moments: Callable[[Floats], Any],
    start: Any,
    lam: float | None = None,
    *,
    bounds: Any = None,
    jacobian: Callable[[Floats], Any] | None = None,
    max_iter: int = 100,
    backend: str = "auto",
) -> RelResult:
    """Relaxed empirical likelihood, for many moments, even more than observations:

        max over beta and pi   sum_i ln pi_i
        subject to             sum_i pi_i = 1,   |sum_i pi_i g_ij(beta) / s_j(beta)| <= lam

    where s_j is moment j's sample standard deviation.

    Args:
        moments: takes beta (D,) and returns g (n, m).
        start: a first beta; a Series names the parameters.
        lam: `0.5 sqrt(ln(m) / n)` if None.
        bounds: a (low, high) pair per parameter, with None for no bound.
        jacobian: takes beta and returns dg / dbeta (n, m, D); differences serve without it.
        max_iter: the limit on outer iterations from each start.

    Raises `SolverError` if no feasible beta is found.
    """
    beta, limits, names = _parameters(start, bounds)
    conditions = FunctionMoments(moments, jacobian, beta, limits)
    return _fit(RelResult, conditions, beta, limits, names, lam, max_iter, backend)


def rel_iv(
    y: Any,
    X: Any,
    Z: Any,
    lam: float | None = None,
    *,
    bounds: Any = None,
    max_iter: int = 100,
    backend: str = "auto",
) -> RelResult:
    """`rel` for `y = X beta + e` with instruments Z. For an intercept, put ones in X and Z.

    >>> from convmodel.problems import simulate_iv
    >>> data = simulate_iv(n=240, m=160, seed=1)
    >>> rel_iv(data.y, data.X, data.Z).coef.round(0)
    array([1., 1.])
    """
    outcome = column("y", y)
    (regressors, names), (instruments, labels) = (
        columns("X", X, outcome.size),
        columns("Z", Z, outcome.size),
    )
    for name, values in (("y", outcome), ("X", regressors), ("Z", instruments)):
        require_finite(name, values)
    labels = labels if hasattr(Z, "columns") else list(range(len(labels)))
    conditions = LinearMoments(
        outcome, regressors, instruments, labels, common_index(y=y, X=X, Z=Z)
    )
    limits = _limits(bounds, len(names))
    start = np.clip(np.linalg.lstsq(regressors, outcome)[0], *limits.T)
    labelled = isinstance(X, pd.DataFrame | pd.Series)
    return _fit(
        RelResult, conditions, start, limits, names if labelled else None, lam, max_iter, backend
    )


def el(
    moments: Callable[[Floats], Any],
    start: Any,
    *,
    bounds: Any = None,
    jacobian: Callable[[Floats], Any] | None = None,
    max_iter: int = 100,
    backend: str = "auto",
) -> ElResult:
    """Empirical likelihood: `rel` with `lam=0`, with standard errors, tests and intervals.

    >>> sample = np.array([1.0, 2.0, 4.0, 9.0])
    >>> el(lambda beta: sample - beta, [0.0]).coef.round(6)
    array([4.])
    """
    beta, limits, names = _parameters(start, bounds)
    conditions = FunctionMoments(moments, jacobian, beta, limits)
    return _fit(ElResult, conditions, beta, limits, names, 0.0, max_iter, backend)


def _parameters(start: Any, bounds: Any) -> tuple[Floats, Floats, list[Any] | None]:
    beta = column("start", np.atleast_1d(numbers("start", start))).copy()
    require_finite("start", beta)
    limits = _limits(bounds, beta.size)
    if not beta.size or ((beta < limits[:, 0]) | (beta > limits[:, 1])).any():
        raise InputError(f"start must hold a value per parameter, within the bounds; got {beta}")
    return beta, limits, list(start.index) if isinstance(start, pd.Series) else None


def _limits(bounds: Any, size: int) -> Floats:
    limits = (
        np.full((size, 2), np.nan) if bounds is None else np.atleast_2d(numbers("bounds", bounds))
    )
    if limits.shape != (size, 2) or (limits[:, 0] > limits[:, 1]).any():
        raise InputError(f"bounds must hold {size} pairs (low, high), with low <= high")
    return np.where(np.isnan(limits), [-np.inf, np.inf], limits)


def _fit(
    kind: type[Result],
    moments: Moments,
    start: Floats,
    bounds: Floats,
    names: list[Any] | None,
    lam: float | None,
    max_iter: int,
    backend: str,
) -> Result:
    n, m = moments.shape
    lam = (
        float(0.5 * np.sqrt(np.log(m) / n))
        if lam is None
        else positive_number("lam", lam, or_zero=True)
    )
    if m < np.count_nonzero(bounds[:, 0] < bounds[:, 1]):
        raise InputError(f"there are {m} moments for {start.size} parameters; add moments")
    if lam == 0 and m >= n:
        raise InputError(
            f"empirical likelihood needs fewer moments than observations, but m = {m} and n = {n}; "
            "use relaxed empirical likelihood (REL): rel or rel_iv, with lam > 0"
        )
    profile = Profile(moments, backend)
    profile.require_usable(start)
    search = Search(profile, lam, bounds, whole_number("max_iter", max_iter))
    return kind(search, *search.best(start), names)
