"""Kernel for `max sum_i f_i ln x_i` subject to `lower <= A x <= upper`, where `sum_i f_i = 1`.

It minimises the dual `support(y) - sum_i f_i ln u_i`, with `u = A'y` and `support(y)` the sum of
y_j times the bound on its side. Then `x = f / u`. Few rows bind, so Newton's method works on
those and on the rows that x violates most.
"""

import math

import numpy as np

from convmodel.arrays import Floats, Ints

from ..active_set_kernels import signed_step
from ..dense_kernels import cholesky
from ..ending import CONVERGED, INFEASIBLE, OUT_OF_ITERATIONS, SEEMS_INFEASIBLE, STALLED
from ..jit import allocating_kernel, helper

# Any feasible x has `u'x <= support(y)`. So u > 0 with a negative support proves infeasibility,
# and a u_i this many times the support shows x_i to be within rounding of zero.
_EDGE = 1e11


@helper
def _row_product(A: Floats, j: int, B: Floats, k: int) -> float:
    total = 0.0
    for i in range(A.shape[1]):
        total += A[j, i] * B[k, i]
    return total


@helper
def _weighted_gram(
    A: Floats, rows: Ints, size: int, weights: Floats, work: Floats, K: Floats
) -> None:
    """The lower triangle of `A[rows] diag(weights) A[rows]'`, four rows at a time."""
    n = A.shape[1]
    for first in range(0, size, 4):
        for lane in range(4):
            row = rows[min(first + lane, size - 1)]
            for i in range(n):
                work[lane, i] = A[row, i] * weights[i]
        for k in range(min(first + 4, size)):
            row, s0, s1, s2, s3 = rows[k], 0.0, 0.0, 0.0, 0.0
            for i in range(n):
                entry = A[row, i]
                s0 += entry * work[0, i]
                s1 += entry * work[1, i]
                s2 += entry * work[2, i]
                s3 += entry * work[3, i]
            K[first, k], K[first + 1, k], K[first + 2, k], K[first + 3, k] = s0, s1, s2, s3


@helper
def _holds(A: Floats, lower: Floats, upper: Floats, y: Floats, x: Floats, tol: float) -> bool:
    """Whether each row holds to the size of its own parts, and the gap is small."""
    gap = 0.0
    for j in range(y.size):
        level = parts = 0.0
        for i in range(x.size):
            level += A[j, i] * x[i]
            parts += abs(A[j, i] * x[i])
        if max(lower[j] - level, level - upper[j]) > tol * parts:
            return False
        if y[j] != 0.0:
            gap += abs(y[j]) * (abs((upper[j] if y[j] > 0.0 else lower[j]) - level) - 1e-15 * parts)
    return gap <= tol


@allocating_kernel
def maximise_logs(
    A: Floats, lower: Floats, upper: Floats, f: Floats, simplex: int, y: Floats, x: Floats,
    tol: float, max_iter: int,
) -> tuple[int, int]:  # fmt: skip
    """Start from the duals y, and leave the answer in y and x. Row `simplex` fixes `sum x`."""
    m, n = A.shape
    by_point, work = np.empty((4, n)), np.empty((4, n))
    u, change, weights = by_point[1], by_point[2], by_point[3]
    by_row, numbers = np.empty((7, m)), np.empty((2, m), np.int64)
    sizes, excess, gradient, value = by_row[0], by_row[1], by_row[2], by_row[3]
    sign, step, direction, rows = by_row[4], by_row[5], by_row[6], numbers[0]
    total = upper[simplex] / A[simplex, 0]
    for j in range(m):
        sizes[j] = total * math.sqrt(_row_product(A, j, A, j) / n) + 1e-300

    for iteration in range(max_iter + 1):
        support = support_parts = 0.0
        for i in range(n):
            u[i] = 0.0
        for j in range(m):
            dual = y[j]
            if dual != 0.0:
                support += dual * (upper[j] if dual > 0.0 else lower[j])
                support_parts += abs(dual) * (abs(upper[j] if dual > 0.0 else lower[j]) + sizes[j])
                for i in range(n):
                    u[i] += dual * A[j, i]
        least, most = math.inf, 0.0
        for i in range(n):
            least, most = min(least, u[i]), max(most, u[i])
        if not least > 0.0:
            return STALLED, iteration
        if most * total > _EDGE * support:
            return (INFEASIBLE if support < -1e-10 * support_parts else SEEMS_INFEASIBLE), iteration
        # The best multiple of y has a support of one.
        for j in range(m):
            y[j] /= support
        for i in range(n):
            u[i] /= support
            x[i] = by_point[0, i] = f[i] / u[i]
            weights[i] = x[i] / u[i]

        size, violated, worst, mean_excess = 0, 0, 0.0, 0.0
        for j in range(m):
            level, excess[j] = _row_product(A, j, by_point, 0), 0.0
            if y[j] != 0.0 or lower[j] == upper[j]:
                rows[size], value[size] = j, y[j]
                sign[size] = 0.0 if lower[j] == upper[j] else math.copysign(1.0, y[j])
                gradient[size] = (upper[j] if y[j] > 0.0 else lower[j]) - level
                worst = max(worst, abs(gradient[size]) / sizes[j])
                size += 1
            elif level > upper[j] or level < lower[j]:
                excess[j] = level - (upper[j] if level > upper[j] else lower[j])
                worst = max(worst, abs(excess[j]) / sizes[j])
                mean_excess += abs(excess[j]) / sizes[j]
                violated += 1
        if worst <= tol and _holds(A, lower, upper, y, x, max(10.0 * tol, 1e-7)):
            return CONVERGED, iteration
        if iteration == max_iter:
            break
        # Far from the answer most rows are violated, and most of those will not bind.
        crowded = violated > max(n // 4, 8)
        for j in range(m):
            if excess[j] != 0.0 and not (
                crowded and abs(excess[j]) / sizes[j] * violated < 0.999 * mean_excess
            ):
                rows[size], value[size], gradient[size] = j, 0.0, -excess[j]
                sign[size] = math.copysign(1.0, excess[j])
                size += 1

        # With more rows than points the Hessian is singular. The ridge then sends the step along
        # a flat direction, until a dual reaches zero or the support turns negative.
        K, ridge, factored = np.empty((size + 3, size)), 1e-13, False
        while not factored:
            _weighted_gram(A, rows, size, weights, work, K)
            for k in range(size):
                K[k, k] += ridge * K[k, k] if K[k, k] > 0.0 else 1.0
            factored, ridge = cholesky(K, size), ridge * 100.0
            if ridge > 1e3:
                return STALLED, iteration
        signed_step(K, size, gradient, value, sign, step, numbers[1], direction)

        rise = 0.0
        for i in range(n):
            change[i] = 0.0
        for k in range(size):
            j, moved = rows[k], step[k]
            rise += moved * (upper[j] if sign[k] >= 0.0 else lower[j])
            for i in range(n):
                change[i] += moved * A[j, i]
        descent, shrinkage, growth = rise, 0.0, 0.0
        for i in range(n):
            change[i] /= u[i]
            descent -= f[i] * change[i]
            shrinkage, growth = max(shrinkage, -change[i]), max(growth, change[i])
        t = min(1.0, 0.9 / shrinkage) if shrinkage > 0.0 else 1.0
        # Within a quarter of u the quadratic model is good enough to guarantee descent.
        while t * max(shrinkage, growth) > 0.25:
            gain = t * rise
            for i in range(n):
                gain -= f[i] * math.log1p(t * change[i])
            if gain <= 0.01 * t * descent:
                break
            t *= 0.5
        for k in range(size):
            y[rows[k]] += t * step[k]
    return OUT_OF_ITERATIONS, max_iter
