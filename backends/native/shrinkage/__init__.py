"""Shrinkage to a common centre: `min sum_i (loss_i(b_i) + w_i |b_i - a|)`."""

from convmodel.backend import Session, Settings

from ..composite import Reading, require
from .layout import find_centre_layout


def recognise(reading: Reading, settings: Settings) -> Session | None:
    composite = reading.composite
    if not composite.norms:
        return None
    require(not composite.has_bounds, "a variable has a bound")
    layout = find_centre_layout(composite)
    # These load numba, which only a problem of this shape should have to wait for.
    if composite.squares:
        from .squares import SquaresShrinkage

        return SquaresShrinkage(composite, layout, settings)
    from .likelihood import LikelihoodShrinkage

    return LikelihoodShrinkage(composite, layout, settings)
