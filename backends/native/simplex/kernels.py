"""Kernel for `max sum_i f_i ln x_i` subject to `lower <= A x <= upper`, where `sum_i f_i = 1`.

It minimises the dual `support(y) - sum_i f_i ln u_i`, with `u = A'y` and `support(y)` the sum of
y_j times the bound on its side. Then `x = f / u`. Few rows bind, so Newton's method works on
those and on the rows that x violates most.
"""

import math
from typing import NamedTuple

import numpy as np

from convmodel.arrays import Floats, Ints

from ..active_set_kernels import signed_step
from ..dense_kernels import cholesky
from ..ending import CONVERGED, INFEASIBLE, OUT_OF_ITERATIONS, SEEMS_INFEASIBLE, STALLED
from ..jit import allocating_kernel, helper

# Any feasible x has `u'x <= support(y)`. So u > 0 with a negative support proves infeasibility,
# and a u_i this many times the support shows x_i to be within rounding of zero.
_EDGE = 1e11


class _Rows(NamedTuple):
    """`lower <= A x <= upper`, and the size that each row's level has at a typical x."""

    A: Floats
    lower: Floats
    upper: Floats
    sizes: Floats


class _Working(NamedTuple):
    """The rows on which Newton's method works. Each dual keeps its `sign`, unless that is zero."""

    rows: Ints
    duals: Floats
    sign: Floats
    gradient: Floats
    step: Floats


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
def _holds(rows: _Rows, y: Floats, x: Floats, tol: float) -> bool:
    """Whether each row holds to the size of its own parts, and the gap is small."""
    A, lower, upper, _ = rows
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


@helper
def _support(rows: _Rows, y: Floats, u: Floats) -> tuple[float, float]:
    """Fill u. Returns the support, and the sum of the sizes of its terms."""
    A, support, parts = rows.A, 0.0, 0.0
    for i in range(u.size):
        u[i] = 0.0
    for j in range(y.size):
        dual = y[j]
        if dual != 0.0:
            bound = rows.upper[j] if dual > 0.0 else rows.lower[j]
            support += dual * bound
            parts += abs(dual) * (abs(bound) + rows.sizes[j])
            for i in range(u.size):
                u[i] += dual * A[j, i]
    return support, parts


@helper
def _choose_rows(
    rows: _Rows, y: Floats, x: Floats, excess: Floats, working: _Working
) -> tuple[int, float]:
    """Take those with a dual, and those that x violates. Returns how many, and the worst error."""
    A, lower, upper, sizes = rows
    size, violated, worst, total_excess = 0, 0, 0.0, 0.0
    for j in range(y.size):
        level = excess[j] = 0.0
        for i in range(x.size):
            level += A[j, i] * x[i]
        if y[j] != 0.0 or lower[j] == upper[j]:
            working.rows[size], working.duals[size] = j, y[j]
            working.sign[size] = 0.0 if lower[j] == upper[j] else math.copysign(1.0, y[j])
            working.gradient[size] = slack = (upper[j] if y[j] > 0.0 else lower[j]) - level
            worst, size = max(worst, abs(slack) / sizes[j]), size + 1
        elif level > upper[j] or level < lower[j]:
            excess[j] = level - (upper[j] if level > upper[j] else lower[j])
            error = abs(excess[j]) / sizes[j]
            worst, total_excess, violated = max(worst, error), total_excess + error, violated + 1
    # Far from the answer most rows are violated, and most of those will not bind.
    least = 0.999 * total_excess / violated if violated > max(x.size // 4, 8) else 0.0
    for j in range(y.size):
        if excess[j] != 0.0 and abs(excess[j]) / sizes[j] >= least:
            working.rows[size], working.duals[size], working.gradient[size] = j, 0.0, -excess[j]
            working.sign[size] = math.copysign(1.0, excess[j])
            size += 1
    return size, worst


@helper
def _factor(A: Floats, rows: Ints, size: int, weights: Floats, work: Floats, K: Floats) -> bool:
    """With more rows than points the Hessian is singular. The ridge then sends the step along a
    flat direction, until a dual reaches zero or the support turns negative."""
    ridge = 1e-13
    while ridge <= 10.0:
        _weighted_gram(A, rows, size, weights, work, K)
        for k in range(size):
            K[k, k] += ridge * K[k, k] if K[k, k] > 0.0 else 1.0
        if cholesky(K, size):
            return True
        ridge *= 100.0
    return False


@helper
def _step_length(
    rows: _Rows, working: _Working, size: int, f: Floats, u: Floats, change: Floats
) -> float:
    """The share of the step that keeps u positive and lowers the dual."""
    A, rise = rows.A, 0.0
    for i in range(u.size):
        change[i] = 0.0
    for k in range(size):
        j, moved = working.rows[k], working.step[k]
        rise += moved * (rows.upper[j] if working.sign[k] >= 0.0 else rows.lower[j])
        for i in range(u.size):
            change[i] += moved * A[j, i]
    descent, shrinkage, growth = rise, 0.0, 0.0
    for i in range(u.size):
        change[i] /= u[i]
        descent -= f[i] * change[i]
        shrinkage, growth = max(shrinkage, -change[i]), max(growth, change[i])
    t = min(1.0, 0.9 / shrinkage) if shrinkage > 0.0 else 1.0
    # Within a quarter of u the quadratic model is good enough to guarantee descent.
    while t * max(shrinkage, growth) > 0.25:
        gain = t * rise
        for i in range(u.size):
            gain -= f[i] * math.log1p(t * change[i])
        if gain <= 0.01 * t * descent:
            break
        t *= 0.5
    return t


@allocating_kernel
def maximise_logs(
    A: Floats, lower: Floats, upper: Floats, f: Floats, simplex: int, y: Floats, x: Floats,
    tol: float, max_iter: int,
) -> tuple[int, int]:  # fmt: skip
    """Start from the duals y, and leave the answer in y and x. Row `simplex` fixes `sum x`."""
    m, n = A.shape
    u, change, weights, work = np.empty(n), np.empty(n), np.empty(n), np.empty((4, n))
    excess, direction, members = np.empty(m), np.empty(m), np.empty(m, np.int64)
    working = _Working(np.empty(m, np.int64), np.empty(m), np.empty(m), np.empty(m), np.empty(m))
    rows, total = _Rows(A, lower, upper, np.empty(m)), upper[simplex] / A[simplex, 0]
    for j in range(m):
        squares = 0.0
        for i in range(n):
            squares += A[j, i] * A[j, i]
        rows.sizes[j] = total * math.sqrt(squares / n) + 1e-300

    for iteration in range(max_iter + 1):
        support, parts = _support(rows, y, u)
        least, most = math.inf, 0.0
        for i in range(n):
            least, most = min(least, u[i]), max(most, u[i])
        if not least > 0.0:
            return STALLED, iteration
        if most * total > _EDGE * support:
            return (INFEASIBLE if support < -1e-10 * parts else SEEMS_INFEASIBLE), iteration
        # The best multiple of y has a support of one.
        for j in range(m):
            y[j] /= support
        for i in range(n):
            u[i] /= support
            x[i] = f[i] / u[i]
            weights[i] = x[i] / u[i]

        size, worst = _choose_rows(rows, y, x, excess, working)
        if worst <= tol and _holds(rows, y, x, max(10.0 * tol, 1e-7)):
            return CONVERGED, iteration
        if iteration == max_iter:
            break
        K = np.empty((size + 3, size))
        if not _factor(A, working.rows, size, weights, work, K):
            return STALLED, iteration
        chosen, duals, sign, gradient, step = working
        signed_step(K, size, gradient, duals, sign, step, members, direction)
        t = _step_length(rows, working, size, f, u, change)
        for k in range(size):
            y[chosen[k]] += t * step[k]
    return OUT_OF_ITERATIONS, max_iter
