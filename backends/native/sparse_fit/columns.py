"""The columns of a loss, dense where the problem stores most entries and sparse otherwise."""

from typing import Any

import numpy as np

from convmodel.arrays import Floats, Ints, every

from ..composite import Loss

_DENSE_SHARE = 0.2


class Columns:
    """`eta = scale * (M b) + offset`, where b holds the variables `index`."""

    def __init__(self, loss: Loss, index: Ints, n_variables: int) -> None:
        M, n, p, self.index = loss.M, loss.offset.size, index.size, index
        self._scale, width = loss.scale, M.columns.size // n
        self.is_dense = M.columns.size >= _DENSE_SHARE * n * p
        # Full rows are used where they lie. With terms, each ends in the variable that it defines.
        is_full = (
            width == p + bool(loss.named.size)
            and every(M.lengths() == width)
            and every(M.columns[p - 1 :: width] == index[-1])
            and every(index[1:] > index[:-1])
            and (not loss.named.size or every(M.columns[p::width] == loss.named))
        )
        self._M: Any
        if is_full:
            self._M = M.values.reshape(n, width)[:, :p]
        elif self.is_dense and n_variables <= 4 * p:
            self._M = M.to_matrix(n_variables).toarray().take(index, axis=1)
        else:
            chosen = M.to_matrix(n_variables)[:, index]
            self._M = chosen.toarray() if self.is_dense else chosen.tocsc()

    def gradient(self, slope: Floats) -> Floats:
        gradient: Floats = (self._scale * slope) @ self._M
        return gradient

    def take(self, chosen: Ints) -> Any:
        """These columns of `scale * M`, as the rows of a dense or CSR matrix."""
        if self.is_dense:
            return np.multiply(self._M[:, chosen].T, self._scale, order="C")
        block = self._M[:, chosen].T
        block.data *= self._scale[block.indices]
        return block
