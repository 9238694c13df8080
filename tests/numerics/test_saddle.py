"""Sparse KKT solves and tests of rank, against dense linear algebra."""

import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose

from sensbilevel.numerics import saddle
from sensbilevel.numerics.matrices import is_positive, rows_independent

SIZE = 300
DIFFERENCES = sp.diags([1.0, -2.0, 1.0], [0, 1, 2], (SIZE - 2, SIZE), "csc")


@pytest.mark.parametrize(("least_curvature", "pivoted_factorisations"), [(0.1, 0), (1e-13, 1)])
def test_normal_equations_are_used_only_where_they_are_accurate(monkeypatch, least_curvature, pivoted_factorisations):
    calls = []
    factorise = saddle._factorise
    monkeypatch.setattr(saddle, "_factorise", lambda K: calls.append(K) or factorise(K))
    random = np.random.default_rng(0)
    H = sp.diags(np.where(np.arange(SIZE) % 7, 1.0, least_curvature), format="csc")
    A = sp.diags(random.uniform(1, 2, (3, SIZE - 2)), [0, 1, 2], (SIZE - 2, SIZE), "csr")[::2]
    K = sp.bmat([[H, A.T], [A, None]]).toarray()
    right = random.normal(size=len(K))

    assert_allclose(saddle.sparse_solver(H, A)(right), np.linalg.solve(K, right), atol=1e-8)
    assert len(calls) == pivoted_factorisations


def test_a_row_that_is_the_sum_of_two_others_is_dependent():
    assert rows_independent(DIFFERENCES, 1e-8)
    assert not rows_independent(sp.vstack([DIFFERENCES, DIFFERENCES[[3]] + DIFFERENCES[[4]]]), 1e-8)


def test_curvature_counts_only_where_substitution_leaves_freedom():
    """The rows fix the first variables one by one, and those have negative curvature."""
    chain = sp.diags([-1.0, 1.0], [-1, 0], (50, SIZE), "csr")
    curvatures = np.append(-np.ones(50), np.ones(SIZE - 50))
    assert is_positive(sp.diags(curvatures), 1e-8, chain)
    assert not is_positive(sp.diags(curvatures), 1e-8, chain[:-1])
