"""Flat profiles, moments that jump, badly scaled parameters, and budgets."""

import numpy as np
import pytest
import statsmodels.api as sm
from scipy import optimize

import convmodel as cm
from convmodel.problems import el, rel, rel_iv, rel_weights, simulate_iv
from convmodel.problems.empirical_likelihood import budget

RNG = np.random.default_rng(0)
V, W = RNG.normal(5, 2, (2, 201))
YEAR = RNG.integers(1990, 2020, 150).astype(float)
IV = simulate_iv(200, 40, seed=1)


def jumping():
    return pytest.warns(UserWarning, match="moments jump")


class Counted:
    def __init__(self):
        self.points = []

    def __call__(self, beta):
        self.points.append(beta)
        return IV.Z * (IV.y - IV.X @ beta)[:, None]


def loglik(beta, lam):
    g = Counted()(beta)
    return rel_weights(g / g.std(axis=0, ddof=1), lam).loglik


def test_a_flat_profile_warns_and_gives_its_range():
    with pytest.warns(cm.ConvergenceWarning, match=r"flat.*b1 from [\d.]+ to [\d.]+; b2 from"):
        result = rel(lambda b: np.column_stack([V, 1e4 * W]) - b, [0, 0], lam=0.1)
    assert not result.converged
    assert "flat" in result.summary()
    for sample, (low, high) in zip((V, 1e4 * W), result.flat_range.to_numpy(), strict=True):
        assert (high + low) / 2 == pytest.approx(sample.mean(), rel=1e-3)
        assert (high - low) / 2 == pytest.approx(0.1 * sample.std(ddof=1), rel=0.02)


def test_a_profile_may_be_flat_in_one_parameter_alone():
    def moments(b):
        others = [V - b[0], W - W.mean() + V.mean() + 1 - b[0], V[::-1] - b[0]]
        return np.column_stack([*others, np.roll(W, 7) - b[1], np.roll(V, 50) - b[2]])

    with pytest.warns(cm.ConvergenceWarning, match="with b2 from"):
        widths = rel(moments, [0, 0, 0], lam=0.1).flat_range.diff(axis=1)["high"]
    assert widths["b1"] < 0.01 < 0.3 < widths["b2"]


def test_irrelevant_instruments_leave_no_end_to_the_range():
    with pytest.warns(cm.ConvergenceWarning, match="-inf to inf"):
        rel_iv(IV.y, IV.X[:, 0], IV.Z[:, 10:13], lam=0.3)


def test_a_single_peak_has_no_range():
    assert rel_iv(IV.y, IV.X, IV.Z).flat_range is None


@pytest.mark.parametrize(("start", "unit"), [(np.median(V), 1), (100, 1), (0, 1e6), (0, 1e-6)])
def test_a_median_from_any_start_in_any_unit(start, unit):
    with jumping():
        result = el(lambda b: np.sign(unit * V - b[0]), [start])
    ordered = np.sort(unit * V)
    assert ordered[99] <= result.coef[0] <= ordered[101]
    assert result.se[0] == pytest.approx(2 * unit * np.sqrt(np.pi / 2 / 201), rel=0.3)
    np.testing.assert_allclose(result.conf_int().iloc[0], ordered[[86, 114]], rtol=0.01)


@pytest.mark.parametrize("quantile", [0.25, 0.5])
def test_quantile_regression_matches_statsmodels(quantile):
    rng = np.random.default_rng(1)
    X = np.column_stack([np.ones(1500), rng.normal(12, 3, 1500)])
    y = X @ [5, 0.1] + rng.normal(size=1500)
    expected = sm.QuantReg(y, X).fit(quantile)
    with jumping():
        result = el(lambda b: X * ((y <= X @ b) - quantile)[:, None], [0, 0])
    assert (np.abs(result.coef - expected.params) < 0.3 * expected.bse).all()
    np.testing.assert_allclose(result.se, expected.bse, rtol=0.25)


def test_a_jump_is_found_beside_smooth_moments():
    with jumping():
        result = el(lambda b: np.column_stack([V - b[0], (b[1] >= V) - 0.5]), [0, 4])
    np.testing.assert_allclose(result.coef, [V.mean(), np.median(V)], atol=0.05)
    np.testing.assert_allclose(result.se, np.sqrt(np.array([4, 2 * np.pi]) / 201), rtol=0.3)


@pytest.mark.parametrize("moment", [np.sign, lambda gap: (gap <= 0) - 0.5])
def test_ties_leave_no_standard_error(moment):
    counts = np.random.default_rng(0).poisson(3, 400)
    with pytest.warns(UserWarning, match="many rows at once"):
        result = el(lambda b: moment(counts - b[0]), [3])
    assert np.isnan(result.se[0])
    with pytest.raises(cm.InputError, match="no standard error"):
        result.corrected()


@pytest.mark.filterwarnings("error")
def test_a_kink_is_no_jump():
    expected = optimize.brentq(lambda b: np.clip(V - b, -1, 1).mean(), 0, 9)
    assert el(lambda b: np.clip(V - b[0], -1, 1), [4]).coef[0] == pytest.approx(expected)


@pytest.mark.parametrize("bounds", [None, (-1e12, 1e12)])
@pytest.mark.parametrize("degree", [2, 3])
def test_a_polynomial_in_the_year(degree, bounds):
    y = 0.01 * (YEAR - 2000) ** 2 + 1e-3 * (YEAR - 2000) ** 3 + V[:150]
    X, centred = (np.vander(YEAR - origin, degree + 1) for origin in (0, 2005))
    expected = sm.OLS(y, centred).fit(cov_type="HC0")
    result = el(
        lambda b: X * (y - X @ b)[:, None],
        np.zeros(degree + 1),
        bounds=bounds and [bounds] * (degree + 1),
    )
    assert result.coef[0] == pytest.approx(expected.params[0], rel=1e-4)
    assert result.se[0] == pytest.approx(expected.bse[0], rel=0.02)


def test_an_exponential_trend_in_the_year():
    y = np.random.default_rng(0).poisson(np.exp(1 - 0.004 * (YEAR - 2005) ** 2))
    X = np.vander(YEAR, 3)
    expected = sm.Poisson(y, np.vander(YEAR - 2005, 3)).fit(cov_type="HC0", disp=0)
    result = el(lambda b: X * (y - np.exp(X @ b))[:, None], np.zeros(3))
    assert (result.coef[0], result.se[0]) == pytest.approx(
        (expected.params[0], expected.bse[0]), rel=1e-3
    )


@pytest.mark.parametrize("mean", [np.sum, np.prod, lambda b: np.exp(b[0]) * b[1], lambda b: b[0]])
def test_parameters_that_are_not_identified_are_refused(mean):
    with pytest.raises(cm.InputError, match="do not identify"):
        el(lambda b: np.column_stack([V, W]) - mean(b), [1, 1])


@pytest.mark.parametrize("limit", [1, 20, 60])
def test_a_budget_of_evaluations_keeps_the_best_point(limit):
    moments = Counted()
    with pytest.warns(cm.ConvergenceWarning, match=f"max_evaluations = {limit}.*best point"):
        result = rel(moments, [0.5, 0.5], max_evaluations=limit)
    assert len(moments.points) == result.n_evaluations == limit
    assert not result.converged
    assert result.loglik == pytest.approx(loglik(result.coef, result.lam))
    if limit == 60:
        assert result.loglik >= max(loglik(beta, result.lam) for beta in moments.points) - 0.01
        assert np.abs(result.profile(0, [1.0])).max() < np.inf  # the limit ends with the search


def test_an_ample_budget_changes_nothing():
    expected = rel(Counted(), [0, 0])
    result = rel(Counted(), [0, 0], max_evaluations=expected.n_evaluations, time_limit=1e6)
    np.testing.assert_allclose(result.coef, expected.coef, atol=1e-5)


def test_a_time_limit_and_the_progress_bar(monkeypatch, capsys):
    moments = Counted()
    monkeypatch.setattr(budget, "perf_counter", lambda: len(moments.points))  # a second a call
    with pytest.warns(cm.ConvergenceWarning, match="time_limit = 30 s"):
        assert rel(moments, [0, 0], time_limit=30, progress=True).n_evaluations == 30
    assert "evaluations" in capsys.readouterr().err


def test_a_budget_that_ends_before_any_feasible_point():
    with pytest.warns(cm.ConvergenceWarning, match="nearest to a feasible point"):
        result = el(lambda b: V - b, [100], max_evaluations=2)
    assert (result.loglik, result.coef[0]) == (-np.inf, 100)
    assert "NOT CONVERGED" in result.summary()
    with pytest.raises(cm.SolverError, match="give it longer"):
        result.conf_int()


def exponential(n, seed, noise=1):
    data = simulate_iv(n, 80, seed)
    x, Z = data.X[:, 0], np.column_stack([np.ones(n), data.Z])
    y = np.exp(0.2 + 0.5 * x + noise * (data.y - data.X.sum(axis=1)) - noise**2 / 8)
    return lambda b: Z * (y * np.exp(-b[0] - b[1] * x) - 1)[:, None]


def test_the_search_does_not_run_off_to_where_one_row_outweighs_the_rest():
    for seed in range(12):
        np.testing.assert_allclose(rel(exponential(240, seed), [0, 0]).coef, [0.2, 0.5], atol=0.3)


def test_a_likelihood_that_only_rises_that_way_says_so():
    with pytest.warns(cm.ConvergenceWarning, match="one row outweighs"):
        result = rel(exponential(100, 0, noise=2), [0, 0])
    np.testing.assert_allclose(result.corrected().coef, [0.2, 0.5], atol=0.3)


def test_a_parameter_that_moves_no_jump_is_refused():
    with pytest.raises(cm.InputError, match="do not identify"):
        el(lambda b: (np.column_stack([V, W]) <= b[0]) - 0.5, [4, 1])


def test_simulated_frequencies_are_a_fine_staircase():
    rng, sizes = np.random.default_rng(0), np.linspace(-1, 1, 12)
    shocks, simulated = rng.normal(size=(400, 12)), rng.normal(size=(3000, 12))

    def enters(b, shocks):
        return b[0] + b[1] * sizes + shocks > 0

    observed = enters([-0.5, 1], shocks)
    with jumping():
        result = rel(lambda b: observed - enters(b, simulated).mean(axis=0), [0, 0.5])
    assert result.converged
    np.testing.assert_allclose(result.coef, [-0.5, 1], atol=0.08)


def test_moments_that_jump_can_be_flat_too():
    with jumping(), pytest.warns(cm.ConvergenceWarning, match="flat"):
        result = rel(lambda b: np.sign(V - b), [5], lam=0.2)
    np.testing.assert_allclose(result.flat_range.iloc[0], np.quantile(V, [0.4, 0.6]), atol=0.1)
