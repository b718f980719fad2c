"""The columns that may move, with a Hessian on them that lasts from one step to the next."""

import numpy as np
from scipy import sparse

from convmodel.arrays import Floats, Ints

from ..composite import require
from .columns import Columns
from .records import Factor, Penalty

LARGEST_HESSIAN = 3000  # with more columns, coordinate descent works on the rows


class WorkingSet:
    """Whole groups, in the order in which they joined. `chosen` are their columns."""

    def __init__(self, columns: Columns, everything: Penalty, curvature: Floats) -> None:
        self._columns, self._all = columns, everything
        self.is_member = np.zeros(everything.weights.size, bool)
        self.groups, self.chosen = np.empty((2, 0), np.intp)
        self.block = self._rows = columns.take(self.chosen)
        self._has_groups = everything.weights.size < everything.lower.size
        self._H, self._factor = np.empty((0, 0)), _new_factor(0)
        self.least_pivot, self.diagonal = 1.0, np.empty(0)
        self._curvature = curvature

    def add(self, groups: Ints) -> None:
        starts, old = self._all.starts, self.chosen.size
        self.groups, self.is_member[groups] = np.concatenate([self.groups, groups]), True
        sizes = starts[self.groups + 1] - starts[self.groups]
        self._starts = np.concatenate([[0], sizes.cumsum()])
        self.chosen = self.groups
        if self._has_groups:
            shifts = starts[self.groups] - self._starts[:-1]
            self.chosen = shifts.repeat(sizes) + np.arange(self._starts[-1])
        self._bounds = self._all.lower[self.chosen], self._all.upper[self.chosen]
        new, count = self._columns.take(self.chosen[old:]), self.chosen.size
        if self._columns.is_dense:
            if count > len(self._rows):
                self._rows = np.empty((min(2 * count, self._all.lower.size), new.shape[1]))
                self._rows[:old] = self.block
            self._rows[old:count] = new
            self.block = self._rows[:count]
        else:
            self.block = sparse.vstack([self.block, new], format="csr")
        if len(self._H) < count <= LARGEST_HESSIAN:
            self._grow(old, min(2 * count, LARGEST_HESSIAN, self._all.lower.size))
        self._fill_hessian(old)

    def refresh(self, curvature: Floats) -> None:
        """Take the Hessian at this curvature of the rows."""
        self._curvature = curvature
        self._factor.size[:] = self._factor.is_member[:] = 0
        self._fill_hessian(0)

    def penalty(self, weights: Floats) -> Penalty:
        return Penalty(self._starts, weights[self.groups], *self._bounds)

    def model_minimiser(
        self, penalty: Penalty, beta: Floats, gradient: Floats, slope: Floats
    ) -> Floats:
        """Of the quadratic model at `beta`, where the rows have this slope. It may be infinite."""
        target, work = beta.copy(), np.empty(beta.size)
        if beta.size > LARGEST_HESSIAN:
            from .kernels import descend_on_rows

            require(not self._has_groups, "too many of its groups are not zero")
            block, linear = sparse.csr_array(self.block), gradient - self.block @ slope
            arrays = block.indptr.astype(np.int64), block.indices.astype(np.int32), block.data
            descend_on_rows(
                *arrays, self._curvature, linear, penalty, slope.copy(), target, self.diagonal
            )
            return target
        if self._has_groups:
            from .group_kernels import minimise_group_model as minimise
        else:
            from .model_kernels import minimise_model as minimise
        self.least_pivot = minimise(self._H, penalty, self._factor, target, gradient.copy(), work)
        return target

    def _grow(self, old: int, capacity: int) -> None:
        H, factor = np.empty((capacity, capacity)), _new_factor(capacity)
        H[:old, :old], factor.L[:old, :old] = self._H[:old, :old], self._factor.L[:old, :old]
        factor.members[:old], factor.size[:] = self._factor.members[:old], self._factor.size
        factor.is_member[:old] = self._factor.is_member[:old]
        self._H, self._factor = H, factor

    def _fill_hessian(self, first: int) -> None:
        """Its rows and columns from `first` on."""
        block, count = self.block, self.chosen.size
        if count > LARGEST_HESSIAN:
            self.diagonal = (block * block) @ self._curvature
            return
        if first:
            product = (block[first:] * self._curvature) @ block.T
        else:
            scaled = block * np.sqrt(self._curvature)
            product = scaled @ scaled.T
        rows = product if self._columns.is_dense else product.toarray()
        self._H[first:count, :count], self._H[:first, first:count] = rows, rows[:, :first].T
        self.diagonal = self._H.diagonal()[:count].copy()


def _new_factor(capacity: int) -> Factor:
    members, is_member = np.zeros((2, capacity), np.intp)
    direction, step = np.empty((2, capacity))
    return Factor(
        np.empty((capacity, capacity)), members, np.zeros(1, np.intp), is_member, direction, step
    )
