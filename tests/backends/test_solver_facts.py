"""What the adapters assume of the solvers' own interfaces."""

import clarabel
import ecos
import numpy as np
import pytest
from scipy import sparse

from convmodel import Cone
from convmodel.backends import clarabel as clarabel_adapter
from convmodel.backends import ecos as ecos_adapter


def exponential_cone(order):
    """min t with t >= 2 exp(4 / 2), as `b - A t` in this order of (t, s, r)."""
    return sparse.csc_matrix(-np.eye(3, 1)[list(order)]), np.array([0.0, 2, 4])[list(order)]


def clarabel_solver(A, b, cones):
    settings = clarabel.DefaultSettings()
    settings.verbose = False
    return clarabel.DefaultSolver(sparse.csc_matrix((1, 1)), np.ones(1), A, b, cones, settings)


def test_clarabels_order_of_the_exponential_cone():
    A, b = exponential_cone(clarabel_adapter.CONE_ORDER[Cone.PEXP])
    assert clarabel_solver(A, b, [clarabel.ExponentialConeT()]).solve().x[0] == pytest.approx(
        2 * np.e**2
    )


def test_ecoss_order_of_the_exponential_cone_and_its_matrix_class():
    G, h = exponential_cone(ecos_adapter.CONE_ORDER[Cone.PEXP])
    dims = {"l": 0, "q": [], "e": 1}
    assert ecos.solve(np.ones(1), G, h, dims, verbose=False)["x"][0] == pytest.approx(2 * np.e**2)
    with pytest.raises(AttributeError), pytest.warns(UserWarning, match="Converting"):
        ecos.solve(np.ones(1), sparse.csc_array(G), h, dims, verbose=False)


def test_clarabel_allows_no_update_after_presolve_and_ignores_an_unknown_keyword():
    A, cones = sparse.csc_matrix([[-1.0], [1.0]]), [clarabel.NonnegativeConeT(2)]
    assert not clarabel_solver(A, np.array([0, 1e30]), cones).is_data_update_allowed()
    solver = clarabel_solver(A, np.array([0.0, 5.0]), cones)
    solver.update(c=[-1.0])
    assert solver.solve().x[0] == pytest.approx(0, abs=1e-7)
    solver.update(q=[-1.0])
    assert solver.solve().x[0] == pytest.approx(5)
