"""Random models against plain DOLFINx. `benchmarks/random_models.py` runs many more."""

import subprocess
import sys
from pathlib import Path

import pytest

from random_models.compare import Verdict, compare
from random_models.draw import SEEDS_PER_STRUCTURE, draw, features

# Few structures that together have every feature. The seeds of one share their compiled forms.
FIRST_SEEDS = [22, 58, 96, 186, 284, 336, 354, 404, 432, 450, 454]
SURVEYED_SEEDS = 2000  # the rarest feature appears in dozens of these


def siblings(first: int) -> range:
    return range(first, first + SEEDS_PER_STRUCTURE)


@pytest.mark.parametrize("first", FIRST_SEEDS)
def test_pdeflow_agrees_with_the_reference(first):
    outcomes = {seed: compare(draw(seed)) for seed in siblings(first)}
    faults = [
        f"seed {seed}: {outcome.verdict}: {outcome.detail}"
        for seed, outcome in outcomes.items()
        if outcome.verdict is not Verdict.AGREE
    ]
    assert not faults, "\n".join(faults)


def test_a_large_boundary_value_does_not_hide_that_the_equations_are_unbalanced():
    assert compare(draw(271)).verdict is Verdict.AGREE


def test_the_seeds_cover_every_feature():
    possible = {name for seed in range(SURVEYED_SEEDS) for name in features(draw(seed))}
    seeds = [seed for first in FIRST_SEEDS for seed in siblings(first)]
    covered = {name for seed in seeds for name in features(draw(seed))}
    assert covered == possible


def test_the_reference_does_not_import_pdeflow():
    script = "import sys, random_models.reference; assert 'pdeflow' not in sys.modules"
    subprocess.run([sys.executable, "-c", script], cwd=Path(__file__).parent, check=True)
