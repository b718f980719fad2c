"""The columns of a loss, dense where the problem stores every entry and sparse otherwise."""

from typing import Any

import numpy as np
from scipy import sparse

from convmodel.arrays import Bools, Floats, Ints, every

from ..composite import Loss


class Columns:
    """`eta = scale * (M b) + offset`, where b holds the variables `index`."""

    def __init__(self, loss: Loss, is_primary: Bools) -> None:
        M, n = loss.M, loss.offset.size
        self._scale, self.index = loss.scale, np.flatnonzero(is_primary)
        p, width = self.index.size, M.columns.size // max(n, 1)
        # With terms, each row ends in the variable that it defines.
        self.is_dense = (
            width == p + bool(loss.named.size)
            and every(M.lengths() == width)
            and every(M.columns[p - 1 :: width] == self.index[-1])
            and (not loss.named.size or every(M.columns[p::width] == loss.named))
        )
        self._M: Any
        if self.is_dense:
            self._M = M.values.reshape(n, width)[:, :p]
        else:
            self._M = M.to_matrix(is_primary.size).tocsc()[:, self.index]

    def gradient(self, slope: Floats) -> Floats:
        gradient: Floats = self._M.T @ (self._scale * slope)
        return gradient

    def take(self, chosen: Ints) -> Any:
        """These columns of `scale * M`, as the rows of a dense or CSR matrix."""
        if self.is_dense:
            return np.multiply(self._M[:, chosen].T, self._scale, order="C")
        block = self._M[:, chosen].T
        block.data *= self._scale[block.indices]
        return block


def as_arrays(block: Any) -> tuple[Ints, Ints, Floats]:
    """Pointers, row numbers and values of a block from `take`, for the kernel."""
    if sparse.issparse(block):
        return block.indptr.astype(np.int64), block.indices.astype(np.int32, copy=False), block.data
    return np.arange(len(block) + 1) * block.shape[1], np.empty(0, np.int32), block.ravel()


def gram(block: Any, weights: Floats) -> Floats:
    scaled = block * np.sqrt(weights)
    product = scaled @ scaled.T
    return np.ascontiguousarray(product.toarray() if sparse.issparse(product) else product)
