"""Kernels on the loss's own rows and gradient."""

import math

from convmodel.arrays import Floats, Ints

from ..jit import helper, kernel
from ..loss_kernels import loss_at
from .records import Penalty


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
def excesses(penalty: Penalty, beta: Floats, gradient: Floats, excess: Floats) -> float:
    """Fill each group's steepest rate of descent, negative if it is held. Returns the penalty."""
    total = 0.0
    for group in range(excess.size):
        first, end, w = penalty.starts[group], penalty.starts[group + 1], penalty.weights[group]
        if end == first + 1:
            b, g = beta[first], gradient[first]
            up = -g - (w if b >= 0.0 else -w) if b < penalty.upper[first] else -math.inf
            down = g - (w if b <= 0.0 else -w) if b > penalty.lower[first] else -math.inf
            excess[group] = max(up, down)
            total += w * abs(b)
            continue
        length = rate = 0.0
        for j in range(first, end):
            length += beta[j] * beta[j]
        length = math.sqrt(length)
        for j in range(first, end):
            rate += (gradient[j] + (w * beta[j] / length if length > 0.0 else 0.0)) ** 2
        excess[group] = math.sqrt(rate) - (0.0 if length > 0.0 else w)
        total += w * length
    return total


@helper
def best_alone(pull: float, curvature: float, w: float, lower: float, upper: float) -> float:
    """The minimiser of `curvature b^2 / 2 - pull b + w |b|` within the bounds."""
    shrunk = max(pull - w, 0.0) + min(pull + w, 0.0)
    return min(max(shrunk / curvature if shrunk != 0.0 else 0.0, lower), upper)


@kernel
def descend_on_rows(
    pointers: Ints, rows: Ints, values: Floats, curvature: Floats, linear: Floats,
    penalty: Penalty, slope: Floats, beta: Floats, diagonal: Floats,
) -> None:  # fmt: skip
    """Coordinate descent on the quadratic model, for more columns than a dense Hessian can hold.

    The columns are CSC. `slope` is the model's derivative in each row, and moves with `beta`.
    """
    first_gain = 0.0
    for sweep in range(500):
        gain = 0.0
        for j in range(beta.size):
            pull = diagonal[j] * beta[j] - linear[j]
            for entry in range(pointers[j], pointers[j + 1]):
                pull -= values[entry] * slope[rows[entry]]
            new = best_alone(
                pull, diagonal[j], penalty.weights[j], penalty.lower[j], penalty.upper[j]
            )
            move, beta[j] = new - beta[j], new
            if move != 0.0:
                gain += diagonal[j] * move * move
                for entry in range(pointers[j], pointers[j + 1]):
                    slope[rows[entry]] += move * curvature[rows[entry]] * values[entry]
        if sweep == 0:
            first_gain = gain
        if not gain > 1e-12 * first_gain:
            return
