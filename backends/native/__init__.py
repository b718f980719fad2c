"""The native backend: numba kernels for structures that it recognises in the IR."""

from convmodel import Problem, Term
from convmodel.backend import Session, Settings

from .centres import find_centre_layout
from .composite import Composite, require
from .likelihood_shrinkage import LikelihoodShrinkage
from .shrinkage import SquaresShrinkage
from .simplex_logs import SimplexLogs
from .weighted_l1 import WeightedL1

__all__ = ["NativeBackend"]


class NativeBackend:
    def unavailable(self) -> str | None:
        return None

    def compile(self, problem: Problem, settings: Settings) -> Session:
        settings.require_known_options(())
        settings.refuse_time_limit()
        if any(block.kind is Term.LOG for block in problem.terms):
            return SimplexLogs(problem, settings)
        composite = Composite(problem)
        require(composite.norms, "it has no norm or absolute value")
        first = composite.norms[0]
        if all(block.tail_size == 1 for block in composite.norms) and first.F.lengths()[0] == 1:
            return WeightedL1(composite, settings)
        session = SquaresShrinkage if composite.squares else LikelihoodShrinkage
        return session(composite, find_centre_layout(composite), settings)
