"""Standard errors, period effects, predictions, tables, plots and the bootstrap."""

import matplotlib
import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf

import convmodel as cm
from benchmarks.designs import share_correct
from convmodel.problems import classo, classo_arrays, match_groups, simulate_panel

matplotlib.use("agg")

PANEL = simulate_panel(45, 20, seed=3)
DATA = PANEL.data.sample(frac=0.9, random_state=0).sort_index()
SLOPES = ["x1", "x2"]


def fit(data=DATA, formula="y ~ x1 + x2", **options):
    return classo(formula, data, "unit", "time", **{"groups": 3, "c": 0.5, **options})


def members(result, group, data=DATA):
    return data[data.unit.map(result.groups) == group]


def dummies(rows):
    return smf.ols("y ~ x1 + x2 + C(unit)", rows)


@pytest.mark.parametrize("vcov", ["iid", "robust", "time", "unit"])
def test_each_group_matches_dummy_regression_on_its_own_sample(vcov):
    result = fit(vcov=vcov) if vcov in ("iid", "robust") else fit(cluster=vcov)
    for group in result.coef.index:
        rows = members(result, group)
        kind = {"iid": "nonrobust", "robust": "HC1"}.get(vcov, "cluster")
        settings = {"groups": rows[vcov]} if kind == "cluster" else None
        expected = dummies(rows).fit(cov_type=kind, cov_kwds=settings, use_t=True)
        # reghdfe does not count effects that lie within the clusters.
        factor = np.sqrt(expected.df_resid / (len(rows) - 3)) if vcov == "unit" else 1
        np.testing.assert_allclose(result.coef.loc[group], expected.params[SLOPES])
        np.testing.assert_allclose(result.se.loc[group], expected.bse[SLOPES] * factor)
        np.testing.assert_allclose(result.residuals[rows.index], expected.resid, atol=1e-10)
        if vcov != "unit":
            np.testing.assert_allclose(
                result.conf_int(0.9).loc[group], expected.conf_int(0.1).loc[SLOPES]
            )


def test_hac_matches_statsmodels():
    result = fit(PANEL.data, vcov="hac", hac_lags=3)
    rows = members(result, 1, PANEL.data)
    settings = {"groups": rows.unit.to_numpy(), "maxlags": 3, "use_correction": "hac"}
    np.testing.assert_allclose(
        result.se.loc[1], dummies(rows).fit(cov_type="hac-panel", cov_kwds=settings).bse[SLOPES]
    )


def test_the_jackknife_on_an_unbalanced_panel():
    result = fit(bias_correction="jackknife")
    rows = members(result, 1)
    early = rows.groupby("unit").cumcount() < rows.groupby("unit").y.transform("size") // 2
    whole, first, second = (
        dummies(part).fit().params[SLOPES] for part in (rows, rows[early], rows[~early])
    )
    np.testing.assert_allclose(result.coef.loc[1], 2 * whole - (first + second) / 2)


def test_period_effects_are_fitted_jointly_with_the_group_slopes():
    result = fit(time_effects=True, vcov="robust")
    data = DATA.assign(g=DATA.unit.map(result.groups))
    expected = smf.ols("y ~ C(g):x1 + C(g):x2 + C(unit) + C(time)", data).fit(cov_type="HC1")
    names = [f"C(g)[{g}]:{x}" for g in (1, 2, 3) for x in SLOPES]
    np.testing.assert_allclose(result.coef.to_numpy().ravel(), expected.params[names])
    np.testing.assert_allclose(result.se.to_numpy().ravel(), expected.bse[names], rtol=0.01)
    np.testing.assert_allclose(result.predict(), expected.fittedvalues)
    np.testing.assert_allclose(result.predict(DATA[::-1])[::-1], expected.fittedvalues)
    assert result.period_effects[5] - result.period_effects[1] == pytest.approx(
        expected.params["C(time)[T.5]"]
    )
    wald = expected.wald_test(
        [f"{a} = {b}" for a, b in zip(names, names[2:], strict=False)], scalar=True
    )
    assert result.test_equal_slopes()[:2] == (pytest.approx(wald.statistic, rel=0.02), 4)


def test_slopes_are_recovered_under_strong_common_shocks():
    panel, rng = simulate_panel(120, 40, seed=1), np.random.default_rng(0)
    data, shocks = panel.data.copy(), 3 * rng.normal(size=(40, 2))
    common, slopes = shocks[data.time - 1], panel.coef.loc[data.unit.map(panel.groups)].to_numpy()
    data[SLOPES] += common
    data["y"] += (common * slopes).sum(axis=1) + 2 * common.sum(axis=1) + data.time
    result = fit(
        data.sample(frac=0.75, random_state=0), groups=range(1, 6), c=None, time_effects=True
    )
    assert share_correct(result.groups, panel.groups) > 0.97
    matched = result.coef.rename(match_groups(result.groups, panel.groups)).sort_index()
    np.testing.assert_allclose(matched, panel.coef, atol=0.06)


@pytest.mark.parametrize("scale", ["pooled", "unit"])
def test_predictions_on_old_and_new_rows(scale):
    result = fit(DATA.sample(frac=1, random_state=0), scale=scale)
    np.testing.assert_allclose((result.predict() + result.residuals).sort_index(), DATA.y)
    assert np.abs(result.residuals.groupby(DATA.unit).mean()).max() < 1e-10
    np.testing.assert_allclose(
        result.predict(DATA.drop(columns=["y", "time"])), result.predict().sort_index()
    )
    with pytest.raises(cm.InputError, match="no effect for unit 99"):
        result.predict(DATA.assign(unit=99))


def test_predictions_after_arrays():
    result = classo_arrays(*PANEL.arrays(), groups=3, c=0.5)
    expected = result.fixed_effects[7] + result.coef.loc[result.groups[7]] @ [1, 2]
    assert result.predict([[1, 2]], unit=[7])[0] == pytest.approx(expected)


def test_labels_stay_text_in_every_table():
    result = fit(DATA.rename(columns={"x1": "a_b<i>&%|", "x2": "=1+1"}), "y ~ `a_b<i>&%|` + `=1+1`")
    assert r"a\_b\ensuremath{<}i\ensuremath{>}\&\%" in result.table("latex")
    assert r"a\_b\<i\>&%\|" in result.table("markdown")
    assert "\n1,'=1+1," in result.table("csv")
    for markup in (result.table("html"), result.summary()._repr_html_()):
        assert "a_b&lt;i&gt;&amp;%|" in markup
    assert f"{result.coef.iloc[0, 0]:.3f}***" in result.table()


def test_plots_show_the_results():
    result = fit(groups=[1, 2, 3])
    criterion, slopes, units = result.plot().axes
    np.testing.assert_allclose(criterion.lines[1].get_ydata(), result.selection["score"])
    for panel, (_, expected) in zip(slopes.child_axes, result.coef.items(), strict=True):
        np.testing.assert_allclose([bar[0].get_xdata()[0] for bar in panel.containers], expected)
    assert sum(len(points.get_offsets()) for points in units.collections) == 45
    assert fit(formula="y ~ x1").plot_units().get_ylabel() == "group"


def test_the_bootstrap_is_seeded_wider_and_doubts_the_right_units():
    panel = simulate_panel(60, 12, seed=0)
    result = fit(panel.data)
    draws = result.bootstrap(60, seed=1)
    pd.testing.assert_frame_equal(draws.tidy(), result.bootstrap(60, seed=1, n_jobs=2).tidy())
    width, usual = (np.diff(each.conf_int()).mean() for each in (draws, result))
    assert usual < width < 5 * usual
    np.testing.assert_allclose(draws.probabilities.sum(axis=1), 1)
    sure = draws.probabilities.max(axis=1)
    right = result.groups.map(match_groups(result.groups, panel.groups)) == panel.groups
    assert sure[right].mean() > sure[~right].mean() + 0.05


@pytest.mark.parametrize(
    "options", [{"time_effects": True, "bias_correction": "jackknife"}, {"vcov": "hac"}]
)
def test_bootstrap_draws_centre_on_the_estimate(options):
    result = fit(simulate_panel(45, 60).data, **options)
    draws = result.bootstrap(30, block=4)
    np.testing.assert_allclose(draws.draws.mean(), result.coef.to_numpy().ravel(), atol=0.04)
    np.testing.assert_allclose(draws.se.mean(axis=None), result.se.mean(axis=None), rtol=0.35)


def test_what_cannot_be_tested_or_would_be_ignored_is_refused():
    result = fit(DATA.assign(side=DATA.unit % 2), cluster="side")
    with pytest.raises(cm.InputError, match="too few clusters"):
        result.test_equal_slopes()
    with pytest.raises(cm.InputError, match="go only with X"):
        result.predict(DATA, unit=DATA.unit)
