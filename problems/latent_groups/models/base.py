"""What a panel model gives the search: its loss, its refit, and each unit's evidence."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from convmodel import Expression, InputError, Model, Variable
from convmodel.arrays import Bools, Floats, Ints

from ...linear_algebra import in_any_column
from ...panel.covariance import Linearisation
from ...panel.data import Panel
from ...panel.sample import why_collinear
from ..options import Options
from .evidence import Evidence, UnitScores, WorkingRows
from .lagged_outcome import LaggedOutcome


class Estimate(NamedTuple):
    """Slopes (K, p), and which of them the groups' data pin down."""

    coef: Floats
    identified: Bools


@dataclass(frozen=True, eq=False)
class Effects:
    """A fit in the user's units: the index of a row is
    `x' slopes[i] + intercepts[i] + period_scale[i] * period[t]`."""

    slopes: Floats
    intercepts: Floats
    period: Floats | None = None
    period_scale: Floats | None = None


class PanelModel(ABC):
    """Works in scaled units throughout; `coef_units` converts slopes to those reported.

    The loss is a sum over rows. So a sub-step, the paper's (1) times the number of rows, is
    `loss + lambda T sum_i gamma_i |b_i - a|` with `lambda = c * variance * T^(-1/3)`.
    """

    title: str
    coef_units: Floats
    variance: float
    #: The least gamma. Above zero for losses that may have no minimum on their own.
    gamma_floor = 0.0
    #: Remarks for the summary.
    notes: tuple[str, ...] = ()

    def __init__(self, panel: Panel, options: Options) -> None:
        self.panel, self.options, self.segments = panel, options, panel.segments
        self.n_units, self.n_slopes = panel.segments.count, len(panel.names)

    @classmethod
    def usable(cls, panel: Panel, options: Options) -> tuple[Panel, Panel]:
        """The panel without units that carry no information, and the sample to estimate on."""
        return panel, panel

    def informative(self, sample: Panel) -> Panel:
        """A resampled `self.panel`, without units that now carry no information."""
        return sample

    @abstractmethod
    def loss(self, model: Model, slopes: Variable) -> Expression:
        """The loss of the unit slopes (n, p)."""

    @cached_property
    @abstractmethod
    def unit_slopes(self) -> Floats:
        """Each unit's own estimate, always finite."""

    @abstractmethod
    def weak_units(self) -> tuple[Bools, str]:
        """Units with no estimate of their own, and the cause if it is no plainer one."""

    @abstractmethod
    def refit(self, groups: Ints, half: int | None = None) -> Estimate:
        """The pooled estimate in each group, on all periods or on half 0 or 1 of them."""

    @abstractmethod
    def losses_at(self, coef: Floats) -> Floats:
        """Each unit's loss (n, K) at each row of `coef`."""

    def unit_losses(self, groups: Ints) -> Floats:
        """Each unit's loss (n, K) at each group's pooled estimate."""
        return self.losses_at(self.refit(groups).coef)

    @cached_property
    @abstractmethod
    def evidence(self) -> Evidence:
        """What each unit says of its slopes."""

    @abstractmethod
    def pooled_rows(self) -> tuple[WorkingRows, Floats]:
        """The model with one group as a regression, and its slopes."""

    @abstractmethod
    def unit_scores(self, groups: Ints, coef: Floats, freedom: float) -> UnitScores:
        """For the corrected slopes. Parameters that all units share are held at this fit's."""

    def shared_influence(self, groups: Ints, coef: Floats) -> Floats | None:
        """Each unit's effect (n, K p) on the slopes by way of parameters that all units share."""
        return None

    def remaining_bias(self, groups: Ints) -> Floats | float:
        """The bias (K, p) that `unit_scores` leaves in the slopes."""
        return 0.0

    @cached_property
    def lagged(self) -> LaggedOutcome | None:
        """The lags of the outcome, if they bias the slopes."""
        return None

    @property
    def bias_cause(self) -> str | None:
        """What biases the slopes even when the groups are right."""
        return "the lagged outcome" if self.lagged else None

    @cached_property
    def varies(self) -> Bools:
        """Whether each regressor moves within each unit, (n, p)."""
        X = (
            self.panel.X
            if self.options.instruments is not None
            else self.segments.demean(self.panel.X)
        )
        return (self.segments.sum(np.abs(X)) > 0).T

    @cached_property
    def informed(self) -> Bools:
        """False for the controls: units in which no regressor moves."""
        return in_any_column(self.varies)

    def first_stage(self, groups: Ints) -> Floats | None:
        """Each group's F statistic, if there are instruments."""
        return None

    @abstractmethod
    def fit_term(self, groups: Ints, coef: Floats) -> float:
        """The criterion without its penalty."""

    @abstractmethod
    def linearise(self, groups: Ints, coef: Floats) -> Linearisation:
        """For the standard errors."""

    @abstractmethod
    def effects(self, levels: Panel, groups: Ints, coef: Floats) -> Effects:
        """For predictions. `levels` is the first panel of `usable`."""

    def mean(self, index: Floats) -> Floats:
        """The expected outcome."""
        return index

    def penalty_per_group(self) -> float:
        """Splitting one true group lowers the fit term by about 0.64 / T, whatever n is."""
        T, N = self.segments.mean_length, self.segments.n_rows
        return float(np.log(T) / (4 * T) + self.n_slopes * np.log(N) / N)

    def diagnostics(self, groups: Ints, coef: Floats) -> dict[str, Any]:
        """Further statistics, as columns with a value per group."""
        return {}

    def weight_per_c(self) -> float:
        """`lambda T` for c = 1."""
        return float(self.variance * self.segments.mean_length ** (2 / 3))

    def _pooled_scale(self, deviations: Floats, names: list[Any]) -> Floats:
        """The divisor of each column; refuses one that never moves."""
        spread = np.sqrt(np.vecdot(deviations, deviations) / max(deviations.shape[1] - 1, 1))
        for name, size in zip(names, spread, strict=True):
            if size == 0:
                raise InputError(
                    f"{name!r} is constant within every unit, so the unit effects absorb it; "
                    "drop it or use another variable"
                )
            if not 1e-150 < size < 1e150:
                raise InputError(f"{name!r} is too large or small to square; change its units")
        return spread if self.options.scale == "pooled" else np.ones(spread.size)

    def _require_independent(self, identified: Bools) -> None:
        if not identified.all():
            self._require_identified(identified, why_collinear(self.panel))

    def _require_identified(self, identified: Bools, cause: str) -> None:
        if not identified.all():
            names = [repr(n) for n, ok in zip(self.panel.names, identified, strict=True) if not ok]
            raise InputError(f"the slopes of {', '.join(names)} cannot be estimated: {cause}")

    @cached_property
    def weaknesses(self) -> dict[int, str]:
        """The units whose own data do not pin down their slopes, each with the reason."""
        weak, otherwise = self.weak_units()
        panel, differenced = self.panel, self.options.instruments is not None
        reasons = {}
        for i in np.flatnonzero(weak).tolist():
            constant = [str(panel.names[j]) for j in np.flatnonzero(~self.varies[i])]
            if self.segments.lengths[i] + differenced <= self.n_slopes:
                reasons[i] = "no more periods than slopes"
            else:
                reasons[i] = f"no change in {', '.join(constant)}" if constant else otherwise
        return reasons
