"""C-Lasso with the paper's settings. Every case must end at the same groups."""

from functools import cache, partial

import numpy as np
import pytest

from benchmarks.designs import PAPER_SETTINGS, balanced, conic_backends, share_correct
from benchmarks.peers import cvxpy_classo
from convmodel.problems import classo_arrays, simulate_panel

SIZES = {"gaussian": (200, 25), "endogenous": (100, 50), "poisson": (100, 50), "logit": (100, 50)}
TITLES = {"gaussian": "least squares", "endogenous": "GMM", "poisson": "Poisson", "logit": "logit"}


class Case:
    def __init__(self, design):
        self.design, self.group = design, f"C-Lasso, {TITLES[design]} {SIZES[design]}"
        self.panel = simulate_panel(*SIZES[design], design=design, shares=[1, 1, 1])
        self.y, self.X = balanced(self.panel, "y")[..., 0], balanced(self.panel, "x1", "x2")
        options = {"family": design} if design in ("poisson", "logit") else {}
        if design == "endogenous":
            self.Z = np.diff(balanced(self.panel, "z1", "z2", "x2"), axis=1, prepend=np.nan)
            options = {"instruments": self.Z.reshape(-1, 3)}
        self.fit = partial(classo_arrays, *self.panel.arrays(), **PAPER_SETTINGS, **options)
        self.reference = self.fit()

    def cvxpy(self, solver):
        if self.design == "gaussian":
            return cvxpy_classo.least_squares(self.y, self.X, 3, 0.5, solver)
        if self.design == "endogenous":
            return cvxpy_classo.gmm(self.y, self.X, self.Z[:, 1:], 3, 0.5, solver)
        start = self.reference.unit_coef.to_numpy()
        return cvxpy_classo.likelihood(self.y, self.X, self.design, start, 3, 0.5, solver)

    def agrees(self, groups):
        return share_correct(groups, self.reference.groups) == 1


case_of = cache(Case)


@pytest.mark.parametrize("backend", conic_backends())
@pytest.mark.parametrize("design", SIZES)
def test_convmodel(measure, design, backend):
    case = case_of(design)
    result = measure(case.group, backend, lambda: case.fit(backend=backend))
    measure.note(f"{share_correct(result.groups, case.panel.groups):.1%} correct")
    assert case.agrees(result.groups)


@pytest.mark.parametrize("solver", cvxpy_classo.SOLVERS)
@pytest.mark.parametrize("design", SIZES)
def test_cvxpy_parametrised(measure, design, solver):
    import cvxpy

    case = case_of(design)
    try:
        groups = measure(case.group, f"CVXPY, {solver}", lambda: case.cvxpy(solver), peer=True)
    except cvxpy.SolverError:
        pytest.xfail(f"CVXPY's {solver} fails on a sub-step, so it has no time")
    assert case.agrees(groups)


def test_cvxpy_plain(measure):
    case = case_of("gaussian")
    fit = partial(cvxpy_classo.least_squares_plain, case.y, case.X, 3, 0.5)
    assert case.agrees(measure(case.group, "CVXPY, rebuilt each sub-step", fit, peer=True))


def test_groupedpaneldatamodels(measure):
    """It minimises the whole objective by BFGS, so its accuracy stands beside its time."""
    from groupedpaneldatamodels import GroupedFixedEffects

    case = case_of("gaussian")

    def fit():
        settings = {"model": "su_shi_phillips", "entity_effects": True, "hide_progressbar": True}
        return GroupedFixedEffects(case.y[..., None], case.X, 3, **settings).fit().params["g"]

    groups = np.zeros(len(case.y), int)
    for label, members in measure(case.group, "groupedpaneldatamodels", fit, peer=True).items():
        groups[members] = label
    correct = share_correct(groups, case.panel.groups)
    measure.note(f"{correct:.1%} correct")
    assert correct > 0.5
