"""The 27 nonlinear regressions of NIST's Statistical Reference Datasets, from both their starts.

    PDEFLOW_DATA=FOLDER python benchmarks/nist.py [--method gauss-newton] [NAME ...]

FOLDER/nist holds NIST's files. Each problem is a formula with no model, fitted by plain least
squares with the default options. The digits are those that the worst parameter shares with its
certified value, and likewise for the standard errors.
"""

import argparse
import os
import re
import sys
from dataclasses import dataclass
from pathlib import Path

from mpi4py import MPI

import numpy as np
import ufl
from ufl import atan, cos, exp, pi, sin

import pdeflow as pf

REQUIRED_DIGITS = 4
# The certified values have no more.
MAX_DIGITS = 11

METHODS = {"flow": pf.Flow, "gauss-newton": pf.GaussNewton}


def saturation(x, b1, b2):
    return b1 * (1 - exp(-b2 * x))


def chwirut(x, b1, b2, b3):
    return exp(-b1 * x) / (b2 + b3 * x)


def two_peaks(x, b1, b2, b3, b4, b5, b6, b7, b8):
    peaks = b3 * exp(-((x - b4) ** 2) / b5**2) + b6 * exp(-((x - b7) ** 2) / b8**2)
    return b1 * exp(-b2 * x) + peaks


def three_decays(x, b1, b2, b3, b4, b5, b6):
    return b1 * exp(-b2 * x) + b3 * exp(-b4 * x) + b5 * exp(-b6 * x)


def cubic_ratio(x, b1, b2, b3, b4, b5, b6, b7):
    return (b1 + b2 * x + b3 * x**2 + b4 * x**3) / (1 + b5 * x + b6 * x**2 + b7 * x**3)


def three_cycles(x, b1, b2, b3, b4, b5, b6, b7, b8, b9):
    cycles = [(12, b2, b3), (b4, b5, b6), (b7, b8, b9)]
    return b1 + sum(a * cos(2 * pi * x / T) + b * sin(2 * pi * x / T) for T, a, b in cycles)


FORMULAS = {
    "Bennett5": lambda x, b1, b2, b3: b1 * (b2 + x) ** (-1 / b3),
    "BoxBOD": saturation,
    "Chwirut1": chwirut,
    "Chwirut2": chwirut,
    "DanWood": lambda x, b1, b2: b1 * x**b2,
    "ENSO": three_cycles,
    "Eckerle4": lambda x, b1, b2, b3: b1 / b2 * exp(-0.5 * ((x - b3) / b2) ** 2),
    "Gauss1": two_peaks,
    "Gauss2": two_peaks,
    "Gauss3": two_peaks,
    "Hahn1": cubic_ratio,
    "Kirby2": lambda x, b1, b2, b3, b4, b5: (b1 + b2 * x + b3 * x**2) / (1 + b4 * x + b5 * x**2),
    "Lanczos1": three_decays,
    "Lanczos2": three_decays,
    "Lanczos3": three_decays,
    "MGH09": lambda x, b1, b2, b3, b4: b1 * (x**2 + x * b2) / (x**2 + x * b3 + b4),
    "MGH10": lambda x, b1, b2, b3: b1 * exp(b2 / (x + b3)),
    "MGH17": lambda x, b1, b2, b3, b4, b5: b1 + b2 * exp(-x * b4) + b3 * exp(-x * b5),
    "Misra1a": saturation,
    "Misra1b": lambda x, b1, b2: b1 * (1 - (1 + b2 * x / 2) ** -2),
    "Misra1c": lambda x, b1, b2: b1 * (1 - (1 + 2 * b2 * x) ** -0.5),
    "Misra1d": lambda x, b1, b2: b1 * b2 * x / (1 + b2 * x),
    "Nelson": lambda x1, x2, b1, b2, b3: b1 - b2 * x1 * exp(-b3 * x2),
    "Rat42": lambda x, b1, b2, b3: b1 / (1 + exp(b2 - b3 * x)),
    "Rat43": lambda x, b1, b2, b3, b4: b1 / (1 + exp(b2 - b3 * x)) ** (1 / b4),
    "Roszman1": lambda x, b1, b2, b3, b4: b1 - b2 * x - atan(b3 / (x - b4)) / pi,
    "Thurber": cubic_ratio,
}


@dataclass(frozen=True)
class Dataset:
    """One file: its two starts, its certified values and errors, and its columns of data."""

    starts: np.ndarray
    certified: np.ndarray
    errors: np.ndarray
    response: np.ndarray
    predictors: np.ndarray


def read(file: Path) -> Dataset:
    text = file.read_text()
    rows = re.findall(r"^\s*b\d+\s*=(.*)$", text, re.MULTILINE)
    table = np.array([row.split() for row in rows], dtype=float).T
    response, *predictors = np.loadtxt(text.rpartition("\nData:")[2].splitlines()[1:]).T
    if file.stem == "Nelson":  # its model is one of the logarithm
        response = np.log(response)
    return Dataset(table[:2], table[2], table[3], response, np.array(predictors))


def problem(name: str, dataset: Dataset, start: np.ndarray) -> pf.Problem:
    rows = pf.point_mesh(MPI.COMM_WORLD, len(dataset.response))
    predictors = [pf.per_experiment(rows, column) for column in dataset.predictors]
    parameters = [pf.Parameter(rows, f"b{number}", value) for number, value in enumerate(start, 1)]
    formula: ufl.core.expr.Expr = FORMULAS[name](*predictors, *parameters)
    return pf.Problem(pf.Observation(None, formula, data=dataset.response))


def digits(found: dict[str, float], certified: np.ndarray) -> float:
    error = np.abs(np.array(list(found.values())) / certified - 1).max()
    return float(-np.log10(np.maximum(error, 10.0**-MAX_DIGITS)))


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("names", nargs="*", default=list(FORMULAS), metavar="NAME")
    parser.add_argument("--method", choices=METHODS, default="flow")
    arguments = parser.parse_args()
    folder = Path(os.environ.get("PDEFLOW_DATA", "")) / "nist"
    if not folder.is_dir():
        print("skipped: PDEFLOW_DATA does not name a folder with nist/ in it")
        return 0

    print(f"{'problem':10}{'start':>6}{'steps':>7}{'solves':>8}{'digits':>8}{'of errors':>11}")
    passed = []
    for name in arguments.names:
        dataset = read(folder / f"{name}.dat")
        for number, start in enumerate(dataset.starts, 1):
            method = METHODS[arguments.method]()
            fit = pf.estimate(problem(name, dataset, start), method, progress=False)
            [run] = fit.starts
            of_values = digits(fit.values, dataset.certified)
            of_errors = digits(fit.stderr, dataset.errors)
            passed.append(fit.converged and of_values >= REQUIRED_DIGITS)
            print(
                f"{name:10}{number:6}{run.iterations:7}{run.evaluations:8}{of_values:8.1f}"
                f"{of_errors:11.1f}  {'' if passed[-1] else 'MISSED, ' + run.status}"
            )
    print(f"{sum(passed)} of {len(passed)} converge to {REQUIRED_DIGITS} digits or more")
    return 0 if all(passed) else 1


if __name__ == "__main__":
    sys.exit(main())
