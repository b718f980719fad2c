"""Arithmetic within the units of a panel whose rows are sorted by unit."""

import numpy as np

from convmodel.arrays import Bools, Floats, Ints, sums

# A column with less than this share of its sum of squares left depends on the earlier ones.
_DEPENDENT = 1e-20


class Segments:
    """Runs of rows, none of them empty. Arrays hold rows along their last axis."""

    def __init__(self, lengths: Ints) -> None:
        self.lengths = lengths
        self.starts: Ints = lengths.cumsum() - lengths
        self.count, self.n_rows = lengths.size, int(lengths.sum())

    @property
    def mean_length(self) -> float:
        return self.n_rows / self.count

    def owners(self) -> Ints:
        """The unit of each row."""
        return np.arange(self.count).repeat(self.lengths)

    def positions(self) -> Ints:
        """Each row's place in its unit, from zero."""
        return np.arange(self.n_rows) - self.starts.repeat(self.lengths)

    def sum(self, values: Floats) -> Floats:
        return np.add.reduceat(values, self.starts, axis=-1)

    def mean(self, values: Floats) -> Floats:
        return self.sum(values) / self.lengths

    def spread(self, per_unit: Floats) -> Floats:
        """Repeat each unit's value for its rows."""
        return per_unit.repeat(self.lengths, axis=-1)

    def index(self, columns: Floats, slopes: Floats) -> Floats:
        """`x_it' b_i` for each row, from columns (p, N) and unit slopes (n, p)."""
        total = np.zeros(self.n_rows)
        for column, slope in zip(columns, slopes.T, strict=True):
            total += column * self.spread(slope)
        return total

    def demean(self, values: Floats) -> Floats:
        # Taking out the first value first makes a constant come out as exact zeros.
        deviations = values - self.spread(values[..., self.starts])
        deviations -= self.spread(self.mean(deviations))
        return deviations

    def halves(self) -> list[tuple[Bools, "Segments"]]:
        """The rows of each unit's first floor(T / 2) periods, and those of the rest."""
        early = self.lengths // 2
        is_early = self.positions() < early.repeat(self.lengths)
        return [(is_early, Segments(early)), (~is_early, Segments(self.lengths - early))]

    def cross_products(self, left: Floats, right: Floats) -> Floats:
        """Each unit's `left right'`, of shape (n, len(left), len(right))."""
        return np.stack([self.sum(column * right).T for column in left], axis=1)

    def triangular_factors(self, columns: Floats) -> Floats:
        """Each unit's R of a QR decomposition, (n, k, k). `columns` (k, N) becomes Q.

        Modified Gram-Schmidt on all units at once. A dependent column gets a row of zeros.
        """
        k = len(columns)
        R = np.zeros((self.count, k, k))
        for j, column in enumerate(columns):
            left = self.sum(column * column)
            independent = left > _DEPENDENT * (left + (R[:, :j, j] ** 2).sum(axis=1))
            R[:, j, j] = np.sqrt(left) * independent
            column *= self.spread(independent / np.where(independent, R[:, j, j], 1.0))
            for later in range(j + 1, k):
                R[:, j, later] = self.sum(column * columns[later])
                columns[later] -= column * self.spread(R[:, j, later])
        return R


def group_totals(per_unit: Floats, groups: Ints) -> Floats:
    """Sum the first axis within groups."""
    flat = per_unit.reshape(len(groups), -1)
    totals = np.stack([sums(groups, column, 0) for column in flat.T], axis=1)
    return totals.reshape(-1, *per_unit.shape[1:])
