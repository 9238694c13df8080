"""The value-function method, through `solve`."""

import pickle

import casadi as ca
import numpy as np
import pytest

from sensbilevel import BilevelProblem, NewtonOptions, OptionError, Result, catalogue, load, solve
from sensbilevel.methods.newton.value_function import METHOD, value_function_system

x, y = ca.SX.sym("x"), ca.SX.sym("y")


class Counting:
    checks = 0

    def check(self):
        self.checks += 1


def raw(problem, **options):
    return solve(problem, method="newton", polish=False, options=options)


def outcomes(problem, monitor=None, **options):
    return METHOD.prepare(problem, NewtonOptions(**options))(problem.x0, problem.y0, monitor or Counting())


def vertex():
    """The reply is y = exp(x), so the leader's optimum is x = 0. The penalty is exact for lambda = 4."""
    return BilevelProblem(x=x, y=y, F=(x - 1) ** 2 + y**2, f=y, g=ca.exp(x) - y, x0=1, y0=3)


def test_convergence_is_quadratic_at_a_cd_regular_root():
    result = raw(vertex(), penalty=4, tolerance=1e-13)
    assert result.success and (result.x[0], result.y[0]) == pytest.approx((0, 1), abs=1e-12)
    residuals = result.history["residual"].to_numpy()
    assert (np.diff(residuals) < 0).all()
    tail = residuals[(residuals < 0.5) & (residuals > 1e-14)]
    assert len(tail) >= 3 and (tail[1:] <= 2 * tail[:-1] ** 2).all()
    details = result.details
    assert details["cd_conditions"] and details["cd_regular"] and details["order"] > 1.8
    assert details["full_last_step"] and details["y_equals_z"] and not details["v_equals_w"]
    assert details["z"] + details["v"] + details["w"] == pytest.approx([1, 6, 1])


def test_a_scaled_run_reports_in_the_users_units():
    details = raw(vertex(), penalty=4, scale=True, tolerance=1e-12).details
    assert details["z"] + details["v"] + details["w"] == pytest.approx([1, 2 + details["unscaled_penalty"], 1])


def test_a_root_where_the_follower_is_not_optimal_is_rejected():
    # With lambda = 1, the penalised problem is min x^2 + (y - 3)^2 + (y - x)^2.
    result = raw(BilevelProblem(x=x, y=y, F=x**2 + (y - 3) ** 2, f=(y - x) ** 2), penalty=1)
    assert result.status == "rejected" and not result.success
    assert (result.x[0], result.y[0], result.certificate.follower_gap) == pytest.approx((1, 2, 1))
    details = result.details
    assert details["root"] and not details["y_equals_z"]
    assert details["cd_regular"] and not details["second_order"]  # the conditions are not necessary


def test_a_line_of_roots_is_solved_in_one_step_and_is_not_regular():
    result = raw(BilevelProblem(x=x, y=y, F=(y - 1) ** 2, f=(y - 1) ** 2), penalty=1)
    assert result.success and result.iterations == 1 and result.details["cd_regular"] is False


def test_dependent_constraints_are_reported():
    details = raw(BilevelProblem(x=x, y=y, F=x**2 + y, f=y, g=[x - y, 2 * x - 2 * y]), penalty=1).details
    assert details["root"] and not (details["leader_licq"] or details["follower_licq"] or details["cd_regular"])


def test_a_biactive_pair_leaves_regularity_open():
    problem = BilevelProblem(x=x, y=y, F=x**2 + y**2, f=(y - x) ** 2, y_bounds=(0, None))
    details = raw(problem, penalty=1).details
    assert details["strict_complementarity"] is False and details["cd_regular"] is not True


def test_the_sweep_is_warm_started_and_checks_the_monitor():
    monitor = Counting()
    found = outcomes(vertex(), monitor)
    assert [one.details["penalty"] for one in found] == [2.0**k for k in range(-1, 8)]
    assert found[0].iterations > 0 and sum(one.iterations for one in found[1:]) <= 8
    assert monitor.checks >= sum(one.iterations for one in found)
    assert pickle.loads(pickle.dumps(found[0])).details == dict(found[0].details)


def test_a_run_does_not_depend_on_earlier_ones():
    problem = load("Bard1988Ex3")
    run = METHOD.prepare(problem, NewtonOptions())
    first, _, again = (run(problem.x0 + shift, problem.y0, Counting()) for shift in (0, 3, 0))
    assert [(one.history, dict(one.details)) for one in first] == [(one.history, dict(one.details)) for one in again]


def test_workers_give_the_same_reports():
    alone, shared = (solve("Bard1988Ex1", method="newton", multistart=6, workers=count) for count in (1, 2))
    assert alone.details == shared.details and alone.history.equals(shared.history)


def test_verification_picks_the_winner_and_not_the_lowest_objective():
    problem = BilevelProblem(x=x, y=y, F=x**2 + (y - 3) ** 2, f=y, g=x - y)  # the penalty is exact from lambda = 3
    assert raw(problem, penalty=1).objective == pytest.approx(0.5, abs=1e-5)
    result = raw(problem, penalties=[1, 4, 2], scale=False)
    assert result.success and result.objective == pytest.approx(4.5, abs=1e-5) and result.details["penalty"] == 4


def rootless():
    return BilevelProblem(x=x, y=y, F=x**3 / 3 + x + y**2, f=y**2, x0=0.7, y0=1)


def test_the_published_algorithm_falls_back_on_the_gradient_and_stops():
    (one,) = outcomes(rootless(), penalty=1, restarts=0)
    assert one.status == "stalled" and not one.details["root"] and one.iterations < 250
    assert "gradient" in {row["move"] for row in one.history}
    assert (np.diff([row["residual"] for row in one.history]) <= 0).all()


def test_the_stagnation_test_is_the_variance_of_the_last_residuals():
    (one,) = outcomes(load("HatzEtal2013"), penalty=4, restarts=0)
    residuals = [row["residual"] for row in one.history]
    assert one.status == "stalled" and np.var(residuals[-101:]) < 1e-6 <= np.var(residuals[-102:-1])


@pytest.mark.parametrize("name", ["Yezza1996Ex31", "ShimizuAiyoshi1981Ex1"])
def test_continuation_reaches_a_root_for_the_given_lambda(name):
    problem = load(name)
    (one,) = outcomes(problem, penalty=128)
    assert one.status == "converged" and "continuation" in {row["move"] for row in one.history}
    system = value_function_system(problem)
    system.point[:], system.penalty[0] = np.concatenate([one.x, one.y, *(one.details[key] for key in "zuvw")]), 128
    assert system.measure()[0] < 1e-12
    assert outcomes(problem, penalty=128, restarts=1)[0].status != "converged"  # the first restart keeps lambda


def test_a_root_for_a_smaller_lambda_is_no_success():
    problem = load("ShimizuAiyoshi1981Ex1")
    history = outcomes(problem, penalty=128)[0].history
    lower_root = next(row for row in history if row["residual"] < 1e-6)
    assert lower_root["penalty"] < 128
    (cut,) = outcomes(problem, penalty=128, max_iterations=lower_root["iteration"])
    assert cut.status == "iteration_limit" and not cut.details["root"] and cut.details["penalty"] == 128
    assert cut.details["residual"] == min(row["residual"] for row in cut.history if row["penalty"] == 128)


def test_each_restart_begins_lower_and_climbs_back():
    (one,) = outcomes(rootless(), penalty=16, restarts=3)
    assert [row["penalty"] for row in one.history if row["move"] in ("restart", "continuation")] == [
        16,
        4,
        16,
        1,
        4,
        16,
    ]


def test_the_default_sweep_keeps_each_run_at_its_lambda():
    assert all(row["penalty"] == one.details["penalty"] for one in outcomes(rootless()) for row in one.history)


def test_a_sweep_gives_up_early_on_hopeless_runs():
    assert all(one.status == "stalled" and one.iterations < 60 for one in outcomes(rootless()))


def test_the_iteration_limit():
    result = raw(vertex(), penalty=1, max_iterations=1)
    assert result.status == "iteration_limit" and result.iterations == 1


def test_a_start_where_a_logarithm_is_undefined_is_moved_inside():
    problem = BilevelProblem(x=x, y=y, F=(x - 1) ** 2, f=y * ca.log(y) - x * y, y_bounds=(0, 5))
    assert raw(problem, penalty=1).y == pytest.approx([1], abs=1e-5)
    assert raw(problem, penalty=1, restarts=0).status == "failed"


@pytest.mark.parametrize("method", ["newton", "qvi-newton", "kkt"])
class TestEveryMethod:
    def test_three_local_minima(self, method, capfd):
        result = solve("ClarkWesterberg1990", method=method, multistart=20)
        assert result.status == "converged" and result.objective == pytest.approx(5)
        assert capfd.readouterr() == ("", "")

    def test_no_leader_variable(self, method):
        problem = BilevelProblem(y=y, F=y, f=-y, y_bounds=(0, 1))
        assert solve(problem, method=method, polish=False).y == pytest.approx([1], abs=1e-5)

    def test_matrix_symbols_equalities_and_fixed_variables(self, method):
        x, y = ca.MX.sym("x", 2), ca.MX.sym("y", 3)
        problem = BilevelProblem(
            x=x, y=y, F=ca.sumsqr(y - 2), H=x[0] - 2 * x[1], f=ca.sumsqr(y[:2] - x), h=y[0] - y[1],
            y_bounds=([None, None, 2], [None, None, 2]),
        )  # fmt: skip
        assert solve(problem, method=method).x == pytest.approx([8 / 3, 4 / 3], abs=1e-6)

    def test_the_result_saves(self, method, tmp_path):
        result = solve(vertex(), method=method)
        result.save(tmp_path / "result.json")
        assert Result.load(tmp_path / "result.json").details == result.details

    def test_an_infeasible_problem_is_no_success(self, method):
        problem = BilevelProblem(x=x, y=y, F=-x, G=y, f=-y, g=y - 2, x_bounds=(0, 5))
        assert not solve(problem, method=method, multistart=3).success


@pytest.mark.parametrize("name", ["Bard1988Ex2", "ShimizuAiyoshi1981Ex2"])
def test_sparse_and_dense_algebra_agree(name, monkeypatch):
    (dense,) = outcomes(load(name), penalty=1)
    monkeypatch.setattr("sensbilevel.numerics.sizes.LARGEST_DENSE_NEWTON_SYSTEM", 0)
    (sparse,) = outcomes(load(name), penalty=1)
    assert sparse.status == dense.status == "converged"
    assert sparse.history[-1]["objective"] == pytest.approx(dense.history[-1]["objective"], abs=1e-4)
    assert sparse.details["cd_regular"] == dense.details["cd_regular"]


@pytest.mark.parametrize("size", [3, 300])
def test_redundant_equalities_keep_newton_steps(size):
    y = ca.SX.sym("y", size)
    rows = y[1:] - y[:-1]
    problem = BilevelProblem(x=x, y=y, F=(x - 1) ** 2, f=ca.sumsqr(y - x), h=ca.vertcat(rows, 2 * rows))
    (one,) = outcomes(problem, penalty=1)
    assert one.status == "converged" and one.iterations <= 3 and one.y == pytest.approx(1, abs=1e-5)
    assert one.details["follower_licq"] is False


def test_a_large_follower():
    result = solve("OptimalControl", parameters={"grid": 16}, method="newton")
    assert result.success and result.objective == pytest.approx(0.0708509, abs=1e-6)
    assert result.details["root"] and result.details["follower_licq"] and result.iterations < 60


def test_from_the_librarys_starts_95_percent_reach_a_root():
    listed = catalogue()
    problems = [load(name) for name in listed["name"][listed["group"] == "bolib"]]
    assert len(problems) == 124
    for penalty in (2, 16, 128):
        assert np.mean([outcomes(problem, penalty=penalty)[0].status == "converged" for problem in problems]) >= 0.95


@pytest.mark.parametrize(
    "options",
    [{"penalty": 0}, {"penalty": np.nan}, {"penalties": []}, {"penalties": "12"}, {"penalties": 3}, {"armijo": 0.5},
     {"backtrack": 1}, {"descent_power": 2}, {"restarts": -1}, {"max_iterations": 1.5}, {"tolerance": "tight"},
     {"scale": "yes"}],
)  # fmt: skip
def test_a_bad_option_is_named(options):
    with pytest.raises(OptionError, match=next(iter(options))):
        NewtonOptions(**options)
