"""Sums of squares to a quadratic objective.

A cost on t with `(t, constant, F x + g)` in RQUAD is a weight on `|F x + g|^2`. Interior-point
solvers end more accurately on that than on the cone.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import sparse

from convmodel.arrays import Floats, Matrix
from convmodel.lowering.epigraphs import Epigraphs, epigraphs_of
from convmodel.lowering.program import Program
from convmodel.residuals import Duals
from convmodel.sparse_rows import SparseRows

# Rows up to this long go straight into F'F. Longer ones would fill it, so they are first named
# by new variables.
_SHORT_ROW = 12
_LARGE_CONSTANT = 1e3
_DENSE_SHARE = 0.05  # above it, a dense product is the quicker


@dataclass(frozen=True, eq=False)
class QuadraticObjective:
    """The squares taken out of a program, by the number their block had."""

    squares: dict[int, Epigraphs]
    n_variables: int

    def weights(self, cost: Floats) -> Floats:
        """The weight of each squared row under this cost."""
        return np.concatenate([np.empty(0), *(b.row_weights(cost) for b in self.squares.values())])

    def hessian(self, weights: Floats) -> Any:
        """The upper triangle of `P = 2 F' W F`, as CSC."""
        F = SparseRows.stack([block.F for block in self.squares.values()])
        if F.lengths().max(initial=0) > _SHORT_ROW:
            return _product_of_factors(F.scaled(np.sqrt(2 * weights)).to_matrix(self.n_variables))
        owners = F.owners()
        partners = F.take(owners)
        left = F.columns.repeat(partners.lengths())
        values = partners.scaled(2 * weights[owners] * F.values).values
        upper = left <= partners.columns
        entries = (values[upper], (left[upper], partners.columns[upper]))
        return sparse.csc_matrix(entries, shape=(self.n_variables, self.n_variables))

    def linear_part(self, cost: Floats) -> Floats:
        linear = cost.copy()
        for block in self.squares.values():
            if block.g.any():
                pull = 2 * block.row_weights(cost) * block.g
                linear += block.F.transposed_times(pull, self.n_variables)
            linear[block.index] = 0.0
        return linear

    def complete_point(self, x: Floats) -> Floats:
        """Give the bounds on the squares their values."""
        for block in self.squares.values():
            x[block.index] = block.tight_values(x)
        return x

    def complete_duals(self, duals: Duals, cost: Floats, x: Floats) -> Duals:
        """Put back the duals of the cones that were taken out."""
        cones = list(duals.cones)
        for number, block in self.squares.items():
            cones.insert(number, block.square_duals(cost, block.tails(x)))
        return replace(duals, cones=tuple(cones))


def squares_to_objective(program: Program, cost: Floats) -> tuple[Program, QuadraticObjective]:
    """Take out the squares to which the cost gives no negative weight.

    The program's way back expects a point and duals that the objective has completed. So later
    rewrites start from its `as_original()`.
    """
    squares: dict[int, Epigraphs] = {}
    for number, found in epigraphs_of(program).items():
        if found.second is not None and (cost[found.index] >= 0).all():
            is_long = found.F.lengths().max(initial=0) > _SHORT_ROW and not _is_factor(found)
            # Multiplied out, a large constant cancels against the rest, and digits are lost.
            cancels = np.abs(found.g).max(initial=0.0) > _LARGE_CONSTANT
            if is_long or cancels or found.g.size > cost.size:
                program, found = _name_tails(program, found)
            squares[number] = found
    kept = tuple(block for number, block in enumerate(program.cones) if number not in squares)
    return replace(program, cones=kept), QuadraticObjective(squares, program.n_variables)


def _is_factor(block: Epigraphs) -> bool:
    """Whether the rows look like a triangular factor, whose product is no fuller than they are."""
    longest = int(block.F.lengths().max())
    return not block.g.any() and longest**2 <= 2 * block.F.values.size


def _product_of_factors(R: Matrix) -> Any:
    """The upper triangle of `R'R`, without the entries in which the factor's fill cancels."""
    if R.nnz > _DENSE_SHARE * R.shape[0] * R.shape[1]:
        dense = R.toarray()
        P = sparse.coo_array(dense.T @ dense)
    else:
        P = sparse.coo_array(R.T @ R)
    sizes = np.sqrt(P.diagonal())
    kept = (P.row <= P.col) & (np.abs(P.data) > 1e-14 * sizes[P.row] * sizes[P.col])
    return sparse.csc_matrix((P.data[kept], (P.row[kept], P.col[kept])), shape=P.shape)


def _name_tails(program: Program, block: Epigraphs) -> tuple[Program, Epigraphs]:
    """Add variables r with rows `F x - r = -g`, and square those."""
    names, n_rows = program.n_variables + np.arange(block.g.size), program.A.count
    wider = program.with_variables(np.zeros(names.size))
    named = replace(
        wider,
        A=SparseRows.stack([wider.A, block.F.plus(SparseRows.single(names, -1.0))]),
        row_lower=np.concatenate([wider.row_lower, -block.g]),
        row_upper=np.concatenate([wider.row_upper, -block.g]),
        duals_back=lambda duals: wider.duals_back(replace(duals, rows=duals.rows[:n_rows])),
    )
    return named, replace(block, F=SparseRows.single(names), g=np.zeros(names.size))
