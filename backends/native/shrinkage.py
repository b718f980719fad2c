"""Shrinkage to a common centre: `min sum_i (loss_i(b_i) + w_i |b_i - a|)`."""

from abc import ABC, abstractmethod
from collections.abc import Collection
from functools import partial

import numpy as np

from convmodel import Problem
from convmodel.arrays import Floats, every, some
from convmodel.backend import Outcome, Settings

from .centres import CentreLayout
from .composite import Composite, require
from .ending import CONVERGED, DEFAULT_TOL, outcome


class ShrinkageSession(ABC):
    """What the losses share. A subclass finds the slopes and the centre."""

    updates: Collection[str] = ("c",)

    def __init__(self, composite: Composite, layout: CentreLayout, settings: Settings) -> None:
        self.composite, self.layout, self.settings = composite, layout, settings
        self.tol, self.max_iter = float(settings.tol or DEFAULT_TOL), int(settings.max_iter or 200)
        self._last = np.zeros(composite.uses.size)

    @abstractmethod
    def minimise(self, cost: Floats, weights: Floats, start: Floats, x: Floats) -> tuple[int, int]:
        """Fill x, and return the ending and the number of iterations."""

    def solve(self, problem: Problem, start: Floats | None) -> Outcome:
        composite, layout = self.composite, self.layout
        cost = problem.c if problem.sense == "min" else -problem.c
        require(not some(cost.take(layout.centre)), "the centre has a cost")
        weights, x = composite.norm_weights(cost) * layout.stretch, np.zeros(cost.size)
        ending, iterations = self.minimise(cost, weights, self._last if start is None else start, x)
        if start is None and ending == CONVERGED:
            self._last = x.copy()
        duals = partial(composite.duals, problem, x, layout.slopes, layout.coefficient)
        return outcome("shrinkage to a centre", self.settings, ending, x, duals, iterations)


class SquaresShrinkage(ShrinkageSession):
    """Each unit's loss is a sum of squares, diagonalised once."""

    def __init__(self, composite: Composite, layout: CentreLayout, settings: Settings) -> None:
        super().__init__(composite, layout, settings)
        n, p = layout.slopes.shape
        require(np.count_nonzero(composite.is_primary) == (n + 1) * p, "it has other variables")
        M = composite.loss.M
        units, lengths = layout.unit_of[M.columns], M.lengths()
        firsts = M.pointers[:-1][lengths > 0]
        require(every(units == units[firsts].repeat(lengths[lengths > 0])), "a square joins units")
        from . import shrinkage_kernels

        self._kernels, self._workspace = shrinkage_kernels, shrinkage_kernels.workspace(n, p)
        self._loss_columns = np.concatenate([composite.square_index, layout.slopes.ravel()])
        self._loss_cost: bytes | None = None
        sizes = [np.full(block.index.size, block.tail_size) for block in composite.squares]
        self._per_distance = composite.norm_rate * layout.stretch
        self._places = (layout.slopes, layout.centre, composite.norm_index, self._per_distance)
        self._squares = (
            M.pointers, M.columns, M.values, composite.loss.offset,
            np.concatenate(sizes), composite.square_index, composite.square_rate,
        )  # fmt: skip

    def _factor(self, cost: Floats) -> None:
        from .dense_kernels import diagonalise

        layout = self.layout
        n, p = layout.slopes.shape
        G, q, linear = np.zeros((n, p, p)), np.zeros((n, p)), cost.take(layout.slopes)
        weight, _ = self.composite.row_weights(cost)
        self._kernels.add_squares(*self._squares[:4], weight, layout.unit_of, layout.slot_of, G, q)
        U, d = np.empty((p, p, n)), np.empty((p, n))
        diagonalise(G, U, d)
        if some(linear) and not every(d):
            unopposed = np.abs(np.einsum("kji,ik->ji", U, linear)) * (d == 0)
            small = 1e-12 * np.abs(linear).sum(axis=1)
            require(every(unopposed <= small), "a slope has a cost but no curvature")
        self._units = U, d, np.einsum("kji,ik->ji", U, q - linear, order="C") * (d > 0)

    def minimise(self, cost: Floats, weights: Floats, start: Floats, x: Floats) -> tuple[int, int]:
        loss_cost, kernels = cost.take(self._loss_columns).tobytes(), self._kernels
        if loss_cost != self._loss_cost:
            self._factor(cost)
            self._loss_cost = loss_cost
        centre = start.take(self.layout.centre)
        distances = start.take(self.composite.norm_index) / self._per_distance
        data = (*self._units, weights, centre, distances)
        ending: tuple[int, int] = kernels.find_centre(
            *data, self.tol, self.max_iter, *self._workspace
        )
        kernels.place_units(*data, *self._places, x)
        kernels.bound_squares(*self._squares, x)
        return ending
