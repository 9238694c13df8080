"""Saving and loading results: lossless, strict, atomic, and clear about files that are not results."""

import json
import math
import os
import pickle
import stat
from dataclasses import fields, is_dataclass, replace
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from sensbilevel import Certificate, Multipliers, OptionError, Result, Status
from sensbilevel.certify.certificate import MPCCMultipliers
from sensbilevel.model.labels import Variable

FORMAT_1 = Path(__file__).with_name("format-1-result.json")

vectors = st.lists(st.floats(), min_size=2, max_size=2).map(np.array)
texts = st.text(max_size=6) | st.sampled_from(["$float", "$$float", "$", "nan", "NaN", "inf", "\ud800"])
data = st.recursive(
    st.none() | st.booleans() | st.integers() | st.floats() | texts,
    lambda inner: st.lists(inner, max_size=3) | st.dictionaries(texts, inner, max_size=3),
    max_leaves=5,
)
mappings = st.dictionaries(texts, data, max_size=3)
multipliers = st.builds(Multipliers, vectors, vectors, vectors)
certificates = st.builds(
    Certificate,
    feasible=st.just(True),
    better_reply=st.none() | vectors,
    leader_multipliers=multipliers,
    follower_multipliers=multipliers,
    mpcc_multipliers=st.builds(MPCCMultipliers, *[vectors] * 5),
)
points = st.builds(
    Result,
    x=vectors,
    y=vectors,
    certificate=certificates,
    variables=st.just((Variable("$x", "leader", 0, 2, False, "\ud800"), Variable("y", "follower", 0, 2, False))),
    status=st.sampled_from(Status),
    message=texts,
    problem=st.none() | texts,
    seed=st.integers(0),
    time=st.floats(0, 1e6),
    options=mappings,
    parameters=mappings,
    details=mappings,
    _history=st.lists(mappings, max_size=2),
)
results = st.builds(lambda best, others: replace(best, local_optima=others), points, st.lists(points, max_size=1))


def content(value):
    """A form that compares equal exactly when types and bits do, NaN and the sign of zero included."""
    if is_dataclass(value):
        return type(value), {f.name: content(getattr(value, f.name)) for f in fields(value) if f.name != "_problem"}
    if isinstance(value, dict):
        return [(key, content(item)) for key, item in value.items()]
    if isinstance(value, list | tuple | np.ndarray):
        return isinstance(value, np.ndarray), [content(item) for item in value]
    return repr(float(value) if isinstance(value, float) else value)


def refuse(token):
    raise AssertionError(f"{token} is not JSON")


@settings(derandomize=True, database=None, deadline=None, max_examples=60)
@given(result=results)
def test_saving_and_pickling_lose_nothing(tmp_path_factory, result):
    path = tmp_path_factory.getbasetemp() / "round-trip.json"
    result.save(path)
    json.loads(path.read_text(), parse_constant=refuse)
    assert content(Result.load(path)) == content(result)
    assert content(pickle.loads(pickle.dumps(result))) == content(result)


def test_a_format_1_file_still_loads():
    result = Result.load(FORMAT_1)
    assert result.success and result.status is Status.CONVERGED
    assert [result["x"], result["y"], result.objective] == pytest.approx([1, 3, 5])
    assert [one.objective for one in result.local_optima] == pytest.approx([5, 9, 9.8])
    assert (result.method, result.multistart, result.seed, len(result.starts)) == ("alm", 20, 0, 20)
    assert result.follower_multipliers.inequalities == pytest.approx([4, 0, 0], abs=1e-6)
    assert result.options and {"sensbilevel", "casadi", "numpy", "scipy", "python"} <= set(result.versions)


def test_saving_again_keeps_the_versions_that_computed_the_result(tmp_path):
    replace(Result.load(FORMAT_1), versions={"casadi": "0.1"}).save(tmp_path / "old.json")
    assert Result.load(tmp_path / "old.json").versions == {"casadi": "0.1"}


def test_foreign_objects_among_the_details_are_saved_as_text(tmp_path):
    details = {"path": Path("a"), "matrix": np.eye(2), "flag": np.True_, "gap": np.float32("inf")}
    replace(Result.load(FORMAT_1), details=details).save(tmp_path / "r.json")
    expected = {"path": "a", "matrix": ((1, 0), (0, 1)), "flag": True, "gap": math.inf}
    assert Result.load(tmp_path / "r.json").details == expected


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_a_file_that_an_editor_saved_again_loads(tmp_path, encoding):
    (tmp_path / "r.json").write_text(FORMAT_1.read_text(), encoding=encoding)
    assert Result.load(tmp_path / "r.json").objective == pytest.approx(5)


@pytest.mark.parametrize("share", [0, 0.01, 0.5, 0.999])
def test_a_truncated_file_is_named_as_such(tmp_path, share):
    whole = FORMAT_1.read_bytes()
    (tmp_path / "r.json").write_bytes(whole[: int(share * len(whole))])
    with pytest.raises(OptionError, match=r"r\.json is truncated"):
        Result.load(tmp_path / "r.json")


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (b"[1, 2]", "not a saved sensbilevel result"),
        (b'{"status": "converged"}', "not a saved sensbilevel result"),
        (b"\x89PNG\r\n\x1a\n\xff", "not JSON"),
        (b"[" * 100_000, "not JSON"),
        (b'{"format": "sensbilevel-result", "format_version": 2}', "version 2, newer.*Upgrade"),
        (b'{"format": "sensbilevel-result", "format_version": "1"}', "damaged: format_version"),
        (b'{"format": "sensbilevel-result", "format_version": 1}', "damaged: result.x should be present"),
    ],
    ids=range(7),
)
def test_other_files_get_a_clear_error(tmp_path, text, message):
    (tmp_path / "r.json").write_bytes(text)
    with pytest.raises(OptionError, match=message):
        Result.load(tmp_path / "r.json")


def test_a_missing_file_gets_a_clear_error(tmp_path):
    with pytest.raises(OptionError, match=r"Cannot read .*none\.json: No such file"):
        Result.load(tmp_path / "none.json")


@settings(derandomize=True, database=None, deadline=None, max_examples=80)
@given(choices=st.data(), junk=data)
def test_a_damaged_file_loads_whole_or_is_refused(tmp_path_factory, choices, junk):
    document = node = json.loads(FORMAT_1.read_text())
    while True:
        key = choices.draw(st.sampled_from(list(node) if isinstance(node, dict) else range(len(node))))
        if not (isinstance(node[key], dict | list) and node[key] and choices.draw(st.booleans())):
            break
        node = node[key]
    node[key] = junk
    path = tmp_path_factory.getbasetemp() / "damaged.json"
    path.write_text(json.dumps(document))
    try:
        result = Result.load(path)
    except OptionError as error:
        assert "damaged.json" in str(error)
    else:
        assert result.status in str(result)


def vectors_in(node):
    """Yield every vector of a saved result and of its local optima."""
    yield from (node["x"], node["y"])
    certificate = node["certificate"]
    for name in ("leader_multipliers", "follower_multipliers", "mpcc_multipliers"):
        yield from certificate[name].values()
    yield from (start["x0"] for start in node["starts"][:1])
    for optimum in node["local_optima"][-1:]:
        yield from vectors_in(optimum)


@pytest.mark.parametrize("is_saved_again", [False, True])
def test_any_vector_of_another_length_is_refused(tmp_path, is_saved_again):
    path = tmp_path / "r.json"
    replace(Result.load(FORMAT_1), _history=()).save(path)
    document = json.loads((path if is_saved_again else FORMAT_1).read_text())
    document["certificate"]["better_reply"] = [1.0]
    for vector in [*vectors_in(document), document["certificate"]["better_reply"]]:
        whole = vector.copy()
        for wrong in ([*whole, 0.0], whole[:-1]) if whole else ([0.0],):
            vector[:] = wrong
            path.write_text(json.dumps(document))
            with pytest.raises(OptionError, match=r"damaged: .* should be a list of \d numbers?, and has \d"):
                Result.load(path)
        vector[:] = whole
    path.write_text(json.dumps(document))
    assert Result.load(path).success


def test_the_leaders_rows_are_counted_without_any_local_optimum(tmp_path):
    replace(Result.load(FORMAT_1), local_optima=(), _starts=()).save(tmp_path / "r.json")
    document = json.loads((tmp_path / "r.json").read_text())
    document["certificate"]["leader_multipliers"]["equalities"].append(1.0)
    (tmp_path / "r.json").write_text(json.dumps(document))
    with pytest.raises(OptionError, match=r"leader_multipliers\.equalities should be a list of 0 numbers, and has 1"):
        Result.load(tmp_path / "r.json")


def test_a_failed_write_leaves_the_old_file_and_no_scraps(tmp_path, monkeypatch):
    def full(descriptor):
        raise OSError(28, "No space left on device")

    (tmp_path / "r.json").write_text("old")
    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(OptionError, match="No space left"):
        Result.load(FORMAT_1).save(tmp_path / "r.json")
    assert [(path.name, path.read_text()) for path in tmp_path.iterdir()] == [("r.json", "old")]


@pytest.mark.skipif(os.name != "posix", reason="needs links, modes and named pipes")
def test_links_modes_and_pipes_survive_a_save(tmp_path):
    result = replace(Result.load(FORMAT_1), local_optima=(), _starts=(), _history=())
    real, link, pipe = tmp_path / "real.json", tmp_path / "link.json", tmp_path / "pipe"
    real.touch(0o640)
    link.symlink_to(real)
    result.save(link)
    assert link.is_symlink() and stat.S_IMODE(real.stat().st_mode) == 0o640 and Result.load(real).success
    os.mkfifo(pipe)
    with open(os.open(pipe, os.O_RDONLY | os.O_NONBLOCK), "rb") as reader:
        result.save(pipe)
        assert reader.read() == real.read_bytes() and pipe.is_fifo()
