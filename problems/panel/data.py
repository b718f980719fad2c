"""A panel that is ready to estimate on: sorted, complete and finite."""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from convmodel import InputError
from convmodel.arrays import Bools, Floats, Ints, all_finite, some

from .keys import Keys, Periods, codes_of, rows_before
from .segments import Segments

MAX_COLUMNS = 200


@dataclass(frozen=True, eq=False)
class Variables:
    """The data by role, in the order of the rows that came in. NaN marks a missing value."""

    y: Floats
    y_name: Any
    X: Floats
    names: list[Any]
    Z: Floats | None = None
    instrument_names: list[Any] = field(default_factory=list)
    exposure: Floats | None = None
    cluster: Any = None


@dataclass(frozen=True, eq=False)
class Panel:
    """Its own copy of the data, with rows along the last axis.

    `columns` holds the regressors and then y. `rows` gives each row's place in the user's data.
    `dropped_rows` counts rows by the reason they were left out; `dropped_units` lists labels.
    """

    columns: Floats
    names: list[Any]
    y_name: Any
    segments: Segments
    units: Any
    unit_name: Any
    period: Ints
    periods: Periods
    rows: Ints
    Z: Floats | None = None
    instrument_names: list[Any] = field(default_factory=list)
    offset: Floats | None = None
    cluster: Ints | None = None
    dropped_rows: dict[str, int] = field(default_factory=dict)
    dropped_units: dict[str, list[Any]] = field(default_factory=dict)

    @property
    def X(self) -> Floats:
        return self.columns[:-1]

    @property
    def y(self) -> Floats:
        outcome: Floats = self.columns[-1]
        return outcome

    def describe(self, row: int) -> str:
        unit = f"{self.unit_name} {self.units[self.segments.owners()[row]]}"
        return f"{unit}, {self.periods.name} {self.periods.labels[self.period[row]]}"

    def rows_before(self, lag: int, user: str) -> Ints:
        steps = self.periods.require_steps(user)
        return rows_before(self.segments.owners(), self.period, steps, lag)

    def follows_previous_row(self, user: str) -> Bools:
        """Whether the row before is the same unit's, one period earlier."""
        steps = self.periods.require_steps(user).take(self.period)
        follows = np.empty(steps.size, bool)
        np.equal(steps[1:] - steps[:-1], 1, out=follows[1:])
        follows[self.segments.starts] = False
        return follows

    def take(self, rows: Ints) -> "Panel":
        """These rows, in order and perhaps repeated. Units left with none disappear."""
        lengths = _run_lengths(rows, np.append(self.segments.starts, self.segments.n_rows))
        per_row = {
            name: values.take(rows, axis=-1)
            for name in ("columns", "period", "rows", "Z", "offset", "cluster")
            if (values := getattr(self, name)) is not None
        }
        present = lengths > 0
        return replace(
            self, segments=Segments(lengths[present]), units=self.units[present], **per_row
        )

    def without_rows(self, unwanted: Bools, reason: str) -> "Panel":
        """Leave rows out and record it, with the units that this empties."""
        if not some(unwanted):
            return self
        if unwanted.all():
            raise InputError(f"no rows are left after leaving out those with {reason}")
        emptied = np.logical_and.reduceat(unwanted, self.segments.starts)
        units = {reason: self.units[emptied].tolist()} if emptied.any() else {}
        return replace(
            self.take(np.flatnonzero(~unwanted)),
            dropped_rows={**self.dropped_rows, reason: int(unwanted.sum())},
            dropped_units={**self.dropped_units, **units},
        )

    def without_units(self, unwanted: Bools, reason: str) -> "Panel":
        if not some(unwanted):
            return self
        return self.without_rows(unwanted.repeat(self.segments.lengths), reason)


def make_panel(variables: Variables, keys: Keys) -> Panel:
    """Sort the data, and leave out incomplete rows and units with a single row.

    Missing instruments stay, since their row may still be the base of the next difference.
    """
    rows, X, Z = keys.rows, variables.X, variables.Z
    if not rows.size:
        raise InputError("no row has both a unit and a period")
    columns = _sorted_columns([*X.T, variables.y], keys)
    lengths = _run_lengths(keys.unit, np.arange(len(keys.units) + 1, dtype=np.int32))
    cluster = variables.cluster
    keyless = keys.n_given - rows.size
    panel = Panel(
        columns,
        variables.names,
        variables.y_name,
        Segments(lengths[lengths > 0]),
        keys.units[lengths > 0],
        keys.unit_name,
        keys.period,
        keys.periods,
        rows,
        Z=None if Z is None else _sorted_columns(list(Z.T), keys),
        instrument_names=variables.instrument_names,
        offset=None if variables.exposure is None else _log_exposure(variables.exposure, keys),
        cluster=None if cluster is None else codes_of("cluster", cluster, keys.n_given)[0][rows],
        dropped_rows={"a missing unit or period": keyless} if keyless else {},
    )
    _require_distinct(panel)
    panel = _without_incomplete(panel, keys)
    return panel.without_units(panel.segments.lengths == 1, "only one row in the unit")


def _sorted_columns(given: list[Floats], keys: Keys) -> Floats:
    columns = np.empty((len(given), keys.rows.size))
    for column, values in zip(columns, given, strict=True):
        column[:] = values if keys.in_order else values[keys.rows]
    return columns


def _run_lengths(ordered: Ints, edges: Ints) -> Ints:
    """How many of the sorted values lie between each edge and the next."""
    ends = ordered.searchsorted(edges)
    return ends[1:] - ends[:-1]


def _log_exposure(exposure: Floats, keys: Keys) -> Floats:
    values = exposure[keys.rows]
    bad = np.flatnonzero((values <= 0) | (values == np.inf))
    if bad.size:
        raise InputError(
            f"exposure is {values[bad[0]]:g} at {keys.describe(int(bad[0]))}; "
            "it must be positive and finite"
        )
    return np.log(values)


def _require_distinct(panel: Panel) -> None:
    if len(set(panel.names)) < len(panel.names):
        repeated = next(name for name in panel.names if panel.names.count(name) > 1)
        raise InputError(f"the regressor {repeated!r} is given twice; drop or rename one")


def _without_incomplete(panel: Panel, keys: Keys) -> Panel:
    named = list(zip([*panel.names, panel.y_name], panel.columns, strict=True))
    missing = np.zeros(panel.segments.n_rows, bool)
    if panel.cluster is not None:
        missing |= panel.cluster < 0
    if panel.offset is not None:
        missing |= np.isnan(panel.offset)
    instruments = [] if panel.Z is None else list(zip(panel.instrument_names, panel.Z, strict=True))
    for number, (name, values) in enumerate(named + instruments):
        if all_finite(values):
            continue
        if np.isinf(values).any():
            row = int(np.argmax(np.isinf(values)))
            raise InputError(
                f"{name!r} is infinite ({values[row]}) at {keys.describe(row)}; "
                "correct it, or set it to missing to leave the row out"
            )
        if np.isnan(values).all():
            raise InputError(f"{name!r} is missing in every row")
        if number < len(named):
            missing |= np.isnan(values)
    return panel.without_rows(missing, "missing values")
