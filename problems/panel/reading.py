"""The two ways in to a `Panel`: a formula on a frame, and long arrays."""

from dataclasses import replace
from typing import Any

import pandas as pd

from convmodel import InputError

from ..checks import column, columns, common_index
from .data import MAX_COLUMNS, Panel, Variables, make_panel
from .frames import as_frame, key_columns, named_column
from .keys import Keys, read_keys
from .source import Source


def read_formula(
    formula: str,
    data: Any,
    unit: Any = None,
    time: Any = None,
    *,
    instruments: str | None = None,
    exposure: Any = None,
    cluster: Any = None,
) -> tuple[Panel, Source]:
    from . import formula as formulas  # formulaic is slow to import

    left, right = formulas.parse(formula)
    frame = as_frame(data)
    keys = read_keys(*key_columns(frame, unit, time), len(frame))
    if not keys.periods.given:  # a frame's order of rows is no promise of time order
        keys = replace(keys, periods=replace(keys.periods, steps=None))
    y, outcome = formulas.outcome(left, frame, keys)
    X, design = formulas.materialise(right, frame, keys)
    Z, instrument_names = None, []
    if instruments is not None:
        Z, listed = formulas.materialise(formulas.parse_instruments(instruments), frame, keys)
        instrument_names = listed.names
    variables = Variables(
        y,
        outcome,
        X,
        design.names,
        Z,
        instrument_names,
        None if exposure is None else column("exposure", named_column(frame, exposure, "exposure")),
        None if cluster is None else named_column(frame, cluster, "cluster"),
    )
    return _panel(variables, keys), Source(frame.index, design, unit, time, exposure, cluster)


def read_arrays(
    y: Any,
    X: Any,
    unit: Any,
    time: Any = None,
    *,
    instruments: Any = None,
    exposure: Any = None,
    cluster: Any = None,
) -> tuple[Panel, Source]:
    outcome = column("y", y)
    size = outcome.size
    regressors, names = columns("X", X, size)
    Z, instrument_names = (None, []) if instruments is None else columns("Z", instruments, size)
    index = common_index(
        y=y, X=X, unit=unit, time=time, instruments=instruments, exposure=exposure, cluster=cluster
    )
    variables = Variables(
        outcome,
        y.name if isinstance(y, pd.Series) and y.name is not None else "y",
        regressors,
        names,
        Z,
        instrument_names,
        None if exposure is None else column("exposure", exposure, size),
        cluster,
    )
    source = Source(index, cluster=None if cluster is None else getattr(cluster, "name", "cluster"))
    return _panel(variables, read_keys(unit, time, size)), source


def _panel(variables: Variables, keys: Keys) -> Panel:
    if not 0 < len(variables.names) <= MAX_COLUMNS:
        raise InputError(f"the limit is 1 to {MAX_COLUMNS} regressors, got {len(variables.names)}")
    return make_panel(variables, keys)
