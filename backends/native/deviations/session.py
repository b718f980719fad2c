"""Solves for the deviations, and moves the interior point to the vertex that it is next to."""

from collections.abc import Collection

import numpy as np

from convmodel import Problem
from convmodel.arrays import Floats, every
from convmodel.backend import Duals, Outcome, Settings

from ..composite import require
from ..dense import whitening
from ..ending import DEFAULT_TOL, outcome
from .interior_point import least_deviations
from .spellings import Spelling


class Deviations:
    updates: Collection[str] = ("c",)

    def __init__(self, spelling: Spelling, settings: Settings) -> None:
        self._spelling, self._settings = spelling, settings

    @np.errstate(all="ignore")
    def solve(self, problem: Problem, start: Floats | None) -> Outcome:
        cost, settings, spelling = problem.sign * problem.c, self._settings, self._spelling
        weights, linear = spelling.costs(cost)
        require(every(weights >= 0), "an absolute value has a negative weight")
        A, h = spelling.F * weights[:, None], spelling.g * weights
        mix = whitening(A)
        require(mix.size, "it has no loss")
        limits = float(settings.tol or DEFAULT_TOL), int(settings.max_iter or 100)
        ending, iterations, mixed, signs = least_deviations(A @ mix, h, linear @ mix, *limits)
        x = spelling.point(self._at_vertex(mix @ mixed, weights, linear))

        def duals() -> Duals:
            return spelling.duals(cost, signs).scaled(problem.sign)

        return outcome("absolute deviations", settings, ending, x, duals, iterations)

    def _at_vertex(self, b: Floats, weights: Floats, linear: Floats) -> Floats:
        """The exact fit through the nearest rows, if it is as good."""
        F, g = self._spelling.F, self._spelling.g
        nearest = np.argsort(np.abs(F @ b + g))[: b.size]
        try:
            vertex = np.asarray(np.linalg.solve(F[nearest], -g[nearest]), np.float64)
        except np.linalg.LinAlgError:
            return b
        inner, outer = (weights @ np.abs(F @ each + g) + linear @ each for each in (b, vertex))
        return vertex if outer <= inner else b
