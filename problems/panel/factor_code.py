"""Reads the Python code of a formula's factors: its columns, and where it lacks a value.

Evaluating is not enough for the second: `x > 0` turns a missing x into False.
"""

import ast
import re
from collections.abc import Callable, Iterator

import numpy as np
import pandas as pd

from convmodel import InputError
from convmodel.arrays import Bools, Ints

_HANDLE_MISSING = {"fillna", "isna", "isnull", "notna", "notnull", "isnan", "nan_to_num"}
_SHIFTS = ("lag", "diff")


class FactorCode:
    def __init__(self, code: str) -> None:
        # A name in backticks becomes Q("name"), which is formulaic's other way to quote one.
        self._tree = ast.parse(re.sub(r"`([^`]*)`", lambda m: f"Q({m[1]!r})", code), mode="eval")
        for node in ast.walk(self._tree):
            if _called(node) in _SHIFTS and any(_called(inner) == "C" for inner in ast.walk(node)):
                raise InputError(f"in {code}, put C outside: C(lag(x))")

    def names(self) -> set[str]:
        """The names that it reads, columns among them."""
        return set(_names(self._tree))

    def is_shifted(self) -> bool:
        return any(_called(node) in _SHIFTS for node in ast.walk(self._tree))

    def missing(self, frame: pd.DataFrame, earlier_rows: Callable[[int], Ints]) -> Bools:
        def of(node: ast.AST) -> Bools:
            lacking, function = np.zeros(len(frame), bool), _called(node)
            if (name := _name(node)) is not None:
                return frame[name].isna().to_numpy() if name in frame.columns else lacking
            if (function or "").removeprefix(".") in _HANDLE_MISSING:
                return lacking
            for child in _operands(node):
                lacking |= of(child)
            if function in _SHIFTS and isinstance(node, ast.Call):
                given = [*node.args[1:], *(keyword.value for keyword in node.keywords)]
                earlier = earlier_rows(_whole_literal(given[0]) if given else 1)
                return lacking[earlier] | (earlier < 0) | (lacking & (function == "diff"))
            return lacking

        return of(self._tree)


def _whole_literal(node: ast.expr) -> int:
    try:
        return int(ast.literal_eval(node))
    except (TypeError, ValueError):
        raise InputError("the k of lag and diff must be a plain whole number") from None


def _called(node: ast.AST) -> str | None:
    """The name of the function that a node calls; a method's starts with a dot."""
    if not isinstance(node, ast.Call):
        return None
    return (
        f".{node.func.attr}"
        if isinstance(node.func, ast.Attribute)
        else getattr(node.func, "id", None)
    )


def _name(node: ast.AST) -> str | None:
    if isinstance(node, ast.Call) and _called(node) == "Q" and node.args:
        return str(getattr(node.args[0], "value", ""))
    return node.id if isinstance(node, ast.Name) else None


def _operands(node: ast.AST) -> Iterator[ast.AST]:
    function = node.func if isinstance(node, ast.Call) and isinstance(node.func, ast.Name) else None
    return (child for child in ast.iter_child_nodes(node) if child is not function)


def _names(node: ast.AST) -> Iterator[str]:
    if (name := _name(node)) is not None:
        yield name
    for child in _operands(node):
        yield from _names(child)
