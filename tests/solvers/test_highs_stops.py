"""Errors, limits and signals end a run of HiGHS, and none of them is a verdict."""

import os
import signal
import threading
from contextlib import contextmanager

import highspy
import numpy as np
import pytest
import scipy.sparse as sp

from sensbilevel.numerics.limits import Limits
from sensbilevel.numerics.quadratic import linear_program
from sensbilevel.runtime import clock
from sensbilevel.runtime.highs import RESTING_OPTIONS
from sensbilevel.solvers.highs import LinearSolver, MixedLinearSolver

HANG_SECONDS = 30  # HiGHS obeys this limit, so a test fails instead of hanging
COST = np.array([-1.0, -2.0])
LIMITS = Limits(np.array([0, 0, -np.inf]), np.array([3.0, 3.0, 4.0]))
posix_only = pytest.mark.skipif(os.name != "posix", reason="needs POSIX signals")
lp_and_mip = pytest.mark.parametrize("integer", [False, True], ids=["LP", "MIP"])


def small(integer, row=(1.0, 1.0)):
    return linear_program(COST, sp.csr_matrix([row]), LIMITS, np.full(2, integer))


def endless(integer):
    """Return a program that takes HiGHS minutes: a market split, or a large random LP."""
    random = np.random.default_rng(0)
    if integer:
        A = sp.csr_matrix(random.integers(0, 100, (6, 50)).astype(float))
        lower = upper = A @ np.ones(50) // 2
    else:
        A = sp.random(8000, 16000, 0.001, "csr", rng=random, data_rvs=lambda size: random.normal(size=size))
        lower = np.full(8000, -1.0)
        upper = np.ones(8000)
    n = A.shape[1]
    limits = Limits(np.append(np.zeros(n), lower), np.append(np.ones(n), upper))
    return linear_program(-random.random(n), A, limits, np.full(n, integer))


def without_cost_or_rows(program):
    free = np.full(program.A.shape[0], np.inf)
    return program.with_cost(np.zeros(program.size)).within(program.bounds.followed_by(Limits(-free, free)))


@contextmanager
def signal_during_run(monkeypatch, number):
    """Send the signal to this process soon after HiGHS has been started, and yield the model statuses of the runs."""
    timer = threading.Timer(0.05, os.kill, (os.getpid(), number))
    statuses = []
    run = highspy.Highs.run

    def signalled(highs):
        timer.start()
        status = run(highs)
        statuses.append(highs.getModelStatus().name)
        return status

    with monkeypatch.context() as patch, clock.deadline(HANG_SECONDS):
        patch.setattr(highspy.Highs, "run", signalled)
        yield statuses
    timer.join()


@lp_and_mip
def test_an_error_is_no_verdict_whatever_the_model_status(monkeypatch, integer):
    run = highspy.Highs.run

    def failing(highs):
        run(highs)
        return highspy.HighsStatus.kError

    monkeypatch.setattr(highspy.Highs, "run", failing)
    program = small(integer)
    assert MixedLinearSolver().solve(program)[::2] == ("failed", -np.inf)
    solver = LinearSolver()
    assert solver.solve(program).status == "failed"
    assert solver.solve_for_cost(COST) is None


@lp_and_mip
@pytest.mark.parametrize("place", [0, 2], ids=["column", "row"])
@pytest.mark.parametrize("value", [np.nan, np.inf])
def test_refused_limits_do_not_get_the_answer_of_the_last_ones(integer, place, value):
    program = small(integer)
    solver = MixedLinearSolver() if integer else LinearSolver()
    assert solver.solve(program).status == "optimal"
    lower = LIMITS.lower.copy()
    lower[place] = value
    assert solver.solve(program.within(Limits(lower, LIMITS.upper))).status == "failed"
    assert integer or solver.solve_for_cost(COST) is None
    assert solver.solve(program).status == "optimal"


@lp_and_mip
def test_nan_in_the_cost_or_the_matrix_is_no_optimum(integer):
    assert MixedLinearSolver().solve(small(integer).with_cost(np.array([np.nan, 1.0]))).status == "failed"
    assert MixedLinearSolver().solve(small(integer, row=(np.nan, 1.0))).status == "failed"


@posix_only
@lp_and_mip
def test_ctrl_c_stops_a_long_run_and_the_engine_can_be_used_again(monkeypatch, capfd, integer):
    program = endless(integer)
    solver = MixedLinearSolver()
    threads = threading.active_count()
    for _ in range(2):
        with (
            signal_during_run(monkeypatch, signal.SIGINT) as statuses,
            pytest.raises(KeyboardInterrupt),
            clock.interruptible(),
        ):
            solver.solve(program)
        assert statuses == ["kInterrupt"]
    status, _, bound = solver.solve(without_cost_or_rows(program))
    assert (status, bound) == ("optimal", 0)
    assert threading.active_count() == threads
    assert capfd.readouterr() == ("", "")


@posix_only
def test_the_exception_of_a_users_handler_stops_a_long_run(monkeypatch):
    def handler(number, frame):
        raise TimeoutError

    program = endless(integer=True)
    solver = MixedLinearSolver()
    previous = signal.signal(signal.SIGALRM, handler)
    try:
        with signal_during_run(monkeypatch, signal.SIGALRM) as statuses, pytest.raises(TimeoutError):
            solver.solve(program)
    finally:
        assert signal.signal(signal.SIGALRM, previous) is handler
    assert statuses == ["kInterrupt"]


@lp_and_mip
def test_the_time_limit_holds_for_each_run_of_a_reused_engine(monkeypatch, integer):
    """HiGHS's limit is all that reaches into the LPs of a MIP. Only the simplex method counts earlier runs in it."""
    program = endless(integer)
    solver = MixedLinearSolver()
    allowed = []
    run = highspy.Highs.run

    def spy(highs):
        counted = 0 if integer else highs.getRunTime()
        allowed.append(highs.getOptionValue("time_limit")[1] - counted)
        return run(highs)

    monkeypatch.setattr(highspy.Highs, "run", spy)
    for seconds in (0.5, 0.1):
        with pytest.raises(clock.TimeUp), clock.deadline(seconds):
            solver.solve(program)
        assert -1e-9 <= allowed[-1] <= seconds


def test_a_small_lp_that_takes_many_iterations_goes_on_to_its_optimum(monkeypatch):
    random = np.random.default_rng(0)
    A = sp.csr_matrix(random.random((30, 30)))
    limits = Limits(np.zeros(60), np.append(np.full(30, np.inf), np.ones(30)))
    program = linear_program(-np.ones(30), A, limits)
    expected = LinearSolver().solve(program).value
    monkeypatch.setitem(RESTING_OPTIONS, "simplex_iteration_limit", 2)
    assert program.value(LinearSolver().solve_quickly(program)) == pytest.approx(expected)


@pytest.mark.skipif(not hasattr(highspy.Highs, "getThreadSchedulerNumThreads"), reason="needs highspy 1.16.1")
def test_small_lps_start_no_thread_however_often_they_are_solved(monkeypatch):
    random = np.random.default_rng(0)
    solver = LinearSolver()
    A = sp.csr_matrix(random.random((30, 30)))
    limits = Limits(np.zeros(60), np.append(np.full(30, np.inf), np.ones(30)))
    monkeypatch.setattr(threading.Thread, "start", lambda thread: pytest.fail("A thread was started."))
    iterations = 0
    while iterations < 10_000:  # twice what one run may take unwatched
        assert solver.solve_quickly(linear_program(-random.random(30), A, limits)) is not None
        iterations += solver.iterations
