"""A smooth loss plus weighted absolute values."""

from convmodel.backend import Session, Settings

from ..composite import Reading
from .session import WeightedL1


def recognise(reading: Reading, settings: Settings) -> Session | None:
    norms = reading.composite.norms
    if norms and all(block.tail_size == 1 for block in norms) and norms[0].F.lengths()[0] == 1:
        return WeightedL1(reading.composite, settings)
    return None
