"""What the checks need to know of each cone. Arrays have a row per cone."""

import numpy as np

from convmodel.arrays import Bools, Floats, some
from convmodel.cones import Cone, ConeBlock


def _lengths(tails: Floats) -> Floats:
    if tails.shape[1] == 1:
        return np.abs(tails[:, 0])
    lengths: Floats = np.sqrt(np.einsum("ij,ij->i", tails, tails))
    return lengths


def _n_heads(block: ConeBlock) -> int:
    return 1 if block.kind is Cone.QUAD else 2


def _radius(block: ConeBlock, heads: Floats, *, dual: bool = False) -> Floats:
    """The longest tail that these non-negative heads allow, in the cone or in its dual."""
    if block.kind is Cone.QUAD:
        return heads[:, 0]
    first, second, power = heads[:, 0], heads[:, 1], block.power
    if power is None:
        return np.sqrt(2 * first * second)
    if dual:
        first, second = first / power, second / (1 - power)
    radius: Floats = first**power * second ** (1 - power)
    return radius


def within(block: ConeBlock, points: Floats, slack: Floats) -> Bools:
    """Whether moving each entry by at most its slack brings the point into the cone."""
    k = _n_heads(block)
    heads = points[:, :k] + slack[:, :k]
    if block.kind is not Cone.PEXP:
        tails = np.maximum(np.abs(points[:, k:]) - slack[:, k:], 0.0)
        inside: Bools = _lengths(tails) <= _radius(block, heads)
        return inside if k == 1 else inside & (heads[:, 0] >= 0) & (heads[:, 1] >= 0)
    first, third = heads[:, 0], points[:, 2] - slack[:, 2]
    # x2 ln(x1 / x2) is largest at x2 = x1 / e.
    second = np.clip(first / np.e, np.maximum(points[:, 1] - slack[:, 1], 0.0), heads[:, 1])
    ceiling = np.where(second > 0, second * np.log(np.maximum(first, 1e-300) / second), 0.0)
    inside = (first >= 0) & (second >= 0) & (third <= ceiling)
    return inside


def into_dual_cone(block: ConeBlock, duals: Floats) -> None:
    """Move the duals, in place, so that they bound the objective whatever the solver gave."""
    k = _n_heads(block)
    if block.kind is Cone.PEXP:
        first = np.maximum(duals[:, 0], 0.0, out=duals[:, 0])
        third = duals[:, 2] = np.where(first > 0, np.minimum(duals[:, 2], 0.0), 0.0)
        least = np.where(third < 0, third * (1 + np.log(first / -third)), 0.0)
        np.maximum(duals[:, 1], least, out=duals[:, 1])
        return
    heads = np.maximum(duals[:, :k], 0.0, out=duals[:, :k])
    radius, lengths = _radius(block, heads, dual=True), _lengths(duals[:, k:])
    outside = lengths > radius
    if some(outside):
        duals[:, k:] *= np.where(outside, radius / lengths, 1.0)[:, None]


def widen_dual_sizes(block: ConeBlock, sizes: Floats, rounding: float) -> None:
    """Add, in place, to the size of each entry of a dual's tail what it shares with the others.

    A small turn of a round cone's tail changes the gap only to second order. And the tail of a
    QUAD cone carries the rounding error of its head.
    """
    k = _n_heads(block)
    if block.kind is not Cone.PEXP and block.size > k:
        shared = _lengths(sizes[:, k:]) / np.sqrt(block.size - k)
        sizes[:, k:] += (shared + rounding * sizes[:, 0] if k == 1 else shared)[:, None]


def entry_scales(block: ConeBlock, magnitudes: Floats, has_constant: Bools) -> Floats:
    """The size at which each entry matters to its cone; inf where no constant tells it."""
    k, scales = _n_heads(block), magnitudes.copy()
    known = np.repeat(has_constant.any(axis=1, keepdims=True), block.size, axis=1)
    if block.kind is Cone.QUAD:
        scales[:] = magnitudes.max(axis=1, keepdims=True)
    elif block.kind is Cone.PEXP:
        scales[:, [0, 2]] = np.maximum(magnitudes[:, [0, 2]], magnitudes[:, 1:2])
        known[:, :2] = has_constant[:, :2]
        known[:, 0] |= has_constant[:, 1]
    else:
        rest = np.maximum(magnitudes[:, k:].max(axis=1, initial=0.0), _radius(block, magnitudes))
        scales[:, k:] = rest[:, None]
        power = 0.5 if block.power is None else block.power
        for own, other, share in ((0, 1, power), (1, 0, 1 - power)):
            implied = (rest / magnitudes[:, other] ** (1 - share)) ** (1 / share)
            scales[:, own] = np.where(has_constant[:, own], magnitudes[:, own], implied)
            known[:, own] = has_constant[:, own] | has_constant[:, other]
    return np.where(known & (scales > 0), scales, np.inf)


def inward_direction(block: ConeBlock) -> Floats:
    """A point in the interior of each of the block's cones."""
    direction = (np.arange(block.size) < _n_heads(block)).astype(float)
    if block.kind is Cone.PEXP:
        direction[2] = -1.0
    return direction
