"""Seeded problems over all cones and terms, and their translation to CVXPY."""

import cvxpy as cp
import numpy as np

import convmodel as cm

CONVEX_TERMS = [
    ("LOG", -1, 1.5),
    ("EXP", 1, -0.7),
    ("ENT", 1, 1),
    ("SOFTPLUS", 1, 2),
    *[("POW", 1, g) for g in (2, -1, 4, 1.5, -0.5)],
    *[("POW", -1, g) for g in (0.5, 0.25)],
]


def needs_power_cone(kind, g):
    return kind == "POW" and g not in (2, -1, 0.5)


def random_problem(seed, *, linear=False, powers=True):
    """Bounded by a box, with a known interior point."""
    rng = np.random.default_rng(seed)
    n, m = rng.integers(5, 12), 6
    inside, sign = rng.uniform(0.5, 1.5, n), rng.choice([1, -1])
    cones, terms = [], []
    shapes = [("QUAD", 2)]
    if not linear:
        shapes += [("QUAD", 4), ("RQUAD", 3), ("RQUAD", 5), ("PEXP", 3)]
        shapes += [("PPOW", 3), ("PPOW", 5)] * powers
        for kind, f, g in CONVEX_TERMS:
            if powers or not needs_power_cone(kind, g):
                for row, side in ((None, sign), ([0, 1], 1), ([2, 2], -1)):
                    weights, h = side * f * rng.uniform(0.05, 0.5, 2), rng.uniform(0, 1, 2)
                    terms.append(cm.TermBlock(kind, rng.integers(n, size=2), weights, g, h, row))
    for kind, size in shapes:
        F = rng.normal(size=(2 * size, n)) * (rng.random((2 * size, n)) < 0.5)
        point = np.tile([2.5, 1.0, *[0.3] * (size - 2)], 2)
        power = rng.uniform(0.2, 0.8, 2) if kind == "PPOW" else None
        cones.append(cm.ConeBlock(kind, size, F, point - F @ inside, power))
    A = rng.normal(size=(m, n))
    level = cm.Problem(np.zeros(n), A, terms=[t for t in terms if t.row is not None])
    level = level.row_values(inside)
    lower = level - [np.inf, np.inf, 0.3, 0, 0.2, 0.5]
    upper = level + np.array([0.3, 1, np.inf, 0, 0.2, np.inf])
    sense = "min" if sign == 1 else "max"
    return cm.Problem(3 * rng.normal(size=n), A, lower, upper, 0.1, 3, cones, terms, sense, 1.5)


def _cvxpy_term(kind, x, g, h):
    match kind:
        case "LOG":
            return cp.log(g * x + h)
        case "EXP":
            return cp.exp(g * x + h)
        case "ENT":
            return -cp.entr(x)
        case "POW":
            return cp.power(x + h, g)
    return cp.logistic(g * x + h)


def _cvxpy_cone(kind, u, power):
    match kind:
        case "QUAD":
            return [cp.norm(u[1:]) <= u[0]]
        case "RQUAD":
            return [cp.quad_over_lin(u[2:], u[1]) <= 2 * u[0]]
        case "PEXP":
            return [cp.ExpCone(u[2], u[1], u[0])]
    length = cp.Variable()
    return [cp.PowCone3D(u[0], u[1], length, power), cp.norm(u[2:]) <= length]


def cvxpy_optimum(problem):
    x = cp.Variable(problem.n_variables)
    objective, rows = problem.c @ x + problem.c0, [row @ x for row in problem.A.toarray()]
    for block in problem.terms:
        for k, j in enumerate(block.index):
            term = block.f[k] * _cvxpy_term(block.kind, x[j], block.g[k], block.h[k])
            if block.row is None:
                objective += term
            else:
                rows[block.row[k]] += term
    constraints = [x >= problem.lower, x <= problem.upper]
    for lower, row, upper in zip(problem.row_lower, rows, problem.row_upper, strict=True):
        if lower == upper:
            constraints.append(row == lower)
        else:
            constraints += [row >= lower] if lower > -np.inf else []
            constraints += [row <= upper] if upper < np.inf else []
    for block in problem.cones:
        points = block.F @ x + block.g
        for k in range(block.count):
            power = None if block.power is None else block.power[k]
            own = points[k * block.size : (k + 1) * block.size]
            constraints += _cvxpy_cone(block.kind, own, power)
    sense = cp.Minimize if problem.sense == "min" else cp.Maximize
    return cp.Problem(sense(objective), constraints).solve(solver="CLARABEL")
