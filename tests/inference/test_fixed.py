"""Parameters that a fit holds at given values."""

import json

import numpy as np
import pytest
from dolfinx import fem

import pdeflow as pf
from pdeflow import report
from pdeflow.cli.entry import main

import cases

X = np.linspace(0, 1, 12)
DATA = 1 + 2 * X + 0.3 * X**2 + 0.05 * np.random.default_rng(0).standard_normal(len(X))


def parabola(noise=None):
    rows = pf.point_mesh(cases.WORLD, len(X))
    x = pf.per_experiment(rows, X)
    c = pf.Parameter(rows, "c", [1.0, 1.0, 1.0], bounds=(-5, 5))
    gain = pf.Parameter(rows, "gain", 2.0, bounds=(0.1, 10), log=True)
    if noise == "estimated":
        noise = pf.Normal(pf.Parameter(rows, "sigma", 1.0, log=True))
    formula = gain * (c[0] + c[1] * x + c[2] * x**2)
    return pf.Problem(pf.Observation(None, formula, data=DATA, noise=noise))


FIXED = {"gain": 1.0, "c[2]": 0.3}
METHODS = [
    pf.Flow(),
    pf.Flow(mode="trajectory"),
    pf.GaussNewton(),
    pf.NewtonCG(),
    pf.LBFGS(),
    pf.ConjugateGradient(),
    pf.SteepestDescent(),
    pf.Adam(),
]


@pytest.mark.parametrize("method", METHODS, ids=repr)
def test_the_others_are_fitted_as_if_the_fixed_were_numbers(method):
    fit = pf.estimate(parabola(), method, starts=2, fix=FIXED)
    (slope, offset), covariance = np.polyfit(X, DATA - 0.3 * X**2, 1, cov=True)
    assert fit.agreeing == 2
    assert not fit.warnings
    assert (fit.values["gain"], fit.values["c"][2]) == (1.0, 0.3)
    np.testing.assert_allclose(fit.values["c"][:2], [offset, slope], rtol=1e-3)
    np.testing.assert_allclose(fit.stderr["c"][1::-1], np.sqrt(covariance.diagonal()), rtol=1e-3)
    assert np.isnan(fit.stderr["gain"])
    assert fit.remarks == {"c[2]": "fixed", "gain": "fixed"}
    assert fit.goodness.parameter_count == 3  # with the variance


def test_fixing_is_the_answer_to_the_warning_of_a_redundancy():
    problem = parabola()
    assert "fix 1 of them" in pf.estimate(problem).warnings[0]
    assert not pf.estimate(problem, fix={"gain": 1}).warnings
    # The problem itself is as it was.
    assert "not identifiable" in pf.estimate(problem).warnings[0]


def test_a_fixed_noise_level_is_a_known_one():
    fixed = pf.estimate(parabola("estimated"), fix=FIXED | {"sigma": 0.05})
    known = pf.estimate(parabola(pf.Normal(0.05)), fix=FIXED)
    assert fixed.goodness.p_value == pytest.approx(known.goodness.p_value)
    np.testing.assert_allclose(fixed.intervals()["c"], known.intervals()["c"], rtol=1e-5)


def test_everything_may_be_fixed():
    values = {"gain": 1.0, "c": [1, 2, 0.3]}
    problem = parabola(pf.Normal(0.05))
    fit = pf.estimate(problem, fix=values)
    assert fit.converged
    assert not fit.warnings
    assert fit.goodness.aic == pytest.approx(2 * problem.value(values))


def test_a_saved_run_records_shows_and_keeps_what_is_fixed(tmp_path):
    problem = parabola("estimated")
    fit = pf.estimate(problem, out=tmp_path, fix=FIXED)
    saved = pf.load(tmp_path)
    assert saved.settings["fix"] == FIXED
    assert str(saved).count("fixed") == 2
    assert (tmp_path / "estimates.csv").read_text().count("fixed") == 2
    assert "fixed" in report.write(saved, tmp_path / "page.html").read_text(encoding="utf-8")
    assert len(pf.estimate(problem, starts=2, out=tmp_path, fix=FIXED).starts) == 2
    for other in (None, FIXED | {"gain": 2.0}):
        with pytest.raises(pf.InputError, match="differs in its fixed parameters"):
            pf.estimate(problem, out=tmp_path, fix=other)

    profiles = pf.profile(problem, fit)
    assert list(profiles) == ["c[0]", "c[1]", "sigma"]
    assert profiles["c[1]"].interval == pytest.approx(np.array(fit.intervals()["c"])[:, 1], 1e-3)
    with pytest.raises(pf.InputError, match="'gain' was fixed"):
        pf.profile(problem, fit, ["gain"])


@pytest.mark.parametrize("fixed", [{"k": 0.8}, {"x0": 2.5}, {"source": 0.0}])
def test_the_first_stage_of_bilevel_keeps_them(fixed):
    point = pf.point_mesh(cases.WORLD)
    x = fem.Function(fem.functionspace(point, ("DG", 0)))
    k, source, x0 = (pf.Parameter(point, name, 1.0) for name in ("k", "source", "x0"))
    model = pf.ODE(source - k * x, x, initial=x0)
    times = np.linspace(0, 3, 30)
    seen = pf.Observation(model, x, times=times, data=2.5 * np.exp(-0.8 * times))
    fit = pf.estimate(pf.Problem(seen), pf.BiLevel(shooting=False), fix=fixed)
    assert fit.values == pytest.approx({"k": 0.8, "source": 0.0, "x0": 2.5}, abs=1e-3)
    assert fit.first_estimate.values.items() >= fixed.items()


def test_a_scalar_is_fixed_beside_a_field():
    problem = cases.fields(cases.WORLD)
    name = next(name for name, slope in problem.gradient().items() if isinstance(slope, float))
    fit = pf.estimate(problem, pf.LBFGS(max_iterations=3), fix={name: 0.75})
    assert (fit.values[name], fit.remarks[name]) == (0.75, "fixed")
    field = next(name for name in fit.values if name not in fit.stderr)
    with pytest.raises(pf.InputError, match="cannot be fixed"):
        pf.estimate(problem, fix={field: 1.0})


@pytest.mark.parametrize(
    ("fix", "message"),
    [
        ({"gian": 1}, "gian.*gain"),
        ({"gain": 20}, r"cannot be fixed at 20, outside its bounds \[0.1, 10\]"),
        ({"gain": np.nan}, "must be finite"),
        ({"c": 1}, "has 3 component"),
        ({"c": [1, 2, 3], "c[0]": 1}, "another name for a part of it"),
        (["gain"], "a dict of values"),
    ],
)
def test_a_mistake_is_named(fix, message):
    with pytest.raises(pf.InputError, match=message):
        pf.estimate(parabola(), fix=fix)


def test_the_command_line_fixes_and_profiles(tmp_path, capsys):
    file = tmp_path / "parabola.py"
    file.write_text(
        "import pdeflow as pf\n"
        "def problem(comm):\n"
        "    point = pf.point_mesh(comm)\n"
        "    c, b = pf.Parameter(point, 'c', [1.0, 1.0]), pf.Parameter(point, 'b', 1.0)\n"
        "    return pf.Problem(pf.Observation(None, c[0] * c[1] * b, data=[5, 6, 7]))\n"
    )
    out = tmp_path / "run"
    assert main(["fit", str(file), "--fix", "c=1,2", "--out", str(out)]) == 0
    assert json.loads((out / "run.json").read_text())["fix"] == {"c[0]": 1, "c[1]": 2}
    assert main(["profile", str(out)]) == 0
    assert pf.load(out).values["b"] == pytest.approx(3)
    assert main(["fit", str(file), "--fix", "b"]) == 2
    assert "NAME=VALUE" in capsys.readouterr().err
