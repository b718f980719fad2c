"""The options of `classo`, checked once."""

from collections.abc import Iterable
from dataclasses import dataclass
from itertools import islice
from typing import Any

import numpy as np

from convmodel import InputError

from ..checks import choice, positive_number, whole_number
from ..panel.covariance import KINDS

DEFAULT_GROUPS = range(1, 6)
DEFAULT_C = (0.01, 0.04, 0.15, 0.5, 2.0)
MAX_GROUPS = 50
MAX_CELLS = 2000

FAMILIES = ("gaussian", "poisson", "logit")
SCALES = ("pooled", "unit", "none")
STARTS = ("auto", "zero")
ASSIGNMENTS = ("nearest", "relative", "fit")
WEIGHTINGS = ("2sls", "two-step", "identity")


@dataclass(frozen=True)
class Options:
    """See `classo`. `groups` is None for the default, which adapts to a panel of few units."""

    groups: tuple[int, ...] | None
    c: tuple[float, ...]
    family: str
    has_instruments: bool
    weighting: str | None
    has_exposure: bool
    time_effects: bool
    scale: str
    start: str
    assign: str
    bias_correction: str | None
    vcov: str
    has_cluster: bool
    hac_lags: int | None
    tol: float
    max_iter: int
    backend: str
    n_jobs: int
    progress: bool | None

    def __post_init__(self) -> None:
        choice("family", self.family, FAMILIES)
        choice("weighting", self.weighting, (None, *WEIGHTINGS))
        choice("scale", self.scale, SCALES)
        choice("start", self.start, STARTS)
        choice("assign", self.assign, ASSIGNMENTS)
        choice("bias_correction", self.bias_correction, (None, "jackknife"))
        choice("vcov", self.vcov, KINDS)
        if not isinstance(self.time_effects, bool | np.bool_):
            raise InputError(f"time_effects must be True or False, got {self.time_effects!r}")
        positive_number("tol", self.tol)
        whole_number("max_iter", self.max_iter)
        if self.hac_lags is not None:
            whole_number("hac_lags", self.hac_lags, 0)
        cells = len(self.groups or DEFAULT_GROUPS) * len(self.c)
        if cells > MAX_CELLS:
            raise InputError(f"groups and c make a grid of {cells} fits; the limit is {MAX_CELLS}")
        self._refuse_combinations()

    def _refuse_combinations(self) -> None:
        likelihood, gmm = self.family != "gaussian", self.has_instruments
        model = f"family={self.family!r}" if likelihood else "instruments"
        for given, name, other in (
            (likelihood and gmm, "instruments", model),
            ((likelihood or gmm) and self.time_effects, "time_effects", model),
            ((likelihood or gmm) and self.scale == "unit", "scale='unit'", model),
            (gmm and self.bias_correction, "bias_correction", model),
        ):
            if given:
                raise InputError(f"{name} is not supported together with {other}")
        for misplaced, name, needed in (
            (self.weighting and not gmm, "weighting", "instruments"),
            (self.has_exposure and self.family != "poisson", "exposure", "family='poisson'"),
            (self.has_cluster and self.vcov != "cluster", "cluster", "vcov='cluster'"),
            (self.hac_lags is not None and self.vcov != "hac", "hac_lags", "vcov='hac'"),
        ):
            if misplaced:
                raise InputError(f"{name} applies only with {needed}")

    def group_counts(self, n_units: int) -> tuple[int, ...]:
        if self.groups is None:
            return tuple(K for K in DEFAULT_GROUPS if n_units >= K)
        if self.groups[-1] > n_units:
            raise InputError(
                f"groups asks for {self.groups[-1]} groups, but only {n_units} units can be used"
            )
        return self.groups


def group_grid(groups: Any) -> tuple[int, ...] | None:
    if groups is DEFAULT_GROUPS:
        return None
    return tuple(
        sorted({whole_number("groups", K, 1, MAX_GROUPS) for K in _some("groups", groups)})
    )


def c_grid(c: Any) -> tuple[float, ...]:
    return (
        DEFAULT_C if c is None else tuple(sorted({positive_number("c", v) for v in _some("c", c)}))
    )


def _some(name: str, values: Any) -> list[Any]:
    values = values.tolist() if isinstance(values, np.ndarray) else values
    several = isinstance(values, Iterable) and not isinstance(values, str)
    found = list(islice(values, MAX_CELLS + 1)) if several else [values]
    if not 0 < len(found) <= MAX_CELLS:
        raise InputError(f"{name} must hold from 1 to {MAX_CELLS} values, the limit of the grid")
    return found
