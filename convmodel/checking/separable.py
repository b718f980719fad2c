"""The Lagrangian, one variable at a time: a line plus that variable's separable terms."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from convmodel.arrays import Floats, sums
from convmodel.problem import Problem
from convmodel.terms import Term, TermBlock

_LOG2_STEPS = (-300.0, 300.0)  # the shortest and longest move that is tried


def domain_of(problem: Problem) -> tuple[Floats, Floats]:
    """The bounds, narrowed to where the terms are defined."""
    lower, upper = problem.lower_in_domain(), problem.upper.copy()
    for block in problem.terms:
        if block.kind is Term.ENT:
            np.maximum.at(lower, block.index, 0.0)
        elif block.kind is Term.LOG:
            for side, narrow, own in (
                (lower, np.maximum, block.g > 0),
                (upper, np.minimum, block.g < 0),
            ):
                narrow.at(side, block.index[own], -block.h[own] / block.g[own])
    return lower, upper


def far_slopes(block: TermBlock, direction: float) -> Floats:
    """Each term's growth per unit of a move without end, up (1) or down (-1)."""
    rate = direction * block.g
    match block.kind:
        case Term.LOG:
            slopes = np.zeros(block.count)
        case Term.EXP:
            slopes = np.where(rate > 0, np.inf, 0.0)
        case Term.ENT:
            slopes = np.full(block.count, np.inf)
        case Term.POW:
            slopes = np.where(block.g > 1, np.inf, direction * (block.g == 1))
        case Term.SOFTPLUS:
            slopes = np.maximum(rate, 0.0)
    return block.f * slopes


@dataclass(frozen=True, eq=False)
class Curves:
    """The terms of a problem, each with its weight in the Lagrangian. Their sum is convex."""

    weighted: tuple[TermBlock, ...]
    n_variables: int

    @staticmethod
    def of(problem: Problem, y: Floats, objective_weight: float) -> "Curves":
        def blocks() -> Iterator[TermBlock]:
            for b in problem.terms:
                weight = objective_weight * problem.sign if b.row is None else -y[b.row]
                same = b.row is None and weight == 1
                yield b if same else TermBlock(b.kind, b.index, weight * b.f, b.g, b.h)

        return Curves(tuple(block for block in blocks() if block.count), problem.n_variables)

    def values(self, x: Floats) -> Floats:
        return self._totals([block.values(x) for block in self.weighted])

    def slopes(self, x: Floats) -> Floats:
        return self._totals([block.derivatives(x) for block in self.weighted])

    def steepness(self, x: Floats) -> Floats:
        """The sum of the sizes of the parts of `slopes`, where that is finite."""
        sizes = self._totals([np.abs(block.derivatives(x)) for block in self.weighted])
        return np.where(sizes < np.inf, sizes, 0.0)

    def _totals(self, parts: list[Floats]) -> Floats:
        totals = np.zeros(self.n_variables)
        for block, part in zip(self.weighted, parts, strict=True):
            totals += sums(block.index, part, self.n_variables)
        return totals

    def greatest_falls(
        self, line: Floats, x: Floats, lower: Floats, upper: Floats, halvings: int
    ) -> Floats:
        """Bounds on how far `line * x + terms` can fall from x, as each variable moves alone.

        Bisection on the logarithm of the move brackets the lowest point, and the tangent at the
        near end of the bracket bounds the rest.
        """
        direction = -np.sign(line + self.slopes(x))
        room = np.where(direction > 0, upper - x, x - lower)
        near, far = (np.full(x.size, end) for end in _LOG2_STEPS)
        for _ in range(halvings):
            middle = (near + far) / 2
            move = np.exp2(middle)
            falling = (direction * (line + self.slopes(x + direction * move)) < 0) & (move < room)
            near, far = np.where(falling, middle, near), np.where(falling, far, middle)
        move = np.minimum(np.exp2(near), room)
        there = x + direction * move
        so_far = self.values(x) - self.values(there) - line * (there - x)
        rest = np.abs(line + self.slopes(there)) * (np.minimum(np.exp2(far), room) - move)
        falls = np.maximum(so_far, 0.0) + np.where(move < room, rest, 0.0)
        return np.where(direction == 0, 0.0, np.where(np.isnan(falls), np.inf, falls))
