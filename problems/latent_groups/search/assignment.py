"""From the penalised centres to groups."""

import numpy as np

from convmodel.arrays import Bools, Floats, Ints, every

from ..models.base import PanelModel
from .iteration import Penalised

_MOST_MOVES = 100
_MANY_UNITS = 1000
# A unit barely prefers a centre if its margin is under this share of the median unit's.
_THIN = 0.25


def assign(model: PanelModel, penalised: Penalised) -> tuple[Ints, Ints]:
    """Each unit's group, numbered without gaps, and the centres that those numbers stand for."""
    options = model.options
    groups = _nearest(penalised, options.assign == "relative")
    minds_size = options.least_size > 1 or options.robust
    if len(penalised.centres) == 1 or not (minds_size or options.assign == "fit"):
        return _without_empty(groups)
    free = np.full(model.n_units, options.assign == "fit")
    if options.robust:
        losses = _untied(model.losses_at(penalised.centres))
        free |= _in_doubt(losses, groups, model.informed)
        groups = np.where(free, _least(losses), groups)
    groups, kept = _without_empty(groups)
    informed = model.informed if minds_size else np.ones(model.n_units, bool)
    for _ in range(_MOST_MOVES):
        losses, sizes = _untied(model.unit_losses(groups)), np.bincount(groups, informed)
        if sizes[sizes.argmin()] < options.least_size and sizes.size > 1:
            losses[:, sizes.argmin()] = np.inf
            free |= groups == sizes.argmin()
        # Units with no evidence fit every group alike, and are listed with the largest.
        moved = np.where(informed, np.where(free, _least(losses), groups), sizes.argmax())
        if every(moved == groups):
            break
        groups, still_kept = _without_empty(moved)
        kept = kept[still_kept]
    return groups, kept


def to_best_paths(model: PanelModel, groups: Ints) -> tuple[Ints, int, bool]:
    """Move each unit to the group whose slopes and path fit it best, until none moves. Also gives
    the rounds that this took, and whether it came to rest."""
    groups, seen = _without_empty(groups)[0], set()
    for rounds in range(1, model.options.max_iter + 1):
        # GMM's estimates do not minimise the units' losses, so a few units may go to and fro.
        if not groups.any() or groups.tobytes() in seen:
            return groups, rounds, True
        seen.add(groups.tobytes())
        losses, sizes = _untied(model.path_losses(groups)), np.bincount(groups)
        if sizes.min() < model.options.least_size:
            losses[:, sizes.argmin()] = np.inf
        moved = _without_empty(_least(losses))[0]
        # A group whose slopes separate its outcomes fits perfectly, and means nothing.
        loses_slopes = model.refit(groups).identified.all() > model.refit(moved).identified.all()
        if loses_slopes or np.array_equal(moved, groups):
            return groups, rounds, True
        groups = moved
    return groups, model.options.max_iter, False


def _nearest(penalised: Penalised, relative: bool) -> Ints:
    distances = penalised.distances
    if relative:
        norms = np.linalg.norm(penalised.centres, axis=1, keepdims=True)
        distances = distances / np.maximum(norms, 1e-100)
    return _least(distances.T)


def _least(values: Floats) -> Ints:
    """`values.argmin(axis=1)`, which is slow on many rows of a few columns."""
    if len(values) < _MANY_UNITS:
        return np.asarray(values.argmin(axis=1))
    lowest, places = values[:, 0].copy(), np.zeros(len(values), np.int16)
    for k in range(1, values.shape[1]):
        np.maximum(places, (values[:, k] < lowest) * np.int16(k), out=places)
        np.minimum(lowest, values[:, k], out=lowest)
    return places.astype(np.intp)


def _untied(losses: Floats) -> Floats:
    """Of centres that differ only by rounding, the first fits best."""
    step = 1e-12 * float(np.abs(losses).sum()) / losses.size
    untied: Floats = losses + step * np.arange(losses.shape[1])
    return untied


def _in_doubt(losses: Floats, groups: Ints, informed: Bools) -> Bools:
    """Units whose centre fits them worse than another, or barely better.

    A unit with little information is drawn to whichever centre the iteration tries first.
    """
    units, others = np.arange(groups.size), losses.copy("F")
    others[units, groups] = np.inf
    margins = others.min(axis=1) - losses[units, groups]
    sizes = np.sort(np.abs(margins[informed]))  # quicker than `np.median`, at any size
    doubtful: Bools = margins <= _THIN * (sizes[sizes.size // 2] + sizes[~(sizes.size // 2)]) / 2
    return doubtful


def _without_empty(groups: Ints) -> tuple[Ints, Ints]:
    """The groups numbered without gaps, and the old numbers that remain."""
    occupied = np.bincount(groups) > 0
    renumbered = groups if every(occupied) else (occupied.cumsum() - 1)[groups]
    return renumbered, occupied.nonzero()[0]
