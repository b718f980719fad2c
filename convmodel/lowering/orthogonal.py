"""Nearly collinear columns to orthogonal ones.

For free variables `x = T u`, where T makes their columns orthogonal. The duals stay as they are.
"""

from dataclasses import replace

import numpy as np
from scipy import sparse

from convmodel.collinearity import hidden_basis
from convmodel.lowering.program import Program
from convmodel.sparse_rows import SparseRows


def orthogonalised(program: Program) -> Program:
    """The program itself if no long columns are nearly collinear."""
    n = program.n_variables
    stacked = SparseRows.stack([program.A, *(block.F for block in program.cones)])
    basis = hidden_basis(stacked.to_canonical(n), np.isinf(program.lower) & np.isinf(program.upper))
    if basis is None:
        return program
    columns, others = basis.columns, np.ones(n)
    others[columns] = 0.0
    places = columns.repeat(columns.size), np.tile(columns, columns.size)
    mixes = sparse.csr_array((basis.mixes.ravel(), places), shape=(n, n))
    T = sparse.csr_array(mixes + sparse.diags_array(others))

    def mixed(rows: SparseRows) -> SparseRows:
        return SparseRows.of(rows.to_canonical(n) @ T)

    return replace(
        program,
        A=mixed(program.A),
        cones=tuple(block._replace(F=mixed(block.F)) for block in program.cones),
        cost=lambda c: program.cost(c) @ T,
        point_back=lambda u: program.point_back(T @ u),
    )
