"""Puts time labels on a line of equal steps, so that order and gaps are known."""

import re
from typing import Any

import numpy as np
import pandas as pd

from convmodel.arrays import Floats, Ints

# Year, then the number of a half, quarter or month: 2001Q3, 2001-q3, 2001m11, 2001-11.
_PART_OF_YEAR = {
    r"(?P<year>\d{4})[-_ :]?[qQ](?P<part>[1-4])": 4,
    r"[qQ](?P<part>[1-4])[-_ /]?(?P<year>\d{4})": 4,
    r"(?P<year>\d{4})[-_ :]?[hHsS](?P<part>[12])": 2,
    r"(?P<year>\d{4})(?:[-_ :]?[mM]|[-/])(?P<part>0?[1-9]|1[0-2])": 12,
}
_DATE_FORMATS = (
    *(f"%d{s}%m{s}{year}" for s in "/.-" for year in ("%Y", "%y")),
    *(f"%m{s}%d{s}{year}" for s in "/.-" for year in ("%Y", "%y")),
    *("%d%b%Y", "%d-%b-%Y", "%d-%b-%y", "%d %b %Y", "%d %B %Y", "%b %d, %Y", "%B %d, %Y"),
    *("%b %Y", "%B %Y", "%b-%Y", "%b-%y", "%m/%Y", "ISO8601"),
)


def time_steps(labels: Any) -> Ints | None:
    """The step of each distinct label, with adjacent periods one apart; None if that is unclear.

    The length of a step is the largest that fits all labels, so five-yearly data have no gaps.
    """
    if isinstance(labels, np.ndarray) and labels.dtype.kind in "iu":
        return _whole_steps(labels)
    index = pd.Index(labels)
    if isinstance(index, pd.CategoricalIndex):
        by_value = time_steps(index.astype(index.categories.dtype))
        by_order = index.codes.astype(np.int64)
        if index.ordered and (
            by_value is None or (np.argsort(by_value) != np.argsort(by_order)).any()
        ):
            return by_order
        return by_value
    if isinstance(index, pd.PeriodIndex | pd.TimedeltaIndex):
        return _in_steps(index.array.view("i8"))
    if isinstance(index, pd.DatetimeIndex) or index.inferred_type in ("date", "datetime"):
        return _date_steps(pd.DatetimeIndex(index))
    as_numbers = pd.to_numeric(pd.Series(index), errors="coerce")
    if as_numbers.notna().all():
        return _number_steps(as_numbers.to_numpy(np.float64))
    return _text_steps([str(label).strip() for label in index])


def _in_steps(ticks: Any) -> Ints:
    offsets = np.asarray(ticks, np.int64) - np.int64(ticks.min())
    steps: Ints = offsets // max(np.gcd.reduce(offsets), 1)
    return steps


def _whole_steps(numbers: Any) -> Ints:
    """Numbers such as 20013, 200111 and 20011130 spell a quarter, a month and a date."""
    if numbers.min() >= 18000:
        for base, parts in ((10, 4), (100, 12)):
            year, part = np.divmod(numbers.astype(np.int64), base)
            if ((year >= 1800) & (year <= 2200) & (part >= 1) & (part <= parts)).all():
                return _in_steps(parts * year + part)
        if numbers.min() >= 18000101 and numbers.max() <= 22001231:
            dates = pd.to_datetime(numbers.astype(str), format="%Y%m%d", errors="coerce")
            if not dates.hasnans:
                return _date_steps(dates)
    return _in_steps(numbers)


def _number_steps(values: Floats) -> Ints | None:
    if not np.isfinite(values).all():
        return None
    if (values == np.round(values)).all():
        return _whole_steps(values.astype(np.int64))
    # Fractions of a year, such as 2001.25, which are often stored rounded.
    offsets, gaps = values - values.min(), np.diff(np.unique(values))
    step = gaps[gaps < 1.5 * gaps.min()].mean() if gaps.size else 1.0
    steps: Ints = np.round(offsets / step).astype(np.int64)
    return steps if np.abs(offsets / step - steps).max() < 0.2 else None


def _date_steps(dates: pd.DatetimeIndex) -> Ints:
    dates = dates.tz_localize(None)
    ticks = np.unique(dates.to_numpy())
    months = (12 * dates.year + dates.month).to_numpy()
    apart = np.diff(ticks)
    four_weekly = apart.size > 1 and not (apart % np.timedelta64(28, "D")).any()
    if np.unique(months).size == ticks.size and not four_weekly:
        return _in_steps(months)
    if not dates.is_normalized:
        return _in_steps(dates.to_numpy().view("i8"))
    days = dates.to_numpy().astype("datetime64[D]")
    if np.is_busday(days).all() and apart.min() == np.timedelta64(1, "D"):
        return np.busday_count(days.min(), days)
    return _in_steps(days.view("i8"))


def _text_steps(labels: list[str]) -> Ints | None:
    for pattern, parts in _PART_OF_YEAR.items():
        found = [match for label in labels if (match := re.fullmatch(pattern, label))]
        if len(found) == len(labels):
            return _in_steps(np.array([parts * int(m["year"]) + int(m["part"]) for m in found]))
    # One number amid the same words: "wave 3", "t12", "FY2001".
    found = [match for label in labels if (match := re.fullmatch(r"(\D*)(\d{1,15})(\D*)", label))]
    if len(found) == len(labels) and len({(m[1], m[3]) for m in found}) == 1:
        return _in_steps(np.array([int(m[2]) for m in found]))
    readings = []
    for layout in _DATE_FORMATS:
        try:
            readings.append(_date_steps(pd.DatetimeIndex(pd.to_datetime(labels, format=layout))))
        except ValueError:
            continue
    # 01/02/2024 is settled only if day-first and month-first give the same steps.
    agree = readings and all(np.array_equal(steps, readings[0]) for steps in readings)
    return readings[0] if agree else None
