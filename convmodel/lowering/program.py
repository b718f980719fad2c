"""A problem on its way to a solver."""

from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from convmodel.arrays import Floats, Ints
from convmodel.cones import Cone, ConeBlock
from convmodel.errors import UnsupportedProblem
from convmodel.problem import Problem
from convmodel.residuals import Duals
from convmodel.sparse_rows import SparseRows


class ConeRows(NamedTuple):
    """A `ConeBlock` that is open to new variables, and is not checked again."""

    kind: Cone
    size: int
    F: SparseRows
    g: Floats
    power: Floats | None = None

    @staticmethod
    def of(block: ConeBlock) -> "ConeRows":
        return ConeRows(block.kind, block.size, SparseRows.of(block.F), block.g, block.power)

    @staticmethod
    def of_entries(kind: Cone, *entries: tuple[SparseRows, Floats]) -> "ConeRows":
        """From the rows and constants of every cone's first entry, of its second, and so on."""
        rows, constants = zip(*entries, strict=True)
        return ConeRows(kind, len(rows), SparseRows.interleave(rows), np.array(constants).T.ravel())

    @property
    def n_cones(self) -> int:
        return self.g.size // self.size

    def entries(self, positions: Sequence[int] | Ints) -> tuple[SparseRows, Floats]:
        """These entries of every cone, cone by cone."""
        rows = (np.arange(0, self.g.size, self.size)[:, None] + np.asarray(positions)).ravel()
        return self.F.take(rows), self.g[rows]

    def tails(self, first: int) -> tuple[SparseRows, Floats]:
        """Every cone's entries from `first` on."""
        if self.n_cones == 1:
            return self.F.between(first, self.size), self.g[first:]
        F, size = self.F, self.size
        cuts = F.pointers[first::size]
        skipped = (cuts - F.pointers[:-1:size]).cumsum()
        entries = skipped.repeat(F.pointers[size::size] - cuts)
        entries += np.arange(entries.size)
        pointers = np.empty(self.n_cones * (size - first) + 1, np.intp)
        pointers[:-1] = (F.pointers[:-1].reshape(-1, size)[:, first:] - skipped[:, None]).ravel()
        pointers[-1] = entries.size
        rows = SparseRows(pointers, F.columns.take(entries), F.values.take(entries), F.width)
        return rows, self.g.reshape(-1, size)[:, first:].flatten()


@dataclass(frozen=True, eq=False)
class Program:
    """`min cost'x` over rows, bounds and cones, with no separable terms.

    `cost` maps any `c` of the original problem to this program's, so that a new `c` needs no new
    lowering. `point_back` and `duals_back` map this program's solution to the original's.
    """

    A: SparseRows
    row_lower: Floats
    row_upper: Floats
    lower: Floats
    upper: Floats
    cones: tuple[ConeRows, ...]
    cost: Callable[[Floats], Floats]
    point_back: Callable[[Floats], Floats]
    duals_back: Callable[[Duals], Duals]

    @staticmethod
    def without_terms(problem: Problem) -> "Program":
        sign = problem.sign
        return Program(
            SparseRows.of(problem.A),
            problem.row_lower,
            problem.row_upper,
            problem.lower,
            problem.upper,
            tuple(ConeRows.of(block) for block in problem.cones),
            cost=lambda c: sign * c,
            point_back=lambda x: x,
            duals_back=lambda duals: duals.scaled(sign),
        )

    @property
    def n_variables(self) -> int:
        return self.lower.size

    def as_original(self) -> "Program":
        """This program as the end of the way back, for rewrites that are undone apart."""
        return replace(self, cost=lambda c: c, point_back=lambda x: x, duals_back=lambda y: y)

    def with_variables(self, costs: Floats) -> "Program":
        """Append free variables, which the way back drops."""
        n, free = self.n_variables, np.full(costs.size, np.inf)
        return replace(
            self,
            lower=np.concatenate([self.lower, -free]),
            upper=np.concatenate([self.upper, free]),
            cost=lambda c: np.concatenate([self.cost(c), costs]),
            point_back=lambda x: self.point_back(x[:n]),
            duals_back=lambda duals: self.duals_back(replace(duals, bounds=duals.bounds[:n])),
        )

    def require_cones(self, supported: Collection[Cone]) -> None:
        for block in self.cones:
            if block.n_cones and block.kind not in supported:
                origin = {
                    Cone.PEXP: ", which LOG, EXP, ENT and SOFTPLUS terms also need",
                    Cone.PPOW: ", which POW terms also need unless g is -1, 0, 0.5, 1 or 2",
                }.get(block.kind, "")
                raise UnsupportedProblem(f"it has no {block.kind} cone{origin}")
