"""Damaged tables give their columns or an InputError, under a cap on time and memory.

For a longer run, execute this file in an empty folder, with a seed and a number of trials.
"""

import collections
import datetime
import io
import json
import random
import re
import resource
import sys
import time
import warnings
import zipfile
from pathlib import Path

import openpyxl
import psutil

import pdeflow as pf
from pdeflow.io.tables.description import describe_table

from harness import python, succeeded

HEADROOM = 256 * 2**20
SECONDS_PER_FILE = 2

SAMPLES = [
    "Plate 3\n\nx;y;well\nµm;[h];-\n0,5;1.234,5;A1\n-1;NA;A2\n3;-9999;A3\nMean;2;\n"
    "\nSource: the lab\n",
    "id,t,c\n#1,0,1.0\nb,1,<0.05\nc,2,3.5\nd,3,1.5\n\nAverage,,2.0\n\nt,d\n0,1\n",
    '"x" "c"\n"1" 0.1 1.5\n"2" 0.2 NA\n"3" 0.3 1e-04\n',
    "time T\n2024-03-01 08:00:00 +01:00 12.3\n2024-03-31 08:10:00 +02:00 12.5\n",
    'a,b,c,d\n1/30/24 1:00 PM,23:50,1 h 5 min,"x\ny"\n2/1/24 2:00 AM,00:10,P1DT2H,z\n',
    '"TOA5","a"\n"TIMESTAMP","T"\n"TS","C"\n"","Avg"\n'
    '"2024-03-01 24:00:00",4.5\n"1 Mar 2024","NAN"\n',
    "% Version: COMSOL 6\n% Nodes: 2\n% x   T (K) @ t=0\n0.1   293\n0.2   301\n",
    "LabVIEW Measurement\t\n***End_of_Header***\nX_Value\tT\tComment\n0\t20,5\n1\t20,7\n",
    "NIST/ITL StRD\n b1 = 5 2\nData: y x\n 10.07E0 77.6E0\n 14.73E0 114.9E0\n",
    "# gauge\nday\tQ\tcode\n20d\t14n\t10s\n20200214\t1.200\tA\n20200215\t980\n",
    ",".join("abcdefghijklmnopqrstuvwxyz") + "\n" + ("1.5," * 25 + '"x"\n') * 620,
]
PIECES = [
    *'\n\r\t ,;|"#%:-.<(\0\x02\x1a\ufeff²٣',
    *(
        "\n\n",
        "1e999",
        "-1e308",
        "inf",
        "9" * 400,
        "Total",
        "00:00",
        "NA",
        "sep=;\n",
        "====",
        "[",
        "Z",
    ),
]
OPTIONS = [
    *[{}] * 6,
    {"header": 2},
    {"names": ["a", "b"]},
    {"missing": ["(", -1]},
    {"delimiter": " "},
    {"delimiter": '"'},
    {"decimal": ","},
    {"comments": False},
    {"skip": [1, 3]},
]


def damaged(text, rng):
    for _ in range(rng.choice([1, 1, 2, 4])):
        start = rng.randrange(len(text) + 1)
        stop = start + rng.choice([0, 1, 3, 20])
        numbers = list(re.finditer(r"\d+", text[:2000]))
        match rng.randrange(5):
            case 0:
                text = text[:start] + text[stop:]
            case 1:
                text = text[:start] + text[start:stop] * rng.choice([2, 3, 300]) + text[stop:]
            case 2 if numbers:
                number = rng.choice(numbers)
                odd = rng.choice(["0", "-1", "13", "60", "99999999", "1e308", "nan"])
                text = text[: number.start()] + odd + text[number.end() :]
            case _:
                text = text[:start] + rng.choice(PIECES) + text[stop:]
    return text


def workbook_parts():
    book = openpyxl.Workbook()
    book.active.append(["when", "elapsed", "c"])
    for day in (1, 2, 3):
        book.active.append([datetime.date(2024, 3, day), datetime.timedelta(day), day / 4])
    book.save(buffer := io.BytesIO())
    with zipfile.ZipFile(buffer) as archive:
        return {name: archive.read(name).decode() for name in archive.namelist()}


def write_damaged(path, rng, parts):
    if rng.random() < 0.9:
        encoding = rng.choice(["utf-8", "utf-8", "utf-16", "cp1252"])
        path.write_bytes(damaged(rng.choice(SAMPLES), rng).encode(encoding, "replace"))
        return
    with zipfile.ZipFile(path, "w") as archive:
        for name, part in parts.items():
            archive.writestr(name, damaged(part, rng) if name.endswith("sheet1.xml") else part)


def attempt(outcomes, function, *arguments, **options):
    try:
        result = function(*arguments, **options)
    except pf.InputError as error:
        # The reader words any other exception as an InputError too, which would hide a fault.
        is_text = not zipfile.is_zipfile("sample")
        assert not (is_text and error.__cause__), repr(error.__cause__)
        assert not isinstance(error.__cause__, MemoryError)
        outcomes["refused"] += 1
        return None
    outcomes["read"] += 1
    return result


def fuzz(seed, trials):
    """Reads damaged files, and counts the outcomes. Any other outcome is raised."""
    rng = random.Random(seed)
    path = Path("sample")
    parts = workbook_parts()
    files, columns = collections.Counter(), collections.Counter()
    for trial in range(trials):
        write_damaged(path, rng, parts)
        options = rng.choice(OPTIONS)
        started = time.process_time()
        table = attempt(files, pf.read_table, path, **options)
        for name in table.columns[:4] if table else []:
            for convert in (table.__getitem__, table.times, table.text):
                values = attempt(columns, convert, name)
                assert values is None or len(values) == len(table)
        if not options:
            attempt(columns, describe_table, path)
        assert time.process_time() - started < SECONDS_PER_FILE, trial
    return files


def test_damage_gives_a_table_or_an_input_error(tmp_path):
    outcomes = json.loads(succeeded(python(__file__, 0, 800, cwd=tmp_path, timeout=120)))
    assert outcomes["read"] + outcomes["refused"] == 800
    # The damage must be mild enough to reach the columns, and severe enough to matter.
    assert min(outcomes.values()) > 200


if __name__ == "__main__":
    warnings.simplefilter("ignore", UserWarning)
    warnings.simplefilter("error", RuntimeWarning)
    # The parser reserves its addresses before the cap is set.
    Path("sample").write_text(SAMPLES[-1])
    describe_table(Path("sample"))
    cap = psutil.Process().memory_info().vms + HEADROOM
    resource.setrlimit(resource.RLIMIT_AS, (cap, cap))
    print(json.dumps(fuzz(seed=int(sys.argv[1]), trials=int(sys.argv[2]))))
