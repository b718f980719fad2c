"""Checked regression data. A sparse X stays sparse."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from convmodel import InputError
from convmodel.arrays import Floats, Ints, matrix, require_finite

from ..checks import column, columns, common_index


@dataclass(frozen=True, eq=False)
class Data:
    """X is the user's less `shift`. `names` label its columns if the user's had labels.

    With an intercept a dense X is centred, which changes only the intercept and spares the
    solvers columns that are nearly constant.
    """

    X: Any
    shift: Floats
    y: Floats
    weights: Floats
    offset: Floats
    penalty: Floats
    intercept: bool
    names: list[Any] | None

    @property
    def shares(self) -> Floats:
        """The sample weights, summing to one."""
        shares: Floats = self.weights / self.weights.sum()
        return shares

    def rows(self, chosen: Ints) -> "Data":
        per_row = {name: getattr(self, name)[chosen] for name in ("X", "y", "weights", "offset")}
        return replace(self, **per_row)

    def unpenalised(self, chosen: Ints) -> "Data":
        """These columns alone, with no penalty."""
        names = [self.name(j) for j in chosen]
        return replace(
            self,
            X=self.X[:, chosen],
            shift=self.shift[chosen],
            penalty=np.zeros(chosen.size),
            names=names,
        )

    def name(self, j: int) -> Any:
        return int(j) if self.names is None else self.names[j]


def read_matrix(X: Any) -> tuple[Any, list[Any] | None]:
    """Finite values, dense or CSR, and the labels of a frame."""
    names = list(X.columns) if hasattr(X, "columns") else None
    if (
        isinstance(X, pd.DataFrame)
        and names
        and all(isinstance(t, pd.SparseDtype) for t in X.dtypes)
    ):
        if all(dtype.fill_value == 0 for dtype in X.dtypes):
            X = X.sparse.to_coo()
    if sparse.issparse(X):
        values = matrix("X", X)
        if not min(values.shape):
            raise InputError(f"X must have rows and columns, but has shape {values.shape}")
        return values, names
    values = columns("X", X)[0]
    if not np.isfinite(values).all():
        row, j = np.argwhere(~np.isfinite(values))[0]
        raise InputError(
            f"X is {'NaN' if np.isnan(values[row, j]) else 'infinite'} in row {row}, column "
            f"{int(j) if names is None else names[j]!r}; drop or fill such rows"
        )
    return values, names


def read_data(
    X: Any, y: Any, intercept: bool, penalty_weights: Any, sample_weight: Any, offset: Any = None
) -> Data:
    values, names = read_matrix(X)
    n, p = values.shape
    common_index(X=X, y=y, sample_weight=sample_weight, offset=offset)
    if isinstance(penalty_weights, pd.Series | dict) and names is not None:
        unknown = [name for name in penalty_weights.keys() if name not in names]  # noqa: SIM118
        if unknown:
            raise InputError(f"penalty_weights names {unknown[0]!r}, which is not a column of X")
        penalty_weights = [penalty_weights.get(name, 1.0) for name in names]
    data = Data(
        values,
        np.zeros(p),
        finite_column("y", y, n),
        _weights("sample_weight", sample_weight, n),
        np.zeros(n) if offset is None else finite_column("offset", offset, n),
        _weights("penalty_weights", penalty_weights, p),
        bool(intercept),
        names,
    )
    if not data.weights.all():
        if not data.weights.any():
            raise InputError("sample_weight is zero in every row")
        data = data.rows(np.flatnonzero(data.weights))
    if sparse.issparse(values):
        return data
    if not intercept:
        return replace(data, X=data.X.copy())
    # A constant column must become exact zeros, which its rounded mean would not give.
    shift = data.shares @ data.X
    shift = np.where(np.abs(shift - data.X[0]) <= 1e-12 * np.abs(shift), data.X[0], shift)
    return replace(data, X=data.X - shift, shift=shift)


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
