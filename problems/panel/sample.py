"""What every model asks of its sample, so that each judges it alike."""

from dataclasses import replace

import numpy as np

from convmodel import InputError
from convmodel.arrays import Floats

from ..checks import warn
from .clustering import MAX_WAYS, calendar
from .covariance import KERNEL_KINDS
from .data import MAX_COLUMNS, Panel

_ROUNDING = 2e-13  # of a value's size; as in `Segments.demean`


def check_sample(panel: Panel, *, jackknife: bool, vcov: str) -> None:
    """Refuse a panel that the chosen inference cannot use, and voice doubts about its calendar."""
    if not 0 < len(panel.names) <= MAX_COLUMNS:
        raise InputError(f"the limit is 1 to {MAX_COLUMNS} regressors, got {len(panel.names)}")
    if len(panel.clusters) > MAX_WAYS:
        raise InputError(f"cluster takes at most {MAX_WAYS} columns, got {len(panel.clusters)}")
    if vcov == "driscoll-kraay":
        calendar(panel)
    if jackknife:
        panel.periods.require_steps("the jackknife")
    user = "GMM" if panel.Z is not None else f"vcov={vcov!r}" if vcov in KERNEL_KINDS else None
    if user and (doubt := panel.periods.doubt(panel.segments.owners(), panel.period, user)):
        warn(doubt)


def without_rounding(changes: Floats, levels: Floats) -> Floats:
    """A change that is only the rounding error of its level is none."""
    return np.where(np.abs(changes) < _ROUNDING * np.abs(levels), 0.0, changes)


def differenced(panel: Panel) -> Panel:
    """Each row less the one before, which means something only where it follows that one."""

    def changes(levels: Floats) -> Floats:
        steps = np.zeros(levels.shape)
        np.subtract(levels[:, 1:], levels[:, :-1], out=steps[:, 1:])
        return without_rounding(steps, levels)

    common = None if panel.common is None else changes(panel.common)
    return replace(panel, columns=changes(panel.columns), common=common)


def why_collinear(sample: Panel) -> str:
    """The cause to give when a model cannot tell the slopes of its sample apart.

    The models solve normal equations, which keep half the digits of the data. A decomposition of
    the data themselves can tell columns that are collinear from those that only look so.
    """
    deviations = sample.segments.demean(sample.X) if sample.Z is None else sample.X
    # Rounding errors are in proportion to the levels, whose size differences no longer show.
    rounding = 1e-14 if sample.Z is None else 1e-9
    sizes = np.sqrt(np.vecdot(sample.X, sample.X))
    singular = np.linalg.svd((deviations / np.where(sizes > 0, sizes, 1)[:, None]).T, False, False)
    if singular.size < len(deviations) or singular[-1] < rounding:
        return "they are collinear once the unit effects are removed; drop one of them"
    return (
        "they are all but collinear once the unit effects are removed. If they are powers or "
        "products of a variable far from zero, such as the year, centre it first, as in "
        "I((year - 2000) ** 3) or poly(year, 3); otherwise drop one of them"
    )
