"""Reads the simplex and the other rows, and keeps the duals for a warm start."""

from collections.abc import Collection

import numpy as np

from convmodel import Problem, Term
from convmodel.arrays import Floats, every, freeze, some, sums
from convmodel.backend import Duals, Outcome, Settings

from ..composite import require
from ..ending import CONVERGED, DEFAULT_TOL, SEEMS_INFEASIBLE, STALLED, outcome

_DENSE_ENOUGH = 20  # the kernel stores every entry of A


class SimplexLogs:
    updates: Collection[str] = ("c", "A", "row_lower", "row_upper")

    def __init__(self, problem: Problem, settings: Settings) -> None:
        terms, n = problem.terms, problem.n_variables
        require(not problem.cones, "it has cones beside LOG terms")
        require(
            all(
                b.kind is Term.LOG and b.row is None and every(b.g > 0) and not some(b.h)
                for b in terms
            ),
            "its terms are not all logs of single variables in the objective",
        )
        f = -problem.sign * sum((sums(b.index, b.f, n) for b in terms), np.zeros(n))
        require(every(f), "a variable has no LOG term")
        require(not some(problem.lower > 0), "a variable has a positive lower bound")
        require(
            n * problem.n_rows <= _DENSE_ENOUGH * problem.A.nnz + 10**6, "its rows are very sparse"
        )
        self._weight = float(f.sum())
        self._f, self._settings = f / self._weight, settings
        self._largest_total = float(problem.upper.min())
        self._read(problem)
        self._warm: Floats | None = None

    def _read(self, problem: Problem) -> None:
        require(not some(problem.c), "it has a linear cost beside LOG terms")
        A, lower, upper = problem.A, problem.row_lower, problem.row_upper
        self._problem = problem
        self._A = (
            A.data.reshape(A.shape)
            if A.data.size == lower.size * problem.c.size
            else freeze(A.toarray())
        )
        for row in np.flatnonzero((lower == upper) & (upper != 0)).tolist():
            first = self._A[row, 0]
            if first * upper[row] > 0 and every(self._A[row] == first):
                require(upper[row] / first <= self._largest_total, "a variable has an upper bound")
                self._simplex = row
                return
        require(False, "no row fixes the sum of the variables")

    def solve(self, problem: Problem, start: Floats | None) -> Outcome:
        from .kernels import maximise_logs

        if problem is not self._problem:
            self._read(problem)
        A, lower, upper, settings = self._A, problem.row_lower, problem.row_upper, self._settings
        data, x = (A, lower, upper, self._f, self._simplex), self._f.copy()
        limits = float(settings.tol or DEFAULT_TOL / 10), int(settings.max_iter or 500)
        y, ending, iterations = np.zeros(lower.size), STALLED, 0
        if some(lower > upper):
            ending = SEEMS_INFEASIBLE
        elif self._warm is not None and start is None:
            y = self._warm.copy()
            ending, iterations = maximise_logs(*data, y, x, *limits)
        if ending == STALLED:  # also when the last duals do not suit the new rows
            y[:] = 0.0
            y[self._simplex] = 1 / upper[self._simplex]
            ending, iterations = maximise_logs(*data, y, x, *limits)
        self._warm = y if ending == CONVERGED else None

        def duals() -> Duals:
            return Duals(-problem.sign * self._weight * y, np.zeros(x.size), ())

        return outcome("logs on a simplex", settings, ending, x, duals, iterations)
