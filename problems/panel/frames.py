"""pandas and polars frames, and their columns by name."""

from difflib import get_close_matches
from typing import Any

import numpy as np
import pandas as pd

from convmodel import InputError


def as_frame(data: Any) -> pd.DataFrame:
    """A pandas frame with named index levels also as columns. The data are not changed."""
    if type(data).__module__.startswith("polars"):
        eager = data.collect() if hasattr(data, "collect") else data
        data = pd.DataFrame({column.name: _from_polars(column) for column in eager.get_columns()})
    if not isinstance(data, pd.DataFrame):
        raise InputError(f"data must be a pandas or polars DataFrame, got {type(data).__name__}")
    if data.empty:
        raise InputError("data has no rows")
    frame = data.copy(deep=False)
    for level, name in enumerate(data.index.names):
        if name is not None and name not in frame.columns:
            frame[name] = data.index.get_level_values(level)
    return frame


def _from_polars(column: Any) -> Any:
    """Through NumPy, so that pyarrow is not needed."""
    kind = type(column.dtype).__name__
    if kind == "Enum":
        return pd.Categorical(column.to_list(), column.dtype.categories.to_list(), ordered=True)
    if kind in ("Boolean", "Decimal"):
        return column.cast(float).to_numpy()
    return column.to_list() if column.dtype.is_nested() else column.to_numpy()


def named_column(frame: pd.DataFrame, name: Any, role: str) -> "pd.Series[Any]":
    if not pd.api.types.is_hashable(name):
        raise InputError(f"{role} must be the name of a column, got a {type(name).__name__}")
    if name not in frame.columns:
        present = [str(column) for column in frame.columns]
        close = [column for column in present if column.lower() == str(name).lower()]
        close = close or get_close_matches(str(name), present, n=1)
        hint = f"did you mean {close[0]!r}?" if close else f"it has {', '.join(present[:20])}"
        raise InputError(f"{role} names {name!r}, which is not a column of the data; {hint}")
    column: Any = frame[name]
    if isinstance(column, pd.DataFrame):
        raise InputError(f"the data has {column.shape[1]} columns named {name!r}; rename one")
    found: pd.Series[Any] = column
    return found


def key_columns(
    frame: pd.DataFrame, unit: Any, time: Any, *, need_time: bool = True
) -> tuple[Any, Any]:
    """The unit and time of each row, from named columns or a (unit, time) index."""
    if unit is None:
        if frame.index.nlevels != 2:
            raise InputError("name the columns with unit= and time=, or use a (unit, time) index")
        units = frame.index.get_level_values(0)
        return units, frame.index.get_level_values(1) if time is None else named_column(
            frame, time, "time"
        )
    if time is None and frame.index.nlevels == 2 and unit in frame.index.names:
        time_level = 1 - list(frame.index.names).index(unit)
        return named_column(frame, unit, "unit"), frame.index.get_level_values(time_level)
    if unit == time:
        raise InputError(f"unit and time both name {unit!r}")
    untimed = time is None or not (need_time or time in frame.columns)
    return named_column(frame, unit, "unit"), None if untimed else named_column(frame, time, "time")


def as_variable(column: "pd.Series[Any]") -> "pd.Series[Any]":
    """In a type that formulas handle alike: 64-bit numbers, plain text, or categories."""
    column = column.reset_index(drop=True)
    kind = pd.api.types.infer_dtype(column)
    if kind in ("datetime64", "datetime", "date", "timedelta64", "timedelta", "period"):
        raise InputError(f"{column.name!r} holds dates; turn it into a number or a category first")
    if isinstance(column.dtype, np.dtype) and column.dtype.kind in "iub":
        # Stata's small integers would overflow when multiplied.
        return column if column.dtype.kind == "b" else column.astype(np.int64)
    if kind in ("integer", "floating", "mixed-integer-float", "decimal", "boolean"):
        return pd.Series(column.to_numpy(np.float64, na_value=np.nan), name=column.name)
    return column.astype(object).where(column.notna(), None) if kind == "string" else column
