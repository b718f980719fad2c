"""Formulas on a data frame, through formulaic, with `lag` and `diff` that respect the panel."""

import math
import re
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from formulaic import Formula, ModelSpec, model_matrix
from formulaic.errors import DataMismatchWarning, FormulaicError
from formulaic.formula import SimpleFormula
from formulaic.transforms import stateful_transform

from convmodel import InputError
from convmodel.arrays import Floats, Ints

from ..checks import numbers, whole_number
from .data import MAX_COLUMNS
from .factor_code import FactorCode
from .frames import as_variable, named_column
from .keys import Keys


@dataclass(frozen=True)
class Design:
    """One side of a formula, with what it learned from the data, such as the categories."""

    spec: ModelSpec
    names: list[str]

    @property
    def has_lags(self) -> bool:
        return any(code.is_shifted() for code in _codes(self.spec.formula))

    def evaluate(self, frame: pd.DataFrame, keys: Keys | None) -> Floats:
        """The columns on new data, with NaN in incomplete rows."""
        used = _used_columns(self.spec.formula, frame)
        with _formula_errors():
            matrix = self.spec.get_model_matrix(used, context=_functions(keys))
        return _on_all_rows(self.spec.formula, matrix, self.names, used, keys)


def parse(formula: str) -> tuple[SimpleFormula, SimpleFormula]:
    """The outcome and the regressors of `y ~ x1 + x2`."""
    parsed = _parsed("formula", formula)
    left, right = getattr(parsed, "lhs", None), getattr(parsed, "rhs", None)
    if not (isinstance(left, SimpleFormula) and isinstance(right, SimpleFormula)):
        raise InputError(
            f"formula must look like 'y ~ x1 + x2', got {formula!r}. Unit effects are always "
            "included; period effects and instruments have options of their own"
        )
    return left, _with_intercept(right)


def parse_instruments(instruments: str) -> SimpleFormula:
    parsed = _parsed("instruments", instruments)
    if not isinstance(parsed, SimpleFormula):
        raise InputError(f"instruments must look like 'z1 + lag(y, 2)', got {instruments!r}")
    return _with_intercept(parsed)


def materialise(side: SimpleFormula, frame: pd.DataFrame, keys: Keys) -> tuple[Floats, Design]:
    """The columns of one side, without an intercept, with NaN in incomplete rows."""
    used, functions = _used_columns(side, frame), _functions(keys)
    for name in used.columns[used.isna().all()]:
        raise InputError(f"{name!r} is missing in every row")
    with _formula_errors():
        _require_few_columns(side, used, functions)
        matrix = side.get_model_matrix(used, context=functions)
        categorical = used.select_dtypes("category").columns
        if len(categorical):
            # A category found only in rows that are dropped would give a column of zeros.
            for name in categorical:
                present = used[name].loc[matrix.index].cat.remove_unused_categories()
                used[name] = used[name].cat.set_categories(present.cat.categories)
            matrix = side.get_model_matrix(used, context=functions)
    if not len(matrix):
        raise InputError(f"no row has all of '{side}'; each lacks one value or another")
    names = [name for name in matrix.columns if name != "Intercept"]
    _require_within_limit(len(names), f"'{side}'")
    return _on_all_rows(side, matrix, names, used, keys), Design(matrix.model_spec, names)


def outcome(side: SimpleFormula, frame: pd.DataFrame, keys: Keys) -> tuple[Floats, str]:
    """The left side as one column of numbers, and its name."""
    name = str(side)
    if name in frame.columns:
        return numbers("the outcome", as_variable(named_column(frame, name, "the formula"))), name
    values, design = materialise(side, frame, keys)
    if values.shape[1] != 1:
        raise InputError(
            f"the outcome must be one column of numbers, but {name!r} gives {values.shape[1]}"
        )
    return values[:, 0], design.names[0]


def _parsed(name: str, text: object) -> Any:
    if not isinstance(text, str) or not text.strip():
        raise InputError(f"{name} must be a string such as 'y ~ x1 + x2', got {text!r}")
    outline = re.sub(r"`[^`]*`", "x", text)
    while (shorter := re.sub(r"\([^()]*\)|\{[^{}]*\}", "#", outline)) != outline:
        outline = shorter
    # The grammar reads these as sets of terms, and would silently fit another model.
    if re.search(r"\w#?\s*(\^|\*\*)", outline) or re.search(r"[-*/:].*~", outline):
        raise InputError(f"in {text!r}, put arithmetic inside I(): I(x ** 2), I(y - w)")
    if re.search(r"(^|[~+\s])\.($|[-+\s])", outline):
        raise InputError(f"in {text!r}, name the columns; a dot does not stand for the others")
    with _formula_errors():
        return Formula(text, _ordering="none")


def _with_intercept(side: SimpleFormula) -> SimpleFormula:
    """With an intercept first, a categorical loses one level, as the unit effects require."""
    return SimpleFormula([*Formula("1"), *(term for term in side if term != "1")], _ordering="none")


@contextmanager
def _formula_errors() -> Iterator[None]:
    try:
        with np.errstate(all="ignore"), warnings.catch_warnings():
            warnings.simplefilter("error", DataMismatchWarning)
            yield
    except (FormulaicError, SyntaxError, DataMismatchWarning) as error:
        if isinstance(error.__cause__, InputError):
            raise error.__cause__ from None
        raise InputError(f"cannot evaluate the formula: {str(error).splitlines()[0]}") from None


def _used_columns(side: Any, frame: pd.DataFrame) -> pd.DataFrame:
    """Bare names must be columns. Inside a call, a name may also be something like `np`."""
    names = {f.expr for term in side for f in term.factors if f.eval_method.value == "lookup"}
    names |= {name for code in _codes(side) for name in code.names() if name in frame.columns}
    used = {name: as_variable(named_column(frame, name, "the formula")) for name in names}
    return pd.DataFrame(used, index=pd.RangeIndex(len(frame)))


def _codes(side: Any) -> list[FactorCode]:
    factors = (factor for term in side for factor in term.factors)
    return [FactorCode(factor.expr) for factor in factors if factor.eval_method.value == "python"]


def _earlier_rows(keys: Keys | None, k: int) -> Ints:
    assert keys is not None
    earlier = keys.earlier_rows(
        whole_number("the k of lag and diff", k, -(10**9), 10**9), "lag or diff"
    )
    if (earlier < 0).all():
        raise InputError(
            f"lag or diff by {k} finds no row: no unit has two periods {k} apart. If "
            f"{keys.periods.name!r} has uneven steps, number the periods or give them as dates"
        )
    return earlier


def _functions(keys: Keys | None) -> dict[str, Any]:
    def lag(values: Any, k: int = 1) -> Any:
        earlier = _earlier_rows(keys, k)
        return pd.Series(values).iloc[earlier].reset_index(drop=True).where(earlier >= 0)

    def diff(values: Any, k: int = 1) -> Any:
        floats = pd.Series(numbers("the argument of diff", pd.Series(values)))
        return floats - lag(floats, k)

    return {
        "lag": lag,
        "diff": diff,
        "center": _center,
        "scale": _scale,
        "ln": np.log,
        "sqrt": np.sqrt,
    }


# formulaic's own versions turn a whole column into NaN if one value is missing.
@stateful_transform  # type: ignore[untyped-decorator]
def _center(values: Any, _state: Any = None) -> Any:
    return values - _state.setdefault("mean", np.nanmean(values))


@stateful_transform  # type: ignore[untyped-decorator]
def _scale(values: Any, _state: Any = None) -> Any:
    return _center(values, _state=_state) / _state.setdefault(
        "deviation", np.nanstd(values, ddof=1)
    )


def _require_few_columns(
    side: SimpleFormula, used: pd.DataFrame, functions: dict[str, Any]
) -> None:
    """Count categories before any dummy is made, so that a refusal is quick."""
    _require_within_limit(len(side) - 1, "the formula")
    as_codes = {**functions, "C": lambda values, *_, **__: pd.factorize(pd.Series(values))[0]}

    def width(code: str) -> int:
        if code in used.columns:
            is_number = pd.api.types.is_numeric_dtype(used[code])
            return 1 if is_number else used[code].nunique() - 1
        if code.startswith("C("):
            codes = model_matrix(f"0 + {code}", used, context=as_codes)
            return int(np.max(codes, axis=None))
        return 1

    for term in side:
        _require_within_limit(math.prod(width(f.expr) for f in term.factors), f"the term '{term}'")


def _require_within_limit(count: int, what: str) -> None:
    if count > MAX_COLUMNS:
        raise InputError(
            f"{what} expands to {count} columns or more, above the limit of {MAX_COLUMNS}. "
            "A column of text counts as categorical; if it should hold numbers, convert it"
        )


def _on_all_rows(
    side: Any, matrix: Any, names: list[str], used: pd.DataFrame, keys: Keys | None
) -> Floats:
    values = np.full((len(used), len(names)), np.nan)
    values[matrix.index] = numbers("the formula", pd.DataFrame(matrix)[names].infer_objects())
    for code in _codes(side):
        values[code.missing(used, partial(_earlier_rows, keys))] = np.nan
    return values
