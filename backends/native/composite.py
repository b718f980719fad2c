"""Reads a problem as a smooth loss plus weighted norms, with no other constraint.

Both shrinkage to a centre and the weighted l1 structure start from this view.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from convmodel import Problem, Term, UnsupportedProblem
from convmodel.arrays import Bools, Floats, Ints, every, freeze, some
from convmodel.backend import Duals
from convmodel.lowering import Program
from convmodel.lowering.epigraphs import Epigraphs, column_uses, find_epigraphs
from convmodel.sparse_rows import SparseRows

# The loss of a row is f phi(eta), with phi one of these.
SQUARE, EXP, SOFTPLUS = 0, 1, 2
_LOSS_OF_TERM = {Term.EXP: EXP, Term.SOFTPLUS: SOFTPLUS}


def require(condition: object, otherwise: str) -> None:
    if not condition:
        raise UnsupportedProblem(otherwise)


@dataclass(frozen=True, eq=False)
class Loss:
    """`sum_r f_r phi(eta_r)` with `eta = scale * (M x) + offset`.

    For terms, row r of M also holds the variable `named[r]` that the row defines. It is left
    at zero until the end, so that M is the problem's own matrix and no copy.
    """

    kind: int
    M: SparseRows
    scale: Floats
    offset: Floats
    named: Ints


class Reading:
    """A problem, and the view of it that several structures share."""

    def __init__(self, problem: Problem) -> None:
        self.problem = problem

    @cached_property
    def composite(self) -> "Composite":
        return Composite(self.problem)


class Composite:
    """The loss is sums of squares, or EXP or SOFTPLUS terms of variables that rows define."""

    def __init__(self, problem: Problem) -> None:
        require(problem.cones or problem.terms, "it is linear")
        require(every(problem.upper == np.inf), "a variable has a bound")
        require(every(problem.row_lower == problem.row_upper), "it has an inequality row")
        require(problem.n_rows == sum(b.count for b in problem.terms), "it has other rows or terms")
        program = Program.without_terms(problem)
        self.uses = column_uses(program)
        candidates = (self.uses == 1) & (problem.lower <= 0)
        for terms in problem.terms:
            candidates[terms.index] = False
        found = [find_epigraphs(block, candidates) for block in program.cones]
        self.blocks = [block for block in found if block is not None]
        require(len(self.blocks) == len(found), "a cone is more than a bound on a norm or squares")
        self.squares = [block for block in self.blocks if block.second is not None]
        self.norms = [block for block in self.blocks if block.second is None]
        require(bool(self.squares) != bool(problem.terms), "it needs squares or terms, not both")
        self.loss = self._term_loss(problem) if problem.terms else self._square_loss()
        self.norm_index, self.norm_rate = _bounds(self.norms)
        self.square_index, self.square_rate = _bounds(self.squares)
        #: The variables left once the epigraph and named ones are set aside.
        self.is_primary: Bools = np.ones(problem.n_variables, bool)
        self.is_primary[self.norm_index] = self.is_primary[self.square_index] = False
        require(every(problem.lower[self.is_primary] == -np.inf), "a variable has a bound")
        self.is_primary[self.loss.named] = False

    def _square_loss(self) -> Loss:
        offset = np.concatenate([block.g for block in self.squares])
        M = SparseRows.stack([block.F for block in self.squares])
        return Loss(SQUARE, _for_kernels(M), np.ones(offset.size), offset, np.empty(0, np.intp))

    def _term_loss(self, problem: Problem) -> Loss:
        kinds = {block.kind for block in problem.terms}
        in_objective = all(block.row is None for block in problem.terms)
        require(in_objective and len(kinds) == 1, "its terms are mixed or stand in rows")
        require(kinds <= _LOSS_OF_TERM.keys(), "its terms are not EXP or SOFTPLUS")
        index, f, g, h = (
            np.concatenate([getattr(block, name) for block in problem.terms])
            for name in ("index", "f", "g", "h")
        )
        A, term_of = problem.A, np.full(problem.n_variables, -1, np.int32)
        term_of[index] = np.arange(index.size)
        entries = np.flatnonzero((term_of >= 0).take(A.indices))
        one_each = entries.size == index.size and every(self.uses[index] == 1)
        require(
            one_each and every((A.indptr[:-1] <= entries) & (entries < A.indptr[1:])),
            "its rows do not each define the variable of one term",
        )
        named, pivot = A.indices[entries].astype(np.intp), A.data[entries]
        order = term_of[named]
        self._f, self._g, self._h = problem.sign * f[order], g[order], h[order]
        require(every(pivot) and every(self._g), "a term does not depend on its row")
        scale = -self._g / pivot
        offset = self._h - scale * problem.row_lower
        return Loss(
            _LOSS_OF_TERM[kinds.pop()], _for_kernels(SparseRows.of(A)), scale, offset, named
        )

    def norm_weights(self, cost: Floats) -> Floats:
        weights = cost.take(self.norm_index) * self.norm_rate
        require(not some(weights < 0), "a norm has a negative weight")
        return weights

    def row_weights(self, cost: Floats) -> tuple[Floats, Floats]:
        """Each row's f, and its linear cost per unit of eta."""
        if self.loss.kind != SQUARE:
            return self._f, cost[self.loss.named] / self._g
        weights = np.concatenate([block.row_weights(cost) for block in self.squares])
        require(not some(weights < 0), "a square has a negative weight")
        return weights, np.zeros(weights.size)

    def set_norms(self, x: Floats, lengths: Floats) -> None:
        x[self.norm_index] = lengths * self.norm_rate

    def set_loss(self, x: Floats, eta: Floats) -> None:
        """Fill in the variables that only carry the loss."""
        if self.loss.kind != SQUARE:
            x[self.loss.named] = (eta - self._h) / self._g
            return
        first = 0
        for block in self.squares:
            tails = eta[first : first + block.g.size].reshape(block.index.size, -1)
            x[block.index] = np.vecdot(tails, tails) * block.per_unit()
            first += block.g.size

    def duals(self, problem: Problem, x: Floats, own: Ints, own_slope: Floats) -> Duals:
        """The duals at an optimum. `own` has a variable for each entry of the norms' tails that
        stands in no other such entry, with coefficient `own_slope`."""
        cost, rows = problem.sign * problem.c, np.zeros(problem.n_rows)
        gradient = cost.copy()
        if problem.terms:
            for terms in problem.terms:
                gradient[terms.index] += problem.sign * terms.derivatives(x)
            rows = gradient[self.loss.named] * self.loss.scale / -self._g
            gradient -= problem.A.T @ rows
        cones: dict[Epigraphs, Floats] = {}
        for block in self.squares:
            cones[block] = block.square_duals(cost, block.tails(x))
            gradient -= block.F.transposed_times(cones[block][:, 2:].ravel(), x.size)
        tails = (gradient[own] / own_slope).ravel()
        for block in self.norms:
            first, tails = np.split(tails, [block.g.size])
            head = cost[block.index] / block.slope
            cones[block] = np.column_stack([head, first.reshape(head.size, -1)])
        duals = Duals(rows, np.zeros(x.size), tuple(cones[block] for block in self.blocks))
        return duals.scaled(problem.sign)


def _bounds(blocks: list[Epigraphs]) -> tuple[Ints, Floats]:
    if not blocks:
        return np.empty(0, np.intp), np.empty(0)
    return np.concatenate([b.index for b in blocks]), np.concatenate([b.per_unit() for b in blocks])


def _for_kernels(M: SparseRows) -> SparseRows:
    """The same array types every time, since each new combination would compile afresh."""
    columns = M.columns.astype(np.int32, copy=False)
    return SparseRows(M.pointers.astype(np.int64), freeze(columns), freeze(M.values), M.width)
