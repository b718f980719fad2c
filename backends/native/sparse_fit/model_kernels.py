"""Minimises the quadratic model `gradient' step + step' H step / 2` plus absolute values.

Coordinate descent finds which coefficients are free. A Cholesky factor on those, kept from call to
call, then gives their values however correlated the columns are.
"""

import math

from convmodel.arrays import Floats

from ..dense_kernels import cholesky_solve, drop_from_factor
from ..jit import helper, kernel
from .kernels import best_alone
from .records import Factor, Penalty

RIDGE = 1e-13  # repeated columns make the Hessian singular


@helper
def move(H: Floats, j: int, new: float, beta: Floats, gradient: Floats) -> None:
    change, beta[j] = new - beta[j], new
    if change != 0.0:
        for k in range(beta.size):
            gradient[k] += change * H[j, k]


@helper
def is_free(b: float, w: float, lower: float, upper: float) -> bool:
    return lower < b < upper and (b != 0.0 or w == 0.0)


@helper
def least_pivot(H: Floats, factor: Factor) -> float:
    least = 1.0
    for i in range(factor.size[0]):
        least = min(least, factor.L[i, i] ** 2 / H[factor.members[i], factor.members[i]])
    return least


@helper
def _leave(factor: Factor, place: int) -> None:
    factor.is_member[factor.members[place]] = 0
    drop_from_factor(factor.L, factor.members, factor.size[0], place)
    factor.size[0] -= 1


@helper
def _join(H: Floats, factor: Factor, j: int) -> None:
    L, size = factor.L, factor.size[0]
    rest = H[j, j] * (1.0 + RIDGE)
    for i in range(size):
        total = H[j, factor.members[i]]
        for k in range(i):
            total -= L[i, k] * L[size, k]
        L[size, i] = total / L[i, i]
        rest -= L[size, i] * L[size, i]
    L[size, size] = math.sqrt(max(rest, RIDGE * H[j, j]))
    factor.members[size], factor.is_member[j], factor.size[0] = j, 1, size + 1


@helper
def _newton(H: Floats, penalty: Penalty, factor: Factor, beta: Floats, gradient: Floats) -> None:
    """Newton's step on the members. One that reaches zero or a bound stays there, and leaves."""
    members, direction, pull = factor.members, factor.direction, factor.step
    for i in range(factor.size[0]):
        j = members[i]
        pull[j] = -gradient[j] - math.copysign(penalty.weights[j], beta[j])
    while factor.size[0] > 0:
        size = factor.size[0]
        for i in range(size):
            direction[i] = pull[members[i]]
        cholesky_solve(factor.L, size, direction)
        length, blocking, stop = 1.0, -1, 0.0
        for i in range(size):
            j = members[i]
            end = penalty.upper[j] if direction[i] > 0.0 else penalty.lower[j]
            if penalty.weights[j] > 0.0 and beta[j] * direction[i] <= 0.0:
                end = min(end, 0.0) if direction[i] > 0.0 else max(end, 0.0)
            if direction[i] != 0.0 and (end - beta[j]) / direction[i] < length:
                length, blocking, stop = max((end - beta[j]) / direction[i], 0.0), i, end
        for i in range(size):
            j = members[i]
            beta[j] = min(max(beta[j] + length * direction[i], penalty.lower[j]), penalty.upper[j])
            pull[j] *= 1.0 - length
        if blocking < 0:
            return
        beta[members[blocking]] = stop
        _leave(factor, blocking)


@kernel
def minimise_model(
    H: Floats, penalty: Penalty, factor: Factor, beta: Floats, gradient: Floats, work: Floats
) -> float:
    """Move `beta`, and `gradient` with it. Returns the least pivot as a share of its diagonal."""
    w, lower, upper, count = penalty.weights, penalty.lower, penalty.upper, beta.size
    before = work
    for attempt in range(30):
        # With a factor at hand the members need no sweep, which costs as much as Newton's step.
        entered, is_cold = 0, factor.size[0] == 0
        for _ in range(8 if is_cold else 1):
            for j in range(count):
                if not (factor.is_member[j] and is_free(beta[j], w[j], lower[j], upper[j])):
                    pull = H[j, j] * beta[j] - gradient[j]
                    new = best_alone(pull, H[j, j], w[j] * (1.0 + 1e-12), lower[j], upper[j])
                    entered += new != beta[j]
                    move(H, j, new, beta, gradient)
        if attempt and not entered:
            break
        for place in range(factor.size[0] - 1, -1, -1):
            j = factor.members[place]
            if not is_free(beta[j], w[j], lower[j], upper[j]):
                _leave(factor, place)
        for j in range(count):
            before[j] = beta[j]
            is_new = not factor.is_member[j] and H[j, j] > 0.0
            if is_new and is_free(beta[j], w[j], lower[j], upper[j]):
                _join(H, factor, j)
        _newton(H, penalty, factor, beta, gradient)
        for j in range(count):
            new, beta[j] = beta[j], before[j]
            move(H, j, new, beta, gradient)
    return least_pivot(H, factor)
