"""The native backend: numba kernels for structures that it recognises in the IR."""

from convmodel import Problem, UnsupportedProblem
from convmodel.backend import Session, Settings

from . import shrinkage, simplex, sparse_fit
from .composite import Reading

__all__ = ["NativeBackend"]

# Each `recognise` returns None for a problem of another kind, and declines a near miss.
STRUCTURES = (simplex.recognise, sparse_fit.recognise, shrinkage.recognise)


class NativeBackend:
    def unavailable(self) -> str | None:
        return None

    def compile(self, problem: Problem, settings: Settings) -> Session:
        settings.require_known_options(())
        settings.refuse_time_limit()
        reading = Reading(problem)
        for recognise in STRUCTURES:
            if (session := recognise(reading, settings)) is not None:
                return session
        raise UnsupportedProblem("it has none of the structures that native knows")
