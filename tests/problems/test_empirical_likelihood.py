import pickle

import matplotlib
import numpy as np
import pandas as pd
import pytest
from scipy import optimize
from statsmodels.emplike.descriptive import DescStat

import convmodel as cm
from benchmarks.designs import REL_SIZES, rel_moments
from benchmarks.peers.cvxpy_models import rel_problem
from convmodel.problems import el, rel, rel_iv, rel_weights, simulate_iv
from tests.backend_marks import CONIC, backends

matplotlib.use("agg")

SAMPLE = np.random.default_rng(0).exponential(size=60)
IV = simulate_iv(80, 30, seed=1)


def iv_moments(beta, data=IV):
    return data.Z * (data.y - data.X @ beta)[:, None]


@pytest.mark.parametrize("beta", [(0.9, 0.9), (4.0, -3.0)])
@pytest.mark.parametrize("size", REL_SIZES)
def test_the_inner_value_agrees_across_backends_and_with_cvxpy(size, beta):
    H, lam = rel_moments(*size, beta=beta)
    expected = rel_problem(H, lam).solve(solver="CLARABEL")
    for backend in set(cm.available_backends()) - {"highs"}:
        result = rel_weights(H, lam, backend=backend)
        assert result.loglik == pytest.approx(expected, rel=1e-6)
        assert result.weights.sum() == pytest.approx(1, abs=1e-12)
        assert np.abs(result.weights @ H).max() <= lam + 1e-7


@pytest.mark.parametrize("size", [(30, 100), (40, 20)])
def test_backends_and_cvxpy_agree_on_what_is_infeasible(size):
    verdicts = set()
    for seed, share in enumerate([1, 0.5, 0.3, 0.1, 0.01, 0]):
        H, lam = rel_moments(*size, seed, beta=(3, 1))
        problem = rel_problem(H, share * lam)
        problem.solve(solver="CLARABEL")
        verdicts.add(expected := problem.status == "optimal")
        for backend in ("native", "clarabel", "ecos"):
            assert rel_weights(H, share * lam, backend=backend).feasible == expected
    assert verdicts == {True, False}


@backends("native", *CONIC)
@pytest.mark.parametrize(
    ("H", "lam"),
    [
        ([1, 2, 3], 0),
        ([0, 1, 2], 0),
        ([0.5, 1, 2], 0.5),
        ([[1, 0], [-1, 0], [0, 1], [3, 2]], 0),
        ([2, 2], 1),
    ],
)
def test_zero_outside_the_hull_or_on_its_edge_is_infeasible(H, lam, backend):
    result = rel_weights(H, lam, backend=backend)
    assert (result.feasible, result.loglik) == (False, -np.inf)
    assert np.isnan(result.weights).all()


def test_zero_just_inside_the_hull_is_feasible():
    np.testing.assert_allclose(rel_weights([-1e-7, 1], 0).weights, [1 - 1e-7, 1e-7], rtol=1e-3)


@pytest.mark.parametrize("unit", [1e8, 1e-6])
def test_the_moments_units_do_not_matter(unit):
    H, lam = rel_moments(40, 60)
    np.testing.assert_allclose(
        rel_weights(unit * H, unit * lam).weights, rel_weights(H, lam).weights
    )


@backends("native", "clarabel")
def test_el_matches_statsmodels_on_a_mean(backend):
    result, reference = el(lambda b: SAMPLE - b, [50.0], backend=backend), DescStat(SAMPLE)
    assert result.coef[0] == pytest.approx(SAMPLE.mean())
    assert result.se[0] == pytest.approx(SAMPLE.std() / np.sqrt(60), rel=1e-4)
    np.testing.assert_allclose(result.conf_int(0.9).iloc[0], reference.ci_mean(0.1), rtol=1e-5)
    assert 2 * (result.loglik - result.profile(0, [0.9]).iloc[0]) == pytest.approx(
        reference.test_mean(0.9)[0], rel=1e-5
    )


def test_el_profiles_out_a_nuisance_parameter_as_statsmodels_does():
    result = el(
        lambda b: np.column_stack([SAMPLE - b[0], (SAMPLE - b[0]) ** 2 - b[1]]),
        pd.Series({"mean": 1, "var": 1}),
    )
    np.testing.assert_allclose(result.conf_int().loc["var"], DescStat(SAMPLE).ci_var(), rtol=1e-4)


def test_the_overidentification_test_is_the_least_likelihood_ratio():
    pairs = np.random.default_rng(1).normal(size=(50, 2))
    result = el(
        lambda b: np.column_stack([pairs, pairs[:, 0]]) - b, [0.0]
    )  # with a repeated moment
    least = optimize.minimize_scalar(
        lambda b: DescStat(pairs).mv_test_mean(np.array([b, b]))[0], bounds=(-0.4, 0.4)
    )
    assert result.coef[0] == pytest.approx(least.x, abs=1e-4)
    assert result.overidentification[:2] == (pytest.approx(least.fun, rel=1e-5), 1)
    assert "Over-identification" in result.summary()


def test_rel_finds_the_maximum_of_the_profile_by_any_route():
    def deficit(beta):
        g = iv_moments(beta)
        return -rel_weights(g / g.std(axis=0, ddof=1), result.lam).loglik

    result = rel_iv(IV.y, IV.X, IV.Z)
    assert result.lam == pytest.approx(0.5 * np.sqrt(np.log(30) / 80))
    direct = optimize.minimize(
        deficit, [1, 1], method="Nelder-Mead", options={"xatol": 1e-7, "fatol": 1e-12}
    )
    for other in (
        result,
        rel(iv_moments, [30, -30]),
        rel(iv_moments, [0, 0], jacobian=lambda b: -IV.Z[:, :, None] * IV.X[:, None, :]),
        rel_iv(IV.y, IV.X, IV.Z, backend="clarabel"),
    ):
        assert other.converged
        np.testing.assert_allclose(other.coef, direct.x, atol=2e-4)
    g = iv_moments(result.coef)
    assert result.binding == list(
        np.flatnonzero(np.abs(result.weights @ g / g.std(axis=0, ddof=1)) > result.lam - 1e-8)
    )


def test_rel_follows_the_units_of_its_parameters():
    expected, units = rel_iv(IV.y, IV.X, IV.Z).coef, np.array([1e6, 1e-5])
    np.testing.assert_allclose(
        rel_iv(IV.y, IV.X * units, IV.Z * 1e3).coef * units, expected, rtol=1e-5
    )
    np.testing.assert_allclose(
        rel(lambda b: iv_moments(b * units), [0, 0]).coef * units, expected, rtol=1e-5
    )


def test_bounds_are_kept_even_while_searching():
    def guarded(beta):
        assert beta[0] <= 0.8
        return iv_moments(beta)

    result = rel(guarded, [0, 0], bounds=[(None, 0.8), (None, None)])
    assert result.converged
    assert result.coef[0] == pytest.approx(0.8)
    assert result.loglik == pytest.approx(rel_iv(IV.y, IV.X, IV.Z).profile(0, [0.8]).iloc[0])


def test_an_exponential_mean_with_instruments_recovers_its_truth():
    data = simulate_iv(1000, 60)
    y = np.exp(0.2 + 0.5 * data.X[:, 0] + data.y - data.X.sum(axis=1) - 0.125)
    Z = np.column_stack([np.ones(1000), data.Z])
    result = rel(lambda b: Z * (y * np.exp(-b[0] - b[1] * data.X[:, 0]) - 1)[:, None], [0, 0])
    np.testing.assert_allclose(result.coef, [0.2, 0.5], atol=0.08)


def test_labels_reach_the_results():
    rows = pd.RangeIndex(100, 180)
    X, Z = pd.DataFrame(IV.X, rows, ["price", "income"]), pd.DataFrame(IV.Z, rows).add_prefix("z")
    result = pickle.loads(pickle.dumps(rel_iv(pd.Series(IV.y, rows), X, Z)))
    assert list(result.coef.index) == list(result.tidy()["term"]) == ["price", "income"]
    assert result.weights.index.equals(rows)
    assert result.binding[0] in result.summary()
    assert "std_error" not in result.tidy()
    assert np.nanmax(result.plot_profile("price").lines[0].get_ydata()) == pytest.approx(
        result.loglik
    )


def test_the_search_recovers_when_every_start_is_infeasible():
    # GMM follows the precise first column, whose hull meets the second's only at its upper end.
    rng = np.random.default_rng(0)
    pairs = np.vstack([rng.uniform([0, 2], [1, 30], (40, 2)), [[1, 0.9], [0.9, 0.95]]])
    result = el(lambda b: pairs - b, [0.5])
    assert (result.starts["loglik"][1:] == -np.inf).all()
    assert 0.9 < result.coef[0] < 1
    np.testing.assert_allclose(result.weights @ pairs, result.coef[0])


def test_no_feasible_beta_is_said():
    with pytest.raises(cm.SolverError, match="no feasible beta"):
        el(lambda b: np.column_stack([SAMPLE, SAMPLE + 100]) - b, [1.0])


def test_a_moment_of_zeros_and_nan_away_from_the_start_are_handled():
    result = el(lambda b: np.column_stack([np.log(SAMPLE) - np.log(b[0]), 0 * SAMPLE]), [200.0])
    assert result.coef[0] == pytest.approx(np.exp(np.log(SAMPLE).mean()))


def test_an_unfinished_search_warns():
    with pytest.warns(cm.ConvergenceWarning):
        assert not rel_iv(IV.y, IV.X, IV.Z, max_iter=1).converged


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: el(lambda b: iv_moments(b)[:30], [1, 1]), "m = 30 and n = 30.*REL"),
        (
            lambda: el(lambda b: np.column_stack([SAMPLE - b, 1 + 0 * SAMPLE]), [1]),
            "moment 1 has no variance",
        ),
        (lambda: el(lambda b: np.append(SAMPLE, np.nan) - b, [1]), "moment 0 is NaN in row 60"),
        (lambda: el(lambda b: SAMPLE - b[0], [1, 2]), "1 moments for 2 parameters"),
        (lambda: el(lambda b: 1.0, [1]), r"\(n, m\) array"),
        (lambda: rel(iv_moments, [1, 1], bounds=[(2, 3), (0, 3)]), "within the bounds"),
        (lambda: rel(iv_moments, [1, 1], jacobian=lambda b: IV.Z), "jacobian must return"),
        (lambda: rel_iv(IV.y, IV.X[:, [0, 0]], IV.Z), "do not identify"),
        (lambda: rel_iv(IV.y, IV.X, IV.Z[1:]), "Z must be a matrix with 80 rows"),
        (lambda: rel_weights([[1, np.nan]], 0.1), r"H\[0, 1\] is nan"),
        (lambda: rel_weights([1, -1], -0.1), "lam must be"),
    ],
)
def test_faults_are_named(call, message):
    with pytest.raises(cm.InputError, match=message):
        call()


def test_an_interval_is_not_cut_short_where_the_first_guess_is_infeasible():
    x = np.random.default_rng(3).lognormal(sigma=1.5, size=15)
    both = el(lambda b: np.column_stack([x - b[0], (x - b[0]) ** 2 - b[1]]), [1, 1])
    np.testing.assert_allclose(both.conf_int().iloc[0], DescStat(x).ci_mean(), rtol=1e-4)


def test_data_far_from_zero():
    assert el(lambda b: SAMPLE + 1e9 - b, [0]).coef[0] - 1e9 == pytest.approx(
        SAMPLE.mean(), abs=1e-3
    )
    X, Z = (np.column_stack([np.ones(80), values + 1000]) for values in (IV.X[:, 0], IV.Z[:, 0]))
    result = el(lambda b: Z * (IV.y - X @ b)[:, None], [0, 0])
    np.testing.assert_allclose(result.coef, np.linalg.solve(Z.T @ X, Z.T @ IV.y), rtol=1e-3)
