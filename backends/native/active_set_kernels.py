"""Newton's step for variables that must keep their signs."""

from convmodel.arrays import Floats, Ints

from .dense_kernels import cholesky_solve, drop_from_factor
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
        drop_from_factor(L, members, size, blocking)
        size -= 1
