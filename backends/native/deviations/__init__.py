"""Least absolute deviations and quantile regression: `min sum_i w_i |F_i b + g_i| + c'b`."""

from convmodel.backend import Session, Settings

from ..composite import Reading
from .session import Deviations


def recognise(reading: Reading, settings: Settings) -> Session | None:
    problem = reading.problem
    fits = problem.cones and not problem.terms and all(b.size == 2 for b in problem.cones)
    return Deviations(reading, settings) if fits else None
