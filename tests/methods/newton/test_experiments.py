"""The experiments run, on a few problems."""

import runpy
from pathlib import Path

EXPERIMENTS = Path(__file__).parents[3] / "experiments"


def output(capsys, script, *arguments):
    runpy.run_path(str(EXPERIMENTS / script))["main"](list(arguments))
    return capsys.readouterr().out


def test_the_value_function_table(capsys):
    assert "| 128 | 16 / 0 / 0 |" in output(capsys, "newton_tables.py", "newton", "--only", "MacalHurter")


def test_the_qvi_tables_agree_with_the_published_values(capsys):
    printed = output(capsys, "newton_tables.py", "qvi-newton", "--each", "--only", "ShimizuAiyoshi1981Ex1|FloudasEtal")
    assert "66.33 (2e-10) / 66.33" in printed and "82.00 (6e-08) / 82.00" in printed


def test_the_scale_table(capsys):
    assert "| 0.0691271 |" in output(capsys, "newton_scale.py", "7")
