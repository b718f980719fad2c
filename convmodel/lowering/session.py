"""What every adapter does around its solver's call."""

from abc import ABC, abstractmethod
from collections.abc import Collection

import numpy as np

from convmodel.arrays import Floats
from convmodel.backend import Outcome, Settings
from convmodel.lowering.epigraphs import Epigraphs, epigraphs_of
from convmodel.lowering.flat_cones import flat_cones_to_rows
from convmodel.lowering.program import Program
from convmodel.lowering.rebalancing import is_large, nearest_far_side, rebalanced, without_far_sides
from convmodel.lowering.scaling import rescaled
from convmodel.lowering.terms import terms_to_cones
from convmodel.problem import Problem
from convmodel.residuals import Duals
from convmodel.solution import Status, best_status_first
from convmodel.terms import Term

# Solvers stop on an absolute gap as well as a relative one, so small costs end inaccurately.
# The largest cost is moved into this range.
_COST_RANGE = (1.0, 2.0**14)
_PASSES = 3


class LoweredSession(ABC):
    """Lowers a problem to a well-scaled `Program` of rows, bounds and curved cones.

    A subclass translates that in `load` and calls its solver in `run`.
    """

    updates: Collection[str] = ("c",)
    #: Whether to solve again in better units after a poor ending. A simplex solver has no need.
    rebalances = True

    def __init__(self, problem: Problem, settings: Settings) -> None:
        self.settings = settings
        program = rescaled(flat_cones_to_rows(terms_to_cones(problem)), problem.c)
        self._set_program(program, problem.c, relax=self.rebalances)

    @abstractmethod
    def load(self, program: Program, cost: Floats) -> None:
        """Translate the program. `cost` is its first cost; later ones may differ."""

    @abstractmethod
    def run(self, cost: Floats) -> Outcome:
        """Minimise `cost'x` over the loaded program, and answer in its terms."""

    def solve(self, problem: Problem, start: Floats | None) -> Outcome:
        outcomes = []
        for passes_left in reversed(range(_PASSES)):
            cost, factor = self.normalised_cost(problem.c)
            outcome = self.run(cost)
            # A ray of descent shows unboundedness only if there is also a feasible point.
            if outcome.status is Status.UNBOUNDED:
                feasibility = self.run(np.zeros(cost.size))
                outcome = feasibility if feasibility.status is Status.INFEASIBLE else outcome
            if outcome.x is not None and outcome.status is not Status.UNBOUNDED:
                self._tighten(outcome.x, cost)
            if not self._breaks_far_side(outcome):
                outcomes.append(self.lifted(outcome, factor))
            size = self._sizes_to_retry_at(outcome)
            if size is None or not passes_left:
                break
            self._set_program(rebalanced(self.program, size), problem.c, relax=passes_left > 1)
        return self._checked(problem, outcomes, is_settled=size is None)

    def _checked(self, problem: Problem, outcomes: list[Outcome], *, is_settled: bool) -> Outcome:
        """The best outcome, unless it is one of the verdicts that solvers get wrong with terms."""
        best = min(reversed(outcomes), key=lambda outcome: best_status_first(outcome.status))
        doubt = None
        if best.status is Status.INFEASIBLE:
            # A huge exponential passes for an impossible one; but it never restricts x.
            kept = [b for b in problem.terms if b.row is not None or b.kind is not Term.EXP]
            if len(kept) < len(problem.terms):
                bare = Problem(**{**vars(problem), "terms": kept, "c": 0 * problem.c})
                if type(self)(bare, self.settings).solve(bare, None).status is Status.OPTIMAL:
                    doubt = "but there is a feasible point; an EXP term is too large there"
        elif best.status is Status.OPTIMAL and problem.terms:
            values = [problem.objective(each.x) for each in outcomes[-2:] if each.x is not None]
            if best.x is not None and not np.isfinite(problem.objective(best.x)):
                doubt = "but the objective is not finite there"
            elif not is_settled and np.ptp(values) > 1e-3 * (1 + abs(values[-1])):
                doubt = "but the point keeps growing; a log may be unbounded"
        if doubt is None:
            return best
        x = best.x if best.status is Status.OPTIMAL else None
        return Outcome(Status.FAILED, x, None, f"{best.solver_status}, {doubt}", best.iterations)

    def normalised_cost(self, c: Floats) -> tuple[Floats, float]:
        """The program's cost for the original `c`, and the factor that it was multiplied by."""
        cost = self.program.cost(c)
        largest = float(np.abs(cost).max()) or 1.0
        factor = min(max(largest, _COST_RANGE[0]), _COST_RANGE[1]) / largest
        return cost * factor, factor

    def lifted(self, outcome: Outcome, factor: float) -> Outcome:
        """The outcome in the original problem's terms."""
        program, x, duals = self.program, outcome.x, outcome.duals

        def original_duals() -> Duals:
            assert duals is not None
            return program.duals_back((duals() if callable(duals) else duals).scaled(1 / factor))

        return outcome._replace(
            x=None if x is None else program.point_back(x),
            duals=None if duals is None else original_duals,
        )

    def _set_program(self, program: Program, c: Floats, *, relax: bool) -> None:
        self.program = program
        self._epigraphs: list[Epigraphs] | None = None
        self._far = nearest_far_side(program) if relax else np.inf
        loaded = without_far_sides(program) if self._far < np.inf else program
        self.load(loaded, self.normalised_cost(c)[0])

    def _tighten(self, x: Floats, cost: Floats) -> None:
        """A bound on a norm with little or no cost drifts far above the norm; bring it down."""
        if self._epigraphs is None:
            self._epigraphs = list(epigraphs_of(self.program).values())
        for block in self._epigraphs:
            pressed = cost[block.index] >= 0
            x[block.index[pressed]] = block.tight_values(x)[pressed]

    def _breaks_far_side(self, outcome: Outcome) -> bool:
        """Whether the outcome holds only because far sides were left out."""
        if self._far == np.inf or outcome.status not in (Status.OPTIMAL, Status.UNBOUNDED):
            return False
        if outcome.x is None or outcome.status is Status.UNBOUNDED:
            return True
        return bool(np.abs(np.append(outcome.x, self.program.A.times(outcome.x))).max() > self._far)

    def _sizes_to_retry_at(self, outcome: Outcome) -> Floats | None:
        status, x = outcome.status, outcome.x
        if status is Status.UNBOUNDED:
            return np.full(self.program.n_variables, self._far) if self._far < np.inf else None
        if not self.rebalances or status is Status.INFEASIBLE or x is None:
            return None
        if (status is Status.LIMIT and self.settings.has_limit) or not np.abs(x).max() < 1e100:
            return None
        clean = status is Status.OPTIMAL and not self._breaks_far_side(outcome)
        return None if clean and not is_large(self.program, x) else x
