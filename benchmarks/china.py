"""The China GDP application (the paper's Table 2), from the authors' files."""

from pathlib import Path

import numpy as np
import pandas as pd

from convmodel.problems import classo

DATA_FILE = "Data_for_CLasso_0007.csv"
WHERE = (
    'Copy the folder "China GDP" of github.com/zhan-gao/convex_prog_in_econometrics to DIR/china, '
    "and set CONVMODEL_REFERENCE_DATA=DIR."
)
INDICATORS = ["lights", "tax", "exports", "imports", "electricity"]
SPECIFICATIONS = {
    "all five": INDICATORS,
    "without lights": INDICATORS[1:],
    "without lights and tax": INDICATORS[2:],
}
SETTINGS = {
    "groups": range(1, 5),
    "c": np.geomspace(0.001, 0.01, 10),
    "scale": "unit",
    "start": "zero",
    "assign": "nearest",
    "bias_correction": "jackknife",
    "max_iter": 80,
}


def read_panel(folder: Path) -> pd.DataFrame:
    names = ["year", "province", "gdp", *INDICATORS, "rail"]
    return pd.read_csv(folder / DATA_FILE, names=names)


def published_groups(folder: Path, specification: str) -> pd.DataFrame:
    """The provinces' names and groups, in the order of their codes."""
    number = list(SPECIFICATIONS).index(specification) + 1
    return pd.read_csv(folder / f"group_result_case_{number}.csv")


def fit(panel: pd.DataFrame, specification: str, backend: str = "auto"):
    formula = "gdp ~ " + " + ".join(SPECIFICATIONS[specification])
    return classo(formula, panel, "province", "year", backend=backend, **SETTINGS)


def iterate_in_cvxpy(panel: pd.DataFrame, specification: str):
    """The groups of every cell of the grid, with no post-Lasso step."""
    from benchmarks.peers import cvxpy_classo

    names = [*SPECIFICATIONS[specification], "gdp"]
    values = panel.sort_values(["province", "year"])[names].to_numpy().reshape(30, 8, -1)
    scores = (values - values.mean(axis=1, keepdims=True)) / values.std(axis=1, keepdims=True)
    step = cvxpy_classo.compressed(scores[..., -1], scores[..., :-1], "clarabel")  # tuned, it fails
    weights = SETTINGS["c"] * scores[..., -1].var(ddof=1) * 8 ** (2 / 3)
    limit = SETTINGS["max_iter"]
    return [
        cvxpy_classo.iterate(*step, K, w, max_iter=limit)
        for K in SETTINGS["groups"]
        for w in weights
    ]
