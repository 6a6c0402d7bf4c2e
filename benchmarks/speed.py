"""pdeflow beside its peers and its floors, with the targets.

    make bench, or .venv-bench/bin/python benchmarks/speed.py [CONTEST...]

Each module in contests/ states its case and what each tool gets. All tools run in this process on
one thread, after whatever they compile, and their answers must agree.
"""

import argparse
import contextlib
import importlib
import io
import sys
import tempfile

from contests import Result

CONTESTS = ["gradients", "scratch", "ccl21_field", "ccl21_pixels", "shooting"]


def against(ratio: float, target: float | None, is_least: bool) -> str:
    if target is None:
        return f"{ratio:.1f}"
    is_met = ratio >= target if is_least else ratio <= target
    return f"{ratio:.1f} ({target:g}: {'met' if is_met else 'MISSED'})"


def row(each: Result) -> str:
    cells = [each.case, f"{1e3 * each.own:.4g}", f"{1e3 * each.peer:.5g}"]
    cells += [against(each.peer / each.own, each.least_gain, is_least=True), "", "", each.notes]
    if each.floor:
        slower = against(each.own / each.floor, each.most_loss, is_least=False)
        cells[4:6] = f"{1e3 * each.floor:.4g}", slower
    return f"| {' | '.join(cells)} |"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("contests", nargs="*", choices=CONTESTS, metavar="CONTEST")
    print(
        "| case | pdeflow, ms | peer, ms | faster (target) | floor, ms | slower (target) | notes |"
    )
    print("|---|---|---|---|---|---|---|")
    for name in parser.parse_args().contests or CONTESTS:
        module = importlib.import_module(f"contests.{name}")
        with (
            tempfile.TemporaryDirectory() as folder,
            contextlib.chdir(folder),  # for CasADi's C files
            contextlib.redirect_stdout(io.StringIO()),
        ):
            for each in module.results():
                print(row(each), file=sys.__stdout__, flush=True)


if __name__ == "__main__":
    main()
