"""The loop, on Clark and Westerberg's problem. Its local optima are 5 at (1, 3), 9 at (3, 5) and 9.8 at (4.4, 4.8)."""

import ast
import math
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from pools import loop_of, planner, point, pool_after, yielding

import sensbilevel
from sensbilevel.loop.bounds import Bound
from sensbilevel.loop.findings import EndOfRun, FarOptimum, NearMiss, RunningBound, RunsOff, Undecided, Work
from sensbilevel.loop.plans import Phase, Plan, Rule, Step, Subsolve
from sensbilevel.loop.points import Start
from sensbilevel.loop.run import Loop
from sensbilevel.loop.stage import Search, Stage
from sensbilevel.methods.base import Outcome
from sensbilevel.reformulations.same_variables import Unchanged
from sensbilevel.runtime import clock

NAME = "ClarkWesterberg1990"
BEST, SECOND, THIRD = point(1, 3), point(3, 5), point(4.4, 4.8)
NO_REPLY = point(3, 2)  # It meets every row and has F = 0, but the follower would take y = 5.


def test_only_a_verified_and_better_point_is_kept():
    objectives = []

    def propose(pool):
        for proposal in (NO_REPLY, SECOND, THIRD, point(1, 30), BEST):
            yield proposal
            objectives.append(pool.objective)

    pool = pool_after(NAME, propose)
    assert objectives == pytest.approx([math.inf, 9, 9, 9, 5])
    assert (pool.best.stage, pool.best.status) == ("propose", "converged")


def test_the_end_of_a_run_is_judged_and_counts_only_with_its_start():
    def runs(pool):
        for index, (end, status) in enumerate([(NO_REPLY, "rejected"), (THIRD, "converged")]):
            candidate = yield EndOfRun(end, "method", Outcome(end.x, end.y))
            assert candidate.status == status and candidate not in pool.ranked
            yield Start(index, end.x, end.y, candidate)

    pool = pool_after(NAME, runs, yielding(BEST))
    assert [one.certificate.objective for one in pool.ranked] == pytest.approx([5, 9.8, 0])
    assert [start.candidate.certificate.objective for start in pool.starts] == pytest.approx([0, 5])


def in_turns(*steps):
    """Return a loop in which these steps take turns, of which the first has 4 units of work."""
    usual = loop_of(NAME)
    return Loop(replace(usual.plan, phases=[Phase(steps, first_turn=4)]), usual.pool.start)


def test_stages_take_turns_by_their_work_and_their_weights():
    order = []

    def worker(letter, count):
        def work(pool):
            for _ in range(count):
                order.append(letter)
                yield Work(1)

        return Search(letter, work)

    in_turns(Step(worker("a", 10)), Step(worker("b", 7), weight=0.5)).run_steps()
    assert "".join(order) == "aaaabb" + "aab" + "aaabb" + "abb"


def test_a_waiting_stage_keeps_its_bound_and_is_closed_once_its_rule_holds():
    events = []

    def endless(pool):
        try:
            yield RunningBound(Bound(4.0, "tree"))
            while True:
                yield Work(1)
        finally:
            events.append("closed")

    def search(pool):
        events.append(pool.bound)
        yield BEST

    proof = Search("proof", endless)
    proof.proves = True
    found = Rule("there is a point", lambda pool: pool.has_verified_point)
    in_turns(Step(proof, until=found), Step(Search("search", search))).run_steps()
    assert events == [4.0, "closed"]


def test_a_step_ends_as_soon_as_its_rule_holds():
    reached = []

    def search(pool):
        for finding in (BEST, Bound(4.0, "weak"), Bound(5.0, "tight"), SECOND):
            reached.append(finding)
            yield finding

    pool = pool_after(NAME, Step(Search("search", search), until=Rule("proved", lambda pool: pool.is_solved)))
    assert len(reached) == 3 and pool.gap_is_closed and pool.strongest_bound.source == "tight"


@pytest.mark.parametrize(("relation", "bound"), [("equivalent", 4), ("relaxation", 4), ("restriction", -math.inf)])
def test_a_bound_carries_over_by_the_relation_and_a_point_never_does(relation, bound):
    def nest(pool):
        reformulation = Unchanged(pool.problem)
        reformulation.relation = relation
        nested = yield Subsolve(reformulation, planner(yielding(SECOND, Bound(4.0, "test"))), pool.settings, pool.start)
        assert (nested.objective, nested.bound) == (pytest.approx(9), 4)

    pool = pool_after(NAME, nest)
    assert (pool.bound, pool.incumbent) == (bound, None)


def test_a_nested_bound_does_not_end_a_stage_before_it_has_proposed_the_nested_point():
    def nest(pool):
        nested_plan = planner(yielding(BEST, Bound(5.0, "test")))
        nested = yield Subsolve(Unchanged(pool.problem), nested_plan, pool.settings, pool.start)
        yield point(nested.best.x, nested.best.y)

    step = Step(Search("nest", nest), until=Rule("closed", lambda pool: pool.is_solved))
    assert pool_after(NAME, yielding(SECOND), step, gap=0.5).objective == pytest.approx(5)


def test_ctrl_c_in_a_nested_solve_keeps_its_point():
    def interrupted(pool):
        yield SECOND
        raise KeyboardInterrupt

    def nest(pool):
        yield Subsolve(Unchanged(pool.problem), planner(interrupted), pool.settings, pool.start)

    loop = loop_of(NAME, nest)
    with pytest.raises(KeyboardInterrupt):
        loop.run()
    loop.salvage()
    assert (loop.pool.objective, loop.pool.best.stage) == (pytest.approx(9), "nest")


def test_a_running_bound_counts_only_if_its_run_is_cut_short():
    class CutShort(Stage):
        name = "cut short"
        proves = True

        def run(self, pool):
            yield RunningBound(Bound(3.0, "test"))
            assert (pool.running_bound, pool.bound) == (3, -math.inf)
            raise clock.TimeUp

    loop = loop_of(NAME, CutShort())
    with pytest.raises(clock.TimeUp):
        loop.run()
    assert loop.pool.bound == 3 and loop.has_begun_a_proof


def test_a_stage_that_a_share_of_the_time_ended_is_run_again_and_a_finished_one_is_not():
    calls = []

    def quick(pool):
        calls.append("quick")
        yield THIRD

    def slow(pool):
        calls.append("slow")
        if calls.count("slow") == 1:
            raise clock.TimeUp
        yield BEST

    pool = loop_of(NAME).pool
    stages = Search("quick", quick), Search("slow", slow)
    phases = [Phase([Step(stage) for stage in stages], share) for share in (0.5, 1.0)]
    loop = Loop(Plan(pool.structure, pool.settings, phases), pool.start)
    loop.run()
    assert calls == ["quick", "slow", "slow"] and loop.pool.objective == pytest.approx(5)


def test_a_stage_hears_of_its_own_deadline_during_verification():
    def hurried(pool):
        with pytest.raises(clock.TimeUp), clock.deadline(-1):
            yield BEST
        yield SECOND

    assert pool_after(NAME, hurried).objective == pytest.approx(9)


@pytest.mark.parametrize(("more", "status"), [((), "infeasible"), ((Undecided(),), "failed")])
def test_without_a_point_the_closest_miss_is_reported(more, status):
    misses = NearMiss(point(1, 30), 27.0), NearMiss(point(1, 4), 1.0), NearMiss(point(1, 9), 6.0)
    loop = loop_of(NAME, yielding(*misses, *more))
    loop.run()
    assert (loop.pool.best.y.tolist(), loop.pool.best.status, len(loop.pool.starts)) == ([4], status, 1)


def test_a_far_optimum_withdraws_the_verdict_unbounded():
    assert pool_after(NAME, yielding(SECOND, RunsOff())).best.runs_off
    pool = pool_after(NAME, yielding(SECOND, RunsOff(), FarOptimum(), BEST))
    assert (pool.objective, pool.best.status) == (pytest.approx(5), "converged")


def test_what_is_no_finding_is_an_error():
    with pytest.raises(TypeError, match="'given' yielded a ndarray"):
        pool_after(NAME, yielding(np.zeros(2)))


def test_no_stage_changes_a_point_or_reaches_the_keeper():
    package = Path(sensbilevel.__file__).parent
    offences = []
    for path in [*(package / "stages").rglob("*.py"), *(package / "plan").rglob("*.py")]:
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.Attribute):
                is_written = isinstance(node.ctx, ast.Store)
                is_of_the_pool = ast.unparse(node).startswith("pool.")
                if (is_written and (is_of_the_pool or node.attr in ("status", "certificate", "candidate"))) or (
                    node.attr in ("_contents", "_keeper")
                ):
                    offences.append(f"{path.name}: {ast.unparse(node)}")
    assert offences == []
