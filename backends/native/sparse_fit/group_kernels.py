"""Minimises the quadratic model plus the norms of groups.

Sweeps over the groups find which are zero, and Newton's method moves the others.
"""

import math

from convmodel.arrays import Floats

from ..dense_kernels import cholesky, cholesky_solve
from ..jit import helper, kernel
from .kernels import best_alone
from .model_kernels import RIDGE, is_free, least_pivot, move
from .records import Factor, Penalty


@helper
def _length(values: Floats, first: int, end: int) -> float:
    total = 0.0
    for j in range(first, end):
        total += values[j] * values[j]
    return math.sqrt(total)


@helper
def _sweep(H: Floats, penalty: Penalty, beta: Floats, gradient: Floats, pull: Floats) -> int:
    """Lower the model in each group alone. Returns how many turned to zero or from it."""
    turned = 0
    for group in range(penalty.weights.size):
        first, end, w = penalty.starts[group], penalty.starts[group + 1], penalty.weights[group]
        was_zero, steepest = _length(beta, first, end) == 0.0, 0.0
        for j in range(first, end):
            pull[j], row = -gradient[j], 0.0
            for k in range(first, end):
                pull[j] += H[j, k] * beta[k]
                row += abs(H[j, k])
            steepest = max(steepest, row)
        if end == first + 1:
            new = best_alone(pull[first], steepest, w, penalty.lower[first], penalty.upper[first])
            move(H, first, new, beta, gradient)
        else:
            share = 0.0
            if _length(pull, first, end) > w * (1.0 + 1e-12):  # a proximal gradient step
                for j in range(first, end):
                    pull[j] = steepest * beta[j] - gradient[j]
                share = max(1.0 - w / _length(pull, first, end), 0.0) / steepest
            for j in range(first, end):
                move(H, j, share * pull[j], beta, gradient)
        turned += was_zero != (_length(beta, first, end) == 0.0)
    return turned


@helper
def _newton_direction(
    H: Floats, penalty: Penalty, factor: Factor, beta: Floats, gradient: Floats
) -> float:
    """Fill the members and their direction. Returns the rate of descent along it."""
    K, members, direction, size = factor.L, factor.members, factor.direction, 0
    for group in range(penalty.weights.size):
        first, end, w = penalty.starts[group], penalty.starts[group + 1], penalty.weights[group]
        length = _length(beta, first, end)
        if not is_free(length, w, -math.inf, math.inf):
            continue
        for j in range(first, end):
            if not penalty.lower[j] < beta[j] < penalty.upper[j] or H[j, j] + w == 0.0:
                continue
            members[size], bend = j, w / length if w > 0.0 else 0.0
            direction[size] = factor.step[size] = -gradient[j] - bend * beta[j]
            for i in range(size + 1):
                k = members[i]
                K[size, i] = H[j, k] * (1.0 + RIDGE if j == k else 1.0)
                if k >= first and w > 0.0 and end > first + 1:
                    K[size, i] += bend * ((j == k) - beta[j] * beta[k] / (length * length))
            size += 1
    factor.size[0], rate = size if cholesky(K, size) else 0, 0.0
    cholesky_solve(K, factor.size[0], direction)
    for i in range(factor.size[0]):
        rate += direction[i] * factor.step[i]
    return rate


@helper
def _rise(H: Floats, penalty: Penalty, beta: Floats, gradient: Floats, new: Floats) -> float:
    """The change in the model from `beta` to `new`, with no difference of large numbers."""
    total = 0.0
    for group in range(penalty.weights.size):
        first, end, squares = penalty.starts[group], penalty.starts[group + 1], 0.0
        for j in range(first, end):
            if new[j] != beta[j]:
                bend = 0.0
                for k in range(beta.size):
                    bend += H[j, k] * (new[k] - beta[k])
                total += (new[j] - beta[j]) * (gradient[j] + 0.5 * bend)
                squares += (new[j] - beta[j]) * (new[j] + beta[j])
        if squares != 0.0:
            lengths = _length(new, first, end) + _length(beta, first, end)
            total += penalty.weights[group] * squares / lengths
    return total


@kernel
def minimise_group_model(
    H: Floats, penalty: Penalty, factor: Factor, beta: Floats, gradient: Floats, work: Floats
) -> float:
    """Move `beta`, and `gradient` with it. Returns the least pivot as a share of its diagonal."""
    first_rate, new = 0.0, work
    for _ in range(50):
        turned = 0
        for _ in range(6):
            turned += _sweep(H, penalty, beta, gradient, new)
        rate = _newton_direction(H, penalty, factor, beta, gradient)
        first_rate, t = max(first_rate, rate), 1.0
        while t > 1e-6:
            for j in range(beta.size):
                new[j] = beta[j]
            for i in range(factor.size[0]):
                j = factor.members[i]
                moved = beta[j] + t * factor.direction[i]
                new[j] = min(max(moved, penalty.lower[j]), penalty.upper[j])
            if _rise(H, penalty, beta, gradient, new) <= 0.0:
                for j in range(beta.size):
                    move(H, j, new[j], beta, gradient)
                break
            t *= 0.5
        if not turned and rate <= 1e-10 * first_rate:
            break
    return least_pivot(H, factor)
