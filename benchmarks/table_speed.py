"""The time to read a CSV file of a million rows, beside the reader of an earlier commit.

    python benchmarks/table_speed.py [--commit 9fbade2]

The earlier reader comes from this repository's history. A read converts all columns, and both
readers must give the same numbers. They take turns, each in a fresh process that reads the file
twice, and each time is the least of several such turns. The first read also pays for the imports,
and for memory that the process has never touched, which is slow on a virtual machine. The target is
for the second read.
"""

import argparse
import json
import subprocess
import sys
from pathlib import Path
from typing import NamedTuple

import numpy as np

from earlier import RELEASED, REPOSITORY, package_at

ROWS = 1_000_000
REPEATS = 5
TARGET = 8

READ = """
import hashlib, json, sys, time
import numpy as np

def timed_read():
    began = time.perf_counter()
    from pdeflow import read_table
    table = read_table(sys.argv[1])
    columns = [table[name] for name in table.columns]
    seconds = time.perf_counter() - began
    return seconds, hashlib.sha256(np.array(columns).tobytes()).hexdigest()

first, _ = timed_read()
second, digest = timed_read()
print(json.dumps([first, second, digest]))
"""


class Spelling(NamedTuple):
    number_format: str
    delimiter: str = ","
    decimal: str = "."
    newline: str = "\n"


class Timing(NamedTuple):
    first: float
    second: float
    digest: str


SPELLINGS = {
    "six decimals": Spelling("%.6f"),
    "the same with Windows line ends": Spelling("%.6f", newline="\r\n"),
    "all digits, as pandas writes them": Spelling("%s"),
    "19 digits, as `numpy.savetxt` writes them": Spelling("%.18e"),
    "semicolons and decimal commas": Spelling("%.6f", delimiter=";", decimal=","),
}


def write(file: Path, values: np.ndarray, spelling: Spelling) -> None:
    row_format = spelling.delimiter.join([spelling.number_format] * values.shape[1])
    lines = [spelling.delimiter.join(["t", "x", "y", "signal"])]
    lines += [(row_format % tuple(row)).replace(".", spelling.decimal) for row in values.tolist()]
    file.write_bytes(spelling.newline.join([*lines, ""]).encode())


def timed(source: Path, file: Path) -> Timing:
    """Read a file with the package in a folder, which comes first on the path of `python -c`."""
    printed = subprocess.check_output([sys.executable, "-c", READ, file], cwd=source)
    return Timing(*json.loads(printed))


def least(timings: tuple[Timing, ...]) -> Timing:
    return Timing(*map(min, zip(*timings, strict=True)))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--commit", default=RELEASED, help="the commit to compare with")
    commit = parser.parse_args().commit

    measured = np.random.default_rng(0).normal(size=(ROWS, 3))
    values = np.column_stack([np.arange(ROWS) / 100, measured])
    print(f"| spelling | MB | now, s | {commit}, s | times faster | in a first read |")
    print("|---|---|---|---|---|---|")
    missed = []
    with package_at(commit) as folder:
        file = folder / "table.csv"
        for name, spelling in SPELLINGS.items():
            write(file, values, spelling)
            rounds = [(timed(REPOSITORY, file), timed(folder, file)) for _ in range(REPEATS)]
            now, earlier = map(least, zip(*rounds, strict=True))
            if now.digest != earlier.digest:
                sys.exit(f"the readers disagree on the file with {name}")
            ratio = earlier.second / now.second
            print(
                f"| {name} | {file.stat().st_size / 1e6:.0f} | {now.second:.2f} | "
                f"{earlier.second:.2f} | {ratio:.1f} | {earlier.first / now.first:.1f} |"
            )
            if ratio < TARGET:
                missed.append(name)
    if missed:
        sys.exit(f"less than {TARGET} times faster: {'; '.join(missed)}")


if __name__ == "__main__":
    main()
