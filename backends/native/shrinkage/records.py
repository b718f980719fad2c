"""The arrays that the shrinkage kernels take, for n units with p slopes each."""

from typing import NamedTuple

import numpy as np

from convmodel.arrays import Floats, Ints

#: The units that the search works on at a time.
BATCH = 256


class Rows(NamedTuple):
    """The loss's rows in CSR, and the unit and slot of each variable that they hold."""

    pointers: Ints
    columns: Ints
    values: Floats
    offset: Floats
    weight: Floats
    unit_of: Ints
    slot_of: Ints


class Units(NamedTuple):
    """Each unit's loss `b'Gb / 2 - q'b`, with `G = U diag(d) U'`. Units run along the last axis."""

    U: Floats
    d: Floats
    Uq: Floats


class Places(NamedTuple):
    """Where things stand in x. The bound on norm i is `per_distance[i] |b_i - a|`."""

    slopes: Ints
    centre: Ints
    norms: Ints
    per_distance: Floats


class Squares(NamedTuple):
    """Cone k bounds the squares of the next `sizes[k]` rows, times `rate[k]`, by `x[bounds[k]]`."""

    sizes: Ints
    bounds: Ints
    rate: Floats


class Search(NamedTuple):
    """The weights w, the centre a, and each unit's distance r from it."""

    w: Floats
    a: Floats
    r: Floats


class Work(NamedTuple):
    """Space for the search for the centre. Here n is the size of a batch."""

    pull: Floats  # (p, n), like the next two: minus each unit's gradient at the centre
    curvature: Floats
    along: Floats
    sums: Floats  # (n,), like the next two
    slopes: Floats
    least: Floats
    gradient: Floats  # (p,), like the next four
    gradient_parts: Floats  # the sum of the sizes of the gradient's terms
    steepest: Floats  # the diagonal of a bound on the Hessian H
    step: Floats
    origin: Floats
    H: Floats

    @staticmethod
    def empty(n: int, p: int) -> "Work":
        n = min(n, BATCH)
        return Work._make(map(np.empty, [(p, n)] * 3 + [(n,)] * 3 + [(p,)] * 5 + [(p, p)]))


class Terms(NamedTuple):
    """Row r adds `f phi(eta) + linear eta`, with `eta = offset + X[r] @ theta[unit[r]]`."""

    kind: int
    X: Floats
    offset: Floats
    f: Floats
    linear: Floats
    unit: Ints
