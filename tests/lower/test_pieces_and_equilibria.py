"""The two solvers on a follower's KKT conditions that the kinds rely on, against closed forms."""

import casadi as ca
import numpy as np
import pytest
from small_problems import problem

from sensbilevel import Model, QVIProblem, load
from sensbilevel.follower.equilibrium import equilibrium
from sensbilevel.follower.piece_search import PieceSearch
from sensbilevel.follower.workspace import workspace


def entered(built, x, y):
    """Return the search, its minimum on the piece of (x, y), and a function that gives a minimum's x and y."""
    space = workspace(built)
    search = PieceSearch(space)
    minimum = search.enter(*space.scaled.from_user(np.array([x], float), np.array([y], float)))
    return search, minimum, lambda found: np.concatenate(space.scaled.to_user(found.x, found.y))


def test_a_descent_crosses_the_kink_at_which_its_first_piece_ends():
    """y = max(x, 0). On the piece y = 0, F falls towards x = 0. Beyond that it falls until x = y = 2."""
    built = problem(F=lambda x, y: (x - 1) ** 2 + (y - 3) ** 2, f=lambda x, y: (y - x) ** 2, y_bounds=(0, 9))
    search, minimum, point_of = entered(built, -2, 0)
    assert point_of(minimum) == pytest.approx([0, 0], abs=1e-9)
    assert point_of(search.descend(minimum)) == pytest.approx([2, 2])


def test_only_exploring_leaves_a_local_minimum():
    """Clark and Westerberg's problem has a local minimum inside each of its three pieces, and the best has x = 1."""
    search, minimum, point_of = entered(load("ClarkWesterberg1990"), 5, 4.5)
    assert point_of(search.descend(minimum)) == pytest.approx([4.4, 4.8])
    assert point_of(search.explore(minimum, patience=12)) == pytest.approx([1, 3])


def test_a_rival_keeps_the_leader_where_its_well_is_the_deeper_one():
    """The well near y = 1 is a KKT point up to x = 1, but it is optimal only for x <= 0."""
    built = problem(F=lambda x, y: -x - y, f=lambda x, y: (y**2 - 1) ** 2 + x * y, x_bounds=(-1, 1), y_bounds=(-2, 2))
    _, minimum, point_of = entered(built, -0.5, 1)
    assert minimum.rivals
    assert point_of(minimum) == pytest.approx([0, 1], abs=1e-6)


@pytest.mark.parametrize(("demand", "amounts"), [(6, [2, 2]), (12, [3, 4.5]), (-1, [0, 0])])
def test_the_equilibrium_of_a_duopoly_with_a_capacity(demand, amounts):
    x, y, s = ca.SX.sym("x"), ca.SX.sym("y", 2), ca.SX.sym("s", 2)
    marginal_losses = y + ca.sum1(y) - x
    space = workspace(QVIProblem(x=x, y=y, s=s, F=x, f0=marginal_losses, y_bounds=(0, [3, np.inf])))
    w, is_root = equilibrium(space.pieces, *space.scaled.from_user(np.array([demand], float), np.ones(2)))
    assert is_root
    assert space.scaled.point_of(w)[1] == pytest.approx(amounts, abs=1e-9)


def test_an_operator_without_a_root_has_no_equilibrium():
    x, y, s = (ca.SX.sym(name) for name in "xys")
    space = workspace(QVIProblem(x=x, y=y, s=s, F=x, f0=y**2 + 1))
    assert not equilibrium(space.pieces, np.zeros(1), np.ones(1))[1]


def test_a_large_game_is_solved_by_sparse_steps(monkeypatch):
    """On a ring, each player wants x plus half of its neighbour's choice, up to its own cap."""
    caps = np.random.default_rng(0).uniform(1, 3, 300)
    model = Model()
    x = model.leader.variable("x", lower=0, upper=2)
    players = [model.add_follower(f"p{index}") for index in range(len(caps))]
    y = [player.variable("y", lower=0, upper=cap) for player, cap in zip(players, caps)]
    for index, player in enumerate(players):
        player.minimize((y[index] - x - y[index - 1] / 2) ** 2)
    model.leader.minimize(sum(y))
    expected = np.zeros(len(caps))
    for _ in range(100):
        expected = np.minimum(1 + np.roll(expected, 1) / 2, caps)

    space = workspace(model.build())
    units = space.scaled.units
    monkeypatch.setattr(space.pieces, "jacobian", None)  # That is the dense one.
    w, is_root = equilibrium(space.pieces, 1 / units.x, np.zeros(len(caps)))
    assert is_root
    assert w[1:] * units.y == pytest.approx(expected, abs=1e-9)
