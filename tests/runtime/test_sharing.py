"""Expensive blocks are shared out among workers, and the result keeps every bit."""

import os
from concurrent.futures import ThreadPoolExecutor

import casadi as ca
import numpy as np
from small_problems import problem

from sensbilevel import solve
from sensbilevel.runtime import sharing
from sensbilevel.runtime.sharing import WORTH_SHARING, shared


def test_only_enough_work_leaves_this_process():
    with sharing.sharing(2, None):
        assert shared(os.getpid, [(), ()], WORTH_SHARING / 2) == [os.getpid()] * 2
        assert len({os.getpid(), *shared(os.getpid, [(), ()], WORTH_SHARING)}) == 3


def test_what_no_worker_can_take_is_done_here():
    with sharing.sharing(2, None):
        assert shared(lambda number: 2 * number, [(1,), (2,)], WORTH_SHARING) == [2, 4]
    with ThreadPoolExecutor(2) as threads, sharing.sharing(1, threads), sharing.numerics():
        assert shared(abs, [(-1,), (-2,)], WORTH_SHARING) == [1, 2]


def test_blocks_that_call_a_solver_give_the_same_bits_on_workers(monkeypatch):
    """Each block buys an input u at the leader's price, and gets the root z of z + z^3 = its efficiency times u."""
    z = ca.SX.sym("z")
    load = ca.SX.sym("load")
    root = ca.rootfinder("root", "newton", {"x": z, "p": load, "g": z + z**3 - load})
    efficiencies = np.linspace(1, 2, 16)

    def built():
        return problem(
            m=len(efficiencies),
            symbol=ca.MX,
            F=lambda x, y: -x * ca.sumsqr(y),
            f=lambda x, y: sum(x * y[i] ** 2 - root(0, own * y[i]) for i, own in enumerate(efficiencies)),
            x_bounds=(0.5, 3),
            y_bounds=(0, 2),
        )

    delivered = []
    original = sharing._from_workers

    def counting(*arguments):
        answers = original(*arguments)
        delivered.append(len(answers))
        return answers

    monkeypatch.setattr(sharing, "_from_workers", counting)
    alone = solve(built(), polish=False)
    together = solve(built(), polish=False, workers=2)
    assert alone.success
    assert len(delivered) > 1 and min(delivered) > 1
    assert (together.objective, together.y.tolist()) == (alone.objective, alone.y.tolist())
