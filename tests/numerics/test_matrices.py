"""The sparse tests of rank and curvature agree with dense linear algebra."""

import numpy as np
import pytest
import scipy.sparse as sp
from scipy.linalg import null_space

from sensbilevel.numerics.matrices import SparseLU, is_positive, rows_independent


def banded(rows, columns):
    """With one dense row."""
    return sp.vstack([sp.diags([1.0, -2.0], [0, 1], (rows - 1, columns)), np.ones((1, columns))], "csr")


@pytest.mark.parametrize("size", [20, 300])
def test_rank(size):
    A = banded(size // 2, size)
    assert rows_independent(A, 1e-7)
    assert not rows_independent(sp.vstack([A, A[0] + 3 * A[-1]], "csr"), 1e-7)
    assert not rows_independent(A.T.tocsr(), 1e-7)
    assert rows_independent(A[:0], 1e-7)


@pytest.mark.parametrize("size", [20, 300])
def test_curvature_changes_sign_at_the_least_reduced_eigenvalue(size):
    A, H = banded(size // 2, size), sp.diags(np.linspace(-3, 2, size), format="csc")
    Z = null_space(A.toarray())
    least = np.linalg.eigvalsh(Z.T @ (H @ Z))[0]
    assert is_positive(H - (least - 1e-3) * sp.identity(size), 1e-7, A)
    assert not is_positive(H - (least + 1e-3) * sp.identity(size), 1e-7, A)


def test_a_dense_row_is_the_pivot_where_no_other_is():
    matrix = sp.lil_matrix(np.eye(300))
    matrix[0], matrix[:, 0], matrix[7, 7] = 1.0, 2.0, 0.0
    matrix, right = matrix.tocsc(), np.arange(300.0)
    assert matrix @ SparseLU(matrix)(matrix)(right) == pytest.approx(right, abs=1e-8)


def test_a_singular_matrix_is_reported_in_silence(capfd):
    matrix = sp.diags(np.arange(300.0), format="csc")
    assert SparseLU(matrix)(matrix) is None
    assert capfd.readouterr() == ("", "")
