"""REL's inner problem at beta = (0.9, 0.9), from a cold start, building included."""

from functools import partial

import pytest

from benchmarks.designs import REL_SIZES, conic_backends, rel_moments
from benchmarks.peers.cvxpy_models import SOLVERS, rel_value
from convmodel.problems import rel_weights

sizes = pytest.mark.parametrize("size", REL_SIZES, ids=str)


@sizes
@pytest.mark.parametrize("backend", conic_backends())
def test_convmodel(measure, size, backend):
    H, lam = rel_moments(*size)
    result = measure(f"REL weights {size}", backend, lambda: rel_weights(H, lam, backend=backend))
    assert result.loglik == pytest.approx(rel_weights(H, lam).loglik, rel=1e-6)


@sizes
@pytest.mark.parametrize("solver", SOLVERS)
def test_cvxpy(measure, size, solver):
    H, lam = rel_moments(*size)
    fit = partial(rel_value, H, lam, solver)
    value = measure(f"REL weights {size}", f"CVXPY, {solver}", fit, peer=True)
    assert value == pytest.approx(rel_weights(H, lam).loglik, rel=1e-6)
