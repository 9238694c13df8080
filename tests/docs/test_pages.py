"""The examples in the docs run and print what they state, and the links lead somewhere."""

import re
import runpy
import subprocess
import sys
from pathlib import Path

import pytest

from sensbilevel.cli import _commands

ROOT = Path(__file__).parents[2]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
RUNNER = Path(__file__).with_name("examples.py")
EXAMPLES = runpy.run_path(str(RUNNER))


def text(page):
    return page.read_text(encoding="utf-8")


def has_examples(page):
    return any(block.language in ("python", "console") for block in EXAMPLES["blocks"](text(page)))


@pytest.mark.parametrize("page", [page for page in PAGES if has_examples(page)], ids=lambda page: page.stem)
def test_the_examples_print_what_they_state(page, tmp_path):
    done = subprocess.run([sys.executable, RUNNER, page], cwd=tmp_path, capture_output=True, text=True)
    complaints = re.sub(r"(?m)^INFO:.*\n", "", done.stdout + done.stderr)  # A page may switch the log on.
    if done.returncode or complaints:
        pytest.fail(f"{page.relative_to(ROOT)}\n{complaints}", pytrace=False)


def test_links_lead_somewhere():
    links = [(page, target) for page in PAGES for target in re.findall(r"\]\((?!http)([^)#\s]+)", text(page))]
    assert [(page.name, target) for page, target in links if not (page.parent / target).exists()] == []


def test_shell_examples_use_options_that_exist():
    """They state no output and may take long, so they are not run."""
    scripts = [block.text for page in PAGES for block in EXAMPLES["blocks"](text(page)) if block.language == "sh"]
    calls = re.findall(r"\bsensbilevel ([a-z-]+)([^|&#\n]*)", "".join(scripts))
    assert len(calls) > 10
    for name, arguments in calls:
        options = {option for one in _commands.commands[name].params for option in one.opts + one.secondary_opts}
        assert set(re.findall(r"(?<= )--?[a-z][a-z-]*", arguments)) <= options, arguments


@pytest.mark.parametrize(
    "example",
    [
        "print(4.99999, [2.0, -3.0], True)  # 5, (2, -3), True",
        "print(8.16667, 1.26e-7)  # 8.17, 1.3e-7",
        "print('a', 1)\n# a\n# 1",
        "print('took', 0.3, 's')  # took ... s",
        "for n in (1, 2):\n    print(n)  # 1, 2",
        "hours = 24  # 1 day",
        "print(1)\nprint(2)\n```\n\n```text\n1\n2",
    ],
)
def test_a_true_statement_passes(example):
    assert list(EXAMPLES["faults"](f"```python\n{example}\n```\n")) == []


@pytest.mark.parametrize(
    "example",
    [
        "print(5.2)  # 5",
        "print(-5)  # 5",
        "print(100001)  # 100000",
        "print(8.16667)  # 8.16",
        "print(False)  # True",
        "print(1, 2)  # 1",
        "print(1)  # 1, 2",
        "print(1)\n# 2",
        "print(1, 2)  # ... 1",
        "if False:\n    print(1)  # 1",
        "1 + 1  # about 2",
        "abs(-2)  # about 2",
        "total = 1 + 1  # 2",
        "print(1)\n```\n\n```text\n2",
        "print(1)\n```\n\nThis prints:\n\n```text\n2",
        "```\n\n```console\n$ echo 1\n1",
    ],
)
def test_a_wrong_or_unchecked_statement_fails(example):
    assert len(list(EXAMPLES["faults"](f"```python\n{example}\n```\n"))) == 1
