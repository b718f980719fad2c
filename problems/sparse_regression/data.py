"""Checked regression data. A sparse X stays sparse."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from convmodel import InputError
from convmodel.arrays import Floats, Ints, freeze, require_finite

from ..checks import column, common_index
from ..matrices import read_matrix

_LARGEST_HEAP_BLOCK = 4_000_000  # floats; glibc learns from no block above 32 MiB


@dataclass(frozen=True, eq=False)
class Data:
    """`design` is X less `shift`, and then a column of ones if there is an intercept.

    With an intercept a dense X is centred, which changes only the intercept and spares the
    solvers columns that are nearly constant. `penalty` has a weight per column of the design.
    `names` label the columns of X if the user's had labels.
    """

    design: Any
    shift: Floats
    y: Floats
    weights: Floats
    offset: Floats
    penalty: Floats
    names: list[Any] | None

    @property
    def n_slopes(self) -> int:
        return self.shift.size

    @property
    def intercept(self) -> bool:
        return self.penalty.size > self.n_slopes

    @property
    def shares(self) -> Floats:
        """The sample weights, summing to one."""
        shares: Floats = self.weights / self.weights.sum()
        return shares

    def rows(self, chosen: Ints) -> "Data":
        per_row = ("design", "y", "weights", "offset")
        return replace(self, **{name: getattr(self, name)[chosen] for name in per_row})

    def counted(self) -> "Data":
        """Without the rows of zero weight."""
        return self if self.weights.all() else self.rows(np.flatnonzero(self.weights))

    def unpenalised(self, chosen: Ints) -> "Data":
        """These columns of the design alone, the intercept among them, with no penalty."""
        slopes = chosen[chosen < self.n_slopes]
        return replace(
            self,
            design=self.design[:, chosen],
            shift=self.shift[slopes],
            penalty=np.zeros(chosen.size),
            names=[self.name(j) for j in slopes],
        )

    def name(self, j: int) -> Any:
        return int(j) if self.names is None else self.names[j]

    def in_user_terms(self, theta: Floats) -> tuple[Floats, Floats]:
        """The slopes and intercept for X, from coefficients of the design along the last axis."""
        slopes = theta[..., : self.n_slopes]
        return slopes, theta[..., self.n_slopes :].sum(axis=-1) - slopes @ self.shift


def read_data(
    X: Any, y: Any, intercept: bool, penalty_weights: Any, sample_weight: Any, offset: Any = None
) -> Data:
    values, names = read_matrix(X)
    n, p = values.shape
    common_index(X=X, y=y, sample_weight=sample_weight, offset=offset)
    if isinstance(penalty_weights, pd.Series | dict) and names is not None:
        by_name = dict(penalty_weights)
        for name in by_name.keys() - set(names):
            raise InputError(f"penalty_weights names {name!r}, which is not a column of X")
        penalty_weights = [by_name.get(name, 1.0) for name in names]
    weights = _weights("sample_weight", sample_weight, n)
    if not weights.any():
        raise InputError("sample_weight is zero in every row")
    return Data(
        *_design(values, weights, bool(intercept)),
        finite_column("y", y, n),
        weights,
        np.zeros(n) if offset is None else finite_column("offset", offset, n),
        np.append(_weights("penalty_weights", penalty_weights, p), [0.0] * bool(intercept)),
        names,
    )


def _design(X: Any, weights: Floats, intercept: bool) -> tuple[Any, Floats]:
    n, p = X.shape
    shift = np.zeros(p)
    if sparse.issparse(X):
        return sparse.hstack([X, sparse.csr_array(np.ones((n, int(intercept))))], "csr"), shift
    if intercept:
        # A constant column must become exact zeros, which its rounded mean would not give.
        shift, typical = weights @ X / weights.sum(), X[weights.argmax()]
        shift = np.where(np.abs(shift - typical) <= 1e-12 * np.abs(shift), typical, shift)
    # glibc hands memory back once twice its largest freed block is idle, and faulting it in again
    # costs more than a small fit. One untouched block, freed at once, lifts that mark.
    np.empty(min(3 * X.size, _LARGEST_HEAP_BLOCK))
    design = np.empty((n, p + intercept))
    np.subtract(X, shift, out=design[:, :p])
    design[:, p:] = 1.0
    return freeze(design), shift


def finite_column(name: str, values: Any, size: int) -> Floats:
    array = column(name, values, size).copy()
    require_finite(name, array)
    return array


def _weights(name: str, values: Any, size: int) -> Floats:
    weights = np.ones(size) if values is None else finite_column(name, values, size)
    if (weights < 0).any():
        raise InputError(
            f"{name}[{np.argmin(weights)}] is {weights.min():g}; it cannot be negative"
        )
    return weights
