"""Substitution on networks, whose trees it must remove and whose cycles it must leave."""

import numpy as np
import scipy.sparse as sp
from numpy.testing import assert_allclose

from sensbilevel.numerics.saddle import sparse_solver
from sensbilevel.numerics.singletons import Singletons

# A triangle, a branch that forks, and a piece apart. Each component has one redundant row.
ARCS = np.array([(0, 1), (1, 2), (2, 0), (2, 3), (3, 4), (3, 5), (6, 7)])
INCIDENCE = np.eye(8)[:, ARCS[:, 0]] - np.eye(8)[:, ARCS[:, 1]]


def test_only_the_cycle_is_left():
    singletons = Singletons(sp.csc_matrix(INCIDENCE))
    flows = np.arange(1.0, 8.0)
    assert singletons.other_columns.tolist() == singletons.other_rows.tolist() == [0, 1, 2]
    assert_allclose(singletons.variables(INCIDENCE @ flows), [0, 0, 0, 4, 5, 6, 7])


def test_an_entry_that_may_be_rounding_is_no_pivot():
    assert Singletons(sp.csc_matrix([[1.0, 0.0], [1.0, 1e-17]])).other_columns.tolist() == [1]


def test_the_kkt_solution_agrees_with_least_squares():
    random = np.random.default_rng(0)
    root = random.normal(size=(7, 7))
    K = np.block([[root @ root.T, INCIDENCE.T], [INCIDENCE, np.zeros((8, 8))]])
    right = K @ random.normal(size=(15, 2))

    solved = sparse_solver(sp.csc_matrix(K[:7, :7]), sp.csc_matrix(INCIDENCE))(right)

    assert_allclose(K @ solved, right, atol=1e-9)
    assert_allclose(solved[:7], np.linalg.lstsq(K, right, rcond=None)[0][:7], atol=1e-9)
