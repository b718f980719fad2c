"""The arrays that the kernels take."""

from typing import NamedTuple

from convmodel.arrays import Floats, Ints


class Penalty(NamedTuple):
    """`sum_g weights[g] |b_g|`, where group g is `b[starts[g] : starts[g + 1]]`.

    Only a coefficient that is a group by itself has finite bounds.
    """

    starts: Ints
    weights: Floats
    lower: Floats
    upper: Floats


class Factor(NamedTuple):
    """`L L'` is the Hessian on the first `size[0]` of `members`. The rest is work space."""

    L: Floats
    members: Ints
    size: Ints
    is_member: Ints
    direction: Floats
    step: Floats
