"""How a kernel ends, and the outcome that this makes."""

from collections.abc import Callable

from convmodel import Status
from convmodel.arrays import Floats
from convmodel.backend import Duals, Outcome, Settings

DEFAULT_TOL = 1e-9

CONVERGED, OUT_OF_ITERATIONS, STALLED, INFEASIBLE = range(4)

_ENDINGS = (
    (Status.OPTIMAL, "optimality conditions hold"),
    (Status.LIMIT, "out of iterations"),
    (Status.INACCURATE, "no further progress"),
    (Status.INFEASIBLE, "the dual is unbounded"),
)


def outcome(
    structure: str,
    settings: Settings,
    ending: int,
    x: Floats,
    duals: Callable[[], Duals],
    iterations: int,
) -> Outcome:
    status, reason = _ENDINGS[ending]
    if settings.verbose:
        print(f"native, {structure}: {reason} after {iterations} iterations")
    return Outcome(status, x, duals, f"{structure}: {reason}", iterations)
