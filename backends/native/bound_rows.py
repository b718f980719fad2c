"""Reads inequalities on one variable, such as `b >= 0`, as the bounds that they are."""

from collections.abc import Collection
from dataclasses import replace

import numpy as np

from convmodel import Problem
from convmodel.arrays import Floats, Ints, every, freeze
from convmodel.backend import Duals, Outcome, Settings
from convmodel.sparse_rows import SparseRows

from .composite import Compile, require


def single_entries(problem: Problem) -> Ints:
    """The entries of A that stand alone in an inequality."""
    A, is_inequality = problem.A, problem.row_lower != problem.row_upper
    if any(block.row is not None for block in problem.terms) or not is_inequality.any():
        return np.empty(0, np.intp)
    entries = A.data.nonzero()[0]
    firsts = entries.searchsorted(A.indptr)
    alone: Ints = entries[firsts[:-1][(np.diff(firsts) == 1) & is_inequality]]
    return alone


class RowsAsBounds:
    updates: Collection[str] = ("c",)

    def __init__(
        self, problem: Problem, entries: Ints, settings: Settings, compile: Compile
    ) -> None:
        A = problem.A
        self._rows = A.indptr.searchsorted(entries, "right") - 1
        self._columns, self._slopes = A.indices[entries], A.data[entries]
        with np.errstate(over="ignore"):
            sides = np.array([problem.row_lower, problem.row_upper])[:, self._rows] / self._slopes
        self._sides = np.where(self._slopes > 0, sides, sides[::-1])
        lower, upper = problem.lower.copy(), problem.upper.copy()
        np.maximum.at(lower, self._columns, self._sides[0])
        np.minimum.at(upper, self._columns, self._sides[1])
        require(every((lower <= upper) & (lower < np.inf) & (upper > -np.inf)), "its bounds cross")
        kept = self._kept = np.delete(np.arange(problem.n_rows), self._rows)
        self._reduced = replace(
            problem,
            A=SparseRows.of(A).take(kept).to_matrix(problem.n_variables),
            row_lower=problem.row_lower[kept],
            row_upper=problem.row_upper[kept],
            lower=freeze(lower),
            upper=freeze(upper),
        )
        self._session = compile(self._reduced, settings)

    def solve(self, problem: Problem, start: Floats | None) -> Outcome:
        reduced = self._reduced.updated(c=problem.c)
        found = self._session.solve(reduced, start)

        def duals() -> Duals:
            assert callable(found.duals)
            inner, columns = found.duals(), self._columns
            bounds, rows = inner.bounds.copy(), np.zeros(problem.n_rows)
            rows[self._kept] = inner.rows
            # A bound's dual goes to the first row that gave the bound, if one did.
            gave = np.flatnonzero(
                np.where(
                    problem.sign * bounds[columns] > 0,
                    self._sides[0] == reduced.lower[columns],
                    self._sides[1] == reduced.upper[columns],
                )
            )
            first = gave[np.unique(columns[gave], return_index=True)[1]]
            rows[self._rows[first]] = bounds[columns[first]] / self._slopes[first]
            bounds[columns[first]] = 0.0
            return Duals(rows, bounds, inner.cones)

        return found._replace(duals=duals)
