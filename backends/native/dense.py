"""Dense linear algebra for the structures with few columns, in which NumPy needs no kernel."""

import numpy as np

from convmodel.arrays import Floats

_MOST_COLUMNS = 1000


def fits_dense(rows: int, columns: int, entries: int) -> bool:
    return columns <= min(rows, _MOST_COLUMNS) and is_mostly_stored(rows, columns, entries)


def is_mostly_stored(rows: int, columns: int, entries: int) -> bool:
    return rows * columns <= 20 * entries + 10**5


def whitening(matrix: Floats) -> Floats:
    """T with `matrix @ T` orthonormal. It has fewer columns if the matrix's are dependent."""
    gram = matrix.T @ matrix
    sizes = np.sqrt(gram.diagonal())
    sizes[sizes == 0] = 1.0
    values, vectors = np.linalg.eigh(np.nan_to_num(gram / np.outer(sizes, sizes)))
    kept = values > 1e-14 * values.size
    mix: Floats = vectors[:, kept] / np.sqrt(values[kept]) / sizes[:, None]
    return mix
