"""Kernels for units whose loss is a sum of terms. The last of a unit's p + 1 parameters is its
intercept."""

from convmodel.arrays import Floats

from ..jit import kernel
from ..loss_kernels import loss_at
from .records import Terms

_RIDGE = 1e-11  # keeps Newton's step finite where a unit has no curvature


@kernel
def expand_loss(
    terms: Terms, theta: Floats, eta: Floats, gradient: Floats, sizes: Floats, H: Floats
) -> tuple[float, float]:
    """The loss and the sum of its terms' sizes. Fills eta, and adds to each unit's gradient, to
    the sizes of the terms of that, and to the lower triangle of its Hessian."""
    kind, X, offset, f, linear, unit = terms
    total, magnitude = 0.0, 0.0
    for row in range(eta.size):
        i, value = unit[row], offset[row]
        for j in range(X.shape[1]):
            value += X[row, j] * theta[i, j]
        eta[row] = value
        loss, slope, curvature = loss_at(kind, value)
        total += f[row] * loss + linear[row] * value
        magnitude += f[row] * loss + abs(linear[row] * value)
        size = f[row] * slope + abs(linear[row])
        slope, curvature = f[row] * slope + linear[row], f[row] * curvature
        for j in range(X.shape[1]):
            x = X[row, j]
            gradient[i, j] += slope * x
            sizes[i, j] += size * abs(x)
            H[i, j, j] += _RIDGE * size * x * x
            for k in range(j + 1):
                H[i, j, k] += curvature * x * X[row, k]
    return total, magnitude


@kernel
def profile_intercepts(theta: Floats, gradient: Floats, H: Floats, G: Floats, q: Floats) -> None:
    """G and q of each unit's quadratic model in its slopes, with the intercept at its best."""
    n, p = q.shape
    for i in range(n):
        inverse = 1.0 / H[i, p, p] if H[i, p, p] > 0.0 else 0.0
        for j in range(p):
            for k in range(j + 1):
                G[i, j, k] = G[i, k, j] = H[i, j, k] - H[i, p, j] * H[i, p, k] * inverse
        for j in range(p):
            total = H[i, p, j] * gradient[i, p] * inverse - gradient[i, j]
            for k in range(p):
                total += G[i, j, k] * theta[i, k]
            q[i, j] = total
