"""An output path that leads to an open stream is added to, and never replaced."""

import json
import os
import subprocess
import sys

import pytest

from sensbilevel import OptionError, compare, solve

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="needs /dev/fd and /proc")
EARLIER = b"an earlier line\n"


@pytest.fixture(scope="module")
def result():
    return solve("Bard1988Ex1")


@pytest.fixture
def log(tmp_path):
    (tmp_path / "log").write_bytes(EARLIER)
    with open(tmp_path / "log", "ab", buffering=0) as stream:
        yield stream


def added_to(log):
    with open(log.name, "rb") as stream:
        assert stream.readline() == EARLIER
        return stream.read()


def run_into(log, line, stream="stdout"):
    streams = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, stream: log}
    command = [sys.executable, "-m", "sensbilevel", *line.split()]
    assert subprocess.run(command, cwd=os.path.dirname(log.name), **streams).returncode == 0
    return added_to(log)


@pytest.mark.parametrize("folder", ["/dev/fd", "/proc/self/fd", "/proc/thread-self/fd", "/dev/../dev/fd"])
@pytest.mark.parametrize("linked", [False, True])
def test_a_save_adds_to_a_descriptor(result, log, tmp_path, folder, linked):
    path = f"{folder}/{log.fileno()}"
    if linked:
        (tmp_path / "inner").symlink_to(path)
        (path := tmp_path / "outer").symlink_to("inner")
    result.save(path)
    assert json.loads(added_to(log))["success"]


def test_a_save_adds_to_another_processes_descriptor(result, log):
    with subprocess.Popen([sys.executable, "-c", "input()"], stdin=subprocess.PIPE, stdout=log) as other:
        result.save(f"/proc/{other.pid}/fd/1")
        other.communicate(b"\n")
    assert json.loads(added_to(log))["success"]


def test_a_descriptor_open_for_reading_is_refused(result, log):
    with open(log.name) as reader, pytest.raises(OptionError, match="not open for writing"):
        result.save(f"/dev/fd/{reader.fileno()}")
    assert added_to(log) == b""


@pytest.mark.parametrize("path", ["/dev/stdout", "log"])
def test_solve_keeps_the_log(log, path):
    added = run_into(log, f"solve Bard1988Ex1 --output {path}")
    assert b'"format_version"' in added and b"Certificate" in added


@pytest.mark.parametrize(("path", "stream"), [("/dev/stdout", "stdout"), ("log", "stdout"), ("/dev/stderr", "stderr")])
def test_compare_adds_its_table_once(log, path, stream):
    added = run_into(log, f"compare Bard1988Ex1 --methods alm,kkt --output {path}", stream)
    assert [added.count(start) for start in (b"problem,method,", b"Ex1,alm,", b"Ex1,kkt,")] == [1, 1, 1]


def test_a_picture_reaches_standard_output(log, tmp_path):
    (tmp_path / "p.png").symlink_to("/dev/stdout")
    assert b"\x89PNG" in run_into(log, "solve Bard1988Ex1 --plot p.png")


def test_a_stream_that_is_not_appended_to_keeps_its_order(tmp_path):
    program = "import sensbilevel as s; print('before'); s.solve('Bard1988Ex1').save('/dev/stdout'); print('after')"
    with open(tmp_path / "out", "wb") as out:
        subprocess.run([sys.executable, "-c", program], stdout=out, check=True)
    first, *saved, last = (tmp_path / "out").read_text().splitlines()
    assert (first, last) == ("before", "after") and json.loads("".join(saved))["success"]


def test_a_closed_pipe_costs_compare_no_rows():
    reader, writer = os.pipe()

    def close_reader(finished, total):
        if finished:
            os.close(reader)

    with open(writer, "wb"), pytest.warns(UserWarning, match="only in the table"):
        table = compare("Bard1988Ex1", "alm", output=f"/dev/fd/{writer}", progress=close_reader)
    assert table["success"].all() and table.attrs["output"] is None
