"""Another program holds the output file, as a spreadsheet does on Windows."""

import json
import os
import tempfile
from pathlib import Path

import pandas as pd
import pytest

from sensbilevel import OptionError, compare
from sensbilevel.cli import main

PROBLEMS = ["ClarkWesterberg1990a", "Bard1988Ex1", "Bard1991Ex1"]


@pytest.fixture
def path(tmp_path):
    (tmp_path / "work").mkdir()
    return tmp_path / "work" / "runs.csv"


@pytest.fixture
def locked(monkeypatch):
    """The files and folders in this set cannot be written to."""
    paths, replace = set(), os.replace

    def guarded(source, target):
        if paths & {Path(target), *Path(target).parents}:
            raise PermissionError(13, "Access is denied")
        replace(source, target)

    monkeypatch.setattr(os, "replace", guarded)
    return paths


def holding(locked, path, first, last):
    """A progress function that holds `path` while `first` to `last` runs have finished."""
    return lambda finished, total: locked.add(path) if first <= finished <= last else locked.discard(path)


def problems_in(path):
    return list(pd.read_csv(path)["problem"])


@pytest.mark.parametrize("first", [0, 1, 2])
def test_the_rows_go_to_a_spare_file_that_resumes(path, locked, first):
    with pytest.warns(UserWarning, match="Close any program") as caught:
        table = compare(PROBLEMS, "alm", output=path, progress=holding(locked, path, first, 3))
    (spare,) = set(path.parent.iterdir()) - {path}
    assert table["success"].all() and table.attrs["output"] == str(spare) and problems_in(spare) == PROBLEMS
    assert len(caught) == 1 and str(spare) in str(caught[0].message)
    locked.clear()
    spare.replace(path)
    assert compare(PROBLEMS, "alm", output=path).attrs["resumed"] == 3


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(("first", "last"), [(0, 1), (0, 2), (3, 3)])
def test_a_lock_that_costs_the_file_no_row_leaves_no_trace(path, locked, first, last):
    table = compare(PROBLEMS, "alm", output=path, progress=holding(locked, path, first, last))
    assert table.attrs["output"] == str(path) and list(path.parent.iterdir()) == [path]
    assert problems_in(path) == PROBLEMS


def test_a_spare_file_that_is_locked_too_gets_a_successor(path, locked):
    with pytest.warns(UserWarning):
        table = compare(PROBLEMS, "alm", output=path, progress=lambda *_: locked.update([path], path.parent.iterdir()))
    assert problems_in(table.attrs["output"]) == PROBLEMS


def test_a_lost_folder_sends_the_rows_to_the_temporary_one(path, locked, tmp_path, monkeypatch):
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))
    locked.add(path.parent)
    with pytest.warns(UserWarning):
        spare = Path(compare(PROBLEMS, "alm", output=path).attrs["output"])
    assert spare.parent == tmp_path and problems_in(spare) == PROBLEMS


def test_with_nowhere_to_write_the_table_is_still_returned(path, locked):
    locked.add(Path(path.anchor))
    with pytest.warns(UserWarning, match="only in the table"):
        table = compare(PROBLEMS, "alm", output=path)
    assert table["success"].all() and table.attrs["output"] is None


def test_a_file_that_cannot_even_be_read_is_refused_before_any_run(path, monkeypatch):
    def denied(self):
        raise PermissionError(13, "Access is denied")

    path.touch()
    monkeypatch.setattr(Path, "read_bytes", denied)
    with pytest.raises(OptionError, match="Close any program"):
        compare(PROBLEMS, "alm", output=path)


@pytest.mark.filterwarnings("default")
def test_the_command_prints_the_rows_and_names_the_spare_file(path, locked, capfd):
    locked.add(path)
    code = main(["compare", *PROBLEMS, "--methods", "alm", "--json", "--output", str(path)])
    out, err = capfd.readouterr()
    (spare,) = path.parent.iterdir()
    assert code == 2 and len(json.loads(out)) == 3 and str(spare) in err
