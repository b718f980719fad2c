"""Proofs that there is no feasible point, or no least value.

A solver's certificate carries noise where it should be zero. Any way of cleaning it is sound, as
the cleaned one is then checked entry by entry; so several are tried.
"""

from collections.abc import Iterator

import numpy as np

from convmodel.arrays import Floats, every, some, sums
from convmodel.checking.constraints import Constraints
from convmodel.checking.separable import Curves, far_slopes
from convmodel.dust import is_dust
from convmodel.problem import Problem
from convmodel.residuals import Duals
from convmodel.terms import Term

# A sum counts as zero within this share of the sizes of its parts. What it proves must exceed
# the noise that this let through, and rounding, many times over.
_ZERO, _CLEARLY = 1e-8, 100.0
_ROUNDING = 1e-14


def _cleanings(vector: Floats, weights: Floats) -> Iterator[Floats]:
    """The vector with more and more of its least influential entries set to zero."""
    last = -1
    for influence in (np.abs(vector) * weights, np.abs(vector)):
        for share in (0.0, 1e-13, 1e-11, 1e-9, 1e-7, 1e-5, 1e-3):
            kept = influence >= share * influence.max(initial=0.0)
            if (count := np.count_nonzero(kept)) != last:
                last = int(count)
                yield vector * kept


def has_crossed_sides(constraints: Constraints) -> bool:
    problem = constraints.problem
    lower = np.concatenate([problem.row_lower, constraints.lower])
    upper = np.concatenate([problem.row_upper, constraints.upper])
    both_dust = is_dust(np.append(lower, upper)).reshape(2, -1).all(axis=0)
    return some((lower - upper > _ROUNDING * (np.abs(lower) + np.abs(upper))) & ~both_dust)


def proves_infeasible(constraints: Constraints, duals: Duals) -> bool:
    """Whether the constraints, weighted by these duals, add up to one that cannot hold."""
    y = constraints.multipliers(duals)
    if not every(np.isfinite(y)):
        return False
    weights = constraints.row_sizes
    return any(
        _separates(constraints, constraints.admissible(cleaned))
        for cleaned in _cleanings(y, np.where(weights > 0, weights, 1.0))
    )


def _separates(constraints: Constraints, y: Floats) -> bool:
    """Whether the Lagrangian with no objective, which no feasible point makes positive, is so."""
    problem, lower, upper = constraints.problem, constraints.lower, constraints.upper
    line, prices = -(constraints.transposed @ y), constraints.absolute_transposed @ np.abs(y)
    is_noise = np.abs(line) <= _ZERO * prices
    noise = float((np.abs(line) / prices).max(initial=0.0, where=is_noise & (prices > 0)))
    line[is_noise] = 0.0
    x = np.where(line > 0, lower, np.where(line < 0, upper, 0.0))
    lowest, curves = line * x, Curves.of(problem, y, 0.0)
    if curves.weighted:
        start = np.clip(0.0, lower, upper)
        inside = np.where(
            upper - lower < 2, (lower + upper) / 2, np.clip(0.0, lower + 1, upper - 1)
        )
        start = np.where(np.isfinite(curves.values(start) + curves.slopes(start)), start, inside)
        falls = curves.greatest_falls(line, start, lower, upper, 60)
        is_curved = curves.steepness(inside + 0.5) + np.abs(curves.values(inside)) > 0
        lowest = np.where(is_curved, line * start + curves.values(start) - falls, lowest)
    sides = -constraints.constants
    sides[: problem.n_rows] = constraints.pressed_sides(y)
    parts = np.append(y * sides, lowest)
    dust = np.append(~constraints.has_constant(y > 0), is_dust(np.append(x, 1.0))[:-1] & (x != 0))
    margin = parts.sum() - 2 * np.abs(parts[dust]).sum()
    doubt = _CLEARLY * (noise + _ROUNDING) * np.abs(parts).sum()
    if margin > doubt:
        return True
    # Or it holds only where the argument of a log is zero.
    return bool(abs(margin) <= doubt < np.inf) and any(
        some((line[b.index] * b.g > 0) & (b.g * x[b.index] + b.h <= 0))
        for b in problem.terms
        if b.kind is Term.LOG and not curves.weighted
    )


def proves_unbounded(constraints: Constraints, problem: Problem, ray: Floats) -> bool:
    """Whether a feasible point stays so along the ray, while the objective improves without end."""
    ray = np.clip(
        ray, *(np.where(np.isinf(s), s, 0.0) for s in (constraints.lower, constraints.upper))
    )
    if not every(np.isfinite(ray)):
        return False
    ray[constraints.idle_variables(problem.c)] = 0.0
    weights = constraints.largest_entries
    return any(
        _descends(constraints, problem, cleaned)
        for cleaned in _cleanings(ray, np.where(weights > 0, weights, 1.0))
    )


def _descends(constraints: Constraints, problem: Problem, ray: Floats) -> bool:
    rates, magnitudes = constraints.matrix @ ray, constraints.absolute @ np.abs(ray)
    linear = problem.sign * problem.c * ray
    gains = [np.where(is_dust(problem.c), np.maximum(linear, 0.0), linear)]
    for block in problem.terms:
        own = ray[block.index]
        slopes = np.where(own > 0, far_slopes(block, 1.0), far_slopes(block, -1.0))
        growth = np.where(own == 0, 0.0, slopes * np.abs(own))
        if not every(np.isfinite(growth)):
            return False
        if block.row is None:
            gains.append(problem.sign * growth)
        else:
            rates += sums(block.row, growth, rates.size)
            magnitudes += sums(block.row, np.abs(growth), rates.size)
    parts = np.concatenate(gains)
    # The less the ray gains against the size of its costs, the more exactly it must hold.
    allowed = min(_ZERO, -parts.sum() / (_CLEARLY * np.abs(parts).sum()))
    return bool(
        parts.sum() < 0
        and allowed > _ROUNDING
        and constraints.hold(rates, allowed * magnitudes, homogeneous=True)
    )
