"""`read_table`: one entry for every format."""

import gzip
import io
import os
import warnings
from collections.abc import Callable, Collection, Iterator
from contextlib import contextmanager, suppress
from functools import cache
from pathlib import Path
from typing import Any

import pandas as pd

from convmodel import InputError

from ..checks import choice
from .cells import as_labels, as_values, decimal_evidence
from .decoding import decode
from .grid import cleaned, header_position, split_text, table_of

_EXCEL_MARKS = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")


def read_table(
    path: str | os.PathLike[str],
    labels: str | Collection[str] = (),
    *,
    use: Callable[[str], bool] | None = None,
    encoding: str | None = None,
    delimiter: str | None = None,
    decimal: str | None = None,
    sheet: str | None = None,
) -> pd.DataFrame:
    """Read CSV, TSV, Excel, Stata or Parquet, as people save them.

    Columns named in `labels` stay labels, so that the id 007 and the code NA survive. `use` picks
    by name the other columns to interpret; the rest stay as they are, and their faults do not
    matter. The other options are needed only when the file is ambiguous, and the error says so.
    """
    choice("decimal", decimal, (None, ".", ","))
    labels = [labels] if isinstance(labels, str) else list(labels)
    try:
        raw = Path(path).read_bytes()
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}") from None
    if raw.startswith(b"\x1f\x8b"):
        with _reading("gzip"):
            raw = gzip.decompress(raw)
    if sheet is not None and not raw.startswith(_EXCEL_MARKS):
        raise InputError("sheet applies only to Excel files")
    if raw.startswith(b"PAR1"):
        with _reading("Parquet"):
            return _tidied(pd.read_parquet(io.BytesIO(raw)))
    if raw.startswith(b"<stata_dta>") or Path(path).suffix.lower() == ".dta":
        return _tidied(_read_stata(raw, labels, encoding))

    doubt = None
    if raw.startswith(_EXCEL_MARKS):
        cells = _read_sheet(raw, labels, sheet)
    else:
        text, doubt = decode(raw, encoding)
        rows, delimiter = split_text(text, delimiter)
        cells = table_of(cleaned(rows), labels)
    used = [name in labels or (name != "" and (use is None or use(name))) for name in cells.columns]
    frame = _typed(cells, used, labels, decimal, delimiter)
    if doubt and (not set(labels) <= set(cells.columns) or _has_special_text(frame.loc[:, used])):
        raise InputError(doubt)
    return frame


def _typed(
    cells: pd.DataFrame,
    used: list[bool],
    labels: list[str],
    decimal: str | None,
    delimiter: str | None,
) -> pd.DataFrame:
    @cache
    def usual_mark() -> str | None:
        marks = decimal_evidence(
            column for name, column in cells.loc[:, used].items() if name not in labels
        )
        # Where commas part the cells, numbers have a decimal point unless they show otherwise.
        marks = marks or ({"."} if delimiter == "," else set())
        return marks.pop() if len(marks) == 1 else None

    typed = [
        column
        if not is_used
        else as_labels(column)
        if name in labels
        else as_values(str(name), column, decimal, usual_mark)
        for (name, column), is_used in zip(cells.items(), used, strict=True)
    ]
    return pd.concat(typed, axis=1).set_axis(cells.columns, axis=1).reset_index(drop=True)


def _has_special_text(frame: pd.DataFrame) -> bool:
    text = frame.select_dtypes(exclude="number")
    return not all(str(cell).isascii() for cell in (*frame.columns, *text.to_numpy().ravel()))


@contextmanager
def _reading(kind: str) -> Iterator[None]:
    try:
        with warnings.catch_warnings():
            # Such as Latin-1 text in a Stata file, or a sheet's styles, which change no value.
            warnings.simplefilter("ignore")
            yield
    except ImportError as error:
        raise InputError(
            f"{kind} files need the 'io' extra: {str(error).splitlines()[0]}"
        ) from None
    except Exception as error:  # each reader has its own errors for a damaged file
        raise InputError(f"the file cannot be read as {kind}: {error}") from None


def _read_sheet(raw: bytes, labels: list[str], sheet: str | None) -> pd.DataFrame:
    with _reading("Excel"):
        book = pd.read_excel(
            io.BytesIO(raw), sheet_name=None, header=None, dtype=object, keep_default_na=False
        )
    sheets = {
        str(name): cleaned(enumerate(cells.where(cells.notna(), "").to_numpy().tolist(), 1))
        for name, cells in book.items()
    }
    if sheet is None:
        with_data = [name for name, rows in sheets.items() if len(rows) > 1]
        names = [name for name in with_data if header_position(sheets[name], labels) is not None]
        names = names or with_data or list(sheets)
        if len(names) > 1:
            raise InputError(
                f"the workbook has several sheets of data; pick one of {names} with --sheet"
            )
        sheet = names[0]
    choice("sheet", sheet, sheets)
    return table_of(sheets[sheet], labels)


def _read_stata(raw: bytes, labels: list[str], encoding: str | None) -> pd.DataFrame:
    """Value labels name the units, but leave a regressor a number, as in Stata."""
    with _reading("Stata"):
        frame = pd.read_stata(io.BytesIO(raw), convert_categoricals=False)
    for name in set(labels) & set(frame.columns):
        with suppress(InputError), _reading("Stata"):  # labels that repeat cannot name units
            frame[name] = pd.read_stata(io.BytesIO(raw), columns=[name])[name]
    if encoding:  # files from before Stata 14 do not record their code page

        def recoded(cell: Any) -> Any:
            is_legacy = isinstance(cell, str) and max(cell, default="") <= "\xff"
            return decode(cell.encode("latin-1"), encoding).text if is_legacy else cell

        for name in frame.select_dtypes(exclude=["number", "datetime"]).columns:
            frame[name] = frame[name].map(recoded)
    return frame


def _tidied(frame: pd.DataFrame) -> pd.DataFrame:
    """Typed formats can still have spaces around text, and empty text for missing."""
    frame = frame.rename(columns=lambda name: str(name).strip())
    for name in frame.columns[~frame.columns.duplicated(keep=False)]:
        if pd.api.types.infer_dtype(frame[name]) == "string":
            text = frame[name].str.strip()
            frame[name] = text.where(text != "")
    return frame
