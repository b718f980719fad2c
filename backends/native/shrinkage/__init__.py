"""Shrinkage to a common centre: `min sum_i (loss_i(b_i) + w_i |b_i - a|)`."""

from convmodel.backend import Session, Settings

from ..composite import Reading, require
from .layout import find_centre_layout
from .likelihood import LikelihoodShrinkage
from .squares import SquaresShrinkage


def recognise(reading: Reading, settings: Settings) -> Session | None:
    composite = reading.composite
    if not composite.norms:
        return None
    require(not composite.has_bounds, "a variable has a bound")
    session = SquaresShrinkage if composite.squares else LikelihoodShrinkage
    return session(composite, find_centre_layout(composite), settings)
