"""`classo` and `classo_arrays`."""

from collections.abc import Iterable
from typing import Any

from ..panel.data import Panel
from ..panel.reading import read_arrays, read_formula
from ..panel.sample import check_sample
from ..panel.source import Source
from .models.base import PanelModel
from .models.gmm import DifferenceGMM
from .models.least_squares import LeastSquares
from .models.likelihood import ProfileLikelihood
from .options import DEFAULT_GROUPS, Options, c_grid, group_grid
from .results import ClassoResult
from .search.selection import best, fit_grid


def classo(
    formula: str,
    data: Any,
    unit: Any = None,
    time: Any = None,
    *,
    groups: int | Iterable[int] = DEFAULT_GROUPS,
    c: float | Iterable[float] | None = None,
    family: str = "gaussian",
    instruments: str | None = None,
    weighting: str | None = None,
    exposure: Any = None,
    time_effects: bool = False,
    scale: str = "pooled",
    start: str = "auto",
    assign: str = "nearest",
    bias_correction: str | None = None,
    vcov: str = "cluster",
    cluster: Any = None,
    hac_lags: int | None = None,
    tol: float = 1e-4,
    max_iter: int = 500,
    backend: str = "auto",
    n_jobs: int = 1,
    progress: bool | None = None,
) -> ClassoResult:
    """Classifier-Lasso: find groups of units that share their slopes, and estimate those.

    For least squares it minimises, over unit slopes b_i and K centres a_k,

        (1 / nT) sum_it (y_it - mu_i - x_it' b_i)^2 + (lambda / n) sum_i prod_k |b_i - a_k|

    with `lambda = c var(y) T^(-1/3)`, then refits within each group. K and c are chosen by an
    information criterion.

    Args:
        formula: such as "y ~ x1 + log(x2) + lag(y)". It runs as Python code.
        data: a pandas or polars frame, with a row per unit and period.
        unit, time: column or index names. Leave both out for a (unit, time) index.
        groups: one K, or several to choose among.
        c: one value, several, or None for a grid that suits data of any fit.
        family: "gaussian", "poisson" or "logit".
        instruments: such as "z1 + diff(x2) + lag(y, 2)", for GMM in first differences.
        weighting: for GMM, "2sls" (the default), "two-step" or "identity".
        exposure: for Poisson, the column that multiplies the mean.
        time_effects: add period effects common to all groups.
        scale: divide variables by their "pooled" within-unit deviation; or take z-scores per
            "unit", in which the slopes then stay; or "none".
        start: "zero", or "auto" to try k-means centres too and keep the best fit.
        assign: to the "nearest" centre; nearest "relative" to the centre's norm; or nearest and
            then to the best "fit".
        bias_correction: "jackknife" for the half-panel jackknife.
        vcov: "cluster", "iid", "robust" or "hac".
        cluster: the column to cluster by; the unit if None.
        hac_lags: the Bartlett kernel's last lag; Newey and West's rule if None.
        tol, max_iter: the relative change at which sweeps stop, and their limit.
        backend: the solver of the sub-steps.
        n_jobs: workers for the grid; -1 for all cores.
        progress: whether to show a bar; if None, on a terminal or in a notebook.

    >>> from convmodel.problems import classo, simulate_panel
    >>> fit = classo("y ~ x1 + x2", simulate_panel(100, 50).data, unit="unit", time="time")
    >>> fit.n_groups, fit.coef.shape
    (3, (3, 2))
    """
    options = _options(locals())
    panel, source = read_formula(
        formula,
        data,
        unit,
        time,
        instruments=instruments,
        exposure=exposure,
        cluster=cluster,
        family=family,
    )
    return _fit(panel, options, source)


def classo_arrays(
    y: Any,
    X: Any,
    unit: Any,
    time: Any = None,
    *,
    groups: int | Iterable[int] = DEFAULT_GROUPS,
    c: float | Iterable[float] | None = None,
    family: str = "gaussian",
    instruments: Any = None,
    weighting: str | None = None,
    exposure: Any = None,
    time_effects: bool = False,
    scale: str = "pooled",
    start: str = "auto",
    assign: str = "nearest",
    bias_correction: str | None = None,
    vcov: str = "cluster",
    cluster: Any = None,
    hac_lags: int | None = None,
    tol: float = 1e-4,
    max_iter: int = 500,
    backend: str = "auto",
    n_jobs: int = 1,
    progress: bool | None = None,
) -> ClassoResult:
    """`classo` on long arrays: y (N,), X (N, p), and a unit and time label per row.

    Without `time`, each unit's rows are taken as consecutive periods. `instruments` is an (N, m)
    array for the differenced equation; `exposure` and `cluster` hold a value per row.
    """
    options = _options(locals())
    panel, source = read_arrays(
        y, X, unit, time, instruments=instruments, exposure=exposure, cluster=cluster, family=family
    )
    return _fit(panel, options, source)


def _options(arguments: dict[str, Any]) -> Options:
    derived = {
        "groups": group_grid(arguments["groups"]),
        "c": c_grid(arguments["c"]),
        **{
            f"has_{name}": arguments[name] is not None
            for name in ("instruments", "exposure", "cluster")
        },
    }
    values: dict[str, Any] = arguments | derived
    return Options(**{name: values[name] for name in Options.__dataclass_fields__})


def _fit(panel: Panel, options: Options, source: Source) -> ClassoResult:
    check_sample(panel, jackknife=bool(options.bias_correction), vcov=options.vcov)
    kind: type[PanelModel] = LeastSquares if options.family == "gaussian" else ProfileLikelihood
    kind = DifferenceGMM if options.has_instruments else kind
    levels, sample = kind.usable(panel, options)
    model = kind(sample, options)
    fits = fit_grid(model)
    return ClassoResult(model, levels, source, fits, best(fits))
