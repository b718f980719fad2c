"""A model's separable terms, kept as extra columns until the problem is made."""

import numpy as np

from convmodel.arrays import Floats, Ints
from convmodel.sparse_rows import SparseRows
from convmodel.terms import Term, TermBlock


class TermTable:
    """Term k is column `-1 - k` of an expression, and its coefficient there is the term's f."""

    def __init__(self) -> None:
        self._blocks: list[TermBlock] = []

    def add(self, kind: Term, index: Ints, g: Floats, h: Floats) -> Ints:
        """Register terms and return their columns."""
        first = sum(block.count for block in self._blocks)
        self._blocks.append(TermBlock(kind, index, 1.0, g, h))
        return -1 - np.arange(first, first + index.size)

    def occur_in(self, rows: SparseRows) -> bool:
        return bool(self._blocks) and bool(rows.columns.min(initial=0) < 0)

    def column_values(self, x: Floats) -> Floats:
        """The value of each column at x, be it a variable or a term."""
        # Reversed, so that NumPy's negative indices find the terms.
        terms = [block.values(x)[::-1] for block in reversed(self._blocks)]
        return np.concatenate([x, *terms])

    def split(self, rows: SparseRows, *, in_rows: bool) -> tuple[SparseRows, list[TermBlock]]:
        """Separate the linear part of the objective, or of the rows of A, from its terms."""
        if not self.occur_in(rows):
            return rows, []
        is_term = rows.columns < 0
        pointers = np.concatenate([[0], np.cumsum(~is_term)])[rows.pointers]
        linear = SparseRows(pointers, rows.columns[~is_term], rows.values[~is_term], None)
        number, f, row = -1 - rows.columns[is_term], rows.values[is_term], rows.owners()[is_term]
        blocks = []
        for block in self._blocks:
            own = (number >= 0) & (number < block.count)
            k = number[own]
            where = row[own] if in_rows else None
            blocks.append(
                TermBlock(block.kind, block.index[k], f[own], block.g[k], block.h[k], where)
            )
            number = number - block.count
        return linear, blocks
