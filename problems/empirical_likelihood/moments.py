"""Moment conditions: their values at a beta, and their derivatives."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any

import numpy as np

from convmodel import InputError
from convmodel.arrays import Floats, Ints

from ..checks import numbers

_STEP = 6e-6  # the cube root of the machine precision suits central differences


class Moments(ABC):
    """`shape` is (n, m). `labels` name the moments; `rows` name the observations, or is None."""

    shape: tuple[int, int]
    labels: list[Any]
    rows: Any = None

    @abstractmethod
    def values(self, beta: Floats) -> Floats:
        """g (n, m); it may hold NaN where beta is out of its domain."""

    @abstractmethod
    def slopes(self, beta: Floats, weights: Floats, chosen: Ints | slice) -> Floats:
        """`sum_i weights_ij dg_ij / dbeta` for the chosen moments j, of shape (chosen, D)."""

    def mean_slopes(self, beta: Floats, probabilities: Floats | None = None) -> Floats:
        n = self.shape[0]
        weights = np.full(n, 1 / n) if probabilities is None else probabilities
        return self.slopes(beta, np.broadcast_to(weights[:, None], self.shape), slice(None))


class LinearMoments(Moments):
    """`g_ij = z_ij (y_i - x_i' beta)`."""

    def __init__(self, y: Floats, X: Floats, Z: Floats, labels: list[Any], rows: Any) -> None:
        # Moment by moment in memory, as the rows of the inner problem are.
        self._y, self._X, self._Z = y.copy(), X.copy(), np.array(Z, order="F")
        self.shape, self.labels, self.rows = (Z.shape[0], Z.shape[1]), labels, rows

    def values(self, beta: Floats) -> Floats:
        values: Floats = self._Z * (self._y - self._X @ beta)[:, None]
        return values

    def slopes(self, beta: Floats, weights: Floats, chosen: Ints | slice) -> Floats:
        return -(weights * self._Z[:, chosen]).T @ self._X


class FunctionMoments(Moments):
    """The user's function, differenced within the bounds unless it comes with a Jacobian."""

    def __init__(
        self,
        function: Callable[[Floats], Any],
        jacobian: Callable[[Floats], Any] | None,
        start: Floats,
        bounds: Floats,
    ) -> None:
        if not callable(function) or not (jacobian is None or callable(jacobian)):
            raise InputError("moments and jacobian must be functions of beta")
        self._function, self._jacobian, self._bounds = function, jacobian, bounds
        first = function(start.copy())
        values = _as_matrix(first)
        if values.ndim != 2 or len(values) < 2 or not values.size:
            raise InputError(
                f"moments must return an (n, m) array with n > 1, got shape {values.shape}"
            )
        self.shape = (values.shape[0], values.shape[1])
        self.labels = list(getattr(first, "columns", range(self.shape[1])))
        self.rows = first.index if hasattr(first, "iloc") else None
        self._typical = np.ones(start.size)
        if jacobian is None and np.isfinite(values).all():
            self._calibrate_steps(start, values)

    def _calibrate_steps(self, start: Floats, values: Floats) -> None:
        """Take as a parameter's unit the change that moves some moment by its own size."""
        sizes = np.abs(values).mean(axis=0) + 1e-300
        for k in range(start.size):
            for _ in range(4):
                rate = (np.abs(self._difference(start, k)).mean(axis=0) / sizes).max()
                if rate == 0 or 0.01 < rate * self._typical[k] < 100:
                    break
                self._typical[k] = np.clip(
                    1 / rate, 1e-4 * self._typical[k], 1e4 * self._typical[k]
                )

    def values(self, beta: Floats) -> Floats:
        with np.errstate(all="ignore"):
            values = _as_matrix(self._function(beta.copy()))
        if values.shape != self.shape:
            raise InputError(
                f"moments returned shape {self.shape} at first, but {values.shape} at {beta}"
            )
        return values

    def slopes(self, beta: Floats, weights: Floats, chosen: Ints | slice) -> Floats:
        if self._jacobian is None:
            differences = (self._difference(beta, k)[:, chosen] for k in range(beta.size))
            return np.column_stack([(weights * each).sum(axis=0) for each in differences])
        jacobian, wanted = (
            numbers("jacobian", self._jacobian(beta.copy())),
            (*self.shape, beta.size),
        )
        if jacobian.shape != wanted or not np.isfinite(jacobian).all():
            raise InputError(
                f"jacobian must return finite values of shape {wanted}, got {jacobian.shape}"
            )
        slopes: Floats = np.einsum("ij,ijk->jk", weights, jacobian[:, chosen])
        return slopes

    def _difference(self, beta: Floats, k: int) -> Floats:
        """Central, or one-sided at a bound or at the edge of the function's domain."""
        ends = []
        for side in (-1, 1):
            point = beta.copy()
            step = max(_STEP * self._typical[k], 1e-9 * abs(beta[k]))
            point[k] = np.clip(beta[k] + side * step, *self._bounds[k])
            values = self.values(point).copy()  # the function may reuse its array
            ends.append(
                (point[k], values)
                if np.isfinite(values).all()
                else (beta[k], self.values(beta).copy())
            )
        (left, low), (right, high) = ends
        return (high - low) / (right - left) if right > left else np.zeros(self.shape)


def _as_matrix(values: Any) -> Floats:
    array = numbers("the result of moments", values)
    return array[:, None] if array.ndim == 1 else array
