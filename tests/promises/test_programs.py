"""A program written against a release keeps working. These pass on 0.1.0 itself: add to them, and change none."""

import json
import pickle
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass

import casadi as ca
import numpy as np
import pytest

import sensbilevel as sb

CW = "ClarkWesterberg1990"


def near(expected):
    return pytest.approx(expected, abs=1e-4)


def market():
    model = sb.Model("Market")
    demand = model.parameter("demand", 12)
    x = model.leader.variable("x", lower=0, upper=demand, start=1, unit="t/h")
    y = model.follower.variable("y", size=2, lower=0)
    price = demand - x - ca.sum1(y)
    model.leader.maximize(price * x)
    model.follower.maximize(price * ca.sum1(y) + y[0] * y[1])
    model.follower.subject_to(y <= 5, name="capacity")
    return model


def test_no_name_flag_or_key_is_gone(release, record):
    then, now = json.loads((release / "offered.json").read_text()), record.offered()
    assert {what: lost for what, names in then.items() if (lost := set(names) - set(now.get(what, ())))} == {}


def test_every_call_still_binds(release, record):
    callables = record.callables()
    for name, then in json.loads((release / "arguments.json").read_text()).items():
        now = record.arguments(callables[name])
        old, new = ([one for one, by_position, _ in listed if by_position] for listed in (then, now))
        assert new[: len(old)] == old, name
        assert {one for one, *_ in then} <= {one for one, *_ in now}, name
        assert {one for one, _, needed in now if needed} <= {one for one, _, needed in then if needed}, name


def test_a_model_is_solved_and_its_result_read(tmp_path):
    seen, counts = [], []
    result = sb.solve(
        market(), multistart=3, seed=1, x0=[2], y0=[1, 1], parameters={"demand": 18}, time_limit=600,
        options=sb.AlmOptions(penalty=20), callback=seen.append, progress=lambda *count: counts.append(count),
    )  # fmt: skip
    assert result.success and result.status == sb.Status.CONVERGED == "converged" and result.maximize
    assert [result["x"], *result["y"], result.objective, result.follower_objective] == near([9, 3, 3, 27, 27])
    assert len(seen) == len(result.starts) == 3 and counts[-1] == (3, 3)
    assert {"status", "objective", "optimum"} <= set(result.starts) and "objective" in result.history
    assert (result.problem, result.method, result.seed, result.options["penalty"]) == ("Market", "alm", 1, 20)
    assert result.certificate.feasible and result.certificate.follower_optimality == "convex"
    assert (result.variables[0].name, result.variables[0].unit) == ("x", "t/h") and "Market" in str(result)
    result.save(tmp_path / "r.json")
    assert sb.Result.load(tmp_path / "r.json").objective == pickle.loads(pickle.dumps(result)).objective
    assert sb.plot(result, kind="point", path=tmp_path / "p.png").axes and (tmp_path / "p.png").exists()


@pytest.mark.parametrize(
    ("method", "options"),
    [("alm", {"tolerance": 1e-6}), ("newton", sb.NewtonOptions(penalty=4)), ("kkt", sb.KKTOptions(reduction=0.1))],
)
def test_a_problem_object_is_solved_by_each_method(method, options):
    x, y = ca.SX.sym("x"), ca.SX.sym("y")
    g = [y - 2 * x - 1, x - 2 * y + 2, x + 2 * y - 14]
    problem = sb.BilevelProblem(x=x, y=y, F=(x - 3) ** 2 + (y - 2) ** 2, f=(y - 5) ** 2, g=g, x_bounds=(0, 8))
    assert (problem.n, problem.m, len(problem.labels.g), float(problem.leader(1, 3)[0])) == (1, 1, 3, 5)
    result = sb.solve(problem, method=method, options=options, multistart=10)
    assert [*result.x, *result.y, *result.follower_multipliers.inequalities] == near([1, 3, 4, 0, 0])


def test_games_and_variational_inequalities():
    game = sb.Model()
    x = game.leader.variable("x", lower=0, upper=12)
    players = [game.add_follower(name) for name in ("north", "south")]
    amounts = [player.variable(name, lower=0) for player, name in zip(players, "ab")]
    for level, amount in zip([game.leader, *players], [x, *amounts]):
        level.maximize((12 - x - sum(amounts)) * amount)
    x, y, s = map(ca.SX.sym, "xys")
    direct = sb.QVIProblem(x=x, y=y, s=s, F=(x - 3) ** 2 + y, f0=y - x, g0=s - 1)
    for problem, best in ((game, 12), (direct, 1), (sb.QVIProblem.from_bilevel(sb.load(CW)), 5)):
        result = sb.solve(problem, method="qvi-newton", multistart=8, options=sb.QVINewtonOptions())
        assert result.success and result.objective == near(best)


def test_workers_and_executors_find_the_local_optima():
    with ThreadPoolExecutor(2) as threads:
        for parallel in ({"workers": 2}, {"executor": threads}):
            optima = sb.solve(CW, multistart=20, **parallel).local_optima
            assert [one.objective for one in optima] == near([5, 9, 9.8]) and all(one.hits for one in optima)


def test_a_point_is_inspected():
    refuted, reply, report = sb.verify(CW, [1], [2], tolerance=1e-6), sb.respond(CW, [0.5]), sb.stability(CW, 1)
    assert not refuted.feasible and [refuted.follower_gap, *refuted.better_reply] == near([5, 3])
    assert reply.success and [*reply.y, *np.ravel(reply.dy_dx), *reply.gradient] == near([2, 2, -5])
    assert report.lipschitz and report.modulus == near(2)


def test_tables(tmp_path):
    swept = sb.sweep(market(), "demand", [12, 18], multistart=2)
    assert [*swept["demand"], *swept["x"], *swept["objective"]] == near([12, 18, 6, 9, 12, 27])
    compared = sb.compare({"mine": market()}, ["alm", "kkt"], options={"alm": {"penalty": 3}})
    assert list(compared["objective"]) == near([12, 12]) and compared.attrs["resumed"] == 0
    assert sb.plot(compared).axes and sb.plot(swept).axes
    (tmp_path / "t.csv").write_text("T (K);Rate\n300;0,25\n")
    assert list(sb.read_columns(tmp_path / "t.csv", {"T": ["T (K)"], "rate": []})["rate"]) == [0.25]


@pytest.mark.parametrize(("bad", "error"), [({"problem": "Nowhere"}, sb.ModelError), ({"seed": -1}, sb.OptionError)])
def test_errors_keep_their_classes(bad, error):
    with pytest.raises(error) as caught:
        sb.solve(**{"problem": CW, **bad})
    assert isinstance(caught.value, sb.SensbilevelError) and isinstance(caught.value, ValueError)


@dataclass(frozen=True)
class WalkOptions:
    goal: float = 0.0


@pytest.mark.parametrize("polish", [True, False])
def test_a_plug_in_uses_the_whole_monitor(polish):
    tries = []

    def prepare(problem, options):
        def run(x0, y0, monitor):
            tries.append(monitor.first_try())
            monitor.check()
            x = np.full(problem.n, options.goal)
            y = sb.respond(problem, x).y
            monitor.visit(x, y, 1)
            monitor.visit(x, y, evaluations=2, settled=True)
            history = [{"iteration": 0, "mine": 7.0}]
            return [sb.Outcome(x, y - 1), sb.Outcome(x, y, sb.Status.CONVERGED, "Done.", 1, 2, history, {"mine": 8})]

        return run

    method = sb.Method("walk", prepare, WalkOptions, (sb.BilevelProblem,))
    result = sb.solve(CW, method=method, options={"goal": 1}, polish=polish)
    assert result.success and result.objective == near(5) and result.method == "walk"
    assert tries[0] is (True if polish else None)
    assert polish or (list(result.history["mine"]), result.details["mine"]) == ([7], 8)


def test_a_time_limit_ends_a_registered_plug_in():
    program = f"""
import sensbilevel as sb
def run(x0, y0, monitor):
    while True:
        monitor.check()
sb.register_method(sb.Method("endless", lambda problem, options: run))
print(sb.solve("{CW}", method="endless", time_limit=0.1).status)
"""
    assert subprocess.check_output([sys.executable, "-c", program], text=True).strip() == "time_limit"


def test_a_script_reads_the_commands_json_and_exit_codes(tmp_path):
    def run(line):
        command = [sys.executable, "-m", "sensbilevel", *line.split(), "--json"]
        done = subprocess.run(command, cwd=tmp_path, capture_output=True)
        return done.returncode, json.loads(done.stdout or "null")

    code, solved = run(f"solve {CW} --x0 1.5 --multistart 20 --seed 1 --option penalty=5 --output r.json")
    assert (code, solved["success"], solved["status"]) == (0, True, "converged")
    assert [solved["objective"], *solved["x"], solved["values"]["y"]] == near([5, 1, 3])
    assert run("show r.json") == (0, solved)
    code, refuted = run("verify clark_westerberg-1990 --x 1 --y 2")
    assert (code, refuted["success"]) == (1, False) and refuted["better_reply"] == near([3])
    code, rows = run(f"compare {CW} --methods alm,kkt --option alm.penalty=5 --no-polish")
    assert code == 0 and [row["method"] for row in rows] == ["alm", "kkt"]
    assert run("solve Nowhere") == (2, None)
