"""C-Lasso in CVXPY on a balanced panel: y (n, T), X (n, T, p), with the paper's settings."""

import cvxpy as cp
import numpy as np
from scipy import sparse

# "tuned" has the settings of our own adapter. A ratio is taken to the fastest of these.
SOLVERS = {
    "clarabel": {"solver": "CLARABEL"},
    "clarabel-tuned": {
        "solver": "CLARABEL",
        "iterative_refinement_enable": False,
        "equilibrate_enable": False,
    },
    "ecos": {"solver": "ECOS"},
}


def iterate(solve, unit_slopes, K, weight, floor=0.0, tol=1e-4, max_iter=500):
    """The groups, from `solve(weights) -> (slopes, centre)` and a start at zero."""
    copies, centres = np.stack([unit_slopes] * K), np.zeros((K, unit_slopes.shape[1]))
    for _ in range(max_iter):
        old_copy, old_centre = copies[-1].copy(), centres[-1].copy()
        for k in range(K):
            distances = np.linalg.norm(copies - centres[:, None], axis=2)
            gamma = np.delete(distances, k, axis=0).prod(axis=0)
            copies[k], centres[k] = solve(weight * np.maximum(gamma, floor))
        centre_change = np.abs(centres[-1] - old_centre).sum() / (np.abs(old_centre).sum() + 1e-4)
        copy_change = np.abs(copies[-1] - old_copy).mean() / (np.abs(old_copy).mean() + 1e-4)
        if max(centre_change, copy_change) < tol:
            break
    return np.linalg.norm(copies - centres[:, None], axis=2).argmin(axis=0)


def parametrised(loss_of, n, p, solver):
    """A sub-step that CVXPY compiles once. `loss_of` takes the slopes as a vector, unit by unit."""
    b, a, weights = cp.Variable(n * p), cp.Variable((1, p)), cp.Parameter(n, nonneg=True)
    distances = cp.norm(cp.reshape(b, (n, p), order="C") - np.ones((n, 1)) @ a, axis=1)
    problem = cp.Problem(cp.Minimize(loss_of(b) + weights @ distances))

    def solve(values):
        weights.value = values
        problem.solve(warm_start=True, **SOLVERS[solver])
        return b.value.reshape(n, p), a.value[0]

    solve.problem = problem
    return solve


def compressed(y, X, solver):
    """The sub-step on each unit's QR factor, and the units' own slopes."""
    n, _, p = X.shape
    factors = np.linalg.qr(np.concatenate([X, y[..., None]], axis=2), mode="r")[:, :p]
    R, z = factors[..., :p], factors[..., p].ravel()
    stacked = sparse.bsr_array((R, np.arange(n), np.arange(n + 1))).tocsc()

    def loss_of(b):
        if solver == "ecos":
            return cp.sum_squares(stacked @ b - z)
        return cp.quad_form(b, stacked.T @ stacked, assume_PSD=True) - 2 * (z @ stacked) @ b

    return parametrised(loss_of, n, p, solver), np.linalg.solve(R, factors[..., p:])[..., 0]


def _demeaned(y, X):
    return y - y.mean(axis=1, keepdims=True), X - X.mean(axis=1, keepdims=True)


def _weight(variance, T, c):
    return c * variance * T ** (2 / 3)


def least_squares(y, X, K, c, solver):
    y, X = _demeaned(y, X)
    return iterate(*compressed(y, X, solver), K, _weight(y.var(ddof=1), y.shape[1], c))


def plain_problem(y, X, weights):
    """The paper's equation (1) times nT, as one would first write it."""
    n, _, p = X.shape
    b, a = cp.Variable((n, p)), cp.Variable((1, p))
    residuals = y.ravel() - sparse.block_diag(list(X), format="csr") @ cp.vec(b, order="C")
    penalty = weights @ cp.norm(b - np.ones((n, 1)) @ a, axis=1)
    return cp.Problem(cp.Minimize(cp.sum_squares(residuals) + penalty)), b, a


def least_squares_plain(y, X, K, c):
    """Rebuilds the problem at each sub-step, as the paper's comparison does."""
    y, X = _demeaned(y, X)

    def solve(weights):
        problem, b, a = plain_problem(y, X, weights)
        problem.solve(solver="CLARABEL")
        return b.value, a.value[0]

    unit_slopes = np.linalg.solve(X.mT @ X, X.mT @ y[..., None])[..., 0]
    return iterate(solve, unit_slopes, K, _weight(y.var(ddof=1), y.shape[1], c))


def gmm(y, X, Z, K, c, solver):
    """Z holds the instruments of the T - 1 differences; each unit is weighted as in 2SLS."""
    dy, dX, basis = np.diff(y, axis=1), np.diff(X, axis=1), np.linalg.qr(Z)[0]
    step = compressed((basis.mT @ dy[..., None])[..., 0], basis.mT @ dX, solver)
    return iterate(*step, K, _weight(dy.var(ddof=1), dy.shape[1], c))


def likelihood_step(y, X, family, solver):
    n, T, p = X.shape
    design = sparse.bsr_array((X - X.mean(axis=1, keepdims=True), np.arange(n), np.arange(n + 1)))
    dummies = sparse.kron(sparse.eye_array(n), np.ones((T, 1)), format="csr")

    def loss_of(b):
        index = design.tocsr() @ b + dummies @ cp.Variable(n)
        return cp.sum((cp.exp if family == "poisson" else cp.logistic)(index)) - y.ravel() @ index

    return parametrised(loss_of, n, p, solver)


def likelihood(y, X, family, unit_slopes, K, c, solver):
    """`unit_slopes` are handed in, so this baseline's time leaves out the start."""
    mean = y.mean(axis=1)
    variance = np.mean(mean if family == "poisson" else mean * (1 - mean))
    step = likelihood_step(y, X, family, solver)
    return iterate(step, unit_slopes, K, _weight(variance, y.shape[1], c), floor=1e-4)
