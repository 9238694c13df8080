"""Any pandas index as a variable's names, and the same index again from a result."""

import datetime
import json

import casadi as ca
import numpy as np
import pandas as pd
import pytest

from sensbilevel import Model, ModelError, OptionError, Result, load, solve, verify

ARCS = [("a", "b"), ("b", "c")]
DAYS = pd.date_range("2030-01-01", periods=3, name="day")
INDEXES = {
    "texts": pd.Index(["north", "a,b", "1.0"], name="plant"),
    "years": pd.Index([2040, 2030, 2035]),
    "range": pd.RangeIndex(2, 8, 2, name="hour"),
    "fractions": pd.Index([0.1, 1.0, 1 / 3]),
    "mixed": pd.Index([1, "b", 2.5]),
    "flags": pd.Index([True, False]),
    "days": DAYS,
    "autumn": pd.date_range("2030-10-27 01:00", periods=4, freq="60min", tz="Europe/Berlin"),
    "dates": pd.Index([datetime.date(2030, 1, 2), datetime.date(2030, 1, 1)]),
    "months": pd.period_range("2030-01", periods=3, freq="M"),
    "weeks": pd.period_range("2030-01-01", periods=2, freq="W"),
    "durations": pd.timedelta_range("0min", periods=3, freq="30min"),
    "categories": pd.CategoricalIndex(["high", "low"], ["low", "medium", "high"], ordered=True),
    "bins": pd.interval_range(0.0, 1.5, 3),
    "arcs": pd.MultiIndex.from_tuples(ARCS, names=["from", "to"]),
    "schedule": pd.MultiIndex.from_product([["x,1", "y"], [1, 2], DAYS[:2]]),
}


def target(index):
    return pd.Series(np.arange(len(index), dtype=float), index)


@pytest.fixture(scope="module")
def results(tmp_path_factory):
    """Each variable copies a Series that is given backwards."""
    model = Model()
    errors = []
    for name, index in INDEXES.items():
        backwards = target(index).iloc[::-1]
        errors.append(model.follower.variable(name, names=index, upper=backwards + 1) - backwards)
    table = pd.DataFrame(np.arange(6.0).reshape(2, 3), INDEXES["arcs"], DAYS)
    errors.append(model.follower.variable("table", names=table.axes) - table.iloc[::-1, ::-1])
    errors.append(model.follower.variable("listed", names=ARCS) - [1, 2])
    errors.append(model.follower.variable("plain", size=(2, 2)) - np.eye(2))
    model.follower.minimize(sum(map(ca.sumsqr, errors)))
    model.leader.minimize((model.leader.variable("x") - 2) ** 2)
    result = solve(model)
    path = tmp_path_factory.mktemp("indexes") / "result.json"
    result.save(path)
    return result, Result.load(path), table, path


@pytest.mark.parametrize("name", INDEXES)
def test_an_index_comes_back_as_it_was(name, results):
    for result in results[:2]:
        found = result.to_pandas(name)
        pd.testing.assert_series_equal(found, target(INDEXES[name]).rename(name), check_index_type=True, atol=1e-6)


def test_other_shapes_come_back(results):
    _, result, table, _ = results
    pd.testing.assert_frame_equal(result.to_pandas("table"), table, atol=1e-6)
    pd.testing.assert_frame_equal(result.to_pandas("plain"), pd.DataFrame(np.eye(2)), atol=1e-6)
    assert result.to_pandas("listed")["b", "c"] == pytest.approx(2)
    assert result.to_pandas("x").to_dict() == pytest.approx({"x": 2})
    assert result["days[2030-01-03]"] == pytest.approx(2)
    with pytest.raises(KeyError, match="Did you mean 'table'"):
        result.to_pandas("tabel")


def test_damaged_labels_are_refused(results, tmp_path):
    document = json.loads(results[3].read_text().replace("int:2040", "int:many"))
    (tmp_path / "damaged.json").write_text(json.dumps(document))
    with pytest.raises(OptionError, match="labels of 'years' cannot be restored"):
        Result.load(tmp_path / "damaged.json").to_pandas("years")


def test_the_variables_and_the_recourse_of_a_for_all(tmp_path):
    feeds = ["oil", "gas"]
    model = Model()
    size = model.leader.variable("size", lower=0, upper=100)
    model.leader.minimize(size)
    upsets = model.for_all("upsets")
    feed = upsets.variable("feed", names=feeds, lower=0, upper=pd.Series({"gas": 5, "oil": 2}))
    bypass = upsets.recourse("bypass", names=ARCS, lower=0, upper=pd.Series({("b", "c"): 1, ("a", "b"): 3}))
    upsets.require(pd.Series({"gas": 10, "oil": 1}) @ feed - bypass["a", "b"] - 2 * bypass["b", "c"] <= size)
    solve(model).save(tmp_path / "result.json")
    result = Result.load(tmp_path / "result.json")
    assert result["size"] == pytest.approx(47, abs=1e-4)
    assert result.to_pandas("feed").iloc[0].to_dict() == pytest.approx({"oil": 2, "gas": 5})
    assert result.to_pandas("upsets.bypass").iloc[0].to_dict() == pytest.approx(dict(zip(ARCS, (3, 1))), abs=1e-4)
    assert result.to_pandas("bypass[a, b]")[0] == pytest.approx(3, abs=1e-4)


@pytest.mark.parametrize(
    ("settings", "shape"),
    [
        ({"names": ARCS}, (2, 1)),
        ({"names": dict.fromkeys(ARCS)}, (2, 1)),
        ({"names": zip("ab", "bc")}, (2, 1)),
        ({"names": pd.Series(ARCS)}, (2, 1)),
        ({"names": tuple(ARCS), "size": 2}, (2, 1)),
        ({"names": ARCS, "size": (2, 2)}, (2, 2)),
        ({"names": [["a", "b"], ["c", "d"]]}, (2, 2)),
        ({"names": [("a", "b"), ("c", "d", "e")]}, (2, 3)),
        ({"names": (("a", "b", "c"), ("a", "b", "c"))}, (3, 3)),
        ({"names": (ARCS, range(3))}, (2, 3)),
        ({"names": DAYS.to_numpy()}, (3, 1)),
    ],
)
def test_two_arcs_are_no_matrix(settings, shape):
    assert Model().leader.variable("flow", **settings).shape == shape


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"names": tuple(ARCS)}, r"Add size=2 for the first, or size=\(2, 2\)"),
        ({"names": set(ARCS)}, "must be a list"),
        ({"size": 10**12}, "limit of 10,000,000 entries"),
        ({"size": 1e12}, "limit"),
        ({"size": 10**400}, "limit"),
        ({"size": (10**6, 10**6)}, "limit"),
        ({"size": np.int64(2) ** np.array([40, 40])[0]}, "limit"),
        ({"size": float("inf")}, "whole number"),
        ({"size": float("nan")}, "whole number"),
        ({"names": range(10**12)}, "limit"),
        ({"names": (range(10**6), range(10**6))}, "limit"),
    ],
)
def test_doubtful_names_and_absurd_sizes_are_refused(settings, message):
    model = Model()
    for declare in (model.follower.variable, model.for_all("upsets").recourse):
        with pytest.raises(ModelError, match=message):
            declare("flow", **settings)


@pytest.mark.parametrize("size", ["1e12", "[1000000, 1000000]", "1e400", "[1e12, 0]"])
def test_an_absurd_size_in_a_model_file(size, write):
    text = f"[leader]\nminimize = '0'\n[follower]\nvariables.y = {{ size = {size} }}\nminimize = 'sum(y)'"
    with pytest.raises(ModelError, match="size"):
        load(write(text, "large.toml"))


def test_the_titles_of_levels_tell_an_arc_from_its_reverse():
    arcs = pd.MultiIndex.from_tuples([("a", "b"), ("b", "a")], names=["from", "to"])
    capacity = pd.Series([1.0, 2.0], arcs).swaplevel()
    table = capacity.unstack(fill_value=0)  # Its rows are the ends of the arcs.
    model = Model()
    flow = model.follower.variable("flow", names=arcs, upper=capacity)
    trade = model.follower.variable("trade", names=table.T.axes, upper=table.stack())
    model.follower.minimize(ca.sumsqr(flow - capacity / 2) + ca.sumsqr(trade - table.stack() / 2))
    model.leader.minimize(0)
    assert model.build().y_bounds[1].tolist() == [1, 2, 0, 2, 1, 0]
    assert solve(model).y == pytest.approx([0.5, 1, 0, 1, 0.5, 0], abs=1e-6)
    with pytest.raises(ModelError, match="Transpose it"):
        trade * table
    with pytest.raises(ModelError, match="Transpose it"):
        model.leader.variable("tariff", names=table.T.axes, upper=table)
    with pytest.raises(ModelError, match="reorder_levels"):
        flow * model.parameter("cost", capacity)


def test_a_result_is_a_point():
    def tracking(names):
        model = Model()
        x = model.leader.variable("x")
        model.follower.minimize(ca.sumsqr(model.follower.variable("y", names=names) - x * target(list("abc"))[names]))
        model.leader.minimize((x - 2) ** 2)
        return model

    result = solve(tracking(["a", "b"]))
    assert verify(tracking(["b", "a"]), result, result).feasible
    with pytest.raises(OptionError, match=r"no value for y\[c\]"):
        verify(tracking(["a", "c"]), result, result)
