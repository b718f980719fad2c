"""Panels as they come: in any order and units, with gaps, faults and odd units."""

import pickle

import numpy as np
import pandas as pd
import polars as pl
import pytest

import convmodel as cm
from benchmarks.designs import PAPER_SETTINGS, balanced, share_correct
from benchmarks.peers import cvxpy_classo
from convmodel.problems import classo, classo_arrays, simulate_panel
from tests.backend_marks import CONIC, backends

PANEL = simulate_panel(45, 20, seed=3)
DATA = PANEL.data


def fit(data, formula="y ~ x1 + x2", **options):
    return classo(formula, data, "unit", "time", **{"groups": 3, "c": 0.5, **options})


@pytest.fixture(scope="module")
def by_default():
    return classo("y ~ x1 + x2", DATA, "unit", "time")


@backends("native", *CONIC)
def test_groups_equal_those_of_an_implementation_in_cvxpy(backend):
    expected = cvxpy_classo.least_squares(
        balanced(PANEL, "y")[..., 0], balanced(PANEL, "x1", "x2"), 3, 0.5, "clarabel"
    )
    assert (
        share_correct(
            classo_arrays(*PANEL.arrays(), **PAPER_SETTINGS, backend=backend).groups, expected
        )
        == 1
    )


@pytest.mark.parametrize(
    ("change", "units"),
    [
        (lambda d: d.sample(frac=1, random_state=0), [1, 1]),
        (lambda d: d.assign(y=d.y * 1e8), [1e8, 1e8]),
        (lambda d: d.assign(x1=d.x1 * 1e-6, x2=5e4 - d.x2 * 100), [1e6, -0.01]),
        (
            lambda d: d.assign(unit="firm " + d.unit.astype(str), time="t" + d.time.astype(str)),
            [1, 1],
        ),
        (lambda d: d.astype({"unit": "category", "time": "category"}), [1, 1]),
        (lambda d: d.assign(time=pd.to_datetime((d.time + 2000).astype(str), format="%Y")), [1, 1]),
        (lambda d: d.convert_dtypes(), [1, 1]),
        (lambda d: d.assign(unused=np.nan, junk=np.inf), [1, 1]),
    ],
)
def test_defaults_ignore_order_keys_and_units(by_default, change, units):
    data = change(DATA)
    before = data.copy()
    result = classo("y ~ x1 + x2", data, "unit", "time")
    pd.testing.assert_frame_equal(data, before)
    assert list(result.groups.loc[data["unit"].sort_index().unique()]) == list(by_default.groups)
    np.testing.assert_allclose(result.coef, by_default.coef * units, rtol=1e-8)
    np.testing.assert_allclose(result.se, by_default.se * np.abs(units), rtol=1e-7)


def test_the_result_has_the_documented_shape(by_default):
    assert by_default.n_groups == 3
    assert share_correct(by_default.groups, PANEL.groups) > 0.9
    sizes = by_default.groups.value_counts().sort_index()
    assert list(sizes.index) == [1, 2, 3]
    assert sizes.is_monotonic_decreasing
    np.testing.assert_allclose(by_default.penalized_coef, by_default.coef, atol=0.2)
    assert pickle.loads(pickle.dumps(by_default)).summary() == by_default.summary()


def test_frames_indexes_and_arrays_agree():
    expected = fit(DATA).coef
    indexed = DATA.set_index(["unit", "time"])
    for result in (
        classo("y ~ x1 + x2", indexed, groups=3, c=0.5),
        fit(indexed),
        fit(pl.DataFrame(DATA.to_dict("list"))),
        classo_arrays(DATA.y, DATA[["x1", "x2"]], DATA.unit, groups=3, c=0.5),
        classo_arrays(*(part.tolist() for part in PANEL.arrays()), groups=3, c=0.5),
    ):
        pd.testing.assert_frame_equal(result.coef, expected)


@pytest.mark.parametrize("noise", [0.1, 1, 4.5])
def test_the_default_grid_serves_any_fit(noise):
    """The within R^2 runs from 0.99 to 0.1; the yardstick knows the true slopes."""
    panel = simulate_panel(90, 80, slopes=np.array(PANEL.coef) / noise)
    residuals = balanced(panel, "y") - balanced(panel, "x1", "x2") @ panel.coef.to_numpy().T
    oracle = share_correct(residuals.var(axis=1).argmin(axis=1), panel.groups)
    assert share_correct(fit(panel.data, c=None).groups, panel.groups) >= oracle - 0.06


def test_assign_fit_leaves_each_unit_where_it_fits_best():
    result = fit(DATA, assign="fit")
    residuals = balanced(PANEL, "y") - balanced(PANEL, "x1", "x2") @ result.coef.to_numpy().T
    assert list(residuals.var(axis=1).argmin(axis=1) + 1) == list(result.groups)


def test_missing_values_and_single_rows_are_dropped_and_reported():
    data = DATA.astype({"unit": float, "time": float}).drop(range(1, 20))
    data.loc[[30, 31], "y"], data.loc[50, "x2"] = np.nan, np.nan
    data.loc[70, "unit"], data.loc[90, "time"] = np.nan, np.nan
    result = fit(data)
    pd.testing.assert_frame_equal(result.coef, fit(data.dropna().drop(0)).coef)
    assert result.n_obs == len(data) - 6
    for line in (
        "Dropped 3 rows with missing values",
        "Dropped 2 rows with a missing unit",
        "Units left out (1), with only one row in the unit: 1",
    ):
        assert line in result.summary()


def test_units_without_their_own_slopes_are_estimated_and_flagged():
    data = DATA.drop(range(2, 20))
    data.loc[data.unit == 5, "x1"] = 0.1
    data.loc[data.unit == 7, "x2"] = 2 * data.x1
    result = fit(data)
    assert result.weak_units.to_dict() == {
        1: "no more periods than slopes",
        5: "no change in x1",
        7: "collinear regressors",
    }
    assert len(result.groups) == 45
    assert np.isfinite(result.se).all(axis=None)


def test_a_group_that_comes_out_empty_warns_and_leaves_no_nan():
    exact = DATA.assign(y=DATA.x1 + DATA.x2 * np.where(DATA.unit > 20, 1, -1))
    with pytest.warns(UserWarning, match="came out empty"):
        result = fit(exact, groups=4)
    np.testing.assert_allclose(np.unique(result.coef.round(9), axis=0), [[1, -1], [1, 1]])
    assert set(result.groups) == set(result.coef.index)
    assert fit(exact, groups=range(1, 5)).n_groups == 2


def test_a_group_that_cannot_identify_a_slope_says_so():
    still = DATA.unit > 30
    data = DATA.assign(x2=DATA.x2.mask(still, 1.0), y=DATA.y.mask(still, DATA.y + 20 * DATA.x1))
    with pytest.warns(UserWarning, match="group 2 do not identify its slope on x2"):
        result = fit(data, groups=2, assign="fit")
    assert result.coef.notna().all(axis=None)
    assert result.se.isna().to_numpy().tolist() == [[False, False], [False, True]]


def test_the_iteration_limit_warns():
    with pytest.warns(cm.ConvergenceWarning, match="max_iter") as caught:
        result = fit(DATA, max_iter=1)
    assert caught[0].filename == __file__
    assert not result.converged
    assert "NOT CONVERGED" in result.summary()


@pytest.mark.parametrize("n_jobs", [1, 2])
def test_each_cell_of_a_grid_equals_the_single_fit(n_jobs):
    grid = fit(DATA, groups=[3, 1, 2], c=[1, 0.1], n_jobs=n_jobs)
    for K, c, ic in grid.selection[["K", "c", "ic"]].itertuples(index=False):
        single, cell = fit(DATA, groups=K, c=c), grid.with_groups(K, c)
        assert ic == single.selection["ic"][0]
        pd.testing.assert_series_equal(cell.groups, single.groups)
        pd.testing.assert_frame_equal(cell.penalized_coef, single.penalized_coef, check_exact=True)


def test_the_criterion_is_the_documented_one():
    result = fit(DATA, bias_correction="jackknife")
    expected = np.log((result.residuals**2).mean()) + 2 / 3 * 2 * 3 / np.sqrt(len(DATA))
    assert result.selection["ic"][0] == pytest.approx(expected)


@pytest.mark.parametrize(
    ("data", "formula", "options", "message"),
    [
        (pd.concat([DATA, DATA.iloc[[22]]]), "y ~ x1", {}, r"\(unit 2, time 3\) is repeated"),
        (
            DATA.assign(x1=DATA.x1.mask(DATA.index == 22, np.inf)),
            "y ~ x1",
            {},
            "'x1' is infinite.*unit 2, time 3",
        ),
        (DATA.assign(z=DATA.unit * 0.1), "y ~ x1 + z", {}, "'z' is constant within every unit"),
        (
            DATA.assign(z=DATA.x1 - DATA.x2 + DATA.unit),
            "y ~ x1 + x2 + z",
            {},
            "'z' cannot.*collinear",
        ),
        (DATA, "y ~ x1 + time", {"time_effects": True}, "'time' cannot.*period effects"),
        (DATA, "y ~ x1 + I(x2 / (x2 / (unit + 0.1)))", {}, "constant within every unit"),
        (DATA.assign(y=1.0), "y ~ x1", {}, "'y' is constant"),
        (DATA.assign(x2=np.nan), "y ~ x1 + x2", {}, "'x2' is missing in every row"),
        (DATA.assign(y="a"), "y ~ x1", {}, "outcome must hold numbers"),
        (DATA[DATA.time == 1], "y ~ x1", {}, "only one row"),
        (DATA[DATA.unit < 3], "y ~ x1", {}, "3 groups, but only 2 units"),
        (DATA.iloc[:0], "y ~ x1", {}, "no rows"),
        (DATA, "y ~ X1", {}, "did you mean 'x1'"),
        (DATA, "y ~ log(nothing)", {}, "nothing"),
        (DATA, "y ~ x1 +", {}, "formula"),
        (DATA, "y ~ x1 | unit | time", {}, "must look like"),
        (DATA, "y ~ 1", {}, "1 to 200 regressors"),
        (DATA, "y ~ lag(x1, 50)", {}, "finds no row"),
        (DATA, "y ~ C(x1):C(x2)", {}, "limit of 200"),
        (DATA.astype({"x1": str}), "y ~ x1", {}, "limit of 200.*text"),
        (DATA, "y ~ x1", {"groups": 0}, "groups must be a whole number"),
        (DATA, "y ~ x1", {"groups": range(1, 10**12)}, "limit"),
        (DATA, "y ~ x1", {"groups": range(1, 40), "c": np.arange(1, 100)}, "limit is 2000"),
        (DATA, "y ~ x1", {"c": -1}, "c must be"),
        (DATA, "y ~ x1", {"scale": "z"}, "'pooled', 'unit', 'none'"),
        (DATA, "y ~ x1", {"n_jobs": 0}, "n_jobs"),
        (DATA, "y ~ x1", {"backend": "highs"}, "only linear programs"),
        (DATA, "y ~ x1", {"cluster": "time", "vcov": "iid"}, "cluster applies only"),
        (
            DATA.assign(time=DATA.time.map(lambda t: chr(96 + t))),
            "y ~ lag(x1)",
            {},
            "order of the periods",
        ),
    ],
)
@pytest.mark.filterwarnings("ignore:.*stored as text")
def test_faults_are_named(data, formula, options, message):
    with pytest.raises(cm.InputError, match=message):
        fit(data, formula, **options)


def test_arrays_that_do_not_line_up_are_refused():
    y, X, unit, _ = PANEL.arrays()
    with pytest.raises(cm.InputError, match="X must be a matrix with 900 rows"):
        classo_arrays(y, X[1:], unit)
    with pytest.raises(cm.InputError, match="different row labels"):
        classo_arrays(DATA.y[::-1], DATA[["x1"]], unit)
