"""Puts time labels on a line of equal steps, so that order and gaps are known."""

import re
from collections.abc import Iterable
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


def _whole_steps(numbers: Any) -> Ints | None:
    """Numbers such as 20013, 200111, 112001 and 20011130 spell a part of a year, or a date."""
    numbers, least, most = numbers.astype(np.int64), numbers.min(), numbers.max()
    if least == 0 and most == 99:  # perhaps two-digit years that pass 2000
        ordered = np.sort(numbers)
        gaps = np.diff(ordered)
        if gaps.max() > 20 and np.sort(gaps)[-2:][0] < 20:
            return _in_steps(numbers + 100 * (numbers <= ordered[gaps.argmax()]))
    if least >= 11800 and most <= 31122200:
        for year, part in (
            np.divmod(numbers, 10),
            np.divmod(numbers, 100),
            np.divmod(numbers, 10000)[::-1],
        ):
            if (steps := _year_and_part(year, part)) is not None:
                return steps
        if least >= 1011800:
            digits = [f"{number:08}" for number in numbers]
            for layouts in (["%Y%m%d"], ["%d%m%Y", "%m%d%Y"]):
                if readings := _date_readings(digits, layouts):
                    return _agreed(readings)
    return _in_steps(numbers)


def _year_and_part(year: Any, part: Any) -> Ints | None:
    """Halves, quarters, months or ISO weeks, whichever the largest part fills."""
    if year.min() < 1800 or year.max() > 2200 or part.min() < 1:
        return None
    if part.max() in (2, 4, 12):
        return _in_steps(part.max() * year + part)
    if part.max() in (52, 53):
        first_thursdays = np.busday_offset(
            (year - 1970).astype("datetime64[Y]"), 0, "forward", "Thu"
        )
        return _in_steps(first_thursdays.view("i8") + 7 * part)
    return _in_steps(12 * year + part) if part.max() < 12 else None


def _number_steps(values: Floats) -> Ints | None:
    if not np.isfinite(values).all():
        return None
    if (values == np.round(values)).all():
        return _whole_steps(values.astype(np.int64))
    whole = np.floor(values).astype(np.int64)
    for digits in (1, 2, 4):  # 2001.3, 2001.11 and 11.2001
        after_point = (values - whole) * 10**digits
        other = np.round(after_point).astype(np.int64)
        if np.abs(after_point - other).max() < 0.02 and (digits > 1 or other.max() <= 4):
            spelled = _year_and_part(other, whole) if digits == 4 else _year_and_part(whole, other)
            if spelled is not None:
                return spelled
    # Fractions of a year, such as 2001.25, which are often stored rounded.
    offsets, gaps = values - values.min(), np.diff(np.unique(values))
    step = gaps[gaps < 1.5 * gaps.min()].mean() if gaps.size else 1.0
    steps: Ints = np.round(offsets / step).astype(np.int64)
    return steps if np.abs(offsets / step - steps).max() < 0.2 else None


def _date_steps(dates: pd.DatetimeIndex) -> Ints:
    # Local time tells the days, but repeats an hour when the clocks go back.
    instants = (dates.tz_convert(None) if dates.tz else dates).to_numpy().view("i8")
    dates = dates.tz_localize(None)
    ticks = np.unique(dates.to_numpy())
    months = (12 * dates.year + dates.month).to_numpy()
    apart = np.diff(ticks)
    four_weekly = apart.size > 1 and not (apart % np.timedelta64(28, "D")).any()
    if np.unique(months).size == ticks.size and not four_weekly:
        return _in_steps(months)
    if not dates.is_normalized:
        return _in_steps(instants)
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
        return _whole_steps(np.array([int(m[2]) for m in found]))
    return _agreed(_date_readings(labels, _DATE_FORMATS))


def _date_readings(labels: list[str], layouts: Iterable[str]) -> list[Ints]:
    readings = []
    for layout in layouts:
        try:
            dates = pd.DatetimeIndex(pd.to_datetime(labels, format=layout))
        except ValueError:
            continue
        if "%y" in layout and np.ptp(dates.year) > 60:  # Python's century turns at 1969
            ordered = dates.sort_values()
            last = ordered[int(np.diff(ordered.to_numpy()).argmax())]
            dates = dates.where(dates <= last, dates - pd.DateOffset(years=100))
        readings.append(_date_steps(dates))
    return readings


def _agreed(readings: list[Ints]) -> Ints | None:
    """01/02/2024 is settled only if day-first and month-first give the same steps."""
    return (
        readings[0] if readings and all(np.array_equal(r, readings[0]) for r in readings) else None
    )
