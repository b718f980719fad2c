"""A thin builder that hides column offsets and epigraph variables."""

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from convmodel.arrays import Floats, Ints, as_floats, freeze, sums
from convmodel.cones import Cone, ConeBlock
from convmodel.errors import InputError
from convmodel.expression import (
    Comparison,
    Expression,
    Operand,
    Variable,
    as_expression,
    broadcast,
    side_by_side,
)
from convmodel.problem import Problem, Sense
from convmodel.sparse_rows import SparseRows
from convmodel.term_table import TermTable
from convmodel.terms import Term


@dataclass(frozen=True)
class Constraint:
    """A handle for `Solution.dual`: rows of A from `first_row` on, or a block of cones."""

    shape: tuple[int, ...]
    first_row: int = 0
    cone_block: int | None = None


class Model:
    """Builds a `Problem` from arrays of variables.

    No composition rule is checked. `sum_squares`, `norm`, `abs`, `norm1` and `norm_inf` return
    upper bounds, which are tight where the objective or a constraint presses them down.

    >>> import numpy as np, convmodel as cm
    >>> X, y = np.eye(2), np.array([3.0, 0.2])
    >>> model = cm.Model()
    >>> beta = model.variable(2)
    >>> model.minimize(model.sum_squares(y - X @ beta) + model.norm1(beta))
    >>> cm.solve(model).value(beta).round(4) + 0.0
    array([2.5, 0. ])
    """

    def __init__(self) -> None:
        self._n_variables = 0
        self._bounds: list[tuple[Floats, Floats]] = []
        self._rows: list[SparseRows] = []
        self._row_bounds: list[tuple[Floats, Floats]] = []
        self._n_rows = 0
        # No Expression is kept: it points back here, and the cycle would hold large arrays.
        self._cones: list[tuple[Cone | str, SparseRows, Floats, Floats | None]] = []
        self._terms = TermTable()
        self._sense: Sense = "min"
        self._objective = SparseRows.empty(1), 0.0

    def variable(
        self,
        shape: int | tuple[int, ...] = (),
        *,
        lower: ArrayLike = -np.inf,
        upper: ArrayLike = np.inf,
    ) -> Variable:
        shape = shape if isinstance(shape, tuple) else (shape,)
        if not all(isinstance(length, int | np.integer) and length >= 0 for length in shape):
            raise InputError(f"a variable's shape must hold whole numbers >= 0, got {shape}")
        self._bounds.append((_flat("lower", lower, shape), _flat("upper", upper, shape)))
        first = self._n_variables
        self._n_variables += math.prod(shape)
        return Variable(self, freeze(np.arange(first, self._n_variables).reshape(shape)))

    def minimize(self, objective: Operand) -> None:
        self._set_objective("min", objective)

    def maximize(self, objective: Operand) -> None:
        self._set_objective("max", objective)

    def subject_to(self, comparison: Comparison) -> Constraint:
        """Add the rows of `left <= right`, `left >= right` or `left == right`."""
        if not isinstance(comparison, Comparison):
            raise InputError("subject_to takes a comparison of expressions, such as A @ x <= b")
        return self.between(comparison.lower, comparison.expression, comparison.upper)

    def between(self, lower: ArrayLike, expression: Operand, upper: ArrayLike) -> Constraint:
        """Add the two-sided rows `lower <= expression <= upper`."""
        body = as_expression(self, expression)
        low, high = _flat("lower", lower, body.shape), _flat("upper", upper, body.shape)
        for side in (low, high):  # an absent side stays so, even beside an infinite constant
            np.subtract(side, body._constant.ravel(), out=side, where=~np.isinf(side))
        self._row_bounds.append((low, high))
        self._rows.append(body._rows)
        self._n_rows += body.size
        return Constraint(body.shape, first_row=self._n_rows - body.size)

    def in_cone(
        self, kind: Cone | str, *entries: Operand, power: ArrayLike | None = None
    ) -> Constraint:
        """Require `(entries...)` to lie in a cone, once for each element of the first entry.

        An entry with one more axis than the first supplies several entries of each cone:
        `in_cone("QUAD", t, v)` with t of shape (n,) and v of shape (n, p) says `t_i >= |v_i|`.
        Scalars after the first entry are repeated.
        """
        parts = [as_expression(self, entry) for entry in entries]
        if len(parts) < 2:
            raise InputError("in_cone takes the cone's first entry and then the others")
        leading = parts[0].ndim
        points = side_by_side(
            [part if part.ndim > leading else part.reshape(*part.shape, 1) for part in parts]
        )
        powers = None if power is None else _flat("power", power, points.shape[:-1])
        self._require_affine("a cone or norm", points)
        self._cones.append((kind, points._rows, points._constant, powers))
        return Constraint(points.shape, cone_block=len(self._cones) - 1)

    def sum_squares(self, expression: Operand) -> Variable:
        """A bound on the sum of the squares of all elements."""
        bound = self.variable()
        self.in_cone(Cone.RQUAD, bound, 0.5, as_expression(self, expression).reshape(-1))
        return bound

    def norm(self, expression: Operand) -> Variable:
        """Bounds on the Euclidean norms along the last axis: of a vector, or of each row."""
        body = as_expression(self, expression)
        bound = self.variable(body.shape[:-1])
        self.in_cone(Cone.QUAD, bound, body)
        return bound

    def abs(self, expression: Operand) -> Variable:
        """Bounds on the absolute value of each element."""
        body = as_expression(self, expression)
        return self.norm(body.reshape(*body.shape, 1))

    def norm1(self, expression: Operand) -> Expression:
        """A bound on the sum of the absolute values."""
        return self.abs(expression).sum()

    def norm_inf(self, expression: Operand) -> Variable:
        """A bound on the largest absolute value."""
        body = as_expression(self, expression).reshape(-1)
        bound = self.variable()
        self.in_cone(Cone.QUAD, bound._broadcast(body.shape), body)
        return bound

    def log(self, expression: Operand) -> Expression:
        return self._term(Term.LOG, expression)

    def exp(self, expression: Operand) -> Expression:
        return self._term(Term.EXP, expression)

    def softplus(self, expression: Operand) -> Expression:
        """`ln(1 + exp(e))` of each element."""
        return self._term(Term.SOFTPLUS, expression)

    def xlogx(self, expression: Operand) -> Expression:
        """`e ln e` of each element."""
        return self._term(Term.ENT, expression)

    def power(self, expression: Operand, exponent: ArrayLike) -> Expression:
        """`e^exponent` of each element, on e >= 0 unless the exponent is 0, 1, 2, 4, 6, ..."""
        return self._term(Term.POW, expression, exponent)

    def problem(self) -> Problem:
        """The model so far, as a checked `Problem`."""
        n = self._n_variables
        costs, objective_terms = self._terms.split(self._objective[0], in_rows=False)
        rows, row_terms = self._terms.split(SparseRows.stack(self._rows), in_rows=True)
        return Problem(
            freeze(sums(costs.columns, costs.values, n)),
            rows.to_matrix(n) if rows.count else None,
            *_joined(self._row_bounds),
            *_joined(self._bounds),
            cones=[
                ConeBlock(kind, g.shape[-1], F.to_matrix(n), g.ravel(), power)
                for kind, F, g, power in self._cones
            ],
            terms=objective_terms + row_terms,
            sense=self._sense,
            c0=self._objective[1],
        )

    def _set_objective(self, sense: Sense, objective: Operand) -> None:
        body = as_expression(self, objective)
        if body.size != 1:
            raise InputError(f"the objective has shape {body.shape}; sum it to a scalar")
        self._sense, self._objective = sense, (body._rows, body._constant.item())

    def _require_affine(self, user: str, expression: Expression) -> None:
        if self._terms.occur_in(expression._rows):
            raise InputError(f"{user} takes an affine expression; bound the term by a variable")

    def _term(self, kind: Term, expression: Operand, exponent: ArrayLike = 1.0) -> Expression:
        argument = as_expression(self, expression)
        self._require_affine(f"a {kind} term", argument)
        if not _fits_term(kind, argument):
            # A term is a function of one variable, so the argument gets its own.
            named = self.variable(argument.shape)
            self.subject_to(argument == named)
            argument = named
        g = (
            _flat("exponent", exponent, argument.shape)
            if kind is Term.POW
            else argument._rows.values
        )
        columns: Ints = self._terms.add(kind, argument._rows.columns, g, argument._constant.ravel())
        return Expression(self, SparseRows.single(columns), np.zeros(argument.shape))

    def _evaluate(self, expression: Expression, x: Floats) -> Floats:
        if x.size != self._n_variables:
            raise InputError("the solution does not belong to this Model as it now stands")
        rows = expression._rows
        totals = rows.times(self._terms.column_values(x) if self._terms.occur_in(rows) else x)
        return totals.reshape(expression.shape) + expression._constant


def _fits_term(kind: Term, argument: Expression) -> bool:
    """Whether the term's own g and h can express this argument."""
    if argument._rows.width != 1:
        return False
    if kind in (Term.ENT, Term.POW) and (argument._rows.values != 1).any():
        return False
    return kind is not Term.ENT or not argument._constant.any()


def _flat(name: str, values: ArrayLike, shape: tuple[int, ...]) -> Floats:
    array = as_floats(name, values)
    try:
        flat: Floats = broadcast(array, shape).flatten()
    except ValueError:
        raise InputError(f"{name} has shape {array.shape}, which does not fit {shape}") from None
    return flat


def _joined(bounds: list[tuple[Floats, Floats]]) -> tuple[Floats, Floats]:
    lower, upper = zip(*bounds, (np.empty(0), np.empty(0)), strict=True)
    return freeze(np.concatenate(lower)), freeze(np.concatenate(upper))
