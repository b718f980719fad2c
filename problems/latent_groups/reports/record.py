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
    """What was estimated, and on what. `errors` names the standard errors."""

    title: str
    outcome: Any
    instruments: list[Any]
    errors: str
    n_obs: int
    lengths: tuple[int, int]
    dropped_rows: dict[str, int]
    dropped_units: dict[str, list[Any]]
    notes: tuple[str, ...]


@dataclass(frozen=True, eq=False)
class FitRecord:
    """Most fields are the result's attributes of the same name.

    `criterion` has a row for each K that the choice weighed, with its `score`, or with its best `c`
    and `ic`. `spoilt` is the warning about the usual intervals, if there is one, and `doubts` are
    those about the number of groups.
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
