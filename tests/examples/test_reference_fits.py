"""The fits of independent codes to the reference data sets."""

import numpy as np
import pytest

import pdeflow as pf
from pdeflow.cli import main
from pdeflow.examples import soil_heat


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
    assert result.goodness.chi_square == pytest.approx(61.28, abs=0.02)
    assert not result.warnings


@pytest.mark.parametrize("method", ["flow", "gauss-newton"])
def test_pom1_with_both_recoveries(reference_data, tmp_path, method):
    settings = ("--set", f"data={reference_data}/pom1", "--set", "frap=true")
    result = fit(tmp_path, "pom1", *settings, "--method", method, "--starts", 1)
    reference = {
        "D": (0.094109, 4.3),
        "mu": (0.095852, 3.4),
        "J": (239.63, 5.4),
        "w": (0.67526, 4.2),
        "x0": (-0.090803, 9.1),
        "b": (0.050407, 1.7),
        "s1": (1.1531e-3, 4.3),
        "s2": (1.3807e-4, 5.2),
        "s3": (2.9764e-4, 4.3),
    }
    assert_matches(result, reference, 0.01, 0.05)
    assert result.goodness.chi_square == pytest.approx(321.73, abs=0.2)
    assert result.goodness.freedom == 91 - 9
    assert result.warnings[0].startswith("poor fit")


@pytest.mark.parametrize(
    ("model", "reference", "squares"),
    [
        ("fisher", {"D": (1040, 7.4), "rate": (0.06405, 3.1)}, 0.8766),
        ("porous", {"D": (2969, 6.2), "rate": (0.06394, 3.2)}, 0.9451),
    ],
)
def test_scratch(reference_data, tmp_path, model, reference, squares):
    data = f"data={reference_data}/scratch/CellDensity_20.csv"
    result = fit(tmp_path, "scratch", "--set", data, "--set", f"model={model}", "--starts", 1)
    assert_matches(result, reference, 0.02, 0.1)
    assert 2 * result.objective == pytest.approx(squares, rel=2e-3)


@pytest.mark.parametrize("correlated", [False, True])
def test_pumping(reference_data, tmp_path, correlated):
    settings = ("--set", f"data={reference_data}/aquifer", "--set", f"correlated={correlated}")
    result = fit(tmp_path, "pumping", *settings)
    if correlated:
        reference = {"k": 52.230, "Ss": 3.7052e-5, "sigma": 0.15622, "tau": 0.91226}
        assert result.values == pytest.approx(reference, rel=5e-3)
        assert not result.warnings
    else:
        assert_matches(result, {"k": (66.088, 2.5), "Ss": (2.5411e-5, 9.4)}, 1e-3, 0.05)
        assert "correlation=tau" in result.warnings[0]


def test_soil_heat_takes_a_loggers_dates(tmp_path):
    rows = [f'"2024-03-01 {hour:02}:30:00",{hour},{9 + hour},8,7' for hour in (0, 1, 3)]
    head = ['"TOA5","Plot"', "TIMESTAMP,RECORD,T_5cm,T_10cm,T_20cm", "TS,RN,C,C,C", ",,Avg,Avg,Avg"]
    (tmp_path / "soil.dat").write_text("\n".join(head + rows))
    hours, depths, _ = soil_heat._read(str(tmp_path / "soil.dat"))
    assert (hours.tolist(), depths.tolist()) == ([0, 1, 3], [5, 10, 20])


def test_soil_heat_finds_the_diffusivity_of_a_closed_form_in_a_file_with_gaps(tmp_path):
    hours = 100 + np.arange(49.0)
    depths = np.array([20, 5, 40, 10])
    damping = depths / np.sqrt(15 * 24 / np.pi)
    table = 8 + 6 * np.exp(-damping) * np.sin(2 * np.pi * (hours[:, None] - 100) / 24 - damping)
    table += np.random.default_rng(0).normal(0, 0.02, table.shape)
    table[7, 1] = table[30, 0] = np.nan
    header = ",".join([*(f"T_{depth}cm" for depth in depths), "hours", "battery"])
    file = tmp_path / "logger.csv"
    columns = np.column_stack((table, hours, np.full(len(hours), 12.6)))
    np.savetxt(file, columns, delimiter=",", header=header, comments="")
    with pytest.warns(UserWarning, match="bridges 1 missing value"):
        result = fit(tmp_path / "run", "soil-heat", "--set", f"data={file}")
    assert result.values["D"] == pytest.approx(15, rel=0.03)
