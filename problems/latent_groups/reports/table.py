"""The publication table of a C-Lasso fit."""

from collections.abc import Iterator
from typing import Any

import pandas as pd

from ...checks import whole_number
from ...reporting import number, render
from .record import FitRecord
from .summary import controls_note, missing_errors

_STARS = ((0.01, "***"), (0.05, "**"), (0.1, "*"))
_LABELS = {"units": "Units", "controls": "of which controls", "rows": "Observations"}


def table(record: FitRecord, format: str, digits: int) -> str:
    whole_number("digits", digits, 0, 15)
    rows: list[list[Any]] = []
    for term, cells in record.slopes.tidy().groupby("term", sort=False):
        stars = [next((s for level, s in _STARS if p < level), "") for p in cells["p_value"]]
        rows.append(
            [term, *(number(b, digits) + s for b, s in zip(cells["estimate"], stars, strict=True))]
        )
        rows.append(
            ["", *(f"({number(se, digits)})" if se >= 0 else "" for se in cells["std_error"])]
        )
    for name, values in record.diagnostics.items():
        label = _LABELS.get(str(name), str(name).replace("_", " "))
        rows.append([label, *(number(v, digits) if isinstance(v, float) else v for v in values)])
    for name, counts in record.identifying_units.items():
        if (counts < record.diagnostics["units"]).any():
            rows.append([f"Units that identify {name}", *counts])
    headers = ["", *(f"Group {group}" for group in record.slopes.coef.index)]
    return render(pd.DataFrame(rows, columns=headers), format, list(_notes(record)))


def _notes(record: FitRecord) -> Iterator[str]:
    for message in filter(None, [*record.warnings, record.spoilt]):
        yield f"Note: {message}."
    if len(record.fit.coef) > 1 and not record.test.rejects:
        yield "Note: a test does not reject one group."
    if len(record.controls):
        yield controls_note(record)
    yield from missing_errors(record)
