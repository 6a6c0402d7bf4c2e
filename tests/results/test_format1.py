"""Result folders that were written in format 1, which every later version must open whole."""

import csv
import dataclasses
import json
import runpy
import shutil

import numpy as np
import pytest

import pdeflow as pf

from harness import ROOT

KEPT = ROOT / "tests" / "format1"
NAMES = ["rod", "source", "decay"]


def assert_holds(loaded, stored):
    """Everything in a piece of JSON is in what was loaded, which may have more."""
    if dataclasses.is_dataclass(loaded):
        loaded = vars(loaded)
    if isinstance(stored, dict):
        for key, entry in stored.items():
            assert_holds(loaded[key], entry)
    elif isinstance(stored, list):
        for pair in zip(loaded, stored, strict=True):
            assert_holds(*pair)
    elif stored is None:
        assert loaded is None or np.isnan(loaded)
    else:
        assert loaded == stored


@pytest.mark.parametrize("name", NAMES)
def test_every_stored_number_and_word_is_loaded(name):
    fit, stored = pf.load(KEPT / name), json.loads((KEPT / name / "result.json").read_bytes())
    assert stored.pop("format") == 1
    assert all((KEPT / name / each).is_file() for each in stored.pop("states"))
    assert [each["name"] for each in fit.observations] == stored.pop("observations")

    for key, entry in stored.pop("parameters").items():
        if "file" in entry:
            with np.load(KEPT / name / entry["file"]) as field:
                np.testing.assert_equal(fit.values[key].arrays(), dict(field))
        else:
            assert_holds([fit.values[key], fit.stderr[key]], [entry["value"], entry["stderr"]])
            np.testing.assert_allclose(fit.intervals()[key], entry["interval"], rtol=1e-9)

    tables = [*(start.history for start in fit.starts), *fit.observations, *fit.pictures]
    with np.load(KEPT / name / stored.pop("arrays")) as arrays:
        for key, array in arrays.items():
            index, column = key.split("/")
            np.testing.assert_equal(tables[int(index)][column], array)
    assert_holds(fit, stored)


def test_the_profiles_are_loaded():
    fit = pf.load(KEPT / "rod")
    with (KEPT / "rod" / "estimates.csv").open(encoding="utf-8-sig") as file:
        rows = list(csv.DictReader(file))
    assert list(fit.profiles) == ["loss", "camera[0]", "camera[1]", "sigma"]
    for row, profile in zip(rows, fit.profiles.values(), strict=True):
        ends = [float(row[key]) for key in ("profile_lower", "profile_upper")]
        assert list(profile.interval) == pytest.approx(ends, rel=1e-9)


@pytest.mark.parametrize("name", NAMES)
def test_a_kept_folder_gives_its_report(name, tmp_path):
    fit = pf.load(KEPT / name)
    pf.report.write(fit, tmp_path / "report.html")
    page = (tmp_path / "report.html").read_text(encoding="utf-8")
    assert all(key in page for key in fit.values)
    assert page.count("<img") >= 4


def test_a_kept_run_takes_further_starts(tmp_path):
    folder = shutil.copytree(KEPT / "rod", tmp_path / "rod")
    rod = runpy.run_path(str(KEPT / "problems.py"))["rod"]
    before, after = pf.load(folder), pf.estimate(rod, starts=3, out=folder)
    assert [each.seconds for each in after.starts[:2]] == [each.seconds for each in before.starts]
    assert after.agreeing == 3


@pytest.fixture
def cooling(tmp_path):
    """A problem whose time steps are no longer those of its kept run, and that run."""
    folder = shutil.copytree(KEPT / "cooling", tmp_path / "cooling")
    return runpy.run_path(str(KEPT / "problems.py"))["cooling"], folder


def test_a_kept_run_continues_on_other_time_steps(cooling):
    problem, folder = cooling
    probe = json.loads((folder / "run.json").read_bytes())["probe"]
    start = (folder / "starts" / "000000.npz").read_bytes()
    fit = pf.estimate(problem, starts=2, out=folder)
    assert fit.settings["probe"] != pytest.approx(probe, rel=1e-3)
    assert (folder / "starts" / "000000.npz").read_bytes() == start
    assert (fit.agreeing, fit.warnings) == (2, [])


def test_a_kept_run_is_refused_if_its_start_has_another_objective(cooling):
    problem, folder = cooling
    run = (folder / "run.json").read_bytes()
    with pytest.raises(pf.InputError, match="model or data, or in how another version solved"):
        pf.estimate(problem, starts=2, out=folder, settings={"conductivity": 0.3})
    assert (folder / "run.json").read_bytes() == run
    assert not (folder / "result.json").exists()


def test_within_one_version_the_least_change_of_the_model_is_refused(cooling, tmp_path):
    problem, folder = cooling[0], tmp_path / "new"
    pf.estimate(problem, out=folder)
    with pytest.raises(pf.InputError, match="differs in its model or data;"):
        pf.estimate(problem, out=folder, settings={"conductivity": 0.1001})
