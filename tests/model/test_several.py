"""Who depends on whom among several followers, and the forms that follow from that."""

import pickle

import casadi as ca
import numpy as np
import pytest
from chains import tank

from sensbilevel import BilevelProblem, Model, ModelError, QVIProblem
from sensbilevel.follower.chain.passes import Passes
from sensbilevel.model.several.decoupled import decoupled
from sensbilevel.model.several.dependence import order_of_replies
from sensbilevel.model.several.forms import ChainProblem, as_solved


def three_followers(targets, integer=False, symbol=ca.SX):
    """Follower i tracks `targets(x, y)[i]`."""
    model = Model(symbol=symbol)
    x = model.leader.variable("x", lower=0, upper=3)
    followers = [model.add_follower(name) for name in "abc"]
    y = [one.variable(f"y{i}", lower=-5, upper=5, integer=integer) for i, one in enumerate(followers)]
    for follower, own, target in zip(followers, y, targets(x, y)):
        follower.minimize((own - target) ** 2)
    model.leader.minimize(sum(y))
    return model


@pytest.mark.parametrize("symbol", [ca.SX, ca.MX])
@pytest.mark.parametrize(
    "targets, form",
    [
        (lambda x, y: [x, 2 * x, 1], BilevelProblem),
        (lambda x, y: [x, y[0], y[1]], ChainProblem),
        (lambda x, y: [y[2], x, y[1]], ChainProblem),
        (lambda x, y: [x, ca.floor(y[0]), 1], ChainProblem),
        (lambda x, y: [y[2] / 2, y[0], y[1] + x], QVIProblem),
    ],
)
def test_only_a_cycle_is_a_game(targets, form, symbol):
    problem = three_followers(targets, symbol=symbol).build()
    assert type(problem) is QVIProblem
    assert type(as_solved(problem)) is form


def test_integers_are_refused_only_in_a_cycle():
    three_followers(lambda x, y: [x, y[0], y[1]], integer=True).build()
    with pytest.raises(ModelError, match="cycle"):
        three_followers(lambda x, y: [y[2], y[0], y[1]], integer=True).build()


def test_the_order_puts_each_follower_after_those_it_uses():
    assert order_of_replies([{2}, set(), {1}]) == [1, 2, 0]
    assert order_of_replies([{1}, {0}, set()]) is None


def test_independent_followers_minimise_their_sum():
    summed = as_solved(three_followers(lambda x, y: [x, 2 * x, 1]).build())
    assert float(summed.follower(1, [2, 0, 4])[0]) == 1 + 4 + 9


@pytest.mark.parametrize("symbol", [ca.SX, ca.MX])
@pytest.mark.parametrize("backwards", [False, True])
def test_the_steps_add_up_to_the_whole(symbol, backwards):
    problem = pickle.loads(pickle.dumps(tank(6, symbol, backwards).build()))
    x = np.array([1.3, 0.4])
    y = np.linspace(0.1, 0.4, 6)
    passes = Passes(problem._links)
    registers = passes.registers_at(x, y)
    values = [float(step.program.function(registers[step.reads], y[step.variables])[0]) for step in passes.steps]
    assert sum(values) == pytest.approx(float(problem.follower(x, y, y)[0]), rel=1e-13)


def test_a_long_chain_has_few_functions_and_small_links():
    links = tank(200).build()._links
    assert len({step.program for step in links.steps}) <= 2
    assert len({step.link.fragment for step in links.steps if step.link}) <= 3
    assert max(len(step.link.reads) for step in links.steps if step.link) <= 5


def test_the_copies_must_equal_what_is_passed_on():
    chain = as_solved(three_followers(lambda x, y: [x, y[0], y[1]]).build())
    problem = decoupled(chain)
    copies_and_x = [2, -1, 1]
    y = [0.5, 4, 3]
    assert float(problem.follower(copies_and_x, y)[0]) == (0.5 - 1) ** 2 + (4 - 2) ** 2 + (3 + 1) ** 2
    assert problem.leader(copies_and_x, y)[2].full().ravel().tolist() == [0.5 - 2, 4 + 1]
