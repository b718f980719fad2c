"""Units taken from a solution: what the data alone cannot tell.

A solution can be huge though the data are not, as with `exp(u)` for counts near 1e5. An
interior-point solver then stops early or stalls, and a second solve in better units cures it.
"""

from dataclasses import replace

import numpy as np

from convmodel.arrays import Floats
from convmodel.cones import Cone
from convmodel.lowering.program import ConeRows, Program
from convmodel.lowering.scaling import in_units
from convmodel.residuals import Duals
from convmodel.sparse_rows import SparseRows

_LARGE = 1e2
_FAR = 1e6


def is_large(program: Program, x: Floats) -> bool:
    """Whether the point is out of a solver's comfortable range."""
    sizes = np.abs(x)
    if sizes.max() > _LARGE:
        for block in program.cones:
            if block.kind is Cone.RQUAD:  # a sum of many squares is rightly large
                sizes[block.entries([0])[0].columns] /= block.size * _LARGE
    return bool(sizes.max() > _LARGE)


def nearest_far_side(program: Program) -> float:
    """The size of the smallest side that `without_far_sides` drops; inf if there is none."""
    sides = np.concatenate([-program.row_lower, program.row_upper, -program.lower, program.upper])
    return float(sides[sides > _FAR].min(initial=np.inf))


def without_far_sides(program: Program) -> Program:
    """Relax the bounds that are far away, and so seldom bind.

    Solvers measure feasibility against the largest side, so one such bound loosens all rows.
    """
    return replace(
        program,
        row_lower=np.where(program.row_lower < -_FAR, -np.inf, program.row_lower),
        row_upper=np.where(program.row_upper > _FAR, np.inf, program.row_upper),
        lower=np.where(program.lower < -_FAR, -np.inf, program.lower),
        upper=np.where(program.upper > _FAR, np.inf, program.upper),
    )


def rebalanced(program: Program, x: Floats) -> Program:
    """The program in units in which no entry of x, nor of a cone at x, is much above one."""
    column = np.maximum(np.abs(x), 1.0)
    A = program.A
    before, after = (replace(A, values=np.abs(A.values)).times(w) for w in (column**0, column))
    factors = [np.divide(before, after, out=np.ones(A.count), where=after > 0)]
    for number, block in enumerate(program.cones):
        points = (block.F.times(x) + block.g).reshape(-1, block.size)
        if block.kind is Cone.QUAD:
            factors.append(1 / np.maximum(points[:, 0], 1.0).repeat(block.size))
            continue
        first, second = np.maximum(points[:, :2], 1.0).T
        if block.kind is Cone.PEXP:
            program, rest = _shifted(program, number, np.log(first / second)), second
        else:
            if block.kind is Cone.RQUAD:
                first = np.maximum(points[:, 0] / block.size, 1e-4)
            power = 0.5 if block.power is None else block.power
            rest = first**power * second ** (1 - power)
        factors.append(1 / np.column_stack([first, second, *[rest] * (block.size - 2)]).ravel())
    return in_units(program, np.concatenate(factors), column, 1.0)


def _shifted(program: Program, number: int, shift: Floats) -> Program:
    """Replace x3 by `x3 - shift x2`, which with `x1 / exp(shift)` maps PEXP onto itself."""
    block: ConeRows = program.cones[number]
    seconds, constants = block.entries([1])
    nothing = SparseRows.empty(block.n_cones)
    g = block.g.copy()
    g[2::3] -= shift * constants
    F = block.F.plus(SparseRows.interleave([nothing, nothing, seconds.scaled(-shift)]))

    def duals_back(duals: Duals) -> Duals:
        cones = list(duals.cones)
        cones[number] = cones[number] - np.outer(shift * cones[number][:, 2], [0, 1, 0])
        return program.duals_back(replace(duals, cones=tuple(cones)))

    cones = (*program.cones[:number], block._replace(F=F, g=g), *program.cones[number + 1 :])
    return replace(program, cones=cones, duals_back=duals_back)
