"""Expected outcomes of a fit, on its own rows or on new ones."""

from typing import Any

import numpy as np
import pandas as pd

from convmodel import InputError
from convmodel.arrays import Floats, Ints

from ..checks import column, columns, common_index
from ..panel.data import Panel
from ..panel.frames import as_frame, key_columns, named_column
from ..panel.keys import read_keys
from ..panel.source import Source
from ..reporting import some_of
from .models.base import Effects


def own_index(levels: Panel, effects: Effects) -> Floats:
    offset = 0.0 if levels.offset is None else levels.offset
    return _index(effects, levels.X.T, levels.segments.owners(), levels.period) + offset


def new_index(
    levels: Panel, effects: Effects, source: Source, data: Any, unit: Any, time: Any, exposure: Any
) -> "pd.Series[float]":
    """NaN where a value is missing, or the unit was left out of the fit."""
    if source.design is None:
        by_name = isinstance(data, pd.DataFrame) and set(levels.names) <= set(data.columns)
        X = columns("X", data[levels.names] if by_name else data)[0]
        if X.shape[1] != len(levels.names) or unit is None:
            raise InputError(f"predict takes X with {len(levels.names)} columns, and unit=")
        labels = common_index(X=data, unit=unit, time=time, exposure=exposure)
    else:
        frame = as_frame(data)
        has_lags = source.design.has_lags
        unit, time = key_columns(frame, source.unit, source.time, need_time=has_lags)
        keys = read_keys(unit, time, len(frame), also=levels.periods.labels) if has_lags else None
        X, labels = source.design.evaluate(frame, keys), frame.index
        if source.exposure is not None:
            exposure = named_column(frame, source.exposure, "exposure")

    left_out = [label for labels in levels.dropped_units.values() for label in labels]
    units = _positions("unit", levels.units, unit, len(X), left_out)
    periods = np.zeros(len(X), np.intp)
    if effects.period is not None:
        if time is None:
            raise InputError("the fit has period effects, so predict needs the time of each row")
        periods = _positions("period", levels.periods.labels, time, len(X), [])
    index = np.where((units >= 0) & (periods >= 0), _index(effects, X, units, periods), np.nan)
    if levels.offset is not None:
        if exposure is None:
            raise InputError("the fit has an exposure, so predict needs exposure=")
        index += np.log(column("exposure", exposure, len(X)))
    return pd.Series(index, labels)


def _index(effects: Effects, X: Floats, units: Ints, periods: Ints) -> Floats:
    index: Floats = np.vecdot(X, effects.slopes[units]) + effects.intercepts[units]
    if effects.period is not None and effects.period_scale is not None:
        index += effects.period_scale[units] * effects.period[periods]
    return index


def _positions(what: str, known: Any, labels: Any, size: int, excused: list[Any]) -> Ints:
    wanted = pd.Index(labels if pd.api.types.is_list_like(labels) else [labels] * size).astype(
        object
    )
    if len(wanted) != size:
        raise InputError(f"predict needs a {what} for each of the {size} rows")
    positions: Ints = pd.Index(known).astype(object).get_indexer(wanted)
    unknown = wanted[(positions < 0) & wanted.notna() & ~wanted.isin(excused)].unique()
    if len(unknown):
        raise InputError(
            f"the fit has no effect for {what} {some_of(unknown.tolist(), 5)}; "
            f"it predicts only for a {what} that it has seen"
        )
    return positions
