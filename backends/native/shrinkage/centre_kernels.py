"""Kernels for `min sum_i (b_i' G_i b_i / 2 - q_i' b_i + w_i |b_i - a|)`.

With `G_i = U diag(d) U'` and `s = U'(q_i - G_i a)`, unit i is fused to the centre (b_i = a) when
`|s| <= w_i`. Otherwise `b_i = a + U e`, `e_j = s_j r / (d_j r + w_i)`, where the distance r solves
`sum_j (s_j / (d_j r + w_i))^2 = 1`. What remains is a smooth convex function of the centre a.

The inner loops run over the units without branches, so that they compile to SIMD for any number
of slopes. They take one batch of units at a time, which stays in the cache from loop to loop.
"""

import math

from convmodel.arrays import Floats

from ..dense_kernels import cholesky, cholesky_solve
from ..ending import CONVERGED, OUT_OF_ITERATIONS, STALLED
from ..jit import helper, kernel, unsigned
from .records import BATCH, Places, Search, Units, Work


@helper
def _solve_distances(units: Units, search: Search, work: Work, start: int, size: int) -> None:
    """Fill the batch's pulls s, and update its distances r from their old values."""
    U, d, Uq = units
    w, r, s = search.w, search.r, work.pull
    total, slope, least = work.sums, work.slopes, work.least
    p, at, n = len(d), unsigned(start), unsigned(size)
    for i in range(n):
        total[i] = slope[i] = 0.0
    for j in range(p):
        for i in range(n):
            s[j, i] = Uq[j, at + i]
        for k in range(p):
            coordinate = search.a[k]
            for i in range(n):
                s[j, i] -= d[j, at + i] * U[k, j, at + i] * coordinate
        for i in range(n):
            square = s[j, i] * s[j, i]
            total[i] += square
            slope[i] += square * d[j, at + i]
    # Newton's method on a concave function: below the root after one step, then monotone.
    # Its first step from zero is a lower bound, which is zero for a fused unit.
    for i in range(n):
        weight = w[at + i]
        first = (math.sqrt(total[i]) - weight) * total[i] / slope[i]
        apart = (first > 0.0) & (weight > 0.0)
        least[i] = first if apart else 0.0
        r[at + i] = max(r[at + i], first) if apart else 0.0
        total[i] = slope[i] = 0.0
    for _ in range(100):
        for j in range(p):
            for i in range(n):
                inverse = 1.0 / (d[j, at + i] * r[at + i] + w[at + i])
                square = s[j, i] * s[j, i] * inverse * inverse
                total[i] += square
                slope[i] += square * d[j, at + i] * inverse
        unsettled = 0
        for i in range(n):
            excess = math.sqrt(total[i]) - 1.0
            moved = max(r[at + i] + excess * total[i] / slope[i], least[i])
            r[at + i] = moved if least[i] > 0.0 else 0.0
            unsettled += (least[i] > 0.0) & (abs(excess) > 1e-7)
            total[i] = slope[i] = 0.0
        if unsettled == 0:
            return


@helper
def _profile(units: Units, search: Search, work: Work, start: int, size: int) -> float:
    """The batch's objective with the units at their best, up to a constant, after
    `_solve_distances`. It adds to the gradient and Hessian in the centre."""
    U, d, w, r, s = units.U, units.d, search.w, search.r, work.pull
    curvature, along, force, radial = work.curvature, work.along, work.sums, work.slopes
    p, at, n, value = len(d), unsigned(start), unsigned(size), 0.0
    for j in range(p):
        for i in range(n):
            weight, own = w[at + i], d[j, at + i]
            share = weight / (own * r[at + i] + weight) if weight > 0.0 else 0.0
            pull = s[j, i] = s[j, i] * share
            curvature[j, i] = own * share
            radial[i] += pull * pull * own * share
            value += 0.5 * pull * pull / own if own > 0.0 else 0.0
    for i in range(n):
        value += w[at + i] * r[at + i]
        # Off the centre, a norm has no curvature along the line to it.
        radial[i] = 1.0 / radial[i] if (r[at + i] > 0.0) & (radial[i] > 0.0) else 0.0
    for j in range(p):
        for i in range(n):
            force[i] = along[j, i] = 0.0
        for k in range(p):
            for i in range(n):
                pull = U[j, k, at + i] * s[k, i]
                force[i] += pull
                along[j, i] += pull * curvature[k, i]
        bound = total = parts = 0.0
        for m in range(j + 1):
            bound = flattening = total = parts = 0.0
            for k in range(p):
                for i in range(n):
                    bound += U[j, k, at + i] * curvature[k, i] * U[m, k, at + i]
            for i in range(n):
                flattening += radial[i] * along[j, i] * along[m, i]
                total += force[i]
                parts += abs(force[i])
            work.H[j, m] += bound - flattening
        work.gradient[j] -= total
        work.gradient_parts[j] += parts
        work.steepest[j] += bound
    return value


@kernel
def find_centre(
    units: Units, search: Search, work: Work, tol: float, max_iter: int
) -> tuple[int, int]:
    """Damped Newton on the centre, in place. Returns how it ended and the iterations.

    Each pass evaluates one point, and then either goes on with the line search or starts a new one.
    """
    a, H, step, origin = search.a, work.H, work.step, work.origin
    gradient, steepest = work.gradient, work.steepest
    p, n = units.d.shape
    iteration = trials = 0
    t = low = high = at_low = at_high = descent = before = 0.0
    while True:
        value = now = noise = 0.0
        for j in range(p):
            gradient[j] = work.gradient_parts[j] = steepest[j] = 0.0
            for m in range(p):
                H[j, m] = 0.0
        for start in range(0, n, BATCH):
            size = min(BATCH, n - start)
            _solve_distances(units, search, work, start, size)
            value += _profile(units, search, work, start, size)
        for j in range(p):
            now += gradient[j] * step[j] if iteration else 0.0
            noise += steepest[j] * a[j] * a[j]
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
                rounding = 3e-15 * math.sqrt(noise * steepest[j])
                stationary &= abs(gradient[j]) <= tol * work.gradient_parts[j] + rounding
                # The Hessian is singular when the units lie on a line and none is fused.
                H[j, j] += 1e-11 * steepest[j] if steepest[j] > 0.0 else 1.0
                step[j], origin[j] = -gradient[j], a[j]
            if stationary or iteration == max_iter:
                return (CONVERGED if stationary else OUT_OF_ITERATIONS), iteration
            factored = cholesky(H, p)
            if factored:
                cholesky_solve(H, p, step)
            descent = length2 = reach = 0.0
            for j in range(p):
                if not factored:
                    step[j] = step[j] / steepest[j] if steepest[j] > 0.0 else 0.0
                descent += gradient[j] * step[j]
                length2 += step[j] * step[j]
            for i in range(n):
                reach = max(reach, search.r[i])
            t = min(1.0, 2.0 * reach / math.sqrt(length2)) if reach > 0.0 else 1.0
            iteration, trials, before = iteration + 1, 0, value
            low, high, at_low = 0.0, math.inf, descent
        for j in range(p):
            a[j] = origin[j] + t * step[j]


@kernel
def place_units(units: Units, search: Search, work: Work, places: Places, x: Floats) -> None:
    """Write the centre, the units' best slopes and the bounds on their norms into x."""
    U, d, Uq = units
    w, a, r, slopes = search.w, search.a, search.r, places.slopes
    p, count = d.shape
    for j in range(p):
        x[places.centre[j]] = a[j]
    moves, gaps, length2 = work.pull, work.along, work.sums
    for start in range(0, count, BATCH):
        at, n = unsigned(start), unsigned(min(BATCH, count - start))
        for j in range(p):
            for i in range(n):
                moves[j, i] = Uq[j, at + i]
            for k in range(p):
                for i in range(n):
                    moves[j, i] -= d[j, at + i] * U[k, j, at + i] * a[k]
            for i in range(n):
                weight, own, distance = w[at + i], d[j, at + i], r[at + i]
                share = distance / (own * distance + weight) if weight > 0.0 else 1.0 / own
                moves[j, i] = moves[j, i] * share if own > 0.0 else 0.0
        for i in range(n):
            length2[i] = 0.0
        for k in range(p):
            for i in range(n):
                gaps[k, i] = 0.0
            for j in range(p):
                for i in range(n):
                    gaps[k, i] += U[k, j, at + i] * moves[j, i]
            for i in range(n):
                x[unsigned(slopes[at + i, k])] = a[k] + gaps[k, i]
                length2[i] += gaps[k, i] * gaps[k, i]
        for i in range(n):
            x[unsigned(places.norms[at + i])] = math.sqrt(length2[i]) * places.per_distance[at + i]
