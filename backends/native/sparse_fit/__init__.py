"""A loss plus norms of coefficients or of groups of them, within bounds."""

from convmodel.backend import Session, Settings
from convmodel.lowering.epigraphs import Epigraphs

from ..composite import Reading
from .session import SparseFit
from .square_root import SquareRootFit


def recognise(reading: Reading, settings: Settings) -> Session | None:
    blocks = reading.epigraphs
    if not reading.problem.terms and all(block.second is None for block in blocks):
        losses = [k for k, block in enumerate(blocks) if not _is_penalty(block)]
        is_root = len(losses) == 1 and blocks[losses[0]].index.size == 1 and len(blocks) > 1
        return SquareRootFit(reading, losses[0], settings) if is_root else None
    composite = reading.composite
    fits = _is_penalty(composite.norms[0]) if composite.norms else composite.has_bounds
    return SparseFit(composite, reading.problem, settings) if fits else None


def _is_penalty(block: Epigraphs) -> bool:
    return bool(block.tail_size) and block.F.values.size == block.g.size
