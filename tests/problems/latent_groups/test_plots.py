"""Plots show the fit's numbers, and nothing in them hides the data."""

from functools import cache
from itertools import combinations

import numpy as np
import pytest
from matplotlib import pyplot

import convmodel as cm
from convmodel.problems import classo, simulate_panel

DATA = simulate_panel(30, 20, seed=3).data.assign(unit=lambda d: "firm " + d.unit.astype(str))


@cache
def fit(formula="y ~ x1 + x2", **options):
    return classo(formula, DATA, "unit", "time", **{"groups": (2, 3), "c": 0.5, **options})


def test_each_slope_has_a_panel_with_its_intervals():
    panels = fit().plot_coef(level=0.9, errors="corrected", labels={"x2": "$ cost"}).figure.axes
    assert [ax.get_title("left") for ax in panels] == ["x1", r"\$ cost"]
    limits = fit().corrected().conf_int(0.9)
    for ax, term in zip(panels, ("x1", "x2"), strict=True):
        bars = [bar[2][0].get_segments()[0][:, 0] for bar in ax.containers]
        np.testing.assert_allclose(bars, limits.xs(term, level="term"))


def test_given_axes_are_used():
    own = pyplot.subplots(1, 3)[1]
    assert fit().plot_coef(own[:2]) is own[0]
    assert fit().plot_coef(own[2]) is own[2]
    assert [len(ax.containers) for ax in (*own[:2], *own[2].child_axes)] == [3] * 4
    with pytest.raises(cm.InputError, match="one for each panel"):
        fit().plot_coef(own)


@pytest.mark.parametrize(
    "draw",
    [
        lambda: fit().plot_units(),
        lambda: fit("y ~ x1").plot_units(),
        lambda: fit().plot_probabilities(),
        lambda: fit("y ~ x1 + x2 + bs(time, df=3)").plot_curves(),
    ],
)
def test_legends_lie_outside_the_data_and_within_the_figure(draw):
    ax = draw()
    ax.figure.draw_without_rendering()
    box = ax.get_legend().get_window_extent()
    assert not box.overlaps(ax.bbox)
    assert all(ax.figure.bbox.contains(*corner) for corner in box.corners())


def test_few_units_are_named_without_overlap():
    ax = fit("y ~ x1").plot_units()
    ax.figure.draw_without_rendering()
    assert {t.get_text(): t.xy[0] for t in ax.texts} == fit("y ~ x1").unit_coef["x1"].to_dict()
    boxes = [text.get_window_extent() for text in ax.texts]
    assert not any(a.overlaps(b) for a, b in combinations(boxes, 2))
    assert not fit().plot_units(names=False).texts


def test_a_wild_unit_does_not_squeeze_the_rest():
    data = DATA.assign(x1=DATA.x1 * np.where(DATA.unit == "firm 1", 1e-4, 1))
    ax = classo("y ~ x1 + x2", data, "unit", "time", groups=1).plot_units()
    assert np.ptp(ax.get_xlim()) < 5
    assert "1 far outside" in ax.get_xlabel()


def test_bars_are_the_probabilities():
    ax = fit().plot_probabilities()
    names = [label.get_text() for label in ax.get_yticklabels()]
    widths = [bars.get_data().values - bars.get_data().baseline for bars in ax.patches]
    np.testing.assert_allclose(np.transpose(widths), fit().probabilities.loc[names], atol=1e-12)


def test_bands_are_the_curves_intervals():
    result = fit("y ~ x2 + x1 + x1:bs(time, df=3)", groups=2)
    ax, curves = result.plot_curves(), result.curves()
    assert ax.get_ylabel() == "slope on x1"
    for line, band, (_, curve) in zip(
        ax.lines, ax.collections, curves.groupby("group"), strict=True
    ):
        np.testing.assert_allclose(line.get_ydata(), curve["estimate"])
        assert band.get_paths()[0].vertices[:, 1].max() == pytest.approx(curve["conf_high"].max())
