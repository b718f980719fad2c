"""Data and scores that the benchmarks, the studies and the paper's tables share."""

import warnings
from contextlib import contextmanager

import numpy as np

import convmodel as cm
from convmodel.problems import match_groups, simulate_iv

PAPER_SETTINGS = {"groups": 3, "c": 0.5, "scale": "none", "start": "zero", "assign": "nearest"}
PANEL_SIZES = [(n, T) for n in (100, 200) for T in (15, 25, 50)]
REL_SIZES = [(n, m) for n in (120, 240) for m in (80, 160)]
PANEL_MODELS = {
    "gaussian": {},
    "endogenous": {"instruments": "diff(z1) + diff(z2) + diff(x2)"},
    "poisson": {"family": "poisson"},
    "logit": {"family": "logit"},
}


def conic_backends():
    """`auto`, and each available backend that has cones. MOSEK joins when it is licensed."""
    return ["auto", *(name for name in cm.available_backends() if name not in ("native", "highs"))]


@contextmanager
def quiet_about_intervals():
    """A study of short panels would repeat this warning in every draw."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "the usual intervals")
        yield


def balanced(panel, *names):
    """Columns of a simulated panel as (n, T, columns)."""
    return panel.data[list(names)].to_numpy(float).reshape(len(panel.groups), -1, len(names))


def share_correct(estimated, true):
    estimated, pairs = np.asarray(estimated), match_groups(estimated, true)
    return float(np.mean([pairs.get(group) for group in estimated] == np.asarray(true)))


def first_slope_error(result, panel):
    """The paper's weighted squared error of the first slope; an unmatched group takes its
    commonest estimated group."""
    matched = {true: ours for ours, true in match_groups(result.groups, panel.groups).items()}
    total = 0.0
    for true, share in panel.groups.value_counts(normalize=True).items():
        ours = matched.get(true) or result.groups[panel.groups == true].mode()[0]
        total += share * (result.coef.loc[ours, "x1"] - panel.coef.loc[true, "x1"]) ** 2
    return total


def rel_moments(n, m, seed=0, beta=(0.9, 0.9)):
    """The standardised moments of the paper's design at beta, and the default lambda."""
    data = simulate_iv(n, m, seed)
    g = data.Z * (data.y - data.X @ beta)[:, None]
    return g / g.std(axis=0, ddof=1), 0.5 * np.sqrt(np.log(m) / n)


def regression(model, n, p, seed=0):
    """X, y, and the least lam that selects nothing. Up to 20 slopes are not zero."""
    rng = np.random.default_rng(seed)
    X, true = rng.standard_normal((n, p)), min(20, p // 4)
    index = X[:, :true] @ rng.standard_normal(true)
    if model == "poisson":
        y = rng.poisson(np.exp(index / index.std() * 0.8)).astype(float)
    elif model == "logistic":
        y = (rng.logistic(size=n) < index).astype(float)
    else:
        y = index + rng.standard_normal(n)
    factor = {"lasso": 2 / n, "dantzig": 1}.get(model, 1 / n)
    return X, y, factor * np.abs(X.T @ (y - y.mean())).max()
