"""Recognises norms of the form `|b_i - a|`: units that are drawn to one centre."""

from dataclasses import dataclass

import numpy as np

from convmodel.arrays import Floats, Ints, every, some
from convmodel.sparse_rows import SparseRows

from ..composite import Composite, require


@dataclass(frozen=True, eq=False)
class CentreLayout:
    """Where the slopes (n, p) and the centre (p,) stand in x. Norm i is `|b_i - a| stretch_i`."""

    slopes: Ints
    centre: Ints
    coefficient: Floats  # of each slope in its norm
    stretch: Floats
    unit_of: Ints  # per variable; -1 if it is no slope
    slot_of: Ints


def find_centre_layout(composite: Composite) -> CentreLayout:
    norms = composite.norms
    require(len({block.tail_size for block in norms}) == 1, "it needs norms of one size")
    tails, p = SparseRows.stack([block.F for block in norms]), norms[0].tail_size
    differences = "its norms are not all distances from one centre"
    require(p and every(tails.lengths() == 2) and not any(some(b.g) for b in norms), differences)
    columns, values = tails.columns.reshape(-1, p, 2), tails.values.reshape(-1, p, 2)
    n, n_variables = len(columns), composite.uses.size
    require(n > 1, differences)

    left, right = columns[..., 0], columns[..., 1]
    first_is_centre = (left[0] == left[1]) | (left[0] == right[1])
    centre = np.where(first_is_centre, left[0], right[0]).astype(np.intp)
    on_left = left == centre
    slopes = np.where(on_left, right, left).astype(np.intp)
    coefficient = np.where(on_left, values[..., 1], values[..., 0])
    stretch = np.abs(coefficient[:, 0])
    require(
        every(on_left != (right == centre))
        and every(values[..., 0] == -values[..., 1])
        and every(np.abs(coefficient) == stretch[:, None])
        and every(stretch),
        differences,
    )
    require(every(composite.uses[centre] == n), "the centre is used outside the norms")
    unit_of, slot_of = np.full(n_variables, -1), np.zeros(n_variables, np.intp)
    unit_of[slopes], slot_of[slopes] = np.arange(n)[:, None], np.arange(p)
    require(np.count_nonzero(unit_of >= 0) == n * p, "a slope stands in two norms")
    return CentreLayout(slopes, centre, coefficient, stretch, unit_of, slot_of)
