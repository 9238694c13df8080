"""Forking, daemon processes and BLAS threads. Most need a process whose threads and libraries are known."""

import json
import os
import subprocess
import sys
import threading

import pytest

from sensbilevel.runtime import pool

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="forks, and counts threads in /proc")
several_cores = pytest.mark.skipif(
    sys.platform == "linux" and len(os.sched_getaffinity(0)) < 2, reason="BLAS has one thread anyway"
)

PREAMBLE = """
import json, multiprocessing, os, threading
import casadi as ca
from sensbilevel import compare, solve
multiprocessing.set_start_method("fork")
forks = []  # the Python threads at each fork
os.register_at_fork(before=lambda: forks.append(threading.active_count()))
"""
CASADI_BLAS = """
import ctypes
def casadi_blas():
    paths = {line.split()[-1] for line in open("/proc/self/maps") if "casadi" in line and "openblas" in line}
    return [ctypes.CDLL(path).openblas_get_num_threads() for path in paths]
"""


def answer_of(program):
    environment = {**os.environ, "OPENBLAS_NUM_THREADS": "2", "TTY_COMPATIBLE": "1", "TERM": "xterm"}
    script = f"{PREAMBLE}{program}\nprint(json.dumps(answer))"
    done = subprocess.run([sys.executable, "-c", script], env=environment, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return json.loads(done.stdout)


def test_every_worker_is_forked_from_a_single_thread():
    program = """
ca.has_nlpsol("ipopt")  # with a BLAS pool of its own
solve("Bard1988Ex1", multistart=6, workers=3)
solve("Bard1988Ex1", multistart=6, workers=2, progress=True)
compare("Bard1988Ex1", ["alm", "kkt"], workers=5, progress=True)
answer = forks, threading.active_count()
"""
    assert answer_of(program) == [[1] * (3 + 2 + 2), 1]


@pytest.mark.parametrize(
    "thread",
    [
        "threading.Thread(target=threading.Event().wait, daemon=True).start()",
        "import highspy; h = highspy.Highs(); h.silent(); h.setOptionValue('threads', 2); h.run()",
    ],
    ids=["python", "native"],
)
def test_no_worker_is_forked_beside_a_foreign_thread(thread):
    assert answer_of(f"{thread}\nanswer = solve('Bard1988Ex1', multistart=2, workers=2).success, forks") == [True, []]


def test_highs_on_one_thread_leaves_forking_on():
    program = """
import highspy
h = highspy.Highs(); h.silent(); h.setOptionValue("threads", 1); h.minimize(h.addVariable(0, 1))
solve("Bard1988Ex1", multistart=2, workers=2)
answer = forks
"""
    assert answer_of(program) == [1, 1]


def test_a_dead_workers_successor_is_not_forked():
    program = """
from sensbilevel.runtime.pool import run_tasks
ended = dict(run_tasks(lambda task: task or os._exit(1), [0, 0, 1, 2], workers=2))
answer = forks, ended[2], ended[3]
"""
    assert answer_of(program) == [[1, 1], 1, 2]


def test_forked_workers_carry_large_tasks_and_every_failure(monkeypatch):
    def work(task):
        return {"lock": threading.Lock, "raise": lambda: 1 / 0}.get(task, lambda: task)()

    monkeypatch.setattr(pool, "may_fork", lambda: True)
    large = [bytes([fill]) * 2**22 for fill in range(4)]  # far beyond a socket's buffer
    ended = dict(pool.run_tasks(work, [*large, "lock", threading.Lock(), "raise"], workers=2, depth=2))
    assert [ended[index] for index in range(4)] == large
    assert [type(ended[index]) for index in (4, 5, 6)] == [TypeError, TypeError, ZeroDivisionError]


def test_a_daemon_process_gets_the_serial_answers():
    program = """
def both(workers):
    result = solve("ClarkWesterberg1990", multistart=8, workers=workers)
    table = compare("Bard1988Ex1", ["alm", "kkt"], workers=workers)
    return list(result.starts["objective"]), list(table["objective"]), bool(table["success"].all())
with multiprocessing.Pool(1) as daemons:
    answer = daemons.map(both, [1, 2])
"""
    serial, parallel = answer_of(program)
    assert serial == parallel and parallel[-1]


@several_cores
def test_casadis_blas_is_limited_and_restored_but_not_loaded_for_it():
    program = """
from sensbilevel import Method, Outcome
from sensbilevel.runtime.threads import one_thread
with one_thread():
    pass
answer = [casadi_blas()]
def prepare(problem, options):
    ca.has_nlpsol("ipopt")
    return lambda x0, y0, monitor: answer.append(casadi_blas()) or Outcome(x0, y0)
for _ in range(2):  # It is loaded in the middle of the first solve.
    solve("Bard1988Ex1", method=Method("spy", prepare), multistart=2, polish=False)
    answer.append(casadi_blas())
"""
    unloaded, _, *later = answer_of(CASADI_BLAS + program)
    assert unloaded == [] and later == [[1], [2], [1], [1], [2]]


@several_cores
def test_the_last_thread_to_leave_restores_the_limit():
    program = """
from threadpoolctl import threadpool_info
from sensbilevel.runtime.threads import one_thread
limits = lambda: sorted({one["num_threads"] for one in threadpool_info() if one["user_api"] == "blas"})
entered, left = threading.Event(), threading.Event()
def stay():
    with one_thread():
        entered.set()
        left.wait()
with one_thread():
    (other := threading.Thread(target=stay)).start()
    entered.wait()
answer = [limits()]
left.set()
other.join()
answer.append(limits())
"""
    assert answer_of(program) == [[1], [2]]
