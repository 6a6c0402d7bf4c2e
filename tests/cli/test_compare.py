"""`pdeflow compare`."""

import numpy as np
import pytest
import scipy.stats

import pdeflow as pf
from pdeflow.cli.entry import main

import cases
import harness

TIMES = np.arange(8.0)
DATA = np.array([3.0, 5, 4, 8, 9, 12, 11, 15])


def save(folder, data=DATA, times=TIMES, method=None, fix=None, **options):
    point = pf.point_mesh(cases.WORLD)
    t = pf.Input(point, [0, 100], [0, 100])
    line = pf.Parameter(point, "offset", 1.0) + pf.Parameter(point, "slope", 1.0) * t
    seen = pf.Observation(None, line, times=times, data=data, noise=pf.Normal(1.5), **options)
    pf.estimate(pf.Problem(seen), method, out=folder, fix=fix)
    return str(folder)


@pytest.fixture(scope="module")
def line(tmp_path_factory):
    return save(tmp_path_factory.mktemp("line"))


def test_fits_of_the_same_data_are_ranked_and_need_no_dolfinx(line, tmp_path):
    flat = save(tmp_path / "flat", DATA[::-1], TIMES[::-1], fix={"slope": 0})
    script = "import sys, pdeflow.cli.entry as cli; cli.main(); assert 'dolfinx' not in sys.modules"
    printed = harness.succeeded(harness.python("-c", script, "compare", flat, line))
    header, *rows = (row.split() for row in printed.splitlines()[:3])
    assert header == ["fit", "objective", "parameters", "AIC", "dAIC", "BIC", "dBIC"]
    assert [row[0] for row in rows] == [line, flat]
    for row, count in zip(rows, (2, 1), strict=True):
        fitted = np.polyval(np.polyfit(TIMES, DATA, count - 1), TIMES)
        loss = -scipy.stats.norm(fitted, 1.5).logpdf(DATA).sum()
        expected = [loss, count, 2 * loss + 2 * count, 2 * loss + count * np.log(8)]
        assert [float(row[column]) for column in (1, 2, 3, 5)] == pytest.approx(expected, abs=0.006)


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"data": DATA + (TIMES == 2) * 1e-3}, "their values differ"),
        ({"data": np.where(TIMES == 2, np.nan, DATA)}, "they have 8 and 7 values"),
        ({"data": DATA[::-1]}, "their times differ"),
        ({"censored": 1 * (TIMES == 7)}, "their censored rows differ"),
        ({"weights": 2}, "their weights differ"),
    ],
)
def test_fits_of_other_data_are_refused(line, tmp_path, capsys, changes, words):
    assert main(["compare", line, save(tmp_path, **changes)]) == 2
    assert words in capsys.readouterr().err


def test_a_fit_that_has_not_converged_gets_no_criteria(line, tmp_path, capsys):
    unfinished = save(tmp_path, method=pf.SteepestDescent(max_iterations=1))
    assert main(["compare", unfinished, line]) == 1
    assert capsys.readouterr().out.splitlines()[2].split()[2:] == [*"-----", "not", "converged"]


def test_one_fit_or_a_folder_without_any_is_refused(line, tmp_path, capsys):
    assert main(["compare", line]) == 2
    assert main(["compare", line, str(tmp_path)]) == 2
    assert "two or more" in (error := capsys.readouterr().err)
    assert "holds no fit" in error
