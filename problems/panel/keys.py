"""The (unit, period) of each row."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from convmodel import InputError
from convmodel.arrays import Ints

from .periods import time_steps
from .segments import Segments


@dataclass(frozen=True, eq=False)
class Periods:
    """The distinct periods in time order, and their steps if those are known."""

    name: Any
    labels: Any
    steps: Ints | None
    given: bool = True  # else a row's period is its place within its unit

    def require_steps(self, user: str) -> Ints:
        if self.steps is None and not self.given:
            raise InputError(f"{user} needs the periods: pass time")
        if self.steps is None:
            examples = ", ".join(repr(str(label)) for label in self.labels[:3])
            raise InputError(
                f"{user} needs the order of the periods, but the labels of {self.name!r} "
                f"({examples}, ...) do not settle it. Make them numbers, dates (pandas.to_datetime "
                "with a format; on the command line, --date-format) or an ordered categorical"
            )
        return self.steps


@dataclass(frozen=True, eq=False)
class Keys:
    """The rows that have both keys, sorted by unit and then period.

    `rows` gives their places among the `n_given` rows that came in. `unit` and `period` index
    `units` and `periods.labels`.
    """

    n_given: int
    rows: Ints
    unit: Ints
    period: Ints
    units: Any
    unit_name: Any
    periods: Periods
    in_order: bool = False  # whether `rows` is simply 0, 1, 2, ...

    def earlier_rows(self, lag: int, user: str) -> Ints:
        """For each given row, the row of its unit `lag` periods before; -1 if there is none."""
        found = rows_before(self.unit, self.period, self.periods.require_steps(user), lag)
        earlier = np.full(self.n_given, -1)
        earlier[self.rows] = np.where(found < 0, -1, self.rows[found])
        return earlier

    def describe(self, position: int) -> str:
        unit = f"{self.unit_name} {self.units[self.unit[position]]}"
        if not self.periods.given:
            return f"{unit}, row {self.rows[position]}"
        return f"{unit}, {self.periods.name} {self.periods.labels[self.period[position]]}"


def rows_before(unit: Ints, period: Ints, steps: Ints, lag: int) -> Ints:
    """Among sorted rows, the position of the same unit `lag` steps before, or -1."""
    target = np.minimum(np.searchsorted(steps, steps - lag), steps.size - 1)
    exists = (steps[target] == steps - lag)[period]
    base = unit.astype(np.int64) * steps.size
    key, wanted = base + period, base + target[period]
    found = np.minimum(np.searchsorted(key, wanted), key.size - 1)
    return np.where(exists & (key[found] == wanted), found, -1)


def read_keys(unit: Any, time: Any, size: int, also: Any = None) -> Keys:
    """Sort the rows, set aside those with a missing key, and refuse a repeated pair.

    `also` holds further period labels, so that new rows get the step of the old.
    """
    unit_codes, units = codes_of("unit", unit, size)
    if time is None:
        rows = np.argsort(unit_codes, kind="stable")[np.count_nonzero(unit_codes < 0) :]
        unit_codes = unit_codes[rows]
        period = Segments(np.bincount(unit_codes)).positions().astype(np.int32)
        steps = np.arange(period.max() + 1)
        periods = Periods("time", steps, steps, given=False)
        return Keys(size, rows, unit_codes, period, units, _name(unit, "unit"), periods)

    period, periods = _read_periods(time, size, also)
    keys = Keys(size, np.arange(size), unit_codes, period, units, _name(unit, "unit"), periods)
    key = unit_codes.astype(np.int64) * len(periods.labels) + period
    if min(unit_codes.min(), period.min()) >= 0 and (key[1:] > key[:-1]).all():
        return replace(keys, in_order=True)
    rows = np.flatnonzero((unit_codes >= 0) & (period >= 0))
    rows = rows[np.argsort(key[rows])]
    keys = replace(keys, rows=rows, unit=unit_codes[rows], period=period[rows])
    repeats = np.flatnonzero(np.diff(key[rows]) == 0)
    if repeats.size:
        raise InputError(
            f"({keys.describe(int(repeats[0]))}) is repeated, and {repeats.size} rows in all "
            "duplicate another; a panel has one row per unit and period, so drop or combine them"
        )
    return keys


def codes_of(name: str, labels: Any, size: int) -> tuple[Ints, Any]:
    """Each row's place among the sorted distinct labels, or -1 where the label is missing."""
    if not isinstance(labels, pd.Series | pd.Index | pd.api.extensions.ExtensionArray):
        # As objects, lest NumPy turn a NaN among strings into the label "nan".
        labels = np.asarray(labels, dtype=None if hasattr(labels, "dtype") else object)
    if labels.shape != (size,):
        raise InputError(
            f"{name} must hold {size} labels, one per row; it has shape {labels.shape}"
        )
    if isinstance(labels, np.ndarray | pd.Series) and labels.dtype == np.int64:
        ids = np.asarray(labels)
        lowest = int(ids.min())
        if int(ids.max()) - lowest < 2 * size:  # counting beats hashing
            ids = ids - lowest
            present = np.bincount(ids) > 0
            return (present.cumsum(dtype=np.int32) - 1).take(ids), np.flatnonzero(present) + lowest
    try:
        codes, distinct = pd.factorize(labels, sort=True)
    except TypeError:
        raise InputError(f"{_name(labels, name)!r} mixes labels of different types") from None
    if not len(distinct):
        raise InputError(f"{_name(labels, name)!r} is missing in every row")
    return codes.astype(np.int32), distinct


def _read_periods(time: Any, size: int, also: Any) -> tuple[Ints, Periods]:
    period, labels = codes_of("time", time, size)
    known = labels if also is None else pd.Index(labels).append(pd.Index(also)).unique()
    steps = time_steps(known)
    steps = None if steps is None else steps[: len(labels)]
    if steps is not None and (steps[1:] <= steps[:-1]).any():
        # Text sorts differently from time, and two spellings may name one period.
        steps, first, rank = np.unique(steps, return_index=True, return_inverse=True)
        period, labels = np.where(period < 0, -1, rank[period]).astype(np.int32), labels[first]
    return period, Periods(_name(time, "time"), labels, steps)


def _name(labels: Any, default: str) -> Any:
    name = getattr(labels, "name", None)
    return default if name is None else name
