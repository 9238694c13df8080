"""Catalogue problems of different kinds, written again in Pyomo, have the catalogue's answers."""

import math

import pytest

from sensbilevel import from_pyomo, load, solve, update_pyomo, verify
from sensbilevel.model.files.catalogue import find_entry

pyo = pytest.importorskip("pyomo.environ")


def TuyEtal2007(m, b):
    """A linear follower that maximises, and a leader's row on y."""
    m.x, b.y = pyo.Var(within=pyo.NonNegativeReals, initialize=5), pyo.Var()
    m.cost, m.sign = pyo.Objective(expr=m.x**2 + b.y**2), pyo.Constraint(expr=b.y >= 0)
    b.gain, b.rows = pyo.Objective(expr=b.y, sense=pyo.maximize), pyo.ConstraintList()
    for p, q, limit in ((3, 1, 15), (1, 1, 7), (1, 3, 15)):
        b.rows.add(p * m.x + q * b.y <= limit)


def ClarkWesterberg1990a(m, b):
    """Three local minima, and a ranged row with variable ends."""
    m.x, b.y = pyo.Var(bounds=(0, 8), initialize=1), pyo.Var(initialize=1)
    m.cost, b.cost = pyo.Objective(expr=(m.x - 3) ** 2 + (b.y - 2) ** 2), pyo.Objective(expr=(b.y - 5) ** 2)
    b.wedge = pyo.Constraint(expr=pyo.inequality(m.x / 2 + 1, b.y, 2 * m.x + 1))
    b.roof = pyo.Constraint(expr=m.x + 2 * b.y <= 14)


def Bard1988Ex2(m, b):
    """Resources shared among divisions, which are indexed blocks."""
    m.x = pyo.Var([0, 1], [0, 1], bounds=lambda _, k, r: (0, [[10, 5], [15, 20]][k][r]), initialize=5)
    m.total = pyo.Constraint(expr=pyo.quicksum(m.x.values()) <= 40)
    use, wanted = [[0.4, 0.7], [0.6, 0.3]], [[4, 13], [35, 2]]

    def division(d, k):
        d.y = pyo.Var([0, 1], bounds=(0, 20 * (k + 1)))
        d.limit = pyo.Constraint([0, 1], rule=lambda d, r: sum(use[r][i] * d.y[i] for i in d.y) <= m.x[k, r])
        d.miss = pyo.Expression(expr=sum((d.y[i] - wanted[k][i]) ** 2 for i in d.y))

    b.division = pyo.Block([0, 1], rule=division)
    b.cost = pyo.Objective(expr=sum(b.division[:].miss))
    m.made = pyo.Expression([0, 1], rule=lambda m, i: sum(b.division[:].y[i]))
    m.cost = pyo.Objective(expr=m.made[0] * (m.made[0] - 200) + m.made[1] * (m.made[1] - 160))


def HendersonQuandt1958(m, b):
    """A duopoly in which both maximise, with mutable parameters."""
    m.demand = pyo.Param(initialize=100, mutable=True)
    m.x, b.y = pyo.Var(bounds=(0, 2 * m.demand)), pyo.Var(within=pyo.NonNegativeReals)
    m.price = pyo.Expression(expr=m.demand - (m.x + b.y) / 2)
    m.profit = pyo.Objective(expr=(m.price - 5) * m.x, sense=pyo.maximize)
    b.profit = pyo.Objective(expr=m.price * b.y - b.y**2 / 2, sense=pyo.maximize)


def Outrata1990Ex1a(m, b):
    """A quadratic program with a matrix of data, and an unbounded leader."""
    m.I = pyo.RangeSet(2)
    m.x, b.y = pyo.Var(m.I), pyo.Var(m.I, within=pyo.NonNegativeReals, initialize=3)
    b.Q = pyo.Param(m.I, m.I, initialize={(1, 1): 1, (2, 2): 5}, default=-2, mutable=True)
    m.cost = pyo.Objective(expr=sum(0.1 * m.x[i] ** 2 + (b.y[i] - 2 - i) ** 2 / 2 for i in m.I) - 12.5)
    b.cost = pyo.Objective(expr=sum(b.Q[i, j] * b.y[i] * b.y[j] for i, j in b.Q) / 2 - pyo.sum_product(m.x, b.y))
    b.rows = pyo.Constraint(m.I, rule=lambda b, i: b.y[3 - i] - 0.333 * b.y[i] <= 2)


def Colson2002BIPA5(m, b):
    """A convex follower with nonlinear rows."""
    m.x, b.u, b.v = (pyo.Var(bounds=(0, upper), initialize=1) for upper in (None, 4, 2))
    m.cost = pyo.Objective(expr=(m.x - b.v) ** 4 + (b.u - 1) ** 2 + (b.u - b.v) ** 2)
    b.cost = pyo.Objective(expr=2 * m.x + b.u**2 + 4 * b.u + 2 * b.v**2 - 6 * b.v + pyo.exp(b.u))
    b.first = pyo.Constraint(expr=b.u**2 + pyo.exp(b.v) <= 15 - 6 * m.x)
    b.second = pyo.Constraint(expr=b.u**4 - b.v <= 25 - 5 * m.x)


def CalveteGale1999P1(m, b):
    """A fractional follower."""
    x = m.x = pyo.Var([1, 2], within=pyo.NonNegativeReals, initialize={1: 0, 2: 0.5})
    y = b.y = pyo.Var([1, 2, 3], within=pyo.NonNegativeReals, initialize={2: 0.5})
    m.cost = pyo.Objective(expr=-8 * x[1] - 4 * x[2] + 4 * y[1] - 40 * y[2] - 4 * y[3])
    b.cost = pyo.Objective(expr=(x[1] + x[2] + 2 * y[1] - y[2] + y[3] + 1) / (2 * x[1] + y[1] + y[2] - 3 * y[3] + 6))
    b.first = pyo.Constraint(expr=y[2] - y[1] + y[3] <= 1)
    b.others = pyo.Constraint([1, 2], rule=lambda b, i: y[i] - 2 * y[3 - i] + y[3] / 2 >= 2 * x[i] - 1)


def Mirrlees1999(m, b):
    """A follower with two wells, whose reply jumps at the optimum."""
    m.x, b.y = pyo.Var(initialize=1), pyo.Var(bounds=(-2, 2), initialize=1)
    m.cost = pyo.Objective(expr=(m.x - 2) ** 2 + (b.y - 1) ** 2)
    b.cost = pyo.Objective(expr=-m.x * pyo.exp(-((b.y + 1) ** 2)) - pyo.exp(-((b.y - 1) ** 2)))


def GumusFloudas2001Ex5(m, b):
    """A signomial follower, with a fixed variable for a coefficient."""
    m.x, b.y = pyo.Var(bounds=(0.1, 10), initialize=1), pyo.Var([1, 2], bounds=(0.1, 10), initialize=1)
    m.k = pyo.Var()
    m.k.fix(0.0332333)
    m.cost, b.cost = pyo.Objective(expr=m.x), pyo.Objective(expr=0.5864 * b.y[1] ** 0.67 - b.y[1])
    b.first = pyo.Constraint(expr=m.k / b.y[2] + 0.1 * b.y[1] <= 1)
    b.second = pyo.Constraint(expr=(4 * m.x + 2 / m.x**0.71) / b.y[2] + m.k / m.x**1.3 <= 1)


def SinhaMaloDeb2014TP9(m, b):
    """Ten variables at each level, and a product of cosines."""
    m.I = pyo.RangeSet(10)
    m.x, b.y = pyo.Var(m.I), pyo.Var(m.I, bounds=(-math.pi, math.pi))
    size = sum(b.y[i] ** 2 for i in m.I)
    griewank = 1 + size / 4000 - pyo.prod(pyo.cos(b.y[i] / i**0.5) for i in m.I)
    m.cost = pyo.Objective(expr=sum((m.x[i] - 1) ** 2 for i in m.I) + size)
    b.cost = pyo.Objective(expr=pyo.exp(griewank * sum(m.x[i] ** 2 for i in m.I)))


WRITERS = [TuyEtal2007, ClarkWesterberg1990a, Bard1988Ex2, HendersonQuandt1958, Outrata1990Ex1a, Colson2002BIPA5]
WRITERS += [CalveteGale1999P1, Mirrlees1999, GumusFloudas2001Ex5, SinhaMaloDeb2014TP9]


@pytest.mark.parametrize("writer", WRITERS)
def test_the_answer_is_the_catalogues(writer):
    m = pyo.ConcreteModel(name := writer.__name__)
    m.lower = pyo.Block()
    writer(m, m.lower)
    problem, original = from_pyomo(m, follower=m.lower), load(name)
    result = solve(problem, multistart=3)
    best = pytest.approx(find_entry(name).reference["best"], rel=1e-6, abs=1e-6)
    assert result.success and problem.leader_sign * result.objective == best
    there = verify(original, result.x[: original.n], result.y)
    assert there.feasible and there.objective == best
    update_pyomo(m, result)
    assert pyo.value(next(m.component_data_objects(pyo.Objective))) == pytest.approx(result.objective)
