"""One compiled problem, solved at any lam."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

import convmodel as cm
from convmodel.arrays import Floats, Ints

from ..checks import require_point
from ..families import LOGIT, POISSON, Family
from .data import Data
from .formulations import coefficients, dantzig_problem, lasso_problem, likelihood_problem
from .separation import require_no_separation, require_valid_outcome
from .smooth_loss import SmoothLoss

MODELS: dict[str, Family | None] = {
    "lasso": None,
    "dantzig": None,
    "poisson": POISSON,
    "logistic": LOGIT,
}


class Fit(NamedTuple):
    """The intercept is that of `Data.X`, which may be centred."""

    lam: float
    coef: Floats
    intercept: float
    objective: float
    converged: bool
    backend: str


class Penalised:
    """A smooth loss plus `lam` times weighted absolute values; lam is a cost."""

    def __init__(self, data: Data, family: Family | None, lams: Floats, backend: str) -> None:
        self._data, self._loss = data, SmoothLoss(data, family)
        if family is None:
            self._parts = lasso_problem(data, lams[0])
        else:
            require_valid_outcome(data, family)
            require_no_separation(data, family, lams.min() * data.penalty == 0)
            self._parts = likelihood_problem(data, lams[0], family)
        self._compiled = cm.compile(self._parts.problem, backend)

    def fit(self, lam: float) -> Fit:
        cost, penalty = self._parts.problem.c.copy(), lam * self._data.penalty
        cost[self._parts.sizes.index] = penalty
        solution = self._compiled.solve(cost)
        require_point(solution, f"the fit at lam = {lam:g}")
        theta, objective = self._loss.refined(
            np.append(*coefficients(self._parts, solution.x)), penalty
        )
        converged = solution.status is cm.Status.OPTIMAL
        return Fit(lam, theta[:-1], float(theta[-1]), objective, converged, solution.backend)


class Dantzig:
    """A linear program; lam is in the bounds of the first rows."""

    def __init__(self, data: Data, lams: Floats, backend: str) -> None:
        self._data, self._first_lam = data, lams[0]
        self._parts = dantzig_problem(data, lams[0])
        self._compiled = cm.compile(self._parts.problem, backend)
        self._reach = np.sqrt((data.X * data.X).sum(axis=0)) / (np.linalg.norm(data.y) or 1.0)

    def fit(self, lam: float) -> Fit:
        data, problem = self._data, self._parts.problem
        widening = np.zeros(problem.n_rows)
        widening[: data.penalty.size] = (lam - self._first_lam) * data.penalty
        lower, upper = problem.row_lower - widening, problem.row_upper + widening
        moved = (
            {"row_lower": np.minimum(lower, upper), "row_upper": upper} if widening.any() else {}
        )
        solution = self._compiled.solve(**moved)
        require_point(solution, f"the fit at lam = {lam:g}")
        coef, intercept = coefficients(self._parts, solution.x)
        if solution.duals is not None:
            # Complementary slackness: of a slope and the slack in its dual, one is zero.
            penalty, dual = solution.duals.cones[0].T
            coef[
                (penalty - np.abs(dual) > penalty * np.abs(coef) * self._reach) & (data.penalty > 0)
            ] = 0.0
        converged = solution.status is cm.Status.OPTIMAL
        return Fit(
            lam, coef, intercept, float(data.penalty @ np.abs(coef)), converged, solution.backend
        )


def fit_each(data: Data, model: str, lams: Floats, backend: str) -> list[Fit]:
    """Each lam in turn, warm from the one before."""
    solver = (
        Dantzig(data, lams, backend)
        if model == "dantzig"
        else Penalised(data, MODELS[model], lams, backend)
    )
    return [solver.fit(lam) for lam in lams.tolist()]


def unpenalised_fit(data: Data, model: str, chosen: Ints) -> Fit:
    """Least squares or maximum likelihood on these columns, with zeros for the others."""
    # The problem needs a column; one of zeros changes nothing.
    part = (
        data.unpenalised(chosen)
        if chosen.size
        else replace(data.unpenalised(np.zeros(1, np.intp)), X=np.zeros((data.y.size, 1)))
    )
    fit = Penalised(part, MODELS[model], np.zeros(1), "auto").fit(0.0)
    coef = np.zeros(data.penalty.size)
    coef[chosen] = fit.coef[: chosen.size]
    return fit._replace(coef=coef)


def largest_useful_lam(data: Data, model: str) -> float:
    """The least lam at which every penalised slope is zero."""
    penalised = data.penalty > 0
    if not penalised.any():
        raise cm.InputError("penalty_weights are all zero, so there is no path")
    null = unpenalised_fit(data, model, np.flatnonzero(~penalised))
    loss = SmoothLoss(data, MODELS[model])
    gradient = loss.gradient(loss.index(np.append(null.coef, null.intercept)))[:-1]
    largest = float(np.abs(gradient[penalised] / data.penalty[penalised]).max())
    return largest * data.weights.sum() / 2 if model == "dantzig" else largest
