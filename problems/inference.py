"""Tests and intervals from estimates and standard errors."""

from typing import Any, NamedTuple

import numpy as np
from scipy import special

from convmodel.arrays import Floats

from .checks import confidence_level


def wald_columns(estimate: Floats, se: Floats, freedom: Any, level: float) -> dict[str, Floats]:
    """The statistics of a `tidy()` table. Infinite degrees of freedom give the normal."""
    margin = se * special.stdtrit(freedom, (1 + confidence_level(level)) / 2)
    with np.errstate(divide="ignore", invalid="ignore"):
        statistic = estimate / se
    return {
        "estimate": estimate,
        "std_error": se,
        "statistic": statistic,
        "p_value": 2 * special.stdtr(freedom, -np.abs(statistic)),
        "conf_low": estimate - margin,
        "conf_high": estimate + margin,
    }


class ChiSquareTest(NamedTuple):
    statistic: float
    df: int
    p_value: float


def chi_square_test(statistic: float, df: int) -> ChiSquareTest:
    p_value = float(special.chdtrc(df, max(statistic, 0.0))) if df > 0 else np.nan
    return ChiSquareTest(float(statistic), int(df), p_value)
