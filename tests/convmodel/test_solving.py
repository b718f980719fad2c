import numpy as np
import pytest

import convmodel as cm
from convmodel import solving
from convmodel.backend import Outcome
from convmodel.registry import load_backend
from tests.backend_marks import CONIC, backends
from tests.random_problems import random_problem


def test_auto_takes_highs_for_a_linear_program_and_clarabel_otherwise():
    assert cm.solve(random_problem(0, linear=True)).backend == "highs"
    assert cm.solve(random_problem(0)).backend == "clarabel"


class Stalling:
    updates = ("c",)

    def compile(self, problem, settings):
        return self

    def solve(self, problem, start):
        return Outcome(cm.Status.FAILED, None, None, "stalled", 3)


def test_auto_falls_back_and_says_so_but_a_named_backend_is_never_swapped(monkeypatch):
    monkeypatch.setattr(
        solving, "load_backend", lambda n: Stalling() if n == "clarabel" else load_backend(n)
    )
    problem = random_problem(0, powers=False)
    solution = cm.solve(problem)
    assert solution.status == "optimal"
    assert solution.fallbacks == ("clarabel ended failed (stalled)",)
    assert "stalled" in repr(solution)
    named = cm.solve(problem, "clarabel")
    assert (named.backend, named.status) == ("clarabel", "failed")


@pytest.mark.parametrize(
    ("backend", "settings", "message"),
    [
        ("gurobi", {}, "choose from auto, clarabel, ecos, highs, mosek, native"),
        ("clarabel", {"options": {"max_itr": 3}}, "unknown option 'max_itr'.*max_iter"),
        ("clarabel", {"options": {"max_iter": "many"}}, "max_iter"),
        ("ecos", {"options": {"tol": 3}}, "choose from abstol"),
        ("ecos", {"time_limit": 1}, "no time_limit; choose from tol"),
        ("highs", {"options": {"threads": 2}}, "choose from.*presolve"),
        ("native", {"options": {"a": 2}}, "takes none"),
        ("auto", {"options": {"nonsense": 1}}, "(?s)no backend accepts.*choose from"),
        ("auto", {"tol": -1}, "tol must be a positive"),
        ("auto", {"max_iter": 2.5}, "max_iter must be a positive whole"),
    ],
)
def test_what_cannot_be_honoured_is_refused_with_the_choices(backend, settings, message):
    with pytest.raises(cm.InputError, match=message):
        cm.solve(random_problem(0, linear=True), backend, **settings)


@backends(*CONIC, "auto")
def test_max_iter_gives_the_last_point_and_its_residuals(backend):
    solution = cm.solve(random_problem(0, powers=False), backend, max_iter=2)
    assert (solution.status, solution.iterations, solution.fallbacks) == ("limit", 2, ())
    assert np.isfinite(solution.x).all()
    assert solution.residuals.primal + solution.residuals.gap > 1e-4


def test_highs_reports_its_limit():
    rng = np.random.default_rng(0)
    problem = cm.Problem(-rng.random(40), rng.random((30, 40)), row_upper=1, lower=0)
    assert cm.solve(problem, "highs", max_iter=2).status == "limit"


@backends("clarabel", "ecos")
def test_a_tolerance_out_of_reach_is_not_called_optimal(backend):
    problem = random_problem(1, powers=False)
    solution = cm.solve(problem, backend, tol=1e-30)
    assert solution.status in ("inaccurate", "limit")
    assert solution.objective == pytest.approx(cm.solve(problem).objective, rel=1e-5)
    assert solution.residuals.primal < 1e-5


def test_clarabel_honours_a_time_limit():
    assert cm.solve(random_problem(0), "clarabel", time_limit=1e-9).status == "limit"


@backends(*CONIC, "highs")
def test_a_compiled_problem_takes_new_values_for_one_call(backend):
    problem = cm.Problem([-2, -3], [[1, 1], [1, 3]], row_upper=[4, 6], lower=0)
    compiled = cm.compile(problem, backend)
    for changes, x in [
        ({"c": [-1, -9]}, [0, 2]),
        ({"row_upper": [8, 12]}, [6, 2]),
        ({"A": [[2, 2], [2, 6]]}, [1.5, 0.5]),
        ({"row_upper": [4, np.inf]}, [0, 4]),
        ({}, [3, 1]),
    ]:
        np.testing.assert_allclose(compiled.solve(**changes).x, x, atol=1e-6)
    with pytest.raises(cm.InputError, match="c must be a vector of length 2"):
        compiled.solve([1])


def test_values_and_duals_are_read_by_variable_and_constraint():
    model = cm.Model()
    x = model.variable((2, 2))
    floor = model.between([[1, 2], [3, -9]], x, 9)
    ball = model.in_cone("QUAD", 1.0, x[1, 1] + 3)
    model.minimize(model.norm_inf(x[0]) + model.sum_squares(x[1]) + 0.5 * x[0, 0])
    solution = cm.solve(model)
    np.testing.assert_allclose(solution.value(x), [[1, 2], [3, -2]], atol=1e-6)
    np.testing.assert_allclose(solution.value(model.exp(x[0]) + 1), np.exp([1, 2]) + 1, rtol=1e-6)
    np.testing.assert_allclose(solution.dual(floor), [[0.5, 1], [6, 0]], atol=1e-6)
    np.testing.assert_allclose(solution.dual(ball), [4, -4], atol=1e-6)


def test_residuals_catch_a_wrong_point_and_wrong_duals():
    from convmodel.residuals import measure

    problem = random_problem(2)
    solution = cm.solve(problem)
    assert measure(problem, solution.x + 0.1, solution.duals).primal > 0.01
    assert measure(problem, solution.x, solution.duals.scaled(-1)).dual > 0.1
