"""Newton's step for variables that must keep their signs."""

import math

from convmodel.arrays import Floats, Ints

from .dense_kernels import cholesky_solve
from .jit import kernel


@kernel
def signed_step(
    L: Floats, size: int, gradient: Floats, value: Floats, sign: Floats, step: Floats,
    members: Ints, direction: Floats,
) -> None:  # fmt: skip
    """Descend on `gradient' step + step' L L' step / 2`, with `sign * (value + step) >= 0`.

    A variable that reaches zero stays there and leaves the factor; a sign of zero is free. L and
    `gradient` are destroyed. `members` and `direction` are work space.
    """
    for j in range(size):
        members[j], step[j] = j, 0.0
    while size > 0:
        for j in range(size):
            direction[j] = -gradient[members[j]]
        cholesky_solve(L, size, direction)
        length, blocking = 1.0, -1
        for j in range(size):
            m = members[j]
            if sign[m] * direction[j] < 0.0:
                room = max(-(value[m] + step[m]) / direction[j], 0.0)
                if room < length:
                    length, blocking = room, j
        for j in range(size):
            step[members[j]] += length * direction[j]
            gradient[members[j]] *= 1.0 - length
        if blocking < 0:
            return
        step[members[blocking]] = -value[members[blocking]]
        # Drop the row, and rotate the columns until the factor is triangular again.
        size -= 1
        for i in range(blocking, size):
            members[i] = members[i + 1]
            for k in range(i + 2):
                L[i, k] = L[i + 1, k]
        for k in range(blocking, size):
            radius = math.sqrt(L[k, k] * L[k, k] + L[k, k + 1] * L[k, k + 1])
            cos, sin = L[k, k] / radius, L[k, k + 1] / radius
            for i in range(k, size):
                left, right = L[i, k], L[i, k + 1]
                L[i, k], L[i, k + 1] = cos * left + sin * right, cos * right - sin * left
