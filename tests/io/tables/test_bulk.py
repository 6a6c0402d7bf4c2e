"""Long tables, whose rows PyArrow parses, read as short ones do."""

import random

import numpy as np
import pytest

import pdeflow as pf
from pdeflow.io.tables import bulk, lines

from tables import read

ROWS = 4500  # The first 2,500 or so are surveyed, and so are split one by one.
SPELLINGS = ["NA", "-", "1d3", "+.5", "\N{MINUS SIGN}2", "inf", '"7.5"', "1e-400", "nan"]
LABELS = ["a", "µ", '"b c"', '"d, e; f"', "g'h"]
ODD_LINES = ["", "# paused", "   ", "\ufeff1 2 3 4", "1 2 3", 'x" 2 3 4', "Mean 2 3 4", "a b c d"]


def outcome(tmp_path, content, skip):
    try:
        table = read(tmp_path, content, skip=skip)
        return [table.text(name).tolist() for name in table.columns], table["x"].tobytes()
    except pf.InputError as error:
        return str(error)


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_the_parser_agrees_with_the_split_of_single_lines(tmp_path, monkeypatch):
    monkeypatch.setattr(lines, "_PIECE_SIZE", 5000)
    parsed = []
    parse = bulk.BulkParser._parse
    monkeypatch.setattr(bulk.BulkParser, "_parse", lambda *a: parsed.append(1) or parse(*a))
    refused = 0
    for seed in range(30):
        rng = random.Random(seed)
        delimiter = rng.choice([",", ";", "\t", "|", " ", "   ", ", "])
        labels = rng.sample(LABELS, 2)
        rows = ["t x label y".replace(" ", delimiter)]
        for index in range(ROWS):
            x = rng.choice(SPELLINGS) if rng.random() < 0.002 else f"{rng.gauss():.4f}"
            rows.append(delimiter.join([str(index), x, rng.choice(labels), "0.5"]))
        for line in rng.sample(ODD_LINES, 2):
            rows.insert(rng.randrange(3000, ROWS), line.replace(" ", delimiter))
        content = (
            rng.choice(["\n", "\r\n", "\r"]).join(rows).encode(rng.choice(["utf-8", "utf-16"]))
        )
        skip = rng.sample(range(3000, ROWS), rng.choice([0, 2]))

        in_bulk = outcome(tmp_path, content, skip)
        with monkeypatch.context() as patch:
            patch.setattr(bulk, "_MIN_BLOCK_LINES", ROWS)
            assert outcome(tmp_path, content, skip) == in_bulk, seed
        refused += isinstance(in_bulk, str)
    assert len(parsed) > 100
    assert 3 < refused < 27


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("odd_line", [*ODD_LINES, "# 1 2 3 4", ",2,3,4", ",,,"])
def test_an_odd_line_is_noticed_in_a_piece_that_is_parsed_whole(tmp_path, monkeypatch, odd_line):
    monkeypatch.setattr(lines, "_PIECE_SIZE", 2000)
    rows = ["t,x,label,y", *(f"{index},0.25,a,0.5" for index in range(ROWS))]
    rows.insert(4000, odd_line.replace(" ", ","))
    in_bulk = outcome(tmp_path, "\n".join(rows), skip=[])
    monkeypatch.setattr(bulk, "_MIN_BLOCK_LINES", ROWS)
    assert outcome(tmp_path, "\n".join(rows), skip=[]) == in_bulk


@pytest.mark.parametrize(("delimiter", "mark"), [(",", "."), (";", ","), (" ", ".")])
def test_a_long_table_keeps_every_digit_and_its_lines(tmp_path, delimiter, mark):
    values = np.random.default_rng(0).normal(size=(60_000, 2)) * [1e-30, 1e3]
    rows = [delimiter.join(map(repr, row)).replace(".", mark) for row in values.tolist()]
    rows = [f"x{delimiter}y", *rows, f"Mean{delimiter}0", "", "Exported in May"]
    np.testing.assert_array_equal(read(tmp_path, "\n".join(rows))["x", "y"], values)
    rows[55_000] = f"1{delimiter}12x"
    with pytest.raises(pf.InputError, match=r"line 55001, column 'y'.*skip=\[55001\]"):
        read(tmp_path, "\n".join(rows))["y"]
