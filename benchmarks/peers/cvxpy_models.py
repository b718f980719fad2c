"""REL's inner problem and the sparse regressions in CVXPY."""

import cvxpy as cp

SOLVERS = {
    "clarabel": {"solver": "CLARABEL", "max_threads": 1},
    "clarabel-qdldl": {"solver": "CLARABEL", "direct_solve_method": "qdldl"},
    "ecos": {"solver": "ECOS"},
}


def rel_value(H, lam, solver):
    return rel_problem(H, lam).solve(**SOLVERS[solver])


def rel_problem(H, lam):
    weights = cp.Variable(len(H))
    moments = H.T @ weights
    constraints = [cp.sum(weights) == 1, moments <= lam, moments >= -lam]
    return cp.Problem(cp.Maximize(cp.sum(cp.log(weights))), constraints)


def regression_problem(model, X, y, lam):
    """The problem, with an intercept, and its slopes."""
    beta, intercept, n = cp.Variable(X.shape[1]), cp.Variable(), len(y)
    index = X @ beta + intercept
    if model == "dantzig":
        constraints = [cp.norm_inf(X.T @ (y - index)) <= lam, cp.sum(y - index) == 0]
        return cp.Problem(cp.Minimize(cp.norm1(beta)), constraints), beta
    if model == "lasso":
        loss = cp.sum_squares(y - index)
    else:
        loss = cp.sum((cp.exp if model == "poisson" else cp.logistic)(index)) - y @ index
    return cp.Problem(cp.Minimize(loss / n + lam * cp.norm1(beta))), beta
