"""Separable terms to cones.

Each term `f phi(u)` becomes `f t`, with a new variable t on the right side of phi:

    LOG       t <= ln u           (u, 1, t) in PEXP
    EXP       t >= exp u          (t, 1, u) in PEXP
    ENT       t >= u ln u         (1, u, -t) in PEXP
    SOFTPLUS  t >= ln(1 + exp u)  (s, 1, u - t) and (1 - s, 1, -t) in PEXP
    POW       g > 1               (t, 1, u) in PPOW(1 / g)
              0 < g < 1           (u, 1, t) in PPOW(g)
              g < 0               (t, u, 1) in PPOW(1 / (1 - g))

PPOW(1/2) is written as RQUAD, which more solvers have. Affine terms join the linear part.
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from scipy import sparse

from convmodel.arrays import Bools, Floats, Ints, sums
from convmodel.cones import Cone
from convmodel.lowering.program import ConeRows, Program
from convmodel.problem import Problem
from convmodel.sparse_rows import SparseRows
from convmodel.terms import Term, TermBlock

Entry = tuple[SparseRows, Floats]


def terms_to_cones(problem: Problem) -> Program:
    """The first step of every lowering."""
    program = Program.without_terms(problem)
    if not problem.terms:
        return program
    program = replace(program, lower=problem.lower_in_domain())
    for block in problem.terms:
        curved = block.curvature() != 0
        if not curved.all():
            program = _fold_affine(program, _part(block, ~curved), problem.sign)
        if curved.any():
            program = _add_cones(program, _near_one(_part(block, curved), problem), problem.sign)
    return program


def _part(block: TermBlock, kept: Bools) -> TermBlock:
    return block if kept.all() else block.subset(kept)


def _near_one(block: TermBlock, problem: Problem) -> TermBlock:
    """Where the bounds force `exp(u)` to be huge, move that factor from the cone into f."""
    if block.kind is not Term.EXP:
        return block
    side = np.where(block.g > 0, problem.lower[block.index], problem.upper[block.index])
    least = np.clip(block.g * side + block.h, 0.0, 600.0)
    if not least.any():
        return block
    return TermBlock(
        Term.EXP, block.index, block.f * np.exp(least), block.g, block.h - least, block.row
    )


def _fold_affine(program: Program, block: TermBlock, sign: float) -> Program:
    origin = np.zeros(program.n_variables)
    slope = block.f * block.g if block.kind is Term.POW else np.zeros(block.count)
    if block.row is None:
        extra = sums(block.index, sign * slope, program.n_variables)
        return replace(program, cost=lambda c: program.cost(c) + extra)
    shift = sums(block.row, block.values(origin), program.A.count)
    return replace(
        program,
        A=_with_entries(program, block.row, block.index, slope),
        row_lower=program.row_lower - shift,
        row_upper=program.row_upper - shift,
    )


def _with_entries(program: Program, rows: Ints, columns: Ints, values: Floats) -> SparseRows:
    shape = (program.A.count, program.n_variables)
    return program.A.plus(SparseRows.of(sparse.csr_array((values, (rows, columns)), shape=shape)))


def _add_cones(program: Program, block: TermBlock, sign: float) -> Program:
    t = program.n_variables + np.arange(block.count)
    costs = np.zeros(block.count * (2 if block.kind is Term.SOFTPLUS else 1))
    if block.row is None:
        costs[: block.count] = sign * block.f
    wider, kept = program.with_variables(costs), len(program.cones)
    return replace(
        wider,
        A=wider.A if block.row is None else _with_entries(wider, block.row, t, block.f),
        cones=(*wider.cones, *_cones(block, t)),
        duals_back=lambda duals: wider.duals_back(replace(duals, cones=duals.cones[:kept])),
    )


def _cones(block: TermBlock, t: Ints) -> Iterator[ConeRows]:
    zeros, ones = np.zeros(t.size), np.ones(t.size)
    one: Entry = (SparseRows.empty(t.size), ones)
    bound: Entry = (SparseRows.single(t), zeros)
    minus_bound: Entry = (SparseRows.single(t, -1.0), zeros)
    slope = 1.0 if block.kind in (Term.ENT, Term.POW) else block.g
    u: Entry = (SparseRows.single(block.index, slope), zeros if block.kind is Term.ENT else block.h)
    match block.kind:
        case Term.LOG:
            yield ConeRows.of_entries(Cone.PEXP, u, one, bound)
        case Term.EXP:
            yield ConeRows.of_entries(Cone.PEXP, bound, one, u)
        case Term.ENT:
            yield ConeRows.of_entries(Cone.PEXP, one, u, minus_bound)
        case Term.SOFTPLUS:
            s = t + t.size
            gap = (u[0].plus(minus_bound[0]), u[1])
            yield ConeRows.of_entries(Cone.PEXP, (SparseRows.single(s), zeros), one, gap)
            yield ConeRows.of_entries(
                Cone.PEXP, (SparseRows.single(s, -1.0), ones), one, minus_bound
            )
        case Term.POW:
            g = block.g
            yield from _power_cones(g > 1, 1 / g, bound, one, u)
            yield from _power_cones((g > 0) & (g < 1), g, u, one, bound)
            yield from _power_cones(g < 0, 1 / (1 - g), bound, u, one)


def _power_cones(chosen: Bools, power: Floats, *entries: Entry) -> Iterator[ConeRows]:
    for kind, of_kind in ((Cone.RQUAD, power == 0.5), (Cone.PPOW, power != 0.5)):
        terms = np.flatnonzero(chosen & of_kind)
        if terms.size:
            first, second, third = ((rows.take(terms), g[terms]) for rows, g in entries)
            if kind is Cone.RQUAD:
                halved = (second[0].scaled(np.array(0.5)), second[1] / 2)
                yield ConeRows.of_entries(kind, first, halved, third)
            else:
                yield ConeRows.of_entries(kind, first, second, third)._replace(power=power[terms])
