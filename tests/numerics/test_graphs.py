"""Components, on graphs that can be checked by eye."""

import numpy as np

from sensbilevel.numerics.graphs import component_labels


def test_edges_join_both_ways_and_a_node_without_any_is_its_own_component():
    assert component_labels(np.array([3, 3, 4]), np.array([0, 5, 1]), 6).tolist() == [0, 1, 2, 0, 1, 0]
    assert component_labels(np.zeros(0, int), np.zeros(0, int), 2).tolist() == [0, 1]
