"""The native backend: numba kernels for structures that it recognises in the IR."""

from convmodel import Problem, UnsupportedProblem
from convmodel.backend import Session, Settings

from . import deviations, entropy, shrinkage, simplex, sparse_fit
from .composite import Reading, require, without_stored_zeros
from .substitution import Substituted

__all__ = ["NativeBackend"]

# Each `recognise` returns None for a problem of another kind, and declines a near miss.
STRUCTURES = (
    simplex.recognise,
    entropy.recognise,
    deviations.recognise,
    sparse_fit.recognise,
    shrinkage.recognise,
)


class NativeBackend:
    def unavailable(self) -> str | None:
        return None

    def compile(self, problem: Problem, settings: Settings) -> Session:
        settings.require_known_options(())
        settings.refuse_time_limit()
        require(problem.cones or problem.terms, "it is linear")
        if problem.n_rows and not problem.terms:
            return Substituted(without_stored_zeros(problem), settings, self.compile)
        reading = Reading(problem)
        for recognise in STRUCTURES:
            if (session := recognise(reading, settings)) is not None:
                return session
        raise UnsupportedProblem("it has none of the structures that native knows")
