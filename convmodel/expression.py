"""Arrays of affine functions, with NumPy's indexing and broadcasting."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, NoReturn, TypeAlias

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from convmodel.arrays import Floats, Ints, as_floats, matrix
from convmodel.errors import InputError
from convmodel.sparse_rows import SparseRows

if TYPE_CHECKING:
    from convmodel.model import Model

Operand: TypeAlias = "Expression | ArrayLike"


class Expression:
    """An array whose elements are a row of coefficients plus a constant.

    Every operation is carried out at once; no tree is kept. A separable term takes part as a
    column with a negative number, which the model turns into a term when it makes the problem.
    """

    # NumPy and pandas must hand `array + expression` to this class.
    __array_ufunc__ = None
    __pandas_priority__ = 5000

    def __init__(self, model: "Model", rows: SparseRows, constant: Floats) -> None:
        self._model = model
        self._rows = rows
        self._constant = np.asarray(constant)

    def __repr__(self) -> str:
        return f"<{type(self).__name__} of shape {self.shape}>"

    @property
    def shape(self) -> tuple[int, ...]:
        return self._constant.shape

    @property
    def ndim(self) -> int:
        return self._constant.ndim

    @property
    def size(self) -> int:
        return self._constant.size

    def __getitem__(self, key: Any) -> "Expression":
        return self._select(self._positions()[key])

    def reshape(self, *shape: int) -> "Expression":
        return Expression(self._model, self._rows, self._constant.reshape(*shape))

    def sum(self, axis: int | None = None, out: None = None) -> "Expression":
        """`out` is there because `np.sum` passes it."""
        ordered = self
        if axis is not None and axis not in (-1, self.ndim - 1):
            ordered = self._select(np.moveaxis(self._positions(), axis, -1))
        constant = np.asarray(self._constant.sum(axis))
        return Expression(self._model, ordered._rows.summed(constant.size), constant)

    def __add__(self, other: Operand) -> "Expression":
        if not isinstance(other, Expression):
            constant = _constant(other)
            left = self._broadcast(_common_shape(self.shape, constant.shape))
            return Expression(self._model, left._rows, left._constant + constant)
        shape = _common_shape(self.shape, other.shape)
        left, right = self._broadcast(shape), as_expression(self._model, other)._broadcast(shape)
        rows = left._rows.plus(right._rows)
        return Expression(self._model, rows, left._constant + right._constant)

    def __mul__(self, other: ArrayLike) -> "Expression":
        factors = _constant(other)
        left = self._broadcast(_common_shape(self.shape, factors.shape))
        constant = left._constant * factors
        if factors.ndim:
            factors = broadcast(factors, left.shape).ravel()
        return Expression(self._model, left._rows.scaled(factors), constant)

    __radd__ = __add__
    __rmul__ = __mul__

    def __neg__(self) -> "Expression":
        return self * -1.0

    def __sub__(self, other: Operand) -> "Expression":
        return self + -(other if isinstance(other, Expression) else _constant(other))

    def __rsub__(self, other: ArrayLike) -> "Expression":
        return -self + other

    def __truediv__(self, other: ArrayLike) -> "Expression":
        return self * (1 / _constant(other))

    def __rmatmul__(self, other: Any) -> "Expression":
        weights: Any = matrix("the matrix", other) if sparse.issparse(other) else _constant(other)
        if self.ndim != 1 or weights.ndim not in (1, 2) or weights.shape[-1] != self.size:
            raise InputError(
                f"cannot multiply shapes {weights.shape} @ {self.shape}: @ takes a matrix or "
                "vector and a vector expression; for other products use * and sum(axis)"
            )
        rows = self._rows.left_multiplied(weights[None] if weights.ndim == 1 else weights)
        shifted = self._constant.any()
        constant = weights @ self._constant if shifted else np.zeros(weights.shape[:-1])
        return Expression(self._model, rows, constant)

    def __matmul__(self, other: Any) -> "Expression":
        weights: Any = other if sparse.issparse(other) else _constant(other)
        return self.__rmatmul__(weights.T)

    def __le__(self, other: Operand) -> "Comparison":
        return Comparison(self - other, -np.inf, 0.0)

    def __ge__(self, other: Operand) -> "Comparison":
        return Comparison(self - other, 0.0, np.inf)

    def __eq__(self, other: Operand) -> "Comparison":  # type: ignore[override]
        return Comparison(self - other, 0.0, 0.0)

    def _not_affine(self, *_: object) -> NoReturn:
        raise InputError("that is not affine; see Model.power, sum_squares, abs and norm")

    def _not_closed(self, _: object) -> NoReturn:
        raise InputError("a constraint cannot be strict; use <= or >=")

    __pow__ = __abs__ = __rtruediv__ = _not_affine
    __lt__ = __gt__ = _not_closed

    def _positions(self) -> Ints:
        return np.arange(self.size).reshape(self.shape)

    def _select(self, positions: Ints) -> "Expression":
        rows = self._rows.take(np.ravel(positions))
        return Expression(self._model, rows, self._constant.ravel()[positions])

    def _broadcast(self, shape: tuple[int, ...]) -> "Expression":
        return self if shape == self.shape else self._select(broadcast(self._positions(), shape))


class Variable(Expression):
    """An array of variables. `index` holds their positions in the problem's `x` and `c`."""

    def __init__(self, model: "Model", index: Ints) -> None:
        super().__init__(model, SparseRows.single(index), np.zeros(index.shape))
        self.index = index


@dataclass(frozen=True, eq=False)
class Comparison:
    """`lower <= expression <= upper`, waiting to be passed to `Model.subject_to`."""

    expression: Expression
    lower: float
    upper: float

    def __bool__(self) -> bool:
        raise InputError("a comparison has no truth value; for a <= e <= b use Model.between")


def as_expression(model: "Model", value: Operand) -> Expression:
    if not isinstance(value, Expression):
        constant = _constant(value).copy()
        return Expression(model, SparseRows.empty(constant.size), constant)
    if value._model is not model:
        raise InputError("the expression belongs to another Model")
    return value


def side_by_side(parts: Sequence[Expression]) -> Expression:
    """Join expressions along their last axis. The other axes are broadcast."""
    leading = _common_shape(*(part.shape[:-1] for part in parts))
    parts = [part._broadcast((*leading, part.shape[-1])) for part in parts]
    rows = SparseRows.stack([part._rows for part in parts])
    if math.prod(leading) > 1:
        positions, offset = [], 0
        for part in parts:
            positions.append(part._positions() + offset)
            offset += part.size
        rows = rows.take(np.concatenate(positions, axis=-1).ravel())
    constant = np.concatenate([part._constant for part in parts], axis=-1)
    return Expression(parts[0]._model, rows, constant)


def _constant(value: object) -> Floats:
    if isinstance(value, Expression):
        raise InputError("a product or ratio of two expressions is not affine")
    return as_floats("a constant in an expression", value)


def _common_shape(*shapes: tuple[int, ...]) -> tuple[int, ...]:
    distinct = set(shapes) - {()}
    if len(distinct) <= 1:
        return distinct.pop() if distinct else ()
    try:
        return np.broadcast_shapes(*shapes)
    except ValueError:
        raise InputError(f"shapes {' and '.join(map(str, shapes))} do not broadcast") from None


def broadcast(array: Any, shape: tuple[int, ...]) -> Any:
    """A broadcast copy; several times quicker than `np.broadcast_to` on small arrays."""
    if array.shape == shape:
        return array
    result = np.empty(shape, array.dtype)
    result[...] = array
    return result
