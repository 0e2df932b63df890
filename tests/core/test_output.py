import csv
import os

import numpy as np
import pandas as pd
import pytest
from helpers import python

from samplemodel import InputError
from samplemodel.core.optimise import maximise
from samplemodel.core.output import FileInUseError, atomic, together, writable_directory
from samplemodel.core.sheets import write_csv


def test_an_interrupted_write_leaves_the_earlier_file(tmp_path):
    path = tmp_path / "a.txt"
    path.write_text("earlier")
    with pytest.raises(KeyboardInterrupt), atomic(path) as scratch:
        scratch.write_text("half")
        raise KeyboardInterrupt
    assert [file.read_text() for file in tmp_path.iterdir()] == ["earlier"]


def contents(folder):
    return {file.name: file.read_text() for file in folder.iterdir() if file.is_file()}


@pytest.fixture
def folder(tmp_path):
    for name in ("a.csv", "b.csv", "stale.csv"):
        (tmp_path / name).write_text("old")
    return tmp_path


def write_all(folder):
    with together(folder) as scratch:
        for name in ("a.csv", "b.csv", "c.csv"):
            scratch(name).write_text("new")


def test_files_are_replaced_together(folder):
    write_all(folder)
    assert contents(folder) == dict.fromkeys(["a.csv", "b.csv", "c.csv"], "new") | {"stale.csv": "old"}
    assert len(list(folder.iterdir())) == 4


@pytest.mark.parametrize("held", ["a.csv", "b.csv"])
def test_a_file_that_is_open_in_excel_leaves_the_earlier_results_whole(folder, monkeypatch, held):
    """Windows refuses to move or replace a file that a program has opened without FILE_SHARE_DELETE."""
    replace = os.replace

    def as_on_windows(source, target):
        if folder / held in (source, target):
            raise PermissionError(13, "The process cannot access the file")
        replace(source, target)

    monkeypatch.setattr(os, "replace", as_on_windows)
    with pytest.raises(FileInUseError, match=f"Cannot replace {held}.*close it") as caught:
        write_all(folder)
    assert contents(folder) == dict.fromkeys(["a.csv", "b.csv", "stale.csv"], "old")
    (kept,) = (path for path in folder.iterdir() if path.is_dir())
    assert kept.name in str(caught.value)
    assert contents(kept) == dict.fromkeys(["a.csv", "b.csv", "c.csv"], "new")
    with pytest.raises(InputError, match="close it"), atomic(folder / held):
        pass


def test_an_interrupted_set_of_files_changes_nothing(folder):
    with pytest.raises(KeyboardInterrupt), together(folder) as scratch:
        scratch("a.csv").write_text("new")
        raise KeyboardInterrupt
    assert [file.read_text() for file in folder.iterdir()] == ["old"] * 3


@pytest.mark.skipif(os.name == "nt", reason="needs POSIX permissions and links")
def test_a_private_file_stays_private_and_a_link_stays_a_link(folder):
    (folder / "a.csv").chmod(0o600)
    (folder / "c.csv").symlink_to(folder / "stale.csv")
    write_all(folder)
    with atomic(folder / "a.csv") as scratch:
        assert scratch.stat().st_mode & 0o777 == 0o600
    assert (folder / "a.csv").stat().st_mode & 0o777 == 0o600
    assert (folder / "c.csv").is_symlink()
    assert (folder / "stale.csv").read_text() == "new"


@pytest.mark.skipif(os.name == "nt", reason="needs POSIX signals")
@pytest.mark.parametrize(("name", "outcomes"), [("SIGTERM", {"new"}), ("SIGKILL", {"old", "new"})])
def test_a_kill_between_two_renames_leaves_whole_files_and_the_next_run_clears_up(folder, name, outcomes):
    run = python(f"""
import os, pathlib, signal
from samplemodel.core.output import together
rename = os.replace
os.replace = lambda *paths: (rename(*paths), os.kill(os.getpid(), signal.{name}))
with together(pathlib.Path({str(folder)!r})) as scratch:
    scratch("a.csv").write_text("new"), scratch("b.csv").write_text("new")
""")
    assert run.returncode < 0
    assert {(folder / name).read_text() for name in ("a.csv", "b.csv")} == outcomes
    writable_directory(folder)
    assert set(contents(folder)) == {"a.csv", "b.csv", "stale.csv"}


def test_a_living_runs_files_are_not_taken_for_litter(folder):
    with atomic(folder / "a.csv") as scratch:
        writable_directory(folder)
        assert scratch.exists()


def test_a_carriage_return_stays_in_its_cell(tmp_path):
    write_csv(pd.DataFrame({"a": ["x\r=1+1", "y"], "n": 1}), tmp_path / "a.csv")
    with (tmp_path / "a.csv").open(newline="") as file:
        assert [row[0] for row in csv.reader(file)] == ["a", "x\r=1+1", "y"]


def test_a_folder_that_cannot_be_made_is_refused(tmp_path):
    (tmp_path / "file").touch()
    with pytest.raises(InputError, match="Cannot write"):
        writable_directory(tmp_path / "file" / "out")


def test_cells_cannot_run_as_formulas(tmp_path):
    write_csv(pd.DataFrame({"=a": ["=1+1", "@SUM(A1)", " +x", "-7", "ok"], "n": -1.5}), tmp_path / "a.csv")
    rows = list(csv.reader((tmp_path / "a.csv").read_text().splitlines()))
    assert [row[0] for row in rows] == ["'=a", "'=1+1", "'@SUM(A1)", "' +x", "-7", "ok"]
    assert rows[1][1] == "-1.5"


def test_the_optimiser_leaves_a_saddle_and_admits_defeat():
    found = maximise(
        lambda x: (-((x[0] ** 2 - 1) ** 2) - x[1] ** 2, np.array([-4 * x[0] * (x[0] ** 2 - 1), -2 * x[1]])), np.zeros(2)
    )
    assert found.converged
    np.testing.assert_allclose(np.abs(found.point), [1, 0], atol=1e-5)
    assert not maximise(lambda x: (x[0], np.ones(1)), np.zeros(1)).converged
