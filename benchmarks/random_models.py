"""Compares pdeflow with plain DOLFINx and finite differences on many random models.

It prints a line for each model that does not agree, and then a tally. The exit status is 1 if any
disagrees silently or raises an exception that is not pdeflow's own. To see one model and any
traceback, pass `--first SEED --count 1 --verbose`.
"""

import argparse
import pprint
import sys
import time
import traceback
from collections import Counter
from pathlib import Path

from mpi4py import MPI  # noqa: F401 (it loads the MPI library for DOLFINx)

# First, since this script has the name of the package that it needs.
sys.path.insert(0, str(Path(__file__).resolve().parents[1] / "tests"))

from random_models.compare import Outcome, Verdict, compare
from random_models.draw import Case, draw, features


def outcome_of(case: Case, verbose: bool) -> Outcome:
    try:
        return compare(case)
    except Exception as error:
        if verbose:
            traceback.print_exc()
        return Outcome(Verdict.CRASH, f"{type(error).__name__}: {error}")


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--count", type=int, default=500)
    parser.add_argument("--first", type=int, default=0, help="the first seed")
    parser.add_argument("--verbose", action="store_true", help="print models and tracebacks")
    arguments = parser.parse_args()

    verdicts, drawn, agreed = Counter(), Counter(), Counter()
    started = time.perf_counter()
    for seed in range(arguments.first, arguments.first + arguments.count):
        case = draw(seed)
        if arguments.verbose:
            pprint.pp(case)
        outcome = outcome_of(case, arguments.verbose)
        verdicts[outcome.verdict] += 1
        drawn.update(features(case))
        if outcome.verdict is Verdict.AGREE:
            agreed.update(features(case))
        else:
            detail = " ".join(outcome.detail.split())
            print(f"seed {seed} ({case.structure.kind}): {outcome.verdict}: {detail}", flush=True)

    print(f"\n{'feature':<50}{'models':>7}{'agree':>7}")
    for feature in sorted(drawn):
        print(f"{feature:<50}{drawn[feature]:>7}{agreed[feature]:>7}")
    print(f"\n{arguments.count} models in {time.perf_counter() - started:.0f} s")
    for verdict in Verdict:
        print(f"{verdict:<50}{verdicts[verdict]:>7}")
    return 1 if verdicts[Verdict.SILENT] or verdicts[Verdict.CRASH] else 0


if __name__ == "__main__":
    sys.exit(main())
