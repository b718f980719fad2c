"""Problems whose solutions are the certificates that a solver did not give."""

from typing import Any

import numpy as np
from scipy import sparse

from convmodel.arrays import Matrix, sums
from convmodel.checking.cone_geometry import inward_direction
from convmodel.checking.separable import domain_of, far_slopes
from convmodel.cones import ConeBlock
from convmodel.problem import Problem


def feasibility_problem(problem: Problem) -> Problem:
    """The same feasible set, with no objective."""
    lower, upper = domain_of(problem)
    row_terms = [block for block in problem.terms if block.row is not None]
    changes = {"c": 0 * problem.c, "c0": 0.0, "lower": lower, "upper": upper, "terms": row_terms}
    return Problem(**{**vars(problem), **changes})


def elastic_problem(problem: Problem) -> Problem:
    """The least total violation of the rows and cones. Its duals prove infeasibility."""
    problem = feasibility_problem(problem)
    eye = sparse.eye_array(problem.n_rows)
    stretches = [sparse.hstack([eye, -eye])] + [
        sparse.kron(sparse.eye_array(block.count), inward_direction(block)[:, None])
        for block in problem.cones
    ]
    slacks = sparse.block_diag(stretches, format="csr")
    ends = np.cumsum([0, *(stretch.shape[0] for stretch in stretches)])
    A, *Fs = (
        sparse.hstack([own, slacks[ends[k] : ends[k + 1]]], format="csr")
        for k, own in enumerate([problem.A, *(block.F for block in problem.cones)])
    )
    count = slacks.shape[1]
    return Problem(
        np.append(problem.c, np.full(count, problem.sign)),
        A,
        problem.row_lower,
        problem.row_upper,
        np.append(problem.lower, np.zeros(count)),
        np.append(problem.upper, np.full(count, np.inf)),
        [
            ConeBlock(b.kind, b.size, F, b.g, b.power)
            for b, F in zip(problem.cones, Fs, strict=True)
        ],
        problem.terms,
        problem.sense,
    )


def ray_problem(problem: Problem) -> Problem:
    """The steepest direction without end, as its positive part and then its negative part."""
    n, (lower, upper) = problem.n_variables, domain_of(problem)
    costs, columns, limits = [], [], []
    for direction, is_open in ((1.0, upper == np.inf), (-1.0, lower == -np.inf)):
        cost, A = direction * problem.c, direction * problem.A
        for block in problem.terms:
            slopes = far_slopes(block, direction)
            is_open[block.index[np.isinf(slopes)]] = False
            slopes[np.isinf(slopes)] = 0.0
            if block.row is None:
                cost = cost + sums(block.index, slopes, n)
            else:
                A = A + sparse.csr_array((slopes, (block.row, block.index)), shape=A.shape)
        costs.append(cost)
        columns.append(A)
        limits.append(is_open)

    def both_ways(F: Matrix) -> Any:
        return sparse.hstack([F, -F], format="csr")

    return Problem(
        np.concatenate(costs),
        sparse.hstack(columns, format="csr"),
        np.where(np.isinf(problem.row_lower), -np.inf, 0.0),
        np.where(np.isinf(problem.row_upper), np.inf, 0.0),
        0.0,
        np.concatenate(limits).astype(float),
        [ConeBlock(b.kind, b.size, both_ways(b.F), 0.0, b.power) for b in problem.cones],
        sense=problem.sense,
    )
