"""Common period effects beside unit effects."""

from typing import Any

import numpy as np
from scipy import sparse

from convmodel import InputError
from convmodel.arrays import Floats, Ints, sums

from ..linear_algebra import pseudo_inverse
from .segments import Segments

MAX_PERIODS = 3000


class PeriodDummies:
    """The period dummies D of a sample, with each unit's mean removed."""

    def __init__(self, segments: Segments, period: Ints, n_periods: int) -> None:
        if n_periods > MAX_PERIODS:
            raise InputError(f"time_effects takes up to {MAX_PERIODS} periods, got {n_periods}")
        self._segments, self._period, self._size = segments, period, n_periods
        self._counts = np.bincount(period, minlength=n_periods).astype(np.float64)
        constant = segments.spread(1 / np.sqrt(segments.lengths))
        self._gram = np.diag(self._counts) - self._explained(constant)
        self.inverse = pseudo_inverse(self._gram, self._counts)[0]
        self.rank = round(float((self.inverse * self._gram).sum()))

    def totals(self, demeaned: Floats) -> Floats:
        """`D' v`."""
        return sums(self._period, demeaned, self._size)

    def totals_by_group(self, demeaned: Floats, row_groups: Ints, n_groups: int) -> Floats:
        """`D' W`, where W has a copy of the p `demeaned` columns for each group."""
        cells = self._period.astype(np.intp) * n_groups + row_groups
        totals = [sums(cells, column, self._size * n_groups) for column in demeaned]
        return np.stack(totals, axis=1).reshape(self._size, -1)

    def fitted(self, effects: Floats) -> Floats:
        """`D effects`, for effects along the last axis."""
        return self._segments.demean(effects[..., self._period])

    def effects(self, demeaned: Floats) -> Floats:
        return self.inverse @ self.totals(demeaned)

    def effects_with_free_slopes(self, columns: Floats) -> Floats:
        """The effects on y, the last of the demeaned `columns`, when each unit has its own slopes.

        Two-way demeaning would leave `shock_t (b_i - mean b)` in the errors whenever the
        regressors share shocks.
        """
        basis = columns.copy()
        R = self._segments.triangular_factors(basis)
        gram = self._gram - sum(self._explained(column) for column in basis[:-1])
        residuals = basis[-1] * self._segments.spread(R[:, -1, -1])
        return pseudo_inverse(gram, self._counts)[0] @ self.totals(residuals)

    def _explained(self, basis: Floats) -> Any:
        """`sum_i D_i' q_i q_i' D_i` for one unit-length vector q_i per unit."""
        pointers = np.append(self._segments.starts, basis.size)
        by_unit = sparse.csr_array(
            (basis, self._period, pointers), shape=(len(pointers) - 1, self._size)
        )
        return (by_unit.T @ by_unit).toarray()
