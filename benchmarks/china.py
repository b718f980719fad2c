"""The China GDP application (the paper's Table 2), from the authors' files."""

from pathlib import Path

import numpy as np
import pandas as pd

from convmodel.problems import classo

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
    return pd.read_csv(folder / "Data_for_CLasso_0007.csv", names=names)


def published_groups(folder: Path, specification: str) -> pd.DataFrame:
    """The provinces' names and groups, in the order of their codes."""
    number = list(SPECIFICATIONS).index(specification) + 1
    return pd.read_csv(folder / f"group_result_case_{number}.csv")


def fit(panel: pd.DataFrame, specification: str, backend: str = "auto"):
    formula = "gdp ~ " + " + ".join(SPECIFICATIONS[specification])
    return classo(formula, panel, "province", "year", backend=backend, **SETTINGS)
