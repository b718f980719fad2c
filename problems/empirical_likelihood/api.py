"""`rel`, `rel_iv` and `el`."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from convmodel import InputError
from convmodel.arrays import Floats, require_finite

from ..checks import column, columns, common_index, numbers
from ..reporting import some_of
from .budget import Budget
from .controls import ControlledMoments
from .fitting import fit
from .function import FunctionMoments
from .moments import LinearMoments
from .results import ElResult, RelResult


def rel(
    moments: Callable[[Floats], Any],
    start: Any,
    lam: float | None = None,
    *,
    bounds: Any = None,
    jacobian: Callable[[Floats], Any] | None = None,
    max_iter: int = 100,
    max_evaluations: int | None = None,
    time_limit: float | None = None,
    progress: bool | None = None,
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
        max_evaluations, time_limit: limits on the calls of `moments`, and on the seconds. At
            either the search warns, and returns the best point so far.
        progress: whether to show a bar; by default a long search does, if someone can see it.

    Raises `SolverError` if no feasible beta is found.
    """
    beta, limits, names = _parameters(start, bounds)
    budget = Budget(max_evaluations, time_limit, progress)
    conditions = FunctionMoments(moments, jacobian, beta, limits, budget)
    found = fit(conditions, beta, limits, names, lam, max_iter, budget, backend)
    return RelResult(found, names is not None)


def rel_iv(
    y: Any,
    X: Any,
    Z: Any,
    lam: float | None = None,
    *,
    controls: Any = None,
    bounds: Any = None,
    max_iter: int = 100,
    max_evaluations: int | None = None,
    time_limit: float | None = None,
    progress: bool | None = None,
    backend: str = "auto",
) -> RelResult:
    """`rel` for `y = X beta + W gamma + e`, with instruments Z for the endogenous regressors X.

    `controls` are the exogenous regressors W; for an intercept, include a column of ones. Their
    moments hold exactly. `bounds` apply to beta, and the other options are those of `rel`.

    >>> from convmodel.problems import simulate_iv
    >>> data = simulate_iv(n=240, m=160, seed=1)
    >>> rel_iv(data.y, data.X, data.Z).coef.round(0)
    array([1., 1.])
    """
    outcome = column("y", y)
    regressors, names = columns("X", X, outcome.size)
    instruments, labels = columns("Z", Z, outcome.size)
    labels = labels if hasattr(Z, "columns") else list(range(len(labels)))
    for name, values in (("y", outcome), ("X", regressors), ("Z", instruments)):
        require_finite(name, values)
    rows, limits = common_index(y=y, X=X, Z=Z, controls=controls), _limits(bounds, len(names))
    budget, notes = Budget(max_evaluations, time_limit, progress), []
    labelled = isinstance(X, pd.DataFrame | pd.Series)
    names = names if labelled else [f"b{k + 1}" for k in range(len(names))]
    if controls is None:
        moments = LinearMoments(outcome, regressors, instruments, labels, rows, budget)
    else:
        exogenous, more = columns("controls", controls, outcome.size)
        require_finite("controls", exogenous)
        names = names + more
        moments = ControlledMoments(
            outcome, regressors, instruments, exogenous, names, labels, rows, budget
        )
        limits = np.vstack([limits, _limits(None, moments.n_exact)])
        if moments.redundant:
            notes.append(
                f"instruments that add nothing to the controls: {some_of(moments.redundant)}"
            )
    start = np.clip(moments.least_squares(), *limits.T)
    found = fit(moments, start, limits, names, lam, max_iter, budget, backend)
    found.notes.extend(notes)
    return RelResult(found, labelled)


def el(
    moments: Callable[[Floats], Any],
    start: Any,
    *,
    bounds: Any = None,
    jacobian: Callable[[Floats], Any] | None = None,
    max_iter: int = 100,
    max_evaluations: int | None = None,
    time_limit: float | None = None,
    progress: bool | None = None,
    backend: str = "auto",
) -> ElResult:
    """Empirical likelihood: `rel` with `lam=0`, with standard errors, tests and intervals.

    >>> sample = np.array([1.0, 2.0, 4.0, 9.0])
    >>> el(lambda beta: sample - beta, [0.0]).coef.round(6)
    array([4.])
    """
    beta, limits, names = _parameters(start, bounds)
    budget = Budget(max_evaluations, time_limit, progress)
    conditions = FunctionMoments(moments, jacobian, beta, limits, budget)
    found = fit(conditions, beta, limits, names, 0.0, max_iter, budget, backend)
    return ElResult(found, names is not None)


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
