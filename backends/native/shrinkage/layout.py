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
    n, n_variables = tails.count // p, composite.uses.size
    require(n > 1, differences)

    left, right = tails.columns.reshape(-1, 2).T.astype(np.intp, order="C")
    first_is_centre = (left[:p] == left[p : 2 * p]) | (left[:p] == right[p : 2 * p])
    centre = np.where(first_is_centre, left[:p], right[:p])
    units, slots = np.arange(n).repeat(p), np.arange(p)[None].repeat(n, axis=0).ravel()
    centres, at_left, at_right = centre.take(slots), tails.values[::2], tails.values[1::2]
    on_left, slopes = left == centres, left + right - centres
    coefficient = np.where(on_left, at_right, at_left)
    sizes = np.abs(coefficient)
    stretch = sizes[::p]
    require(
        every(on_left != (right == centres))
        and not some(at_left + at_right)
        and every(sizes == stretch.repeat(p))
        and every(stretch),
        differences,
    )
    require(every(composite.uses[centre] == n), "the centre is used outside the norms")
    unit_of, slot_of = np.zeros((2, n_variables), np.intp)
    unit_of.fill(-1)
    unit_of[slopes], slot_of[slopes] = units, slots
    require(np.count_nonzero(unit_of >= 0) == n * p, "a slope stands in two norms")
    return CentreLayout(
        slopes.reshape(n, p), centre, coefficient.reshape(n, p), stretch, unit_of, slot_of
    )
