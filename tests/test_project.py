"""The project as a whole: its layers hold, and it installs."""

import ast
import graphlib
import json
import os
import shutil
import subprocess
import sys
import sysconfig
import zipfile
from collections import Counter
from pathlib import Path

import pytest

import sensbilevel

ROOT = Path(__file__).parents[1]
ORDER = """runtime numerics symbolic model solvers certify follower lower methods analysis reformulations loop
prove robust stages plan results driver explain report cli"""
LAYERS = {name: level for level, name in enumerate(ORDER.split(), 1)}
LAYERS |= dict.fromkeys(("__main__", "__init__"), len(LAYERS) + 1)  # the package's own front doors


def package_imports():
    """Each module's imports from the package, wherever in the file they stand."""
    files = {
        ".".join(path.relative_to(ROOT).with_suffix("").parts): path for path in (ROOT / "sensbilevel").rglob("*.py")
    }
    return {
        module: {
            name
            for node in ast.walk(ast.parse(path.read_text(encoding="utf-8")))
            if isinstance(node, ast.ImportFrom)
            for name in (node.module, *(f"{node.module}.{alias.name}" for alias in node.names))
            if name in files
        }
        for module, path in files.items()
    }


def test_imports_run_one_way():
    def layer(module):
        return LAYERS.get(module.split(".")[1], 0)

    imports = package_imports()
    assert {module.split(".")[1] for module in imports} - set(LAYERS) == {"errors", "status", "tables"}
    assert [(own, other) for own, others in imports.items() for other in others if layer(other) > layer(own)] == []


def test_there_is_no_import_circle():
    imports = package_imports()
    assert set(graphlib.TopologicalSorter(imports).static_order()) == set(imports)


def test_a_folder_stays_small():
    sizes = Counter(module.rpartition(".")[0] for module in package_imports() if not module.endswith("__init__"))
    assert max(sizes.values()) <= 14


@pytest.mark.parametrize("name", sensbilevel.__all__)
def test_every_public_name_has_a_docstring(name):
    public = getattr(sensbilevel, name)
    members = [member for key, member in vars(public).items() if not key.startswith("_")]
    documented = [public, *(member for member in members if callable(member) or isinstance(member, property))]
    assert [one for one in documented if not one.__doc__ or one.__doc__.startswith(f"{name}(")] == []


def test_the_main_job_runs_from_a_wheel(tmp_path):
    source, site = tmp_path / "source", tmp_path / "site"
    for folder in ("sensbilevel", "problems"):
        shutil.copytree(ROOT / folder, source / folder)
    for file in ("pyproject.toml", "README.md", "LICENSE"):
        shutil.copy(ROOT / file, source)
    build = "from setuptools.build_meta import build_wheel; build_wheel('dist')"
    subprocess.run([sys.executable, "-c", build], cwd=source, check=True, capture_output=True)
    with zipfile.ZipFile(next((source / "dist").glob("*.whl"))) as wheel:
        wheel.extractall(site)
    assert [path.name for path in site.iterdir() if path.suffix != ".dist-info"] == ["sensbilevel"]
    assert (site / "sensbilevel" / "py.typed").exists()

    # -S hides the editable install, whose hook lives in a .pth file.
    paths = os.pathsep.join([str(site), sysconfig.get_path("purelib"), sysconfig.get_path("platlib")])
    job = [sys.executable, "-S", "-m", "sensbilevel", "solve", "ClarkWesterberg1990", "--multistart", "20", "--json"]
    done = subprocess.run(job, cwd=tmp_path, env={**os.environ, "PYTHONPATH": paths}, capture_output=True, text=True)
    assert (done.returncode, done.stderr) == (0, "")
    assert [one["objective"] for one in json.loads(done.stdout)["local_optima"]] == pytest.approx([5, 9, 9.8])
