"""PPOW of any size to PPOW of size three.

`(x1, x2, rest)` is in PPOW when, for some t, `(x1, x2, t)` is and `(t, rest)` is in QUAD.
"""

from dataclasses import replace

import numpy as np

from convmodel.cones import Cone
from convmodel.lowering.program import ConeRows, Program
from convmodel.residuals import Duals
from convmodel.sparse_rows import SparseRows


def long_powers_to_triples(program: Program) -> Program:
    for number, block in enumerate(program.cones):
        if block.kind is Cone.PPOW and block.size > 3:
            program = _split(program, number)
    return program


def _split(program: Program, number: int) -> Program:
    block = program.cones[number]
    wider = program.with_variables(np.zeros(block.n_cones))
    t = SparseRows.single(program.n_variables + np.arange(block.n_cones)), np.zeros(block.n_cones)
    entries = [block.entries([k]) for k in range(block.size)]

    def duals_back(duals: Duals) -> Duals:
        *cones, of_lengths = duals.cones
        cones[number] = np.column_stack([cones[number][:, :2], of_lengths[:, 1:]])
        return wider.duals_back(replace(duals, cones=tuple(cones)))

    cones = [*program.cones, ConeRows.of_entries(Cone.QUAD, t, *entries[2:])]
    cones[number] = ConeRows.of_entries(Cone.PPOW, *entries[:2], t)._replace(power=block.power)
    return replace(wider, cones=tuple(cones), duals_back=duals_back)
