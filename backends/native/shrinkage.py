"""Shrinkage to a common centre: `min sum_i (loss_i(b_i) + w_i |b_i - a|)`."""

from abc import ABC, abstractmethod
from collections.abc import Collection
from functools import partial

import numpy as np

from convmodel import Problem
from convmodel.arrays import Floats
from convmodel.backend import Outcome, Settings

from .centres import CentreLayout
from .composite import Composite, require
from .ending import DEFAULT_TOL, outcome


class ShrinkageSession(ABC):
    """What the losses share. A subclass finds the slopes and the centre."""

    updates: Collection[str] = ("c",)

    def __init__(self, composite: Composite, layout: CentreLayout, settings: Settings) -> None:
        self.composite, self.layout, self.settings = composite, layout, settings
        self.tol, self.max_iter = float(settings.tol or DEFAULT_TOL), int(settings.max_iter or 200)
        self._last = np.zeros(composite.uses.size)

    @abstractmethod
    def minimise(
        self, cost: Floats, weights: Floats, start: Floats, x: Floats, distances: Floats
    ) -> tuple[int, int]:
        """Fill x, but for the norms' bounds, and `distances`. Return the ending and iterations."""

    def solve(self, problem: Problem, start: Floats | None) -> Outcome:
        composite, layout = self.composite, self.layout
        cost = problem.c if problem.sense == "min" else -problem.c
        require(not np.count_nonzero(cost[layout.centre]), "the centre has a cost")
        weights = composite.norm_weights(cost) * layout.stretch
        x, distances = np.zeros(cost.size), np.zeros(weights.size)
        begin = self._last if start is None else start
        ending, iterations = self.minimise(cost, weights, begin, x, distances)
        composite.set_norms(x, distances * layout.stretch)
        self._last = self._last if ending else x.copy()
        own = layout.slopes.ravel(), layout.coefficient.ravel()
        duals = partial(composite.duals, problem, x, *own)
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
        require((units == units[firsts].repeat(lengths[lengths > 0])).all(), "a square joins units")
        from . import shrinkage_kernels

        self._kernels = shrinkage_kernels
        self._weights_factored: bytes | None = None

    def _factor(self, cost: Floats) -> None:
        from .dense_kernels import diagonalise

        layout, loss = self.layout, self.composite.loss
        n, p = layout.slopes.shape
        G, q = np.zeros((n, p, p)), np.zeros((n, p))
        weight, _ = self.composite.row_weights(cost)
        M, place = loss.M, (layout.unit_of, layout.slot_of)
        self._kernels.add_squares(
            M.pointers, M.columns, M.values, loss.offset, weight, *place, G, q
        )
        self._U, self._d = np.empty((n, p, p)), np.empty((n, p))
        diagonalise(G, self._U, self._d)
        self._Uq = np.einsum("ikj,ik->ij", self._U, q) * (self._d > 0)

    def minimise(
        self, cost: Floats, weights: Floats, start: Floats, x: Floats, distances: Floats
    ) -> tuple[int, int]:
        layout, loss, kernels = self.layout, self.composite.loss, self._kernels
        square_weights = self.composite.square_weights(cost).tobytes()
        if square_weights != self._weights_factored:
            self._factor(cost)
            self._weights_factored = square_weights
        Uq, linear = self._Uq, cost.take(layout.slopes)
        if np.count_nonzero(linear):
            rotated, flat = np.einsum("ikj,ik->ij", self._U, linear), self._d == 0
            unopposed = np.abs(rotated) * flat > 1e-12 * np.abs(linear).sum(axis=1, keepdims=True)
            require(not unopposed.any(), "a slope has a cost but no curvature")
            Uq = Uq - rotated * ~flat
        centre, slopes = start[layout.centre], np.empty(linear.shape)
        data = (self._U, self._d, Uq, weights, centre, distances)
        ending = kernels.find_centre(*data, self.tol, self.max_iter)
        kernels.place_units(*data, slopes)
        x[layout.centre], x[layout.slopes] = centre, slopes
        eta, M = np.empty(loss.offset.size), loss.M
        kernels.row_values(M.pointers, M.columns, M.values, x, loss.offset, eta)
        self.composite.set_loss(x, eta)
        return ending
