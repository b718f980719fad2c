"""Kernels for `min sum_i (b_i' G_i b_i / 2 - q_i' b_i + w_i |b_i - a|)`.

With `G_i = U diag(d) U'` and `s = U'(q_i - G_i a)`, unit i is fused to the centre (b_i = a) when
`|s| <= w_i`. Otherwise `b_i = a + U e`, `e_j = s_j r / (d_j r + w_i)`, where the distance r solves
`sum_j (s_j / (d_j r + w_i))^2 = 1`. What remains is a smooth convex function of the centre a.

Units run along the last axis of U, d and Uq, and the inner loops run over them without branches,
so that those compile to SIMD for any number of slopes.
"""

import math

import numpy as np

from convmodel.arrays import Floats, Ints

from .dense_kernels import cholesky, cholesky_solve
from .ending import CONVERGED, OUT_OF_ITERATIONS, STALLED
from .jit import helper, kernel


@kernel
def add_squares(
    pointers: Ints, columns: Ints, values: Floats, offset: Floats, weight: Floats,
    unit_of: Ints, slot_of: Ints, G: Floats, q: Floats,
) -> None:  # fmt: skip
    """Add each weighted squared row to its unit's G and q."""
    for row in range(offset.size):
        for entry in range(pointers[row], pointers[row + 1]):
            i, j = unit_of[columns[entry]], slot_of[columns[entry]]
            scaled = 2.0 * weight[row] * values[entry]
            q[i, j] -= scaled * offset[row]
            for other in range(pointers[row], pointers[row + 1]):
                G[i, j, slot_of[columns[other]]] += scaled * values[other]


@helper
def _solve_distances(
    U: Floats, d: Floats, Uq: Floats, w: Floats, a: Floats, r: Floats, s: Floats, work: Floats
) -> None:
    """Fill s, and update the distances r from their old values."""
    p, n = d.shape
    for i in range(n):
        work[0, i] = work[1, i] = 0.0
    for j in range(p):
        for i in range(n):
            s[j, i] = Uq[j, i]
        for k in range(p):
            coordinate = a[k]
            for i in range(n):
                s[j, i] -= d[j, i] * U[k, j, i] * coordinate
        for i in range(n):
            square = s[j, i] * s[j, i]
            work[0, i] += square
            work[1, i] += square * d[j, i]
    # Newton's method on a concave function: below the root after one step, then monotone.
    # Row 2 holds its first step from zero, a lower bound that is zero for a fused unit.
    for i in range(n):
        least = (math.sqrt(work[0, i]) - w[i]) * work[0, i] / work[1, i]
        apart = (least > 0.0) & (w[i] > 0.0)
        work[2, i] = least if apart else 0.0
        r[i] = max(r[i], least) if apart else 0.0
        work[0, i] = work[1, i] = 0.0
    for _ in range(100):
        for j in range(p):
            for i in range(n):
                inverse = 1.0 / (d[j, i] * r[i] + w[i])
                square = s[j, i] * s[j, i] * inverse * inverse
                work[0, i] += square
                work[1, i] += square * d[j, i] * inverse
        unsettled = 0
        for i in range(n):
            excess, least = math.sqrt(work[0, i]) - 1.0, work[2, i]
            moved = max(r[i] + excess * work[0, i] / work[1, i], least)
            r[i] = moved if least > 0.0 else 0.0
            unsettled += (least > 0.0) & (abs(excess) > 1e-7)
            work[0, i] = work[1, i] = 0.0
        if unsettled == 0:
            return


@helper
def _profile(
    U: Floats, d: Floats, w: Floats, r: Floats, s: Floats, curvature: Floats, along: Floats,
    work: Floats, slope: Floats, H: Floats,
) -> float:  # fmt: skip
    """The objective with the units at their best, up to a constant, after `_solve_distances`.

    The rows of `slope` receive its gradient in the centre, the sum of the sizes of that gradient's
    terms, and the diagonal of a bound on the Hessian H.
    """
    p, n = d.shape
    value = 0.0
    for j in range(p):
        for i in range(n):
            share = w[i] / (d[j, i] * r[i] + w[i]) if w[i] > 0.0 else 0.0
            pull = s[j, i] = s[j, i] * share
            curvature[j, i] = d[j, i] * share
            work[1, i] += pull * pull * d[j, i] * share
            value += 0.5 * pull * pull / d[j, i] if d[j, i] > 0.0 else 0.0
    for i in range(n):
        value += w[i] * r[i]
        # Off the centre, a norm has no curvature along the line to it.
        work[1, i] = 1.0 / work[1, i] if (r[i] > 0.0) & (work[1, i] > 0.0) else 0.0
    for j in range(p):
        for i in range(n):
            work[0, i] = along[j, i] = 0.0
        for k in range(p):
            for i in range(n):
                pull = U[j, k, i] * s[k, i]
                work[0, i] += pull
                along[j, i] += pull * curvature[k, i]
        for m in range(j + 1):
            bound, flattening, total, size = 0.0, 0.0, 0.0, 0.0
            for k in range(p):
                for i in range(n):
                    bound += U[j, k, i] * curvature[k, i] * U[m, k, i]
            for i in range(n):
                flattening += work[1, i] * along[j, i] * along[m, i]
                total += work[0, i]
                size += abs(work[0, i])
            H[j, m] = bound - flattening
            slope[0, j], slope[1, j], slope[2, j] = -total, size, bound
    return value


def workspace(n: int, p: int) -> tuple[Floats, ...]:
    """The last arguments of `find_centre`."""
    return (
        *np.empty((3, p, n)),
        np.empty((3, n)),
        np.empty((3, p)),
        np.empty((p, p)),
        *np.empty((2, p)),
    )


@kernel
def find_centre(
    U: Floats, d: Floats, Uq: Floats, w: Floats, a: Floats, r: Floats, tol: float, max_iter: int,
    s: Floats, curvature: Floats, along: Floats, work: Floats, slope: Floats, H: Floats,
    step: Floats, origin: Floats,
) -> tuple[int, int]:  # fmt: skip
    """Damped Newton on the centre a, in place. Returns how it ended and the iterations.

    Each pass evaluates one point, and then either goes on with the line search or starts a new one.
    """
    p, n = d.shape
    iteration = trials = 0
    t = low = high = at_low = at_high = descent = before = 0.0
    while True:
        _solve_distances(U, d, Uq, w, a, r, s, work)
        value = _profile(U, d, w, r, s, curvature, along, work, slope, H)
        now = noise = 0.0
        for j in range(p):
            now += slope[0, j] * step[j] if iteration else 0.0
            noise += slope[2, j] * a[j] * a[j]
        flat_enough = abs(now) <= -0.5 * descent and (now <= 0.0 or value <= before * (1.0 + 1e-12))
        if iteration and not flat_enough:
            trials += 1
            if trials == 80:
                return (CONVERGED if -descent <= tol * tol * before else STALLED), iteration
            if now < 0.0:
                low, at_low = t, now
            else:
                high, at_high = t, now
            share = at_low / (at_low - at_high) if trials % 2 else 0.5
            t = 4.0 * t if high == math.inf else low + (high - low) * min(max(share, 0.05), 0.95)
        else:
            stationary = True
            for j in range(p):
                # A gradient made of rounding errors cannot be driven down further.
                rounding = 3e-15 * math.sqrt(noise * slope[2, j])
                stationary &= abs(slope[0, j]) <= tol * slope[1, j] + rounding
                # The Hessian is singular when the units lie on a line and none is fused.
                H[j, j] += 1e-11 * slope[2, j] if slope[2, j] > 0.0 else 1.0
                step[j], origin[j] = -slope[0, j], a[j]
            if stationary or iteration == max_iter:
                return (CONVERGED if stationary else OUT_OF_ITERATIONS), iteration
            factored = cholesky(H, p)
            if factored:
                cholesky_solve(H, p, step)
            descent = length2 = reach = 0.0
            for j in range(p):
                if not factored:
                    step[j] = step[j] / slope[2, j] if slope[2, j] > 0.0 else 0.0
                descent += slope[0, j] * step[j]
                length2 += step[j] * step[j]
            for i in range(n):
                reach = max(reach, r[i])
            t = min(1.0, 2.0 * reach / math.sqrt(length2)) if reach > 0.0 else 1.0
            iteration, trials, before = iteration + 1, 0, value
            low, high, at_low = 0.0, math.inf, descent
        for j in range(p):
            a[j] = origin[j] + t * step[j]


@kernel
def place_units(
    U: Floats, d: Floats, Uq: Floats, w: Floats, a: Floats, r: Floats,
    slopes: Ints, centre: Ints, norms: Ints, per_distance: Floats, x: Floats,
) -> None:  # fmt: skip
    """Write the centre a, the units' best slopes and the bounds on their norms into x."""
    p, n = d.shape
    for j in range(p):
        x[centre[j]] = a[j]
    for i in range(n):
        for j in range(p):
            x[slopes[i, j]] = a[j]
        length2 = 0.0
        if w[i] == 0.0 or r[i] > 0.0:
            pull = w[i] / r[i] if w[i] > 0.0 else 0.0
            for j in range(p):
                if d[j, i] > 0.0:
                    s = Uq[j, i]
                    for k in range(p):
                        s -= d[j, i] * U[k, j, i] * a[k]
                    e = s / (d[j, i] + pull)
                    length2 += e * e
                    for k in range(p):
                        x[slopes[i, k]] += U[k, j, i] * e
        x[norms[i]] = math.sqrt(length2) * per_distance[i]


@kernel
def bound_squares(
    pointers: Ints, columns: Ints, values: Floats, offset: Floats,
    sizes: Ints, bounds: Ints, rate: Floats, x: Floats,
) -> None:  # fmt: skip
    """Write into x the bound of each cone, which holds the squares of the next `sizes` rows."""
    row = 0
    for cone in range(sizes.size):
        total = 0.0
        for _ in range(sizes[cone]):
            value = offset[row]
            for entry in range(pointers[row], pointers[row + 1]):
                value += values[entry] * x[columns[entry]]
            total += value * value
            row += 1
        x[bounds[cone]] = total * rate[cone]
