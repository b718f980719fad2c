"""Mehrotra's predictor and corrector for `min |A b + h|_1 + c'b`, with orthonormal columns in A.

The dual is `max h'v` with `A'v = -c` and `|v| <= 1`. Each step solves one system in b alone.
"""

import numpy as np

from convmodel.arrays import Floats

from ..ending import OUT_OF_ITERATIONS, STALLED, UNCONFIRMED

_SIGNS = np.array([[1.0], [-1.0]])


def least_deviations(
    A: Floats, h: Floats, c: Floats, tol: float, max_iter: int
) -> tuple[int, int, Floats, Floats]:
    """The ending, the iterations, b and v."""
    from scipy.linalg.lapack import dpotrf, dpotrs

    b, v = -(h @ A), np.zeros(h.size)
    residuals = A @ b + h
    # The residuals' positive and negative parts, and the room that v has above and below.
    parts = np.maximum(_SIGNS * residuals, 0.0) + (np.abs(residuals).mean() or 1.0) / 2
    room, rounding = np.ones(parts.shape), 1e-15 * (np.abs(h).sum() or 1.0)
    for iteration in range(max_iter):
        imbalance, gap = v @ A + c, float(np.vdot(parts, room))
        size = np.abs(residuals).sum()
        if gap <= tol * size / 10 + rounding and np.abs(imbalance).max() <= tol * np.sqrt(h.size):
            return UNCONFIRMED, iteration, b, v
        ease = 1 / (parts / room).sum(axis=0)
        scaled = A * np.sqrt(ease)[:, None]
        hessian = scaled.T @ scaled
        hessian.flat[:: len(hessian) + 1] *= 1 + 1e-14
        factor, failure = dpotrf(hessian)
        if failure or not np.isfinite(gap):
            return STALLED, iteration, b, v
        targets = np.zeros(parts.shape)
        for is_corrector in (False, True):
            pull = residuals - (_SIGNS * targets / room).sum(axis=0)
            b_step = -dpotrs(factor, imbalance + (ease * pull) @ A)[0]
            v_step = ease * (A @ b_step + pull)
            room_step = -_SIGNS * v_step
            parts_step = (targets - parts * room_step) / room - parts
            primal, dual = _longest(parts, parts_step), _longest(room, room_step)
            if not is_corrector:
                left = np.vdot(parts + primal * parts_step, room + dual * room_step)
                targets = (left / gap) ** 3 * gap / parts.size - parts_step * room_step
        b, parts = b + primal * b_step, parts + primal * parts_step
        v, room = v + dual * v_step, room + dual * room_step
        residuals = A @ b + h
    return OUT_OF_ITERATIONS, max_iter, b, v


def _longest(values: Floats, step: Floats) -> float:
    """The share of the step, up to all of it, that keeps the values positive."""
    return 1 / max(1.0, float((-step / values).max()) / 0.9995)
