"""Reads a problem whose cones stand only on variables, as in Rmosek's lists.

Each equality defines a variable that stands for an entry of a cone, and is substituted there. And
`(r, tail, s)` in QUAD with `r - s` constant is `(r + s, (r - s) / 2, tail)` in RQUAD: a sum of
squares. What is left goes to the other structures.
"""

from collections.abc import Collection
from typing import NamedTuple

import numpy as np

from convmodel import Cone, ConeBlock, Problem, Status
from convmodel.arrays import Floats, Ints, every, freeze, some, sums
from convmodel.backend import Duals, Outcome, Settings
from convmodel.sparse_rows import SparseRows

from .composite import Compile, one_in_each_row, require


class _Entries(NamedTuple):
    """With a row for each cone: an entry is its factor times a row of T, plus its constant."""

    rows: Ints
    factors: Floats
    constants: Floats

    def of(self, T: SparseRows, place: int | slice = slice(None)) -> SparseRows:
        return T.take(self.rows[:, place].ravel()).scaled(self.factors[:, place].ravel())


class Substituted:
    updates: Collection[str] = ("c",)

    def __init__(self, problem: Problem, settings: Settings, compile: Compile) -> None:
        require(every(problem.row_lower == problem.row_upper), "it has an inequality row")
        A, n = SparseRows.of(problem.A), problem.n_variables
        entries = _defining_entries(problem)
        self._defined, self._pivots = A.columns[entries].astype(np.intp), A.values[entries]
        is_kept, is_other = np.ones(n, bool), np.ones(A.values.size, bool)
        is_kept[self._defined] = is_other[entries] = False
        self._kept, others = is_kept.nonzero()[0], is_other.nonzero()[0]
        size, places = self._kept.size, np.empty(n, np.int32)
        places[self._kept] = np.arange(size)

        # x = T u + shift. T's rows are the kept variables, the defined ones, and an empty row.
        definitions = SparseRows(
            A.pointers - np.arange(A.count + 1),
            places.take(A.columns.take(others)),
            A.values.take(others),
            None,
        ).scaled(-1 / self._pivots)
        self._definitions = definitions.to_matrix(size)
        self._shift = problem.row_lower / self._pivots
        T = SparseRows.stack([SparseRows.single(np.arange(size)), definitions, SparseRows.empty(1)])
        places[self._defined] = np.arange(size, n)
        shift = np.concatenate([np.zeros(size), self._shift])

        self._partners: list[int | None] = []
        cones = []
        for block in problem.cones:
            rows, factors = places.take(block.F.indices), block.F.data
            parts = rows, factors, block.g + factors * shift.take(rows)
            cone, kind = _Entries(*(part.reshape(-1, block.size) for part in parts)), block.kind
            self._partners.append(_partner(cone, T) if kind is Cone.QUAD else None)
            if (partner := self._partners[-1]) is not None:
                cone, kind = _as_squares(cone, partner, T.count - 1), Cone.RQUAD
            F, g = cone.of(T).to_matrix(size), freeze(cone.constants.ravel())
            cones.append(ConeBlock(kind, block.size, F, g, block.power))
        lower, upper = freeze(problem.lower[self._kept]), freeze(problem.upper[self._kept])
        cost, sense = self._cost(problem.c), problem.sense
        self._reduced = Problem(cost, lower=lower, upper=upper, cones=cones, sense=sense)
        self._session = compile(self._reduced, settings)

    def _cost(self, c: Floats) -> Floats:
        cost, defined = c[self._kept], c[self._defined]
        return freeze(cost + defined @ self._definitions if some(defined) else cost)

    def solve(self, problem: Problem, start: Floats | None) -> Outcome:
        reduced = self._reduced.updated(c=self._cost(problem.c))
        found = self._session.solve(reduced, None if start is None else freeze(start[self._kept]))
        assert found.x is not None
        x = np.empty(problem.n_variables)
        x[self._kept], x[self._defined] = found.x, self._definitions @ found.x + self._shift
        within = every((problem.lower <= x) & (x <= problem.upper))
        require(
            within or found.status is not Status.OPTIMAL, "the bound of a defined variable binds"
        )

        def duals() -> Duals:
            assert callable(found.duals)
            inner, bounds, left = found.duals(), np.zeros(x.size), problem.c.copy()
            cones = tuple(map(_from_squares, inner.cones, self._partners))
            for block, cone in zip(problem.cones, cones, strict=True):
                left -= sums(block.F.indices, block.F.data * cone.ravel(), x.size)
            bounds[self._kept] = inner.bounds
            return Duals(left[self._defined] / self._pivots, bounds, cones)

        return found._replace(x=x, duals=duals)


def _defining_entries(problem: Problem) -> Ints:
    """For each row, the entry of A of a variable that is in no other row and in one cone."""
    A, n = problem.A, problem.n_variables
    require(
        all(every(b.F.indptr[1:] - b.F.indptr[:-1] == 1) for b in problem.cones),
        "it has rows, and cones that are not on variables",
    )
    in_cones = np.bincount(
        np.concatenate([block.F.indices for block in problem.cones]), minlength=n
    )
    is_defined = (in_cones == 1) & (np.bincount(A.indices, minlength=n) == 1)
    entries: Ints = is_defined.take(A.indices).nonzero()[0]
    one_each = one_in_each_row(A.indptr, entries)
    require(one_each and every(A.data[entries]), "its rows do not each define one entry of a cone")
    return entries


def _partner(cone: _Entries, T: SparseRows) -> int | None:
    """The entry, second or last, that is the first less a positive constant in every cone."""
    size = cone.rows.shape[1]
    for place in (size - 1, 1) if size >= 3 else ():
        if every(cone.constants[:, 0] > cone.constants[:, place]):
            first, other = cone.of(T, 0), cone.of(T, place)
            fields = ("pointers", "columns", "values")
            if all(np.array_equal(getattr(first, name), getattr(other, name)) for name in fields):
                return place
    return None


def _as_squares(cone: _Entries, partner: int, empty_row: int) -> _Entries:
    order = [0, partner, *(k for k in range(1, cone.rows.shape[1]) if k != partner)]
    rows, factors, g = cone.rows[:, order], cone.factors[:, order], cone.constants[:, order]
    rows[:, 1] = empty_row
    factors[:, 0] *= 2
    g[:, 0], g[:, 1] = g[:, 0] + g[:, 1], (g[:, 0] - g[:, 1]) / 2
    return _Entries(rows, factors, g)


def _from_squares(duals: Floats, partner: int | None) -> Floats:
    if partner is None:
        return duals
    total, half = duals[:, 0], duals[:, 1] / 2
    return np.insert(np.column_stack([total + half, duals[:, 2:]]), partner, total - half, axis=1)
