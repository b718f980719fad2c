"""Reads the deviations, and moves the interior point to the vertex that it is next to."""

from collections.abc import Collection

import numpy as np

from convmodel import Problem
from convmodel.arrays import Floats, every, some
from convmodel.backend import Duals, Outcome, Settings
from convmodel.sparse_rows import SparseRows

from ..composite import Reading, require
from ..dense import fits_dense, whitening
from ..ending import DEFAULT_TOL, outcome
from .interior_point import least_deviations

_FEWEST_ROWS = 20  # with fewer, the simplex method is as quick


class Deviations:
    updates: Collection[str] = ("c",)

    def __init__(self, reading: Reading, settings: Settings) -> None:
        problem = reading.problem
        blocks = self._blocks = reading.epigraphs
        require(all(block.second is None for block in blocks), "it is linear")
        self._bounds = np.concatenate([block.index for block in blocks])
        self._slopes = np.concatenate([block.slope for block in blocks])
        is_free = np.ones(problem.n_variables, bool)
        is_free[self._bounds] = False
        self._index, self._settings = np.flatnonzero(is_free), settings
        is_bounded = np.isfinite(problem.lower) | np.isfinite(problem.upper)
        require(
            self._index.size and not some(is_bounded & is_free),
            "it is a linear program with bounds",
        )
        F = SparseRows.stack([block.F for block in blocks])
        suits = F.count >= _FEWEST_ROWS and fits_dense(F.count, self._index.size, F.values.size)
        require(suits, "it is a small or sparse linear program")
        self._F = F.to_matrix(is_free.size)[:, self._index].toarray()
        self._g = np.concatenate([block.g for block in blocks])

    @np.errstate(all="ignore")
    def solve(self, problem: Problem, start: Floats | None) -> Outcome:
        cost, settings = problem.sign * problem.c, self._settings
        weights, linear = cost[self._bounds] / self._slopes, cost[self._index]
        require(every(weights >= 0), "an absolute value has a negative weight")
        A, h = self._F * weights[:, None], self._g * weights
        mix = whitening(A)
        require(mix.size, "it has no loss")
        limits = float(settings.tol or DEFAULT_TOL), int(settings.max_iter or 100)
        ending, iterations, mixed, shares = least_deviations(A @ mix, h, linear @ mix, *limits)
        b = self._at_vertex(mix @ mixed, weights, linear)
        x = np.empty(cost.size)
        x[self._index], x[self._bounds] = b, np.abs(self._F @ b + self._g) / self._slopes

        def duals() -> Duals:
            cones = np.column_stack([weights, -weights * shares])
            ends = np.cumsum([block.index.size for block in self._blocks])[:-1]
            return Duals(np.empty(0), np.zeros(x.size), tuple(np.split(cones, ends))).scaled(
                problem.sign
            )

        return outcome("absolute deviations", settings, ending, x, duals, iterations)

    def _at_vertex(self, b: Floats, weights: Floats, linear: Floats) -> Floats:
        """The exact fit through the nearest rows, if it is as good."""
        F, g = self._F, self._g
        nearest = np.argsort(np.abs(F @ b + g))[: b.size]
        try:
            vertex: Floats = np.linalg.solve(F[nearest], -g[nearest])
        except np.linalg.LinAlgError:
            return b
        inner, outer = (weights @ np.abs(F @ each + g) + linear @ each for each in (b, vertex))
        return vertex if outer <= inner else b
