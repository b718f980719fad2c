"""Recognises norms of single coefficients, or of groups of them that do not overlap."""

from typing import NamedTuple

import numpy as np

from convmodel import Problem
from convmodel.arrays import Floats, Ints, every, some
from convmodel.sparse_rows import SparseRows

from ..composite import Composite, bounded_variables, require


class GroupLayout(NamedTuple):
    """`variables` lists the coefficients group by group; one in no norm is a group by itself.

    Norm k is `stretch[k]` times the length of group `group_of_norm[k]`. The norms' entries are
    `own_slope` times the variables `own`.
    """

    variables: Ints
    starts: Ints
    group_of_norm: Ints
    stretch: Floats
    own: Ints
    own_slope: Floats


def find_group_layout(composite: Composite, problem: Problem) -> GroupLayout:
    norms, primary = composite.norms, np.flatnonzero(composite.is_primary)
    tails = SparseRows.stack([block.F for block in norms])
    own, sizes = tails.columns.astype(np.intp), np.abs(tails.values)
    require(
        every(tails.lengths() == 1)
        and every(sizes)
        and not any(some(block.g) for block in norms)
        and np.bincount(own, minlength=1).max() <= 1,
        "its norms are not each of coefficients of their own",
    )
    if all(block.tail_size == 1 for block in norms):
        places = np.searchsorted(primary, own)
        return GroupLayout(primary, np.arange(primary.size + 1), places, sizes, own, tails.values)

    lengths = np.concatenate([np.full(block.index.size, block.tail_size) for block in norms])
    stretch, grouped = sizes[lengths.cumsum() - lengths], own[lengths.repeat(lengths) > 1]
    require(every(sizes == stretch.repeat(lengths)), "a norm weighs its entries unevenly")
    is_bounded = bounded_variables(problem)[grouped]
    require(not some(is_bounded), "a coefficient in a group has a bound")
    is_alone = composite.is_primary.copy()
    is_alone[own] = False
    alone = np.flatnonzero(is_alone)
    starts = np.concatenate([[0], lengths, np.ones(alone.size, np.intp)]).cumsum()
    return GroupLayout(
        np.append(own, alone), starts, np.arange(lengths.size), stretch, own, tails.values
    )
