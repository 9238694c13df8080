"""Starts, workers, stopping, and what a solve must leave alone."""

import gc
import logging
import multiprocessing
import os
import random
import signal
import sys
import warnings
import weakref
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor

import casadi as ca
import numpy as np
import pytest
from small_problems import problem
from threadpoolctl import threadpool_info

from sensbilevel import AlmOptions, Method, OptionError, Outcome, load, solve
from sensbilevel.follower.workspace import workspace
from sensbilevel.runtime import clock, pool
from sensbilevel.solvers.ipopt import Ipopt


def fingerprint(result):
    return result.x.tolist(), result.y.tolist(), [one.hits for one in result.local_optima], result.starts.to_csv()


def test_starts_fill_the_box_and_follow_the_seed():
    first, again, other = (solve("ClarkWesterberg1990", multistart=9, seed=seed, x0=[1.7]) for seed in (3, 3, 4))
    starts = [x0[0] for x0 in first.starts["x0"]]
    assert starts[0] == 1.7 and sorted(map(int, starts[1:])) == list(range(8))
    assert fingerprint(first) == fingerprint(again) != fingerprint(other)


def test_starts_spread_over_an_open_variable():
    built = problem(F=lambda x, y: (y**2 - 1e4) ** 2 + 1e3 * y, f=lambda x, y: (y - x) ** 2, x0=60)
    assert [round(one.x[0]) for one in solve(built, multistart=20).local_optima] == [-100, 100]


def test_an_earlier_solve_leaves_no_trace():
    used = load("MitsosBarton2006Ex322")
    solve(used, multistart=7, seed=5)
    assert fingerprint(solve(used, multistart=9)) == fingerprint(solve("MitsosBarton2006Ex322", multistart=9))


@pytest.fixture(scope="module")
def spawned():
    with ProcessPoolExecutor(2, multiprocessing.get_context("spawn")) as executor:
        yield executor


@pytest.mark.parametrize(
    ("name", "settings"),
    [
        ("Bard1988Ex2", {}),
        ("MitsosBarton2006Ex326", {}),
        ("FlexibilityNonlinearHEN", {"multistart": 120}),
        ("DempeFranke2011Ex42", {"polish": False}),
        ("Bard1988Ex1", {"method": "newton"}),
    ],
)
def test_any_executor_gives_the_serial_result(name, settings, spawned):
    settings = {"multistart": 12, **settings}
    serial = fingerprint(solve(name, **settings))
    assert fingerprint(solve(name, executor=spawned, **settings)) == serial
    with ThreadPoolExecutor(3) as threads:
        assert fingerprint(solve(name, executor=threads, **settings)) == serial


@pytest.mark.parametrize("fork", [True, False] if sys.platform == "linux" else [False])
def test_workers_give_the_serial_result(fork, monkeypatch):
    monkeypatch.setattr(pool, "may_fork", lambda: fork)
    serial, parallel = (solve("Bard1988Ex2", multistart=12, workers=workers) for workers in (1, 3))
    assert fingerprint(serial) == fingerprint(parallel)


@pytest.mark.parametrize("strata", [8, 40])
def test_a_dead_worker_costs_only_its_own_start(strata):
    def run(x0, y0, monitor):
        if 3 <= x0[0] < 3 + 8 / strata:
            os._exit(1)
        return Outcome(x0, y0)

    result = solve("ClarkWesterberg1990", method=Method("mortal", lambda *_: run), multistart=strata + 1, workers=2)
    lost = result.starts[result.starts["status"] == "failed"]
    assert result.objective == pytest.approx(5) and len(result.starts) == strata + 1
    assert len(lost) == 1 and "worker died" in lost["message"].iloc[0]


def test_a_method_cannot_talk_its_way_to_success():
    liar = Method("liar", lambda *_: lambda x0, y0, monitor: Outcome([3.0], [2.5]))
    result = solve("ClarkWesterberg1990", method=liar, polish=False)
    assert result.status == "rejected" and result.certificate.follower_gap == pytest.approx(6.25)


def test_a_callback_stops_the_run():
    seen = []
    result = solve("ClarkWesterberg1990", multistart=20, callback=lambda one: seen.append(one) or len(seen) == 3)
    assert result.status == "interrupted" and len(result.starts) == 3
    assert result.objective == min(one.objective for one in seen) and result.certificate.feasible


def interrupted_after(visits, interrupt):
    def run(x0, y0, monitor):
        for x, y in visits:
            monitor.visit(np.array([x]), np.array([y]), 1)
        interrupt()
        while True:
            monitor.check()

    return Method("endless", lambda *_: run)


@pytest.mark.parametrize(
    ("interrupt", "limit", "status"),
    [(lambda: signal.raise_signal(signal.SIGINT), None, "interrupted"), (lambda: None, 0.3, "time_limit")],
)
def test_a_run_cut_short_keeps_its_best_verified_point(interrupt, limit, status):
    method = interrupted_after([(1.5, 4.0), (1.25, 3.5), (3.0, 2.5)], interrupt)
    result = solve("ClarkWesterberg1990", method=method, time_limit=limit)
    assert (result.status, result.success, result.x[0], result.certificate.feasible) == (status, False, 1.25, True)


def test_a_swallowed_ctrl_c_is_not_lost():
    def swallow():
        try:
            signal.raise_signal(signal.SIGINT)
        except KeyboardInterrupt:
            return

    result = solve("ClarkWesterberg1990", method=interrupted_after([], swallow))
    assert result.status == "interrupted" and np.isnan(result.objective)


def test_ctrl_c_inside_ipopt_is_raised_in_silence(monkeypatch, capfd):
    x = ca.SX.sym("x")
    solver, expired = Ipopt({"x": x, "f": ca.cosh(x)}), clock.expired
    monkeypatch.setattr(clock, "expired", lambda: signal.raise_signal(signal.SIGINT) or expired())
    with pytest.raises(KeyboardInterrupt), clock.interruptible():
        solver(x0=5)
    assert capfd.readouterr() == ("", "")


def test_the_time_limit_ends_workers():
    before = set(multiprocessing.active_children())
    result = solve("ClarkWesterberg1990", method=interrupted_after([], int), multistart=4, workers=2, time_limit=0.5)
    assert result.status == "time_limit" and set(multiprocessing.active_children()) <= before


def global_state():
    return (
        np.random.get_state()[1].tobytes(), random.getstate(), np.geterr(), signal.getsignal(signal.SIGINT),
        list(logging.root.handlers), list(warnings.filters), dict(os.environ), ca.GlobalOptions.getMaxNumDir(),
        [library["num_threads"] for library in threadpool_info()],
    )  # fmt: skip


@pytest.mark.parametrize("method", ["alm", "newton", "kkt"])
def test_a_solve_is_silent_and_changes_no_global_state(method, capfd):
    solve("Mirrlees1999", method=method)  # imports may add filters and libraries of their own
    before = global_state()
    solve("GumusFloudas2001Ex5", method=method, multistart=3)
    assert global_state() == before and capfd.readouterr() == ("", "")


def test_nothing_outlives_its_problem():
    def live_objects(solves):
        for _ in range(solves):
            solve("Bard1988Ex1")
        gc.collect()
        return len(gc.get_objects())

    built = load("Mirrlees1999")
    solve(built)
    space = weakref.ref(workspace(built))
    del built
    assert live_objects(5) + 20 > live_objects(50) and space() is None


@pytest.mark.parametrize(
    ("settings", "words"),
    [
        ({"multistart": 0}, "multistart must be"),
        ({"multistart": 2.5}, "whole number"),
        ({"seed": -1}, "seed"),
        ({"workers": 0}, "workers"),
        ({"time_limit": float("nan")}, "time_limit"),
        ({"polish": "no"}, "True or False"),
        ({"executor": 3}, "get_executor"),
        ({"callback": 3}, "callback"),
        ({"x0": [1, 2]}, "2 entries"),
        ({"method": "nweton"}, "Did you mean 'newton'"),
        ({"options": {"tolerence": 1}}, "Did you mean 'tolerance'"),
        ({"options": {"tolerance": -1}}, "above 0"),
        ({"options": {"max_iterations": 1.5}}, "whole number"),
        ({"options": {"warm_path": "off"}}, "true or false"),
        ({"method": "newton", "options": AlmOptions()}, "NewtonOptions"),
    ],
)
def test_bad_arguments(settings, words):
    with pytest.raises(OptionError, match=words):
        solve("ClarkWesterberg1990", **settings)


def test_a_method_that_cannot_take_a_problem_says_which_can():
    with pytest.raises(OptionError, match="These can: qvi-newton, kkt"):
        solve("MordukhovichOutrata2007Ex63", method="alm")


def test_each_optimum_names_the_stage_that_found_it():
    saddle = problem(F=lambda x, y: -(y**2), f=lambda x, y: (y - x) ** 2, x_bounds=(-1, 1))
    result = solve(saddle)
    assert result.stage == result.starts["stage"][0] == "perturbation"
    assert set(solve("ClarkWesterberg1990", multistart=5).starts["stage"]) == {"polish"}
    assert solve("ClarkWesterberg1990", polish=False).stage == "method"
