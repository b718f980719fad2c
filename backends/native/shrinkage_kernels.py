"""Kernels for `min sum_i (b_i' G_i b_i / 2 - q_i' b_i + w_i |b_i - a|)`.

With `G_i = U diag(d) U'` and `s = U'(q_i - G_i a)`, unit i is fused to the centre (b_i = a) when
`|s| <= w_i`. Otherwise `b_i = a + U e`, `e_j = s_j r / (d_j r + w_i)`, where the distance r solves
`sum_j (s_j / (d_j r + w_i))^2 = 1`. What remains is a smooth convex function of the centre a.
"""

import math

import numpy as np

from convmodel.arrays import Floats, Ints

from .dense_kernels import cholesky, cholesky_solve
from .ending import CONVERGED, OUT_OF_ITERATIONS, STALLED
from .jit import kernel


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


@kernel
def _profile(
    U: Floats, d: Floats, Uq: Floats, w: Floats, a: Floats,
    r: Floats, slope: Floats, H: Floats, work: Floats,
) -> float:  # fmt: skip
    """The objective at centre a, up to a constant, with the units at their best.

    Updates the distances r, starting from their old values. The rows of `slope` receive the
    gradient, the sum of its terms' sizes, and the diagonal of a bound on the Hessian H.
    """
    n, p = d.shape
    for j in range(p):
        slope[0, j] = slope[1, j] = slope[2, j] = 0.0
        for k in range(p):
            H[j, k] = 0.0
    value = 0.0
    for i in range(n):
        weight = w[i]
        if weight == 0.0:
            continue
        length2, stiffness = 0.0, 0.0
        for j in range(p):
            rotated = 0.0
            for k in range(p):
                rotated += U[i, k, j] * a[k]
            s = Uq[i, j] - d[i, j] * rotated
            work[0, j] = s
            length2 += s * s
            stiffness += s * s * d[i, j]
        distance, radial = 0.0, 0.0
        if length2 > weight * weight:
            # Newton's method on a concave function: below the root after one step, then monotone.
            least = max((math.sqrt(length2) - weight) * length2 / stiffness, 0.0)
            distance = max(r[i], least)
            for _ in range(100):
                total, derivative = 0.0, 0.0
                for j in range(p):
                    inverse = 1.0 / (d[i, j] * distance + weight)
                    term = work[0, j] * inverse
                    total += term * term
                    derivative += term * term * d[i, j] * inverse
                excess = math.sqrt(total) - 1.0
                distance = max(distance + excess * total / derivative, least)
                if abs(excess) <= 1e-7:
                    break
        r[i] = distance
        value += weight * distance
        for j in range(p):
            inverse = 1.0 / (d[i, j] * distance + weight)
            pull = work[0, j] * weight * inverse
            work[0, j] = pull
            work[1, j] = d[i, j] * weight * inverse
            radial += pull * pull * work[1, j]
            if d[i, j] > 0.0:
                value += 0.5 * pull * pull / d[i, j]
        # Off the centre, the norm has no curvature along the line to it.
        flatten = 1.0 / radial if distance > 0.0 else 0.0
        for j in range(p):
            pull, along = 0.0, 0.0
            for k in range(p):
                pull += U[i, j, k] * work[0, k]
                along += U[i, j, k] * work[0, k] * work[1, k]
            slope[0, j] -= pull
            slope[1, j] += abs(pull)
            work[2, j] = along
            for m in range(j + 1):
                curvature = 0.0
                for k in range(p):
                    curvature += U[i, j, k] * work[1, k] * U[i, m, k]
                H[j, m] += curvature - flatten * along * work[2, m]
                if m == j:
                    slope[2, j] += curvature
    return value


@kernel
def find_centre(
    U: Floats, d: Floats, Uq: Floats, w: Floats, a: Floats, r: Floats, tol: float, max_iter: int
) -> tuple[int, int]:
    """Damped Newton on the centre a, in place. Returns how it ended and the iterations."""
    n, p = d.shape
    slope, H, work = np.empty((3, p)), np.empty((p, p)), np.empty((3, p))
    step, origin = np.empty(p), np.empty(p)
    value = _profile(U, d, Uq, w, a, r, slope, H, work)
    for iteration in range(max_iter + 1):
        stationary = True
        for j in range(p):
            stationary &= abs(slope[0, j]) <= tol * slope[1, j]
        if stationary:
            return CONVERGED, iteration
        if iteration == max_iter:
            break
        # The Hessian is singular when the units lie on a line and none is fused.
        for j in range(p):
            H[j, j] += 1e-11 * slope[2, j] if slope[2, j] > 0.0 else 1.0
            step[j], origin[j] = -slope[0, j], a[j]
        if cholesky(H, p):
            cholesky_solve(H, p, step)
        else:
            for j in range(p):
                step[j] = step[j] / slope[2, j] if slope[2, j] > 0.0 else 0.0
        descent, length2, reach, noise = 0.0, 0.0, 0.0, 0.0
        for j in range(p):
            descent += slope[0, j] * step[j]
            length2 += step[j] * step[j]
            noise += slope[2, j] * a[j] * a[j]
        for i in range(n):
            if w[i] > 0.0:
                reach = max(reach, r[i])
        # A gradient made of rounding errors cannot be driven down further.
        rounding = True
        for j in range(p):
            rounding &= slope[0, j] ** 2 <= 1e-29 * noise * slope[2, j]
        if rounding:
            return CONVERGED, iteration

        t = min(1.0, 2.0 * reach / math.sqrt(length2)) if reach > 0.0 else 1.0
        low, high, at_low, at_high, before, accepted = 0.0, math.inf, descent, 0.0, value, False
        for trial in range(80):
            for j in range(p):
                a[j] = origin[j] + t * step[j]
            value = _profile(U, d, Uq, w, a, r, slope, H, work)
            now = 0.0
            for j in range(p):
                now += slope[0, j] * step[j]
            if abs(now) <= -0.5 * descent and (now <= 0.0 or value <= before * (1.0 + 1e-12)):
                accepted = True
                break
            if now < 0.0:
                low, at_low = t, now
            else:
                high, at_high = t, now
            if high == math.inf:
                t *= 4.0
            else:
                share = at_low / (at_low - at_high) if trial % 2 == 0 else 0.5
                t = low + (high - low) * min(max(share, 0.05), 0.95)
        if not accepted:
            return (CONVERGED if -descent <= tol * tol * before else STALLED), iteration + 1
    return OUT_OF_ITERATIONS, max_iter


@kernel
def place_units(
    U: Floats, d: Floats, Uq: Floats, w: Floats, a: Floats, r: Floats,
    slopes: Ints, centre: Ints, norms: Ints, per_distance: Floats, x: Floats,
) -> None:  # fmt: skip
    """Write the centre a, the units' best slopes and the bounds on their norms into x."""
    n, p = d.shape
    for j in range(p):
        x[centre[j]] = a[j]
    for i in range(n):
        for j in range(p):
            x[slopes[i, j]] = a[j]
        length2 = 0.0
        if w[i] == 0.0 or r[i] > 0.0:
            pull = w[i] / r[i] if w[i] > 0.0 else 0.0
            for j in range(p):
                if d[i, j] > 0.0:
                    s = Uq[i, j]
                    for k in range(p):
                        s -= d[i, j] * U[i, k, j] * a[k]
                    e = s / (d[i, j] + pull)
                    length2 += e * e
                    for k in range(p):
                        x[slopes[i, k]] += U[i, k, j] * e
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
