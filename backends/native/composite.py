"""Reads a problem as a smooth loss plus weighted norms, with no constraint but bounds.

Both shrinkage to a centre and the weighted l1 structure start from this view.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from convmodel import Problem, Term, UnsupportedProblem
from convmodel.arrays import Bools, Floats, Ints, every, freeze, frozen_csr, some
from convmodel.backend import Duals, Session, Settings
from convmodel.lowering import Program
from convmodel.lowering.epigraphs import Epigraphs, column_uses, find_epigraphs, lone_variables
from convmodel.sparse_rows import SparseRows

# The loss of a row is f phi(eta), with phi one of these.
SQUARE, EXP, SOFTPLUS = 0, 1, 2
_LOSS_OF_TERM = {Term.EXP: EXP, Term.SOFTPLUS: SOFTPLUS}

#: Recognises what is left after a rewrite.
Compile = Callable[[Problem, Settings], Session]


def require(condition: object, otherwise: str) -> None:
    if not condition:
        raise UnsupportedProblem(otherwise)


def one_in_each_row(pointers: Ints, entries: Ints) -> bool:
    """Whether these entries of a CSR matrix, in order, are one from each row."""
    is_as_many = entries.size == pointers.size - 1
    return is_as_many and every((pointers[:-1] <= entries) & (entries < pointers[1:]))


def bounded_variables(problem: Problem) -> Bools:
    is_bounded: Bools = (problem.lower > -np.inf) | (problem.upper < np.inf)
    return is_bounded


def without_stored_zeros(problem: Problem) -> Problem:
    """A list's A often comes dense, with an identity matrix in it."""
    A = problem.A
    is_dense = A.nnz == A.shape[0] * A.shape[1] > 0
    if not is_dense or np.count_nonzero(A.data) > A.nnz - A.shape[0] ** 2 / 2:
        return problem
    kept = A.data != 0
    pointers = np.append(0, kept.reshape(A.shape).sum(axis=1).cumsum())
    return problem.updated(A=frozen_csr(A.data[kept], A.indices[kept], pointers, A.shape[1]))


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
    """A problem, and the views of it that several structures share."""

    def __init__(self, problem: Problem) -> None:
        defines_terms = any(block.kind in _LOSS_OF_TERM for block in problem.terms)
        self.problem = without_stored_zeros(problem) if defines_terms else problem

    @cached_property
    def _program(self) -> Program:
        return Program.without_terms(self.problem)

    @cached_property
    def uses(self) -> Ints:
        return column_uses(self._program)

    @cached_property
    def epigraphs(self) -> list[Epigraphs]:
        """The cones, which must all be bounds on norms or on sums of squares."""
        candidates = lone_variables(self._program, self.uses, self.problem.terms)
        found = [find_epigraphs(block, candidates) for block in self._program.cones]
        blocks = [block for block in found if block is not None]
        require(len(blocks) == len(found), "a cone is more than a bound on a norm or squares")
        return blocks

    @cached_property
    def composite(self) -> "Composite":
        return Composite(self)


class Composite:
    """The loss is sums of squares, or EXP or SOFTPLUS terms of variables that rows define."""

    def __init__(self, reading: Reading) -> None:
        problem = reading.problem
        require(every(problem.row_lower == problem.row_upper), "it has an inequality row")
        require(problem.n_rows == sum(b.count for b in problem.terms), "it has other rows or terms")
        self.sign, self.uses, self.blocks = problem.sign, reading.uses, reading.epigraphs
        self.squares = [block for block in self.blocks if block.second is not None]
        self.norms = [block for block in self.blocks if block.second is None]
        require(bool(self.squares) != bool(problem.terms), "it needs squares or terms, not both")
        self.loss = self._term_loss(problem) if problem.terms else self._square_loss()
        self.norm_index, self.norm_rate = _bounds(self.norms)
        self.square_index, self.square_rate = _bounds(self.squares)
        #: The variables left once the epigraph and named ones are set aside.
        self.is_primary: Bools = np.ones(problem.n_variables, bool)
        self.is_primary[self.norm_index] = self.is_primary[self.square_index] = False
        self.is_primary[self.loss.named] = False
        is_bounded = bounded_variables(problem)
        require(not some(is_bounded[self.loss.named]), "a term's variable has a bound")
        self.has_bounds = some(is_bounded & self.is_primary)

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
        require(
            one_in_each_row(A.indptr, entries) and every(self.uses[index] == 1),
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
        bounds = np.zeros(x.size)
        if self.has_bounds:
            # A bound takes what the absolute value of its variable cannot.
            w = np.zeros(x.size)
            sizes = np.concatenate(
                [[], *((cost[b.index] / b.slope).repeat(b.tail_size) for b in self.norms)]
            )
            w[own] = sizes * np.abs(own_slope)
            held = np.where(x == 0, np.clip(gradient, -w, w), -w * np.sign(x))
            bounds = (gradient - held) * (
                self.is_primary & ((x == problem.lower) | (x == problem.upper))
            )
        tails = ((gradient - bounds)[own] / own_slope).ravel()
        for block in self.norms:
            first, tails = np.split(tails, [block.g.size])
            head = cost[block.index] / block.slope
            cones[block] = np.column_stack([head, first.reshape(head.size, -1)])
        duals = Duals(rows, bounds, tuple(cones[block] for block in self.blocks))
        return duals.scaled(problem.sign)


def _bounds(blocks: list[Epigraphs]) -> tuple[Ints, Floats]:
    if not blocks:
        return np.empty(0, np.intp), np.empty(0)
    if len(blocks) == 1:
        return blocks[0].index, blocks[0].per_unit()
    return np.concatenate([b.index for b in blocks]), np.concatenate([b.per_unit() for b in blocks])


def _for_kernels(M: SparseRows) -> SparseRows:
    """The same array types every time, since each new combination would compile afresh."""
    columns = M.columns.astype(np.int32, copy=False)
    return SparseRows(M.pointers.astype(np.int64), freeze(columns), freeze(M.values), M.width)
