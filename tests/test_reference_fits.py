"""The fits of independent codes to the reference data sets."""

import pytest

import pdeflow as pf
from pdeflow.cli import main


def fit(folder, example, *arguments):
    assert main(["fit", example, "--quiet", "--out", str(folder), *map(str, arguments)]) == 0
    return pf.load(folder)


def assert_matches(result, reference, tolerance, error_tolerance):
    """`reference` has each estimate with its relative standard error in percent."""
    for name, (value, percent) in reference.items():
        assert result.values[name] == pytest.approx(value, rel=tolerance), name
        found = 100 * result.stderr[name] / abs(value)
        assert found == pytest.approx(percent, rel=error_tolerance), name


@pytest.mark.parametrize("method", ["flow", "gauss-newton"])
def test_ccl21(reference_data, tmp_path, method):
    folder = reference_data / "ccl21"
    settings = ("--set", f"mesh={folder}/vessel.msh", "--set", f"data={folder}/image.csv")
    result = fit(tmp_path, "ccl21", *settings, "--method", method, "--starts", 100)
    assert result.objective == pytest.approx(-43557.677, abs=0.01)
    reference = {
        "D": (84.925, 1.18),
        "alpha": (0.22714, 9.11),
        "s0": (0.22080, 8.53),
        "b": (0.013001, 0.215),
        "sigma": (0.049865, 0.791),
    }
    assert_matches(result, reference, 1e-3, 0.05)
    assert result.agreeing >= 95


def test_pom1_profile(reference_data, tmp_path):
    settings = ("--set", f"data={reference_data}/pom1", "--set", "frap=false")
    result = fit(tmp_path, "pom1", *settings, "--method", "flow", "--starts", 10)
    reference = {
        "D": (1.0042, 3.6),
        "J": (2.8892, 0.9),
        "w": (0.65664, 4.4),
        "x0": (-0.091043, 9.1),
        "b": (0.050003, 1.7),
    }
    assert_matches(result, reference, 5e-3, 0.06)  # 0.9 is rounded by up to 5.6%
