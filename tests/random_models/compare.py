"""Judges pdeflow's answer to a drawn model against the reference's."""

from collections.abc import Iterator
from dataclasses import dataclass
from enum import StrEnum
from unittest import mock

from mpi4py import MPI  # noqa: F401 (it loads the MPI library for DOLFINx)

import numpy as np
from dolfinx import jit

import pdeflow as pf

from . import reference
from .draw import Case
from .subject import Subject

# Relative to each component's own size. Both sides solve one discrete problem, so they differ by
# their solvers' tolerances. An ODE is only approximated, with an error of 1e-9 in each step.
DISCRETE_TOLERANCE = 1e-8
ODE_TOLERANCE = 1e-6
# Well above the error of the differences, and well below the effect of any missing term.
GRADIENT_TOLERANCE = 1e-5
# Differences cannot resolve a slope near zero, so it is held to this share of the objective.
SMALLEST_SLOPE = 1e-2
# Curvature parts the one-sided differences by up to 1e-5 of the slope; more is a jump or a kink.
STRADDLE = 1e-3

# Each kernel runs on a few cells, so optimizing it takes far longer than it saves.
FAST_COMPILATION = {"cffi_extra_compile_args": (["-O0", "-g0"], "Compile without optimization")}


class Verdict(StrEnum):
    AGREE = "agree"
    LOUD = "refused loudly"
    NO_REFERENCE = "no reference"
    SILENT = "SILENT DISAGREEMENT"
    CRASH = "CRASH"


@dataclass(frozen=True)
class Outcome:
    verdict: Verdict
    detail: str = ""


def compare(case: Case) -> Outcome:
    """Any exception but pdeflow's own two is passed on."""
    with mock.patch.dict(jit.DOLFINX_DEFAULT_JIT_OPTIONS, FAST_COMPILATION):
        try:
            return _compare(case)
        except reference.NoReference as error:
            return Outcome(Verdict.NO_REFERENCE, str(error))
        except (pf.InputError, pf.SolveError) as error:
            return Outcome(Verdict.LOUD, f"{type(error).__name__}: {error}")


def _compare(case: Case) -> Outcome:
    solve = reference.solver(case)
    expected = solve(case.numbers)
    subject = Subject(case)
    tolerance = ODE_TOLERANCE if case.structure.kind == "ode" else DISCRETE_TOLERANCE
    faults = [
        f"{name} off by {error:.1e}"
        for name, error in _errors(case, subject.answer(), expected)
        if not error <= tolerance
    ]
    if faults:
        return Outcome(Verdict.SILENT, ", ".join(faults))

    unchecked = []
    for name, slope in subject.gradient().items():
        try:
            backward, forward = reference.one_sided_slopes(
                solve, case.numbers, name, expected.value
            )
        except reference.NoReference:
            unchecked.append(name)
            continue
        central = (backward + forward) / 2
        doubt = abs(forward - backward) / 2
        size = max(abs(central), SMALLEST_SLOPE * expected.value)
        if doubt > STRADDLE * size:
            unchecked.append(name)
        elif not abs(slope - central) <= GRADIENT_TOLERANCE * size + doubt:
            faults.append(f"gradient by {name} is {slope:.7g}, not {central:.7g}")
    if faults:
        return Outcome(Verdict.SILENT, ", ".join(faults))
    if unchecked:
        return Outcome(Verdict.NO_REFERENCE, f"differences straddle a jump: {', '.join(unchecked)}")
    return Outcome(Verdict.AGREE)


def _errors(
    case: Case, found: reference.Answer, expected: reference.Answer
) -> Iterator[tuple[str, float]]:
    def error(ours, theirs) -> float:
        return np.max(np.abs(ours - theirs)) / np.max(np.abs(theirs))

    for i, state in enumerate(expected.states):
        yield f"state {i}", error(found.states[i], state)
    for k, predicted in enumerate(expected.predictions):
        yield f"prediction {case.structure.watched[k]}", error(found.predictions[k], predicted)
    yield "value", error(found.value, expected.value)
