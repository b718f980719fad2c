"""What `classo` returns."""

from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from convmodel import ConvergenceWarning, InputError
from convmodel.arrays import Floats

from ..checks import positive_number, warn
from ..inference import ChiSquareTest, chi_square_test, wald_columns
from ..linear_algebra import pseudo_inverse
from ..panel.covariance import covariance
from ..panel.data import Panel
from ..panel.source import Source
from ..reporting import Summary
from .models.base import Effects, PanelModel
from .prediction import new_index, own_index
from .reports import plots, report
from .reports.bootstrap import BootstrapResult, bootstrap
from .search.selection import Fit, best

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


class ClassoResult:
    """A C-Lasso fit. Groups are numbered from 1, largest first. Tables are made when first read.

    Standard errors and tests take the classification as given; `bootstrap` does not.

    Attributes:
        n_groups: the groups found; fewer than asked for if one came out empty.
        c: the constant of lambda that was chosen.
        converged: whether the iteration met its tolerance.
        iterations: its sweeps over the K sub-steps.
        backend: the solver of the sub-steps.
        n_obs, n_units: the size of the sample. For GMM, `n_obs` counts differences.
        dropped_rows: the number of rows left out, by reason.
        dropped_units: the labels of the units left out, by reason.
    """

    def __init__(
        self, model: PanelModel, levels: Panel, source: Source, fits: list[Fit], fit: Fit
    ) -> None:
        self._model, self._levels, self._source, self._fits, self._fit = (
            model,
            levels,
            source,
            fits,
            fit,
        )
        self.n_groups, self.c, self.converged = len(fit.coef), fit.c, fit.converged
        self.iterations, self.backend = fit.sweeps, fit.backend
        self.n_obs, self.n_units = model.segments.n_rows, model.n_units
        self.dropped_rows, self.dropped_units = model.panel.dropped_rows, model.panel.dropped_units
        if not fit.converged:
            warn(report.not_converged(fit), ConvergenceWarning)
        for message in report.fit_warnings(fit, model.panel.names):
            warn(message)

    def __repr__(self) -> str:
        state = "" if self.converged else ", not converged"
        return (
            f"<ClassoResult: {self.n_groups} groups of {self.n_units} units, c = {self.c:g}{state}>"
        )

    @cached_property
    def groups(self) -> "pd.Series[int]":
        return pd.Series(self._fit.groups.astype(np.int64) + 1, self._unit_index, name="group")

    @cached_property
    def coef(self) -> pd.DataFrame:
        """The post-Lasso slopes, with a row per group."""
        return self._by_group(self._fit.coef * self._model.coef_units)

    @cached_property
    def se(self) -> pd.DataFrame:
        return self._by_group(np.sqrt(np.diag(self._covariance[0])).reshape(self.n_groups, -1))

    @cached_property
    def penalized_coef(self) -> pd.DataFrame:
        """The centres at which the penalised iteration ended."""
        return self._by_group(self._fit.centres * self._model.coef_units)

    @cached_property
    def unit_coef(self) -> pd.DataFrame:
        """Each unit's own slopes, at which the iteration started."""
        slopes = self._model.unit_slopes * self._model.coef_units
        return pd.DataFrame(slopes, self._unit_index, self.coef.columns)

    @cached_property
    def selection(self) -> pd.DataFrame:
        """The criterion `ic` of each K and c."""
        rows = [
            (f.K, f.c, f.ic, len(f.coef), f.sweeps, f.converged, f is self._fit) for f in self._fits
        ]
        names = ["K", "c", "ic", "n_groups", "iterations", "converged", "chosen"]
        return pd.DataFrame(rows, columns=names)

    @cached_property
    def diagnostics(self) -> pd.DataFrame:
        """Each group's units and rows; for GMM also the first-stage F and Hansen's J test."""
        groups, model = self._fit.groups, self._model
        rows = np.bincount(groups, model.segments.lengths).astype(np.int64)
        columns = {"units": np.bincount(groups), "rows": rows}
        return pd.DataFrame(columns | model.diagnostics(groups, self._fit.coef), self.coef.index)

    @cached_property
    def weak_units(self) -> "pd.Series[str]":
        """The units whose own data cannot pin down their slopes, each with the reason."""
        reasons = self._model.weaknesses
        return pd.Series(list(reasons.values()), self._unit_index[list(reasons)], object, "reason")

    @cached_property
    def fixed_effects(self) -> "pd.Series[float]":
        return pd.Series(self._effects.intercepts, self._unit_index, name="fixed_effect")

    @cached_property
    def period_effects(self) -> "pd.Series[float] | None":
        """With `time_effects`, centred on zero."""
        periods, values = self._levels.periods, self._effects.period
        labels = pd.Index(periods.labels, name=periods.name)
        return None if values is None else pd.Series(values, labels, name="period_effect").dropna()

    @cached_property
    def residuals(self) -> "pd.Series[float]":
        """y less its prediction, for the rows used, in the data's order and with its labels."""
        return self._source.labelled(self._levels.y - self._fitted, self._levels.rows, "residual")

    def predict(
        self, data: Any = None, *, unit: Any = None, time: Any = None, exposure: Any = None
    ) -> "pd.Series[float]":
        """The expected outcome for the rows used, or for new rows of known units.

        After `classo`, `data` is a frame like the first, with the rows that its lags need. After
        `classo_arrays` it is X, and the other arguments give the rest.
        """
        from_frame = data is None or self._source.design is not None
        if from_frame and not (unit is None and time is None and exposure is None):
            raise InputError("unit, time and exposure go only with X, after classo_arrays")
        if data is None:
            return self._source.labelled(self._fitted, self._levels.rows, "prediction")
        index = new_index(self._levels, self._effects, self._source, data, unit, time, exposure)
        return pd.Series(self._model.mean(np.asarray(index)), index.index, name="prediction")

    def with_groups(self, n_groups: int, c: float | None = None) -> "ClassoResult":
        """The result for another K of the grid, at its best c or a given one, with no refit."""
        c = None if c is None else positive_number("c", c)
        fits = [
            f for f in self._fits if n_groups == f.K and (c is None or np.isclose(c, f.c, atol=0))
        ]
        if not fits:
            grid = ", ".join(map(str, self.selection["K"].unique()))
            raise InputError(f"the grid has no such cell; it has K = {grid} (see .selection)")
        return ClassoResult(self._model, self._levels, self._source, self._fits, best(fits))

    def tidy(self, level: float = 0.95) -> pd.DataFrame:
        """A row per group and regressor, with the estimate, its test and its interval."""
        freedom = self._covariance[1].repeat(self.coef.shape[1])
        estimate, se = self.coef.to_numpy().ravel(), self.se.to_numpy().ravel()
        return pd.DataFrame(wald_columns(estimate, se, freedom, level), self._terms).reset_index()

    def conf_int(self, level: float = 0.95) -> pd.DataFrame:
        return self.tidy(level).set_index(["group", "term"])[["conf_low", "conf_high"]]

    def test_equal_slopes(self, terms: Any = None) -> ChiSquareTest:
        """Wald test that all groups share these slopes, by default all of them.

        It is conditional on the classification, which was chosen to make groups differ. So it
        rejects far too often when there is one true group, and is no test of that.
        """
        names = list(self.coef.columns)
        wanted = (
            names if terms is None else list(terms) if pd.api.types.is_list_like(terms) else [terms]
        )
        if self.n_groups < 2 or not wanted or not set(wanted) <= set(names):
            raise InputError(f"the test needs two groups or more, and terms among {names}")
        position = np.arange(self.coef.size).reshape(self.coef.shape)
        used = position[:, [names.index(name) for name in wanted]].ravel()
        contrasts = np.kron(np.diff(np.eye(self.n_groups), axis=0), np.eye(len(wanted)))
        variance = contrasts @ self._covariance[0][np.ix_(used, used)] @ contrasts.T
        if np.isnan(variance).any():
            raise InputError("a group has no standard error for these terms; see summary()")
        gaps = contrasts @ self.coef.to_numpy().ravel()[used]
        inverse, regular = pseudo_inverse(variance)
        if not regular.all():
            raise InputError(f"there are too few clusters to test {gaps.size} restrictions")
        return chi_square_test(gaps @ inverse @ gaps, gaps.size)

    def bootstrap(
        self,
        reps: int = 499,
        seed: int = 0,
        *,
        block: int = 1,
        n_jobs: int = 1,
        progress: bool | None = None,
    ) -> BootstrapResult:
        """Resample each unit's periods, in runs of `block`, and classify afresh in every draw."""
        return bootstrap(self, reps, seed, block, n_jobs, progress)

    def summary(self) -> Summary:
        return report.summary(self)

    def table(self, format: str = "text", digits: int = 3) -> str:
        """A column per group, as "text", "markdown", "latex" or "html"; "csv" gives `tidy()`."""
        return report.table(self, format, digits)

    def plot_selection(self, ax: "Axes | None" = None) -> "Axes":
        """The criterion by K."""
        return plots.selection(self, ax)

    def plot_coef(self, ax: "Axes | None" = None, level: float = 0.95) -> "Axes":
        """The group slopes with their intervals."""
        return plots.coef(self, ax, level)

    def plot_units(self, x: Any = None, y: Any = None, ax: "Axes | None" = None) -> "Axes":
        """Two of the units' own slopes, coloured by group, around the groups' slopes."""
        return plots.units(self, x, y, ax)

    def plot(self) -> "Figure":
        """The three plots side by side."""
        return plots.overview(self)

    @cached_property
    def _unit_index(self) -> "pd.Index[Any]":
        labels: pd.Index[Any] = pd.Index(
            self._levels.units, name=self._levels.unit_name, tupleize_cols=False
        )
        return labels.infer_objects()

    @cached_property
    def _terms(self) -> pd.MultiIndex:
        return pd.MultiIndex.from_product(
            [self.coef.index, self.coef.columns], names=["group", "term"]
        )

    def _by_group(self, values: Floats) -> pd.DataFrame:
        return pd.DataFrame(
            values, pd.RangeIndex(1, len(values) + 1, name="group"), self._levels.names
        )

    @cached_property
    def _covariance(self) -> tuple[Floats, Floats]:
        """Of the K p slopes in the user's units, and each group's degrees of freedom."""
        model, fit, options = self._model, self._fit, self._model.options
        parts = model.linearise(fit.groups, fit.coef)
        matrix, freedom = covariance(model.panel, fit.groups, parts, options.vcov, options.hac_lags)
        units = np.where(fit.identified, model.coef_units, np.nan).ravel()
        return matrix * np.outer(units, units), freedom

    @cached_property
    def _effects(self) -> Effects:
        return self._model.effects(self._levels, self._fit.groups, self._fit.coef)

    @cached_property
    def _fitted(self) -> Floats:
        return self._model.mean(own_index(self._levels, self._effects))
