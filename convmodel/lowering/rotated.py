"""RQUAD to QUAD.

`2 x1 x2 >= |rest|^2` holds when `((x1 / s + s x2) / sqrt 2, (x1 / s - s x2) / sqrt 2, rest)` is in
QUAD, for any s > 0. The duals go back through the transpose of that map.
"""

from dataclasses import replace

import numpy as np

from convmodel.arrays import Floats
from convmodel.cones import Cone
from convmodel.lowering.program import ConeRows, Program
from convmodel.residuals import Duals
from convmodel.sparse_rows import SparseRows


def rotated_to_quadratic(program: Program) -> Program:
    maps = {k: _map(block) for k, block in enumerate(program.cones) if block.kind is Cone.RQUAD}
    if not maps:
        return program

    def duals_back(duals: Duals) -> Duals:
        cones = list(duals.cones)
        for k, rotation in maps.items():
            cones[k] = np.column_stack([cones[k][:, :2] @ rotation, cones[k][:, 2:]])
        return program.duals_back(replace(duals, cones=tuple(cones)))

    cones = [_rotate(b, maps[k]) if k in maps else b for k, b in enumerate(program.cones)]
    return replace(program, cones=tuple(cones), duals_back=duals_back)


def _map(block: ConeRows) -> Floats:
    # Beside a constant x2, x1 grows with the number of squares. Unless s evens the two out,
    # their sum and difference are nearly equal and the solver loses digits.
    constant_second = not block.F.lengths()[1 :: block.size].any()
    s = np.sqrt(max(block.size - 2, 1)) if constant_second else 1.0
    rotation: Floats = np.array([[1 / s, s], [1 / s, -s]]) / np.sqrt(2)
    return rotation


def _rotate(block: ConeRows, rotation: Floats) -> ConeRows:
    count, size = block.n_cones, block.size
    pairs, _ = block.entries([0, 1, 0, 1])
    heads = pairs.scaled(np.tile(rotation.ravel(), count)).summed(2 * count)
    F = SparseRows.stack([heads, block.tails(2)[0]])
    if count > 1:
        positions = np.arange(count * size)
        order = np.column_stack(
            [positions[: 2 * count].reshape(count, 2), positions[2 * count :].reshape(count, -1)]
        )
        F = F.take(order.ravel())
    g = block.g.reshape(count, size).copy()
    g[:, :2] = g[:, :2] @ rotation.T
    return ConeRows(Cone.QUAD, size, F, g.ravel())
