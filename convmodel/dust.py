"""Tells data from the rounding errors that a subtraction leaves in place of a zero."""

import numpy as np

from convmodel.arrays import Bools, Floats
from convmodel.sparse_rows import SparseRows

_DUST = 1e-13
_LARGE_DATA = 1e4


def is_dust(values: Floats, data_size: float = 1.0) -> Bools:
    """Zeros, and numbers that are tiny both beside `data_size` and beside the largest."""
    sizes = np.abs(values)
    return sizes <= _DUST * min(data_size, sizes.max(initial=0.0, where=sizes < np.inf))


def may_be_dust(values: Floats) -> Bools:
    """Also what larger data leave. Such a number is no guide to units, though it may be real."""
    return is_dust(values, _LARGE_DATA)


def dust_entries(rows: SparseRows, lower: Floats, upper: Floats) -> Bools:
    """Tiny entries that the units of their row and column do not explain.

    So is a column of nothing but tiny entries, and such a row if a side of it is dust too.
    """
    sizes = np.abs(rows.values)
    is_tiny = is_dust(sizes)
    if not (is_tiny & (sizes > 0)).any():
        return is_tiny
    owners = rows.owners()
    of_row, of_column = np.zeros(rows.count), np.zeros(rows.columns.max() + 1)
    np.maximum.at(of_row, owners, sizes)
    np.maximum.at(of_column, rows.columns, sizes)
    is_empty = is_dust(of_row, 1e-2) & is_dust(np.array([lower, upper]), 1e-2).any(axis=0)
    is_unused = is_dust(of_column, 1e-2)[rows.columns] & ~is_dust(of_row)[owners]
    expected = of_row[owners] * of_column[rows.columns] / sizes.max()
    dust: Bools = is_tiny & ((sizes <= _DUST * expected) | is_empty[owners] | is_unused)
    return dust
