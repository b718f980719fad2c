"""Newton's method on the dual, in which `x = exp((A'y - c) / f - 1)`."""

from collections.abc import Collection

import numpy as np

from convmodel import Problem, Term
from convmodel.arrays import Floats, every, some, sums
from convmodel.backend import Duals, Outcome, Settings

from ..composite import require
from ..dense import fits_dense, whitening
from ..ending import DEFAULT_TOL, OUT_OF_ITERATIONS, SEEMS_INFEASIBLE, STALLED, UNCONFIRMED, outcome


class Entropy:
    updates: Collection[str] = ("c",)

    def __init__(self, problem: Problem, settings: Settings) -> None:
        terms, n = problem.terms, problem.n_variables
        is_plain = all(b.kind is Term.ENT and b.row is None for b in terms) and not problem.cones
        require(is_plain, "it has more than ENT terms in the objective")
        self._f = problem.sign * sum((sums(b.index, b.f, n) for b in terms), np.zeros(n))
        require(every(self._f), "a variable has no ENT term")
        require(
            not some(problem.lower > 0) and every(problem.upper == np.inf), "a variable has a bound"
        )
        is_equal = problem.row_lower == problem.row_upper
        require(problem.n_rows and every(is_equal), "it needs rows, and only equalities")
        require(fits_dense(n, problem.n_rows, problem.A.nnz), "its rows are many or very sparse")
        self._A, self._settings = problem.A.toarray(), settings

    @np.errstate(all="ignore")
    def solve(self, problem: Problem, start: Floats | None) -> Outcome:
        A, b, f, settings = self._A, problem.row_lower, self._f, self._settings
        y, logs = np.zeros(b.size), -problem.sign * problem.c / f - 1
        x, absolute, tol = np.exp(logs), np.abs(A), settings.tol or DEFAULT_TOL / 10
        require(np.isfinite(x.sum()) and every(x), "its costs are too large beside its terms")
        ending = OUT_OF_ITERATIONS
        for iteration in range(int(settings.max_iter or 200) + 1):  # noqa: B007
            shortfall = b - A @ x
            if every(np.abs(shortfall) <= tol * (absolute @ x)):
                ending = UNCONFIRMED
                break
            mix = whitening(A.T * np.sqrt(x / f)[:, None])
            step = mix @ (shortfall @ mix)
            change = (step @ A) / f
            t = _step_length(f * x, change, float(shortfall @ step))
            if not t or not x.max() > 0:
                ending = STALLED
                break
            y += t * step
            logs += t * change
            x = np.exp(logs)
            if b @ y > 0 and every(y @ A <= 0):  # no x >= 0 can then meet the rows
                ending = SEEMS_INFEASIBLE
                break
        duals = Duals(problem.sign * y, np.zeros(x.size), ())
        return outcome("entropy", settings, ending, x, lambda: duals, iteration)


def _step_length(mass: Floats, change: Floats, rate: float) -> float:
    """The first of 1, 1/2, ... at which the dual gains, or zero."""
    for t in 0.5 ** np.arange(60):
        if mass @ (np.expm1(t * change) - t * change) <= 0.99 * t * rate > 0:
            return float(t)
    return 0.0
