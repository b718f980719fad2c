"""Reads a problem whose cones stand only on variables, as in Rmosek's lists.

Each equality defines a variable that stands for an entry of a cone, and is substituted there. And
`(r, tail, s)` in QUAD with `r - s` constant is `(r + s, (r - s) / 2, tail)` in RQUAD: a sum of
squares. What is left goes to the other structures.
"""

from collections.abc import Callable, Collection

import numpy as np

from convmodel import Cone, ConeBlock, Problem, Status
from convmodel.arrays import Floats, Ints, every, freeze, some, sums
from convmodel.backend import Duals, Outcome, Session, Settings
from convmodel.lowering import ConeRows
from convmodel.sparse_rows import SparseRows

from .composite import require

Compile = Callable[[Problem, Settings], Session]


class Substituted:
    updates: Collection[str] = ("c",)

    def __init__(self, problem: Problem, settings: Settings, compile: Compile) -> None:
        require(every(problem.row_lower == problem.row_upper), "it has an inequality row")
        A, n = SparseRows.of(problem.A), problem.n_variables
        entries = _defining_entries(problem)
        self._defined, self._pivots = A.columns[entries].astype(np.intp), A.values[entries]
        is_kept = np.ones(n, bool)
        is_kept[self._defined] = False
        self._kept, places = np.flatnonzero(is_kept), (is_kept.cumsum() - 1).astype(np.int32)

        # x = T u + shift, with T's rows for the defined variables first.
        others = is_kept[A.columns]
        definitions = SparseRows(
            A.pointers - np.arange(A.count + 1), places[A.columns[others]], A.values[others], None
        ).scaled(-1 / self._pivots)
        self._definitions = definitions.to_matrix(self._kept.size)
        self._shift = problem.row_lower / self._pivots
        T = SparseRows.stack([definitions, SparseRows.single(np.arange(self._kept.size))])
        row_of = A.count + places
        row_of[self._defined] = np.arange(A.count)
        shift = np.append(self._shift, np.zeros(self._kept.size))

        self._partners: list[int | None] = []
        cones = []
        for block in problem.cones:
            rows, values = row_of[block.F.indices], block.F.data
            F = T.take(rows) if every(values == 1) else T.take(rows).scaled(values)
            cone = ConeRows(block.kind, block.size, F, block.g + values * shift[rows], block.power)
            self._partners.append(_partner(cone))
            if (partner := self._partners[-1]) is not None:
                cone = _as_squares(cone, partner)
            cones.append(
                ConeBlock(
                    cone.kind, cone.size, cone.F.to_matrix(self._kept.size), cone.g, cone.power
                )
            )
        bounds = {"lower": problem.lower[self._kept], "upper": problem.upper[self._kept]}
        self._reduced = Problem(self._cost(problem.c), cones=cones, sense=problem.sense, **bounds)  # type: ignore[arg-type]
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
        all(every(np.diff(block.F.indptr) == 1) for block in problem.cones),
        "it has rows, and cones that are not on variables",
    )
    in_cones = np.bincount(
        np.concatenate([block.F.indices for block in problem.cones]), minlength=n
    )
    is_defined = (in_cones == 1) & (np.bincount(A.indices, minlength=n) == 1)
    entries = np.flatnonzero(is_defined[A.indices])
    one_each = entries.size == A.shape[0] and every(
        (A.indptr[:-1] <= entries) & (entries < A.indptr[1:])
    )
    require(one_each and every(A.data[entries]), "its rows do not each define one entry of a cone")
    return entries


def _partner(cone: ConeRows) -> int | None:
    """The entry, second or last, that is the first less a positive constant in every cone."""
    if cone.kind is not Cone.QUAD or cone.size < 3:
        return None
    first, constants = cone.entries([0])
    for place in (cone.size - 1, 1):
        other, shifted = cone.entries([place])
        fields = ("pointers", "columns", "values")
        if every(constants > shifted) and all(
            np.array_equal(getattr(first, name), getattr(other, name)) for name in fields
        ):
            return place
    return None


def _as_squares(cone: ConeRows, partner: int) -> ConeRows:
    g = cone.g.reshape(-1, cone.size)
    rest = np.delete(np.arange(cone.size), [0, partner])
    new_g = np.column_stack([g[:, 0] + g[:, partner], (g[:, 0] - g[:, partner]) / 2, g[:, rest]])
    F = cone.entries(np.append(0, rest))[0]
    is_first = np.zeros(F.count, bool)
    is_first[:: cone.size - 1] = True
    values = F.values.copy()
    values[is_first.repeat(F.lengths())] *= 2
    after_firsts = np.flatnonzero(is_first) + 1
    pointers = np.insert(F.pointers, after_firsts, F.pointers[after_firsts])
    return ConeRows(
        Cone.RQUAD, cone.size, SparseRows(pointers, F.columns, values, None), new_g.ravel()
    )


def _from_squares(duals: Floats, partner: int | None) -> Floats:
    if partner is None:
        return duals
    total, half = duals[:, 0], duals[:, 1] / 2
    return np.insert(np.column_stack([total + half, duals[:, 2:]]), partner, total - half, axis=1)
