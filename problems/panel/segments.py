"""Arithmetic within the units of a panel whose rows are sorted by unit."""

from collections.abc import Iterator

import numpy as np

from convmodel.arrays import Bools, Floats, Ints, every, sums

# A column with less than this share of its sum of squares left depends on the earlier ones. It
# lies above the rounding of data that were stored as float32.
DEPENDENT = 1e-12
# What is left of the last column, the outcome, is a residual, and may well be that small.
_EXACT_FIT = 1e-20
_ROUNDING = 2e-13
_BLOCK_ROWS = 20_000


class Segments:
    """Runs of rows, none of them empty. Arrays hold rows along their last axis."""

    def __init__(self, lengths: Ints) -> None:
        self.lengths = lengths
        self.starts: Ints = lengths.cumsum() - lengths
        self.count, self.n_rows = lengths.size, int(self.starts[-1] + lengths[-1])
        # A balanced panel is a rectangle, on which sums are quick matrix products.
        self._common_length = int(lengths[0]) if every(lengths == lengths[0]) else 0

    @property
    def mean_length(self) -> float:
        return self.n_rows / self.count

    @property
    def is_balanced(self) -> bool:
        return bool(self._common_length)

    def owners(self) -> Ints:
        """The unit of each row."""
        return np.arange(self.count).repeat(self.lengths)

    def positions(self) -> Ints:
        """Each row's place in its unit, from zero."""
        return np.arange(self.n_rows) - self.starts.repeat(self.lengths)

    def sum(self, values: Floats) -> Floats:
        if self._common_length:
            return self._by_unit(values) @ np.ones(self._common_length)
        return np.add.reduceat(values, self.starts, axis=-1)

    def inner(self, left: Floats, right: Floats) -> Floats:
        """`sum(left * right)`, with no temporary larger than `right`."""
        if self._common_length:
            products: Floats = np.vecdot(self._by_unit(left), self._by_unit(right))
            return products
        if left.ndim > right.ndim and len(left):
            return np.stack([self.sum(each * right) for each in left])
        return self.sum(left * right)

    def _by_unit(self, values: Floats) -> Floats:
        return values.reshape(*values.shape[:-1], self.count, self._common_length)

    def mean(self, values: Floats) -> Floats:
        return self.sum(values) / self.lengths

    def spread(self, per_unit: Floats) -> Floats:
        """Repeat each unit's value for its rows."""
        return per_unit.repeat(self.lengths, axis=-1)

    def previous(self, values: Floats) -> Floats:
        """The values of the row before, and zero in a unit's first row."""
        shifted = np.roll(values, 1, axis=-1)
        shifted[..., self.starts] = 0.0
        return shifted

    def spaced_sample(self, n_rows: int) -> tuple[Ints, "Segments"]:
        """The rows of evenly spaced units that hold about `n_rows` rows, and their segments."""
        units = spaced(self.count, max(int(n_rows / self.mean_length), 10))
        few = Segments(self.lengths[units])
        return self.starts[units].repeat(few.lengths) + few.positions(), few

    def _blocks(self) -> Iterator[tuple[slice, slice, "Segments"]]:
        """The units and rows of pieces that fit the cache, so that temporaries stay small."""
        size = max(int(_BLOCK_ROWS / self.mean_length), 1)
        for first in range(0, self.count, size):
            piece = self if size >= self.count else Segments(self.lengths[first : first + size])
            yield (
                slice(first, first + size),
                slice(self.starts[first], self.starts[first] + piece.n_rows),
                piece,
            )

    def index(self, columns: Floats, slopes: Floats) -> Floats:
        """`x_it' b_i` for each row, from columns (p, N) and unit slopes (n, p)."""
        total = np.empty(self.n_rows)
        for units, rows, piece in self._blocks():
            np.einsum("ji,ji->i", columns[:, rows], piece.spread(slopes[units].T), out=total[rows])
        return total

    def demean(self, values: Floats) -> Floats:
        deviations = np.empty(values.shape)
        for _, rows, piece in self._blocks():
            # Taking out the first value first makes a constant come out as exact zeros. What
            # differs from a constant only by rounding is made zero too.
            first = values[..., rows][..., piece.starts]
            own = values[..., rows] - piece.spread(first)
            with np.errstate(over="ignore"):
                varies = np.sqrt(piece.inner(own, own)) >= _ROUNDING * np.abs(first)
            if not every(varies):
                own *= piece.spread(varies.astype(np.float64))
            np.subtract(own, piece.spread(piece.mean(own)), out=deviations[..., rows])
        return deviations

    def factors_only(self, columns: Floats) -> Floats:
        """`triangular_factors`, leaving the columns as they are."""
        return np.concatenate(
            [piece.triangular_factors(columns[:, rows].copy()) for _, rows, piece in self._blocks()]
        )

    def halves(self) -> tuple[Bools, Bools]:
        """The rows of each unit's first floor(T / 2) periods, and those of the rest."""
        is_early = self.positions() < (self.lengths // 2).repeat(self.lengths)
        return is_early, ~is_early

    def cross_products(self, left: Floats, right: Floats) -> Floats:
        """Each unit's `left right'`, of shape (n, len(left), len(right))."""
        return self.inner(left[:, None], right).transpose(2, 0, 1)

    def triangular_factors(self, columns: Floats) -> Floats:
        """Each unit's R of a QR decomposition, (n, k, k). `columns` (k, N) becomes Q.

        Modified Gram-Schmidt on all units at once. A dependent column gets a row of zeros.
        """
        k = len(columns)
        R, least = np.zeros((k, k, self.count)), DEPENDENT * self.inner(columns, columns)
        least[-1] *= _EXACT_FIT / DEPENDENT
        for j, column in enumerate(columns):
            products = self.inner(column, columns[j:])
            reciprocal = 1 / np.sqrt(np.where(products[0] > least[j], products[0], np.inf))
            R[j, j:] = products * reciprocal
            column *= self.spread(reciprocal)
            for later in range(j + 1, k):
                columns[later] -= column * self.spread(R[j, later])
        return R.transpose(2, 0, 1).copy()


def spaced(count: int, most: int) -> Ints:
    """Up to `most` of `count` places, spread evenly but in step with no cycle in the data."""
    if count <= most:
        return np.arange(count)
    edges = np.arange(most + 1) * count // most
    offsets: Ints = (np.arange(most) * 0.6180339887 % 1 * np.diff(edges)).astype(np.intp)
    return edges[:-1] + offsets


def group_totals(per_unit: Floats, groups: Ints) -> Floats:
    """Sum the first axis within groups."""
    size = per_unit.size // len(groups)
    cells = groups.astype(np.intp)[:, None] * size + np.arange(size)
    totals = sums(cells.ravel(), per_unit.ravel(), 0)
    return totals.reshape(-1 if size else int(groups.max()) + 1, *per_unit.shape[1:])
