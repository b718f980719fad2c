"""A fit as plain values, from which summaries, tables and plots are made."""

from dataclasses import dataclass
from typing import Any

import pandas as pd

from ..options import Options
from ..search.cells import Fit
from ..search.one_group import OneGroupTest
from .corrected import CorrectedSlopes
from .slopes import Slopes


@dataclass(frozen=True, eq=False)
class Sample:
    """What was estimated, and on what. `errors` names the standard errors, `absorbed` the fixed
    effects beyond those of units and periods, and `weights` the weights, if there are any."""

    title: str
    outcome: Any
    instruments: list[Any]
    errors: str
    n_obs: int
    lengths: tuple[int, int]
    dropped_rows: dict[str, int]
    dropped_units: dict[str, list[Any]]
    notes: tuple[str, ...]
    absorbed: list[str]
    weights: str | None


@dataclass(frozen=True, eq=False)
class FitRecord:
    """Most fields are the result's attributes of the same name.

    `criterion` has a row for each K that the choice weighed, with its `score`, or with its best `c`
    and `ic`. `spoilt` is the warning about the usual intervals, if there is one, and `doubts` are
    those about the number of groups.

    With known groups, `group_labels` holds the user's label of each; nothing was then classified,
    and `fit.c` is NaN. With `time_effects="group"`, `group_paths` has a row per period and a column
    per group, and there may be no group slopes at all. Common slopes are in `slopes`.
    """

    options: Options
    sample: Sample
    fit: Fit
    slopes: Slopes
    corrected: CorrectedSlopes
    groups: "pd.Series[int]"
    probabilities: pd.DataFrame
    unit_coef: pd.DataFrame
    weak_units: "pd.Series[str]"
    controls: "pd.Index[Any]"
    identifying_units: pd.DataFrame
    diagnostics: pd.DataFrame
    criterion: pd.DataFrame
    unconverged_cells: int
    test: OneGroupTest
    warnings: list[str]
    spoilt: str | None
    doubts: list[str]
    group_labels: "pd.Series[Any] | None" = None
    group_paths: pd.DataFrame | None = None
