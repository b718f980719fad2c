"""Shrinkage when each unit's loss is a sum of squares, which is diagonalised once."""

import numpy as np

from convmodel.arrays import Floats, every, some
from convmodel.backend import Settings

from ..composite import Composite, require
from ..ending import CONVERGED, UNCONFIRMED
from .layout import CentreLayout
from .records import Rows, Squares
from .session import ShrinkageSession
from .spectra import spectra_of


class SquaresShrinkage(ShrinkageSession):
    def __init__(self, composite: Composite, layout: CentreLayout, settings: Settings) -> None:
        n, p = layout.slopes.shape
        require(np.count_nonzero(composite.is_primary) == (n + 1) * p, "it has other variables")
        M = composite.loss.M
        units, lengths = layout.unit_of[M.columns], M.lengths()
        firsts = M.pointers[:-1][lengths > 0]
        require(every(units == units[firsts].repeat(lengths[lengths > 0])), "a square joins units")
        from .centre_kernels import find_centre, place_units
        from .row_kernels import bound_squares, is_optimal

        self._kernels = find_centre, place_units, bound_squares, is_optimal
        loss_columns = np.concatenate([composite.square_index, layout.slopes.ravel()])
        super().__init__(composite, layout, settings, loss_columns)
        sizes = [np.full(block.index.size, block.tail_size) for block in composite.squares]
        self._squares = Squares(
            np.concatenate(sizes), composite.square_index, composite.square_rate
        )
        self._sums = np.zeros((composite.uses.size, 2))
        self._checked_tol = settings.checked_tol / 10

    def read_loss(self, cost: Floats) -> None:
        loss, layout = self.composite.loss, self.layout
        M, weight = loss.M, self.composite.row_weights(cost)[0]
        self._rows = Rows(
            M.pointers, M.columns, M.values, loss.offset, weight, layout.unit_of, layout.slot_of
        )
        self._units = U, d, Uq = spectra_of(self._rows, *layout.slopes.shape).units
        linear = self._linear = cost.take(layout.slopes)
        if some(linear):
            turned = np.einsum("kji,ik->ji", U, linear)
            is_opposed = (d > 0) | (np.abs(turned) <= 1e-12 * np.abs(linear).sum(axis=1))
            require(every(is_opposed), "a slope has a cost but no curvature")
            Uq -= turned * (d > 0)

    def minimise(self, start: Floats, x: Floats) -> tuple[int, int]:
        find_centre, place_units, bound_squares, is_optimal = self._kernels
        search, places = self.search, self.places
        ending, iterations = find_centre(self._units, search, self.work, self.tol, self.max_iter)
        place_units(self._units, search, self.work, places, x)
        tol = self._checked_tol
        loss = bound_squares(self._rows, self._squares, search.a, tol, x, self._sums)
        holds = is_optimal(places, search, self._linear, loss, tol, x, self._sums)
        return UNCONFIRMED if ending == CONVERGED and not holds else ending, iterations
