"""Published results: Gao and Shi's Table 2, Stata's classifylasso, and reghdfe."""

import numpy as np
import pytest

from benchmarks import china
from benchmarks.designs import PAPER_SETTINGS, share_correct
from convmodel.problems import classo, classo_arrays, read_table, simulate_panel
from convmodel.problems.cli import main
from tests.backend_marks import CONIC, backends

CRITERIA = {"all five": -4.53906, "without lights": -4.70813, "without lights and tax": -3.90597}
SAVINGS = "savings ~ lagsavings + cpi + interest + gdp"


@backends("native", *CONIC)
@pytest.mark.parametrize("specification", CRITERIA)
def test_china(reference_data, specification, backend):
    folder = reference_data / "china"
    result = china.fit(china.read_panel(folder), specification, backend)
    assert (result.n_groups, result.backend) == (2, backend)
    assert result.selection["ic"].min() == pytest.approx(CRITERIA[specification], abs=5e-6)
    assert share_correct(result.groups, china.published_groups(folder, specification)["group"]) == 1


@pytest.fixture(scope="module")
def savings(reference_data):
    return read_table(reference_data / "saving.dta")


def test_savings_groups_match_statas_classifylasso(savings):
    settings = {"c": 1.5485, "scale": "none", "start": "zero", "bias_correction": "jackknife"}
    result = classo(SAVINGS, savings, "code", "year", assign="relative", **settings)
    assert list(result.groups.value_counts()) == [31, 25]
    published = [
        [0.6952103, -0.1601680, -0.1490145, 0.2892251],
        [0.6938863, 0.1967192, 0.1225496, 0.1126528],
    ]
    np.testing.assert_allclose(result.coef, published, atol=1e-6)
    nearest = classo(SAVINGS, savings, "code", "year", groups=2, **settings)
    assert list(nearest.groups.value_counts()) == [29, 27]


@pytest.mark.parametrize(
    ("vcov", "errors"),
    [
        ("iid", [0.0272985, 0.0277065, 0.0278600, 0.0273507]),
        ("robust", [0.0288472, 0.0320726, 0.0302145, 0.0339450]),
    ],
)
def test_savings_in_one_group_matches_reghdfe(savings, vcov, errors):
    result = classo(SAVINGS, savings, "code", "year", groups=1, vcov=vcov)
    np.testing.assert_allclose(
        result.coef.loc[1], [0.6050842, 0.0301213, 0.0059256, 0.1882033], atol=1e-6
    )
    np.testing.assert_allclose(result.se.loc[1], errors, rtol=1e-5)


def test_democracy_in_one_group_matches_reghdfe(reference_data):
    data = read_table(reference_data / "democracy.dta")
    result = classo(
        "lnPGDP ~ Democracy + ly1", data, "country", "year", groups=1, time_effects=True
    )
    assert result.n_obs == 3920
    np.testing.assert_allclose(result.coef.loc[1], [1.054992, 0.970495], atol=1e-6)
    np.testing.assert_allclose(result.se.loc[1], [0.369806, 0.0059964], rtol=1e-5)


def test_democracy_from_the_command_line(reference_data, capsys):
    options = "--unit name --time year --groups 1-5 --time-effects --bias-correction jackknife"
    assert (
        main(
            [
                "classo",
                str(reference_data / "democracy.dta"),
                "lnPGDP ~ Democracy + ly1",
                *options.split(),
            ]
        )
        == 0
    )
    assert (
        "Weakly classified units (44), with no change in Democracy: Algeria"
        in capsys.readouterr().out
    )


def test_the_papers_correct_ratio():
    panels = [simulate_panel(100, 15, seed) for seed in range(100)]
    shares = [
        share_correct(classo_arrays(*p.arrays(), **PAPER_SETTINGS).groups, p.groups) for p in panels
    ]
    assert np.mean(shares) == pytest.approx(0.8987, abs=0.012)


def test_the_default_finds_no_groups_in_the_applications(reference_data, savings):
    provinces, formula = china.read_panel(reference_data / "china"), " + ".join(china.INDICATORS)
    for result in (
        classo(SAVINGS, savings, "code", "year"),
        classo(f"gdp ~ {formula}", provinces, "province", "year"),
    ):
        assert result.n_groups == 1
        assert "too short" in result.summary()
