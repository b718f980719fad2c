"""Expected outcomes of a fit, on its own rows or on new ones."""

from typing import Any

import numpy as np
import pandas as pd

from convmodel.arrays import Floats, Ints

from ..panel.data import Panel
from ..panel.new_rows import read_new_rows
from ..panel.source import Source
from .models.base import Effects


def own_index(levels: Panel, effects: Effects) -> Floats:
    offset = 0.0 if levels.offset is None else levels.offset
    return _index(effects, levels.X.T, levels.segments.owners(), levels.period) + offset


def new_index(
    levels: Panel, effects: Effects, source: Source, data: Any, unit: Any, time: Any, exposure: Any
) -> "pd.Series[float]":
    """NaN where a value is missing, or the unit was left out of the fit."""
    has_periods = effects.period is not None
    rows = read_new_rows(
        levels, source, data, need_periods=has_periods, unit=unit, time=time, exposure=exposure
    )
    periods = np.zeros_like(rows.unit) if rows.period is None else rows.period
    index = _index(effects, rows.X.T, rows.unit, periods)
    index[(rows.unit < 0) | (periods < 0)] = np.nan
    return pd.Series(index if rows.offset is None else index + rows.offset, rows.index)


def _index(effects: Effects, X: Floats, units: Ints, periods: Ints) -> Floats:
    index: Floats = np.vecdot(X, effects.slopes[units]) + effects.intercepts[units]
    if effects.period is not None and effects.period_scale is not None:
        index += effects.period_scale[units] * effects.period[periods]
    return index
