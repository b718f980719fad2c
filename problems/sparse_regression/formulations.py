"""The four estimators in the IR. s_i are the sample weights and w_j the penalty weights."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

import convmodel as cm
from convmodel.arrays import Floats

from ..families import Family
from .data import Data


@dataclass(frozen=True, eq=False)
class Formulation:
    """A problem and its parts: the slopes, the intercept if any, and the bounds on |slopes|."""

    problem: cm.Problem
    beta: cm.Variable
    intercept: cm.Variable | None
    sizes: cm.Variable


def _linear_index(
    model: cm.Model, data: Data
) -> tuple[cm.Variable, cm.Variable | None, cm.Expression]:
    beta = model.variable(data.X.shape[1])
    intercept = model.variable() if data.intercept else None
    return beta, intercept, data.X @ beta if intercept is None else data.X @ beta + intercept


def lasso_problem(data: Data, lam: float) -> Formulation:
    """`min sum_i s_i (y_i - b0 - x_i' b)^2 / sum_i s_i + lam sum_j w_j |b_j|`"""
    model = cm.Model()
    beta, intercept, index = _linear_index(model, data)
    sizes, residuals = model.abs(beta), index - data.y
    if np.ptp(data.weights):
        residuals = np.sqrt(data.weights / data.weights.mean()) * residuals
    model.minimize(model.sum_squares(residuals) / data.y.size + lam * data.penalty @ sizes)
    return Formulation(model.problem(), beta, intercept, sizes)


def likelihood_problem(data: Data, lam: float, family: Family) -> Formulation:
    """`min sum_i s_i (cumulant(v_i) - y_i v_i) / sum_i s_i + lam sum_j w_j |b_j|`,
    with `v_i = offset_i + b0 + x_i' b`. The cumulant is exp(v), or ln(1 + exp(v)) for a logit."""
    model = cm.Model()
    beta, intercept, index = _linear_index(model, data)
    sizes, v = model.abs(beta), model.variable(data.y.size)
    model.subject_to(index + data.offset == v)
    model.minimize(data.shares @ (family.term(model, v) - data.y * v) + lam * data.penalty @ sizes)
    return Formulation(model.problem(), beta, intercept, sizes)


def dantzig_problem(data: Data, lam: float) -> Formulation:
    """`min sum_j w_j |b_j|` subject to `|sum_i s_i x_ij r_i| <= lam w_j`, with
    `r = y - b0 - X b`, and `sum_i s_i r_i = 0` if there is an intercept. The first p rows hold lam.
    """
    model, (n, p) = cm.Model(), data.X.shape
    beta, intercept, index = _linear_index(model, data)
    sizes, limit, weighted = model.abs(beta), lam * data.penalty, data.X.T * data.weights
    if sparse.issparse(data.X) or p >= n:  # X'X would be larger than X
        r = model.variable(n)
        model.between(-limit, weighted @ r, limit)
        model.subject_to(index + r == data.y)
        total = data.weights @ r
    else:
        scores = weighted @ data.y - (weighted @ data.X) @ beta
        total = data.weights @ data.y - (data.weights @ data.X) @ beta
        if intercept is not None:
            scores -= weighted.sum(axis=1) * intercept
            total -= data.weights.sum() * intercept
        model.between(-limit, scores, limit)
    if intercept is not None:
        model.subject_to(total == 0)
    model.minimize(data.penalty @ sizes)
    return Formulation(model.problem(), beta, intercept, sizes)


def coefficients(formulation: Formulation, x: Floats) -> tuple[Floats, float]:
    intercept = formulation.intercept
    return x[formulation.beta.index], 0.0 if intercept is None else float(x[intercept.index])
