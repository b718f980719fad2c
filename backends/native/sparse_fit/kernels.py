"""Kernels for a smooth loss plus weighted absolute values."""

from convmodel.arrays import Floats, Ints

from ..jit import kernel
from ..loss_kernels import loss_at


@kernel
def row_losses(
    kind: int, eta: Floats, f: Floats, linear: Floats, slope: Floats, curvature: Floats
) -> tuple[float, float]:
    """The loss and the sum of its terms' sizes. Fills each row's derivatives in eta."""
    total, magnitude = 0.0, 0.0
    for row in range(eta.size):
        loss, first, second = loss_at(kind, eta[row])
        total += f[row] * loss + linear[row] * eta[row]
        magnitude += f[row] * loss + abs(linear[row] * eta[row])
        slope[row], curvature[row] = f[row] * first + linear[row], f[row] * second
    return total, magnitude


@kernel
def coordinate_descent(
    pointers: Ints, rows: Ints, values: Floats, curvature: Floats, linear: Floats, weights: Floats,
    slope: Floats, beta: Floats, diagonal: Floats, sweeps: int, tol: float,
) -> None:  # fmt: skip
    """Descend on the quadratic model, one column of a CSC matrix at a time.

    `slope` is the model's derivative in each row, and moves with `beta`. A full column needs no
    entries in `rows`. Stops once a sweep gains under `tol` times what the first one did.
    """
    n, first_gain = slope.size, 0.0
    for sweep in range(sweeps):
        gain = 0.0
        for j in range(beta.size):
            if diagonal[j] == 0.0:
                continue
            column, gradient = values[pointers[j] : pointers[j + 1]], linear[j]
            if column.size == n:
                for i in range(n):
                    gradient += column[i] * slope[i]
            else:
                for entry in range(column.size):
                    gradient += column[entry] * slope[rows[pointers[j] + entry]]
            pull = diagonal[j] * beta[j] - gradient
            new = (max(pull - weights[j], 0.0) + min(pull + weights[j], 0.0)) / diagonal[j]
            move = new - beta[j]
            if move == 0.0:
                continue
            beta[j] = new
            gain += diagonal[j] * move * move
            if column.size == n:
                for i in range(n):
                    slope[i] += move * curvature[i] * column[i]
            else:
                for entry in range(column.size):
                    row = rows[pointers[j] + entry]
                    slope[row] += move * curvature[row] * column[entry]
        if sweep == 0:
            first_gain = gain
        if gain <= tol * first_gain:
            return
