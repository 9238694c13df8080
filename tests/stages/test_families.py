"""Problems outside the catalogue against exact answers, and the catalogue in other units."""

import pytest
import score_catalogue
import speed
import table1
from problem_families import design_centring, random_polyhedral, robust_portfolio, toll_network, worst_case_fit

from sensbilevel import solve

FAMILIES = {
    "linear": (lambda seed: random_polyhedral(seed, quadratic=False), 12),
    "quadratic": (lambda seed: random_polyhedral(seed, quadratic=True), 12),
    "tolls": (toll_network, 8),
    "minimax": (worst_case_fit, 3),
    "portfolio": (robust_portfolio, 4),
    "centring": (design_centring, 4),
}


@pytest.mark.parametrize(("family", "seed"), [(name, seed) for name in FAMILIES for seed in range(FAMILIES[name][1])])
def test_the_exact_optimum_is_found(family, seed):
    problem, optimum = FAMILIES[family][0](seed)
    result = solve(problem, multistart=20)
    assert result.success and result.objective == pytest.approx(optimum, rel=1e-5, abs=1e-5)


@pytest.mark.parametrize(("name", "best"), list(score_catalogue.scored().items())[::4])
def test_other_units(name, best):
    assert score_catalogue.verdict(name, best, seed=0, rescale=True) == "best"


@pytest.mark.parametrize("name", table1.PAPER)
def test_table_1_without_a_polish(name):
    x0, objective, _ = table1.PAPER[name]
    result = solve(name, x0=x0, polish=False)
    assert result.success and result.objective <= objective + 1e-3


def test_outrata_cervinka_ends_by_the_kkt_test():
    result = solve("OutrataCervinka2009", x0=[-10, -1], polish=False)
    assert (result.status, result.details["stop"]) == ("converged", "kkt")
    assert result.history["residual"].iloc[-1] <= 1e-5


def test_the_experiments_write_their_tables(tmp_path, capsys):
    page = tmp_path / "page.md"
    page.write_text(f"before\n{score_catalogue.BEGIN}\nold\n{score_catalogue.END}\nafter")
    score_catalogue.main(["--seeds", "1", "--only", "Bard1988Ex1", "--write", str(page)])
    assert "| `alm` | 1 | 0 | 0 | 0 | 1 | 0 |" in page.read_text() and "old" not in page.read_text()
    table1.main()
    speed.small("Bard1988Ex1")
    speed.large([5])
    speed.leaders([5])
    printed = capsys.readouterr().out
    assert "| ClarkWesterberg1990a | 1.7 | 5 | 5 |" in printed and "time against `alm`" in printed
