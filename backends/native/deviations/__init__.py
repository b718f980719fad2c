"""Least absolute deviations and quantile regression: `min sum_i w_i |F_i b + g_i| + c'b`."""

from convmodel.arrays import every
from convmodel.backend import Session, Settings

from ..composite import Reading, require
from .session import Deviations
from .spellings import AbsoluteValues, Maxima, Parts


def recognise(reading: Reading, settings: Settings) -> Session | None:
    problem = reading.problem
    if problem.terms:
        return None
    if problem.cones:
        fits = not problem.n_rows and all(block.size == 2 for block in problem.cones)
        return Deviations(AbsoluteValues(reading), settings) if fits else None
    require(problem.n_rows, "it is linear")
    spelling = Parts if every(problem.row_lower == problem.row_upper) else Maxima
    return Deviations(spelling(problem), settings)
