"""The losses of single rows."""

import math

from .composite import EXP, SQUARE
from .jit import helper


@helper
def loss_at(kind: int, eta: float) -> tuple[float, float, float]:
    """phi(eta) and its first two derivatives."""
    if kind == SQUARE:
        return eta * eta, 2.0 * eta, 2.0
    if kind == EXP:
        value = math.exp(eta)
        return value, value, value
    small = math.exp(-abs(eta))
    large = 1.0 / (1.0 + small)
    if eta > 0.0:
        return eta + math.log(1.0 + small), large, small * large * large
    return math.log(1.0 + small), small * large, small * large * large
