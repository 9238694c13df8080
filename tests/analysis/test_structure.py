import casadi as ca
import pytest
from small_problems import problem

from sensbilevel import QVIProblem, load
from sensbilevel.analysis.structure import Structure
from sensbilevel.numerics import sizes


def boxed(n, m, **changes):
    parts = {"F": lambda x, y: ca.sum1(x) + ca.sum1(y), "f": lambda x, y: ca.sumsqr(y - x[0])}
    return problem(n, m, **{**parts, "x_bounds": (0, 1), "y_bounds": (0, 1), **changes})


def test_a_pair_is_an_inequality_or_a_finite_bound_of_a_free_variable():
    bounds = [0, 0, None, 2], [1, None, None, 2]
    given = boxed(1, 4, y_bounds=bounds, g=lambda x, y: y[0] - x, h=lambda x, y: y[1] - y[2])
    assert Structure(given).pair_count == 4


def test_a_problem_is_combinatorial_with_many_linear_pairs_and_many_leaders():
    m = sizes.MANY_PAIRS // 2
    n = sizes.FEW_LEADER_VARIABLES + 1
    assert Structure(boxed(n, m)).is_combinatorial
    assert not Structure(boxed(n - 1, m)).is_combinatorial
    assert not Structure(boxed(n, m - 1)).is_combinatorial
    assert not Structure(boxed(n, m, f=lambda x, y: ca.sum1(ca.exp(y - x[0])))).is_combinatorial


@pytest.mark.parametrize("symbol", [ca.SX, ca.MX])
def test_only_a_continuous_variable_makes_an_integer_reply_jump(symbol):
    def structure(**parts):
        return Structure(boxed(2, 1, symbol=symbol, x_integer=[True, False], y_integer=True, **parts))

    assert structure(g=lambda x, y: y - x[1]).reply_may_jump(through_costs=False)
    assert not structure(g=lambda x, y: y - x[0]).reply_may_jump(through_costs=True)
    by_costs = structure(f=lambda x, y: (x[1] - 0.5) * y)
    assert (by_costs.reply_may_jump(through_costs=False), by_costs.reply_may_jump(through_costs=True)) == (False, True)


def test_fixed_and_whole_variables_are_no_continuous_decisions():
    given = boxed(3, 1, x_bounds=([0, 1, 0], [1, 1, 1]), x_integer=[True, False, False])
    assert Structure(given).continuous_decisions == [2]


def test_what_the_model_declares_takes_no_set_up():
    structure = Structure(QVIProblem.from_bilevel(load("Bard1988Ex1")))
    assert structure.is_variational and not (structure.has_integers or structure.has_prices)
    assert "statement" not in vars(structure) and "workspace" not in vars(structure)
