"""Every estimator with penalties from 1e-12 to 1e12, against the limits that they must reach."""

import warnings

import numpy as np
import pytest
import statsmodels.api as sm

from benchmarks.designs import regression, rel_moments
from convmodel import problems
from tests.backend_marks import backends

ESTIMATORS = {
    "lasso": (problems.lasso, sm.families.Gaussian),
    "dantzig": (problems.dantzig, sm.families.Gaussian),
    "poisson": (problems.poisson_lasso, sm.families.Poisson),
    "logistic": (problems.logistic_lasso, sm.families.Binomial),
}


@backends("auto", "clarabel", "ecos")
@pytest.mark.parametrize("size", [1e8, 1e12])
@pytest.mark.parametrize("model", ESTIMATORS)
def test_a_huge_weight_drops_its_column_and_a_tiny_one_frees_it(model, size, backend):
    (X, y, _), (estimator, family) = regression(model, 80, 4), ESTIMATORS[model]
    weights = np.array([1 / size, size, 1 / size, size])
    fit = estimator(X, y, 1.0, penalty_weights=weights, backend=backend)
    free = sm.GLM(y, sm.add_constant(X[:, ::2]), family()).fit().params[1:]
    assert fit.converged
    np.testing.assert_allclose(fit.coef[::2], free, atol=1e-5)
    assert not fit.coef[1::2].any()


@backends("auto", "clarabel", "ecos")
@pytest.mark.parametrize("size", [1e-12, 1e12])
@pytest.mark.parametrize("model", ESTIMATORS)
def test_weights_and_lam_may_trade_any_factor(model, size, backend):
    (X, y, largest), estimator = regression(model, 80, 12), ESTIMATORS[model][0]
    weights = np.linspace(0.5, 2, 12)
    plain = estimator(X, y, largest / 5, penalty_weights=weights)
    fit = estimator(X, y, largest / 5 / size, penalty_weights=weights * size, backend=backend)
    np.testing.assert_allclose(fit.coef, plain.coef, atol=1e-5)


@backends("auto", "clarabel", "ecos")
@pytest.mark.parametrize("model", ESTIMATORS)
def test_one_wild_weight_leaves_the_other_slopes_alone(model, backend):
    (X, y, largest), estimator = regression(model, 80, 12), ESTIMATORS[model][0]
    weights = np.r_[1e-12, np.ones(10), 1e12]
    fit = estimator(X, y, largest / 5, penalty_weights=weights, backend=backend)
    limit = estimator(X[:, :-1], y, largest / 5, penalty_weights=np.r_[0, np.ones(10)])
    np.testing.assert_allclose(fit.coef, [*limit.coef, 0], atol=1e-5)


@backends("auto", "clarabel", "ecos")
def test_classo_at_a_huge_c_has_the_pooled_slopes_as_its_centre(backend):
    data = problems.simulate_panel(20, 15).data
    fit = problems.classo("y ~ x1 + x2", data, "unit", "time", groups=1, c=1e12, backend=backend)
    np.testing.assert_allclose(fit.penalized_coef, fit.coef, atol=1e-5)


@backends("auto", "clarabel", "ecos")
def test_classo_at_a_tiny_c_has_the_geometric_median_as_its_centre(backend):
    data = problems.simulate_panel(20, 15).data
    options = {"groups": 1, "c": 1e-12, "scale": "none", "backend": backend}
    fit = problems.classo("y ~ x1 + x2", data, "unit", "time", **options)
    gaps = fit.unit_coef.to_numpy() - fit.penalized_coef.to_numpy()
    pull = (gaps / np.linalg.norm(gaps, axis=1, keepdims=True)).mean(axis=0)
    np.testing.assert_allclose(pull, 0, atol=1e-3)


@backends("auto", "clarabel", "ecos")
def test_rel_weights_run_from_those_of_el_to_equal_ones(backend):
    H = rel_moments(60, 8)[0][:, 4:]
    tight, loose = (problems.rel_weights(H, lam, backend=backend) for lam in (1e-12, 1e12))
    np.testing.assert_allclose(tight.weights, problems.rel_weights(H, 0).weights, atol=1e-5)
    np.testing.assert_allclose(loose.weights, 1 / 60, atol=1e-5)


@backends("clarabel", "ecos")
@pytest.mark.parametrize("c", [1e-12, 1e12])
def test_classo_finds_the_same_centre_on_every_backend_at_any_c(c, backend):
    arrays, options = problems.simulate_panel(20, 15).arrays(), {"groups": 3, "start": "zero"}
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*empty")
        ours, theirs = (
            problems.classo_arrays(*arrays, c=c, backend=b, **options) for b in ("auto", backend)
        )
    np.testing.assert_allclose(
        theirs.penalized_coef.iloc[0], ours.penalized_coef.iloc[0], atol=1e-3
    )
