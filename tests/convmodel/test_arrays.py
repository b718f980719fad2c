import pickle

import numpy as np
import pytest
from scipy import sparse

from convmodel import Cone, arrays
from convmodel.lowering import ConeRows
from convmodel.sparse_rows import SparseRows


def ragged(rows, seed=0):
    return sparse.random_array((rows, 7), density=0.3, format="csr", rng=seed)


@pytest.mark.parametrize("is_known", [arrays._CSR_IS_PLAIN, False])
def test_a_matrix_from_parts_is_the_one_that_scipy_makes(is_known, monkeypatch):
    monkeypatch.setattr(arrays, "_CSR_IS_PLAIN", is_known)
    theirs = ragged(9)
    ours = arrays.frozen_csr(theirs.data.copy(), theirs.indices.astype(int), theirs.indptr + 0, 7)
    ours.copy().check_format(full_check=True)
    assert type(ours) is sparse.csr_array
    assert repr(ours) == repr(theirs)
    for use in (
        lambda m: m.T @ m,
        lambda m: m[[4, 1]],
        lambda m: sparse.vstack([m, m]).tocsc(),
        lambda m: pickle.loads(pickle.dumps(m)),
    ):
        np.testing.assert_array_equal(use(ours).toarray(), use(theirs).toarray())


@pytest.mark.parametrize("count", [1, 2, 6])
@pytest.mark.parametrize("first", [1, 2, 4])
def test_tails_of_cones_are_their_last_rows(count, first):
    F, g = ragged(4 * count, count), np.arange(4.0 * count)
    tails, constants = ConeRows(Cone.QUAD, 4, SparseRows.of(F), g).tails(first)
    kept = np.arange(g.size) % 4 >= first
    np.testing.assert_array_equal(tails.to_matrix(7).toarray(), F.toarray()[kept])
    np.testing.assert_array_equal(constants, g[kept])
