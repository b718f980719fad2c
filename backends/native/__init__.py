"""The native backend: numba kernels for structures that it recognises in the IR."""

from convmodel import Problem
from convmodel.backend import Session, Settings

from .centres import find_centre_layout
from .composite import Composite
from .likelihood_shrinkage import LikelihoodShrinkage
from .shrinkage import SquaresShrinkage

__all__ = ["NativeBackend"]


class NativeBackend:
    def unavailable(self) -> str | None:
        return None

    def compile(self, problem: Problem, settings: Settings) -> Session:
        settings.require_known_options(())
        settings.refuse_time_limit()
        composite = Composite(problem)
        session = SquaresShrinkage if composite.squares else LikelihoodShrinkage
        return session(composite, find_centre_layout(composite), settings)
