"""Each proof runs blind here, with no search before it that would hide an unsound one."""

import itertools

import casadi as ca
import numpy as np
import pytest
from scipy.optimize import linprog

from sensbilevel import Model
from sensbilevel.robust.recourse.block import BlockAdversary
from sensbilevel.robust.recourse.proofs import affine
from sensbilevel.robust.recourse.proofs.cover import Cover
from sensbilevel.robust.recourse.proofs.duality import by_duality
from sensbilevel.robust.recourse.proofs.enclosures import Enclosures
from sensbilevel.robust.recourse.proofs.vertices import VertexProof
from sensbilevel.symbolic.tape import Tape

PROOFS = {
    "vertices": lambda inquiry: VertexProof(inquiry, 1e-6, 5000).run(),
    "duality": lambda inquiry: by_duality(inquiry, 1e-6, 5000),
    "cover": lambda inquiry: Cover(inquiry, Enclosures(inquiry.rows), 1e-6, 5000).run(),
}


@pytest.fixture(autouse=True)
def quiet():
    with np.errstate(all="ignore"):
        yield


def outcome(proof, model, design):
    (constraint,) = model.build()._robust
    return PROOFS[proof](BlockAdversary(constraint)._inquiry(np.array([design])))


def with_limit():
    """Return a model whose design is one limit, and its `for_all`."""
    model = Model()
    limit = model.leader.variable("limit")
    model.leader.minimize(limit)
    return model, limit, model.for_all("cases")


def linear_instance(seed, kind):
    """Return a random model with a limit on the cost of a linear recourse, and the least limit that holds."""
    random = np.random.default_rng(seed)
    in_recourse = np.hstack([random.normal(size=(3, 3)), -np.eye(3)])
    in_case = random.normal(size=(3, 3))
    cost = np.append(random.normal(size=3), random.uniform(1, 3, 3))
    balance = np.append(random.uniform(1, 2, 3), np.zeros(3))
    shift = random.uniform(-0.3, 0.3, 3)
    unit = [1.0, 1e-4, 1e5][seed % 3]

    model, limit, cases = with_limit()
    lowest = {"magnitudes": -1, "whole": -1}.get(kind, 0)
    u = cases.variable("u", size=3, lower=lowest, upper=1, integer=kind == "whole")
    points = np.array(list(itertools.product([-1, 0, 1] if kind == "whole" else [-1, -0.5, 0, 0.5, 1], repeat=3)))
    points = points[(points >= lowest).all(axis=1)]
    if kind == "plane":
        cases.subject_to(ca.sum1(u) == 1.5)
        points = points[points.sum(axis=1) == 1.5]
    elif kind == "magnitudes":
        cases.subject_to(ca.norm_1(u) <= 1.5)
        points = points[np.abs(points).sum(axis=1) <= 1.5]
    else:
        budget = 1.5 if kind == "budget" else 1
        cases.subject_to(ca.sum1(u) <= budget)
        points = points[points.sum(axis=1) <= budget]
    bounds = np.array([(-1, 1)] * 3 + [(0, np.inf)] * 3)
    r = cases.recourse("r", size=6, lower=unit * bounds[:, 0], upper=unit * bounds[:, 1]) / unit
    cases.require(ca.DM(in_recourse) @ r + ca.DM(in_case) @ u <= 0, ca.dot(cost, r) <= limit)
    cases.require(ca.dot(balance, r) == ca.dot(shift, u))
    values = [linprog(cost, in_recourse, -in_case @ u, [balance], [shift @ u], bounds).fun for u in points]
    return model, max(values)


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize(
    ("proof", "kind"),
    [
        *itertools.product(["vertices", "duality", "cover"], ["budget", "plane"]),
        *itertools.product(["duality", "cover"], ["whole", "magnitudes"]),
        ("duality", "unimodular"),
    ],
)
def test_a_proof_agrees_with_an_lp_at_each_vertex(proof, kind, seed):
    model, least = linear_instance(seed, kind)
    assert outcome(proof, model, least).is_proof
    assert outcome(proof, model, least - 1e-3).failing.excess > 1e-6


@pytest.mark.parametrize("proof", ["vertices", "cover"])
def test_a_narrow_gap_between_two_modes_is_found_and_modes_that_touch_are_proved(proof):
    model, limit, cases = with_limit()
    size = 3 if proof == "vertices" else 1
    demand = ca.sum1(cases.variable("u", size=size, lower=0, upper=3 / size))
    large = cases.recourse("large", binary=True)
    output = cases.recourse("output")
    cases.require(output == demand, output >= 1.37 * large, output <= limit + 10 * large)
    assert outcome(proof, model, 1.37).is_proof
    assert 1.3699 < outcome(proof, model, 1.3699).failing.values.sum() < 1.37


def test_the_cover_finds_a_narrow_region_in_which_a_state_leaves_its_bounds():
    model, limit, cases = with_limit()
    u = cases.variable("u", size=2, lower=0, upper=1)
    control = cases.recourse("control", lower=0)
    state = cases.recourse("state", lower=-1, upper=1)
    peak = 3 * ca.exp(-ca.sumsqr((u - ca.DM([0.371, 0.629])) / 1e-5))
    cases.require(state**3 + state == peak - control, control <= limit)
    assert outcome("cover", model, 1.0).is_proof
    assert outcome("cover", model, 0.999).failing.values == pytest.approx([0.371, 0.629], abs=1e-6)


def test_the_cover_takes_equalities_that_repeat_each_other():
    model, limit, cases = with_limit()
    u = cases.variable("u", lower=1, upper=2)
    a, b = ca.vertsplit(cases.recourse("r", size=2, lower=0.1, upper=9))
    cases.require(a + b == u, 2 * a + 2 * b == 2 * u, a == b**2, b <= limit)
    assert outcome("cover", model, 1.0).is_proof
    assert outcome("cover", model, 0.999).failing is not None


@pytest.mark.parametrize(
    "fault",
    [
        lambda u, r: ca.sqrt((u - 0.371) ** 2 - 1e-10) - r,  # It is undefined in a sliver.
        lambda u, r: ca.if_else(ca.fabs(u - 0.371) < 1e-5, 5, 0) - r,
        lambda u, r: 1e-9 / (u - 0.371) ** 2 - r,
    ],
)
def test_the_cover_passes_no_sliver_with_a_fault(fault):
    model, limit, cases = with_limit()
    u = cases.variable("u", lower=0, upper=1)
    r = cases.recourse("r", lower=0, upper=1)
    cases.require(fault(u, r) <= limit)
    assert outcome("cover", model, 0.0).failing.values == pytest.approx([0.371], abs=1e-4)


def test_an_equality_that_jumps_over_zero_is_not_taken_for_solved():
    model, limit, cases = with_limit()
    u = cases.variable("u", lower=0, upper=1)
    r = cases.recourse("r", lower=-2, upper=2)
    cases.require(r + 1e-3 * ca.floor(r / 3 + 0.9) == u, r <= limit)
    assert 0.3 < outcome("cover", model, 2.0).failing.values[0] < 0.301


EXPRESSIONS = [
    lambda a, b: a * b - a**2 + b**3,
    lambda a, b: ca.exp(-a / (3 + b)) * ca.sin(4 * a),
    lambda a, b: ca.sqrt(a + 1) + ca.log(b + 0.5),
    lambda a, b: ca.fmax(a, b) * ca.fmin(a**2, 0.3) - ca.fabs(a - 2 * b),
    lambda a, b: ca.if_else(a > b, ca.sqrt(a - b), ca.floor(3 * b)),
    lambda a, b: (a + 3) ** b + ca.hypot(a, b) + ca.tanh(a * b) + ca.erf(a),
    lambda a, b: 1 / (1 + ca.exp(2000 * a)) + b / a + ca.tan(2 * b),
    lambda a, b: ca.asin(a) * ca.fabs(b) ** 1.5 + ca.sign(a) * a**-2,
]


@pytest.mark.parametrize("expression", EXPRESSIONS)
def test_affine_forms_hold_every_sampled_value(expression):
    random = np.random.default_rng(0)
    centres = random.uniform(-1.5, 1.5, (2, 400))
    slopes = random.normal(size=(2, 2, 400)) * 10 ** random.uniform(-4, 0, 400)
    reach = np.abs(slopes).sum(axis=1)
    v = ca.SX.sym("v", 2)
    value = expression(v[0], v[1])
    flawless = np.zeros(400, int)
    variables = [affine.Form(c, s, 0 * s, c - r, c + r, flawless) for c, s, r in zip(centres, slopes, reach)]
    (form,) = affine.evaluate(Tape(value, v, ca.SX(0, 1)), variables, np.zeros(0))

    is_defined = form.flaw != affine.MAY_BE_UNDEFINED
    errors = form.errors.sum(axis=0)
    assert np.quantile((errors / reach.sum(axis=0))[is_defined], 0.1) < 0.1
    for offsets in np.clip(random.uniform(-1.5, 1.5, (40, 2)), -1, 1):
        values = ca.Function("f", [v], [value])(centres + np.einsum("ijb,j->ib", slopes, offsets)).full()[0]
        rounding = 1e-12 * (1 + np.abs(values))
        is_held = np.abs(values - form.centre - offsets @ form.slopes) <= errors + rounding
        is_held &= (form.lowest - rounding <= values) & (values <= form.highest + rounding)
        assert is_held[is_defined].all()
