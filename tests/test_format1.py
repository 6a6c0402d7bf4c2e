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
                np.testing.assert_equal(vars(fit.values[key]), dict(field))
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
