"""Kernels that read the problem's own costs and rows: before a solve, and to check it."""

import math

from convmodel.arrays import Floats, Ints

from ..jit import kernel
from .records import Places, Rows, Search, Squares


@kernel
def read_call(
    c: Floats, sign: float, start: Floats, places: Places, watched: Ints, known: Floats,
    search: Search,
) -> tuple[bool, bool]:  # fmt: skip
    """Fill the search's weights and start, and bring `known` up to date with `c[watched]`.

    Returns whether the norms' and centre's costs fit the structure, and whether `known` changed.
    """
    fits, changed = True, False
    for j in range(places.centre.size):
        fits &= c[places.centre[j]] == 0.0
        search.a[j] = start[places.centre[j]]
    for i in range(places.norms.size):
        search.w[i] = sign * c[places.norms[i]] * places.per_distance[i]
        search.r[i] = start[places.norms[i]] / places.per_distance[i]
        fits &= search.w[i] >= 0.0
    for k in range(watched.size):
        changed |= known[k] != c[watched[k]]
        known[k] = c[watched[k]]
    return fits, changed


@kernel
def add_squares(rows: Rows, U: Floats, G: Floats, q: Floats, sizes: Floats, image: Floats) -> None:
    """Add each weighted squared row, in its unit's basis U, to the unit's G and q.

    `sizes` receives what G's diagonal would be if nothing cancelled.
    """
    p = image.size
    for row in range(rows.offset.size):
        first, end, weight = rows.pointers[row], rows.pointers[row + 1], 2.0 * rows.weight[row]
        if first == end:
            continue
        i = rows.unit_of[rows.columns[first]]
        for j in range(p):
            total = parts = 0.0
            for entry in range(first, end):
                part = rows.values[entry] * U[rows.slot_of[rows.columns[entry]], j, i]
                total += part
                parts += abs(part)
            image[j] = total
            q[i, j] -= weight * total * rows.offset[row]
            sizes[i, j] += weight * parts * parts
        for j in range(p):
            for k in range(p):
                G[i, j, k] += weight * image[j] * image[k]


@kernel
def finish_squares(
    rows: Rows, squares: Squares, places: Places, search: Search, linear: Floats, tol: float,
    x: Floats, gradient: Floats, allowed: Floats,
) -> bool:  # fmt: skip
    """Write the bounds on the squares into x, and say whether x is optimal on these rows.

    Minus a unit's gradient is the dual of its norm. It must lie in the ball of radius w, the duals
    must add up to zero, and the gap must be small.
    """
    n, p = places.slopes.shape
    for i in range(n):
        for j in range(p):
            slope = places.slopes[i, j]
            gradient[slope], allowed[slope] = linear[i, j], tol * abs(linear[i, j])
    row, objective = 0, 0.0
    for cone in range(squares.sizes.size):
        total = 0.0
        for _ in range(squares.sizes[cone]):
            value, parts = rows.offset[row], abs(rows.offset[row])
            for entry in range(rows.pointers[row], rows.pointers[row + 1]):
                part = rows.values[entry] * x[rows.columns[entry]]
                value += part
                parts += abs(part)
            pull = 2.0 * rows.weight[row] * value
            doubt = tol * abs(pull) + 1e-13 * rows.weight[row] * parts
            for entry in range(rows.pointers[row], rows.pointers[row + 1]):
                gradient[rows.columns[entry]] += pull * rows.values[entry]
                allowed[rows.columns[entry]] += doubt * abs(rows.values[entry])
            total += value * value
            objective += 0.5 * pull * value
            row += 1
        x[squares.bounds[cone]] = total * squares.rate[cone]

    holds, gap, centre = True, 0.0, places.centre
    for j in range(p):
        gradient[centre[j]] = allowed[centre[j]] = 0.0
    for i in range(n):
        excess2, penalty = 0.0, search.w[i] * x[places.norms[i]] / places.per_distance[i]
        gap += penalty
        objective += penalty
        for j in range(p):
            slope = places.slopes[i, j]
            excess2 += max(abs(gradient[slope]) - allowed[slope], 0.0) ** 2
            move = x[slope] - search.a[j]
            gap += gradient[slope] * move - allowed[slope] * abs(move)
            gradient[centre[j]] += gradient[slope]
            allowed[centre[j]] += allowed[slope]
        holds &= math.sqrt(excess2) <= search.w[i]
    for j in range(p):
        holds &= abs(gradient[centre[j]]) <= allowed[centre[j]]
    return holds and gap <= tol * objective
