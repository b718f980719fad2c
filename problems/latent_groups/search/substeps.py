"""The convex sub-step of C-Lasso, `min loss(b) + sum_i w_i |b_i - a|`, for one w after another."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np

import convmodel as cm
from convmodel.arrays import Floats, Ints, freeze

from ...checks import require_point
from ..models.base import PanelModel
from ..models.quadratic import squares

_MOST_STEPS = 50


@dataclass(frozen=True, eq=False)
class SubStep:
    """The problem, and where its slopes (n, p), centre (p,) and distances (n,) stand in x."""

    problem: cm.Problem
    slopes: Ints
    centre: Ints
    distances: Ints

    def cost(self, weights: Floats | float) -> Floats:
        cost = self.problem.c.copy()
        cost[self.distances] = weights
        return freeze(cost)


def substep_problem(panel_model: PanelModel) -> SubStep:
    """The sub-step with `w_i = 1`. A loss with no conic form is expanded at the units' slopes."""
    if not panel_model.is_conic:
        return _quadratic(panel_model.expansion(panel_model.unit_slopes)[1])
    return _around(panel_model.loss, panel_model.n_units, panel_model.n_slopes)


def _around(loss: Callable[[cm.Model, cm.Variable], cm.Expression], n: int, p: int) -> SubStep:
    model = cm.Model()
    slopes, centre = model.variable((n, p)), model.variable(p)
    distances = model.norm(slopes - centre)
    model.minimize(loss(model, slopes) + distances.sum())
    return SubStep(model.problem(), slopes.index, centre.index, distances.index)


def _quadratic(factors: Floats) -> SubStep:
    return _around(partial(squares, factors=factors), len(factors), factors.shape[1])


class ConicSteps:
    """Only the costs change from one sub-step to the next, so the problem is compiled once."""

    def __init__(self, panel_model: PanelModel) -> None:
        self._model, self.step = panel_model, substep_problem(panel_model)
        self._compiled = cm.compile(self.step.problem, panel_model.options.backend)
        self.backend = self._compiled.backend

    def solve(self, weights: Floats | float, start: Floats) -> tuple[Floats, bool]:
        """The solution, and whether it is one."""
        solution = self._compiled.solve(self.step.cost(weights), start=start)
        require_point(solution, "a C-Lasso sub-step")
        return freeze(solution.x), solution.status is not cm.Status.LIMIT


class QuadraticSteps(ConicSteps):
    """Proximal Newton: the sub-step of the loss's quadratic expansion, until that stays put."""

    def solve(self, weights: Floats | float, start: Floats) -> tuple[Floats, bool]:
        options, x = self._model.options, start
        value, factors = self._expanded(weights, x)
        for _ in range(_MOST_STEPS):
            step = _quadratic(factors)
            solution = cm.compile(step.problem, options.backend).solve(step.cost(weights), start=x)
            require_point(solution, "a C-Lasso sub-step")
            move = solution.x - x
            # The error after a Newton step is about the square of the step.
            if np.abs(move[step.slopes]).max() ** 2 < options.tol:
                return freeze(solution.x), solution.status is not cm.Status.LIMIT
            for length in 0.5 ** np.arange(20):
                trial, expansion = self._expanded(weights, x + length * move)
                if trial <= value:
                    break
            gain, value, factors = value - trial, trial, expansion
            x = x + length * move
            x[step.distances] = np.linalg.norm(x[step.slopes] - x[step.centre], axis=1)
            x = freeze(x)
            if gain <= 1e-11 * abs(value):  # what still moves, moves where the loss is flat
                return x, solution.status is not cm.Status.LIMIT
        return x, False

    def _expanded(self, weights: Floats | float, x: Floats) -> tuple[float, Floats]:
        slopes = x[self.step.slopes]
        loss, factors = self._model.expansion(slopes)
        distances = np.linalg.norm(slopes - x[self.step.centre], axis=1)
        return loss + float(np.sum(weights * distances)), factors
