"""What a saved row outlasts, and what it does not."""

from dataclasses import make_dataclass

import casadi as ca
import pytest

import sensbilevel
from sensbilevel import AlmOptions, BilevelProblem, Method, OptionError, Outcome, compare


def model(names="xy", target=1.0, expanded=False):
    x, y = map(ca.SX.sym, names)
    f = y * y - 2 * x * y + x * x if expanded else (y - x) ** 2
    return BilevelProblem(x=x, y=y, F=(y - target) ** 2, f=f, G=-ca.sqrt(x), x_bounds=(-4, 4), x0=1)


def method(**defaults):
    options = make_dataclass("Options", [(name, float, value) for name, value in defaults.items()])
    return Method("stay", lambda *_: lambda x0, y0, monitor: Outcome(x0, x0), options)


@pytest.fixture
def resumed(tmp_path):
    return lambda *arguments, **more: compare(*arguments, **more, output=tmp_path / "c.csv").attrs["resumed"]


@pytest.mark.parametrize("upgraded", [ca, sensbilevel])
def test_after_an_upgrade_a_model_is_known_by_its_values(resumed, monkeypatch, upgraded):
    resumed(model(), "alm")
    monkeypatch.setattr(upgraded, "__version__", "99.0")
    with pytest.raises(OptionError, match="another model"):
        resumed(model(target=1.001), "alm")
    assert resumed(model("ab", expanded=True), "alm") == 1


def test_without_an_upgrade_the_smallest_change_shows(resumed):
    resumed(model(), "alm")
    with pytest.raises(OptionError, match="another model"):
        resumed(model(target=1 + 1e-14), "alm")


def test_a_method_may_gain_options_and_change_defaults(resumed):
    resumed(model(), [method(step=1, rate=2)], options={"stay": {"rate": 3}})
    later = [method(first=0, step=5, rate=2, last=0)]
    assert resumed(model(), later, options={"stay": {"rate": 3}}) == 1
    with pytest.raises(OptionError, match="other settings"):
        resumed(model(), later, options={"stay": {"rate": 3, "last": 1}})


def test_an_option_is_the_same_however_it_is_given(resumed):
    resumed(model(), "alm", options={"alm": {"penalty": 3.0}})
    assert resumed(model(), "alm", options={"alm": AlmOptions(penalty=3, penalty_growth=10)}) == 1
