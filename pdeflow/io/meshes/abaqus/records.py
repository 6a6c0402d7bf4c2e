"""Parses the data lines that hold only numbers: those of nodes, elements and placements."""

import re

import numpy as np

from pdeflow.core.arrays import Array, Indices
from pdeflow.io.meshes.abaqus.keywords import Keyword
from pdeflow.io.meshes.text import parse_numbers

# A field that is left empty between two commas, or before the first one, stands for zero.
_EMPTY_FIELD = re.compile(rb"(^|,)[ \t]*+(?=,[ \t,]*+[^\s,])", re.MULTILINE)

# Fortran writes 1.5D3 for 1.5E3.
_FORTRAN_EXPONENT = re.compile(rb"[Dd](?=[-+0-9])")


def real_rows(keyword: Keyword, width: int) -> Array:
    """Return the first numbers of each data line, with zeros for those that a line leaves out."""
    text = _EMPTY_FIELD.sub(rb"\g<1>0", keyword.data)
    numbers, counts = _numbers_by_line(keyword, _FORTRAN_EXPONENT.sub(b"E", text), np.float64)
    starts = np.cumsum(counts) - counts
    rows = np.zeros((len(counts), width))
    for column in range(width):
        has_column = counts > column
        rows[has_column, column] = numbers[starts[has_column] + column]
    return rows


def element_rows(keyword: Keyword, node_count: int, may_have_more: bool) -> Indices:
    """Return the label and the node labels of each element, which may go on over several lines.

    Args:
        keyword: The keyword *Element.
        node_count: The number of nodes of its type.
        may_have_more: Whether a line may end with a further node, which orients a beam.
    """
    numbers, counts = _numbers_by_line(keyword, keyword.data, np.int64)
    width = 1 + node_count
    ends = np.cumsum(counts)
    if may_have_more and np.isin(counts, [width, width + 1]).all():
        return np.asarray(numbers[(ends - counts)[:, None] + np.arange(width)])

    # A line holds a part of one element, or else whole elements.
    is_part = (ends - counts) // width == (ends - 1) // width
    is_whole = (counts % width == 0) & (ends % width == 0)
    if len(numbers) % width or not np.all(is_part | is_whole):
        raise ValueError(f"{keyword.place} has an element without just {node_count} nodes")
    return numbers.reshape(-1, width)


def _numbers_by_line(keyword: Keyword, text: bytes, dtype: type) -> tuple[np.ndarray, Indices]:
    """Return all numbers, and how many of them each line has, leaving out blank lines."""
    text = text.replace(b",", b" ")
    try:
        numbers = parse_numbers(text, dtype)
    except ValueError as error:
        raise ValueError(f"under {keyword.place}, {error}") from None
    counts = np.array([len(line.split()) for line in text.split(b"\n")])
    if counts.sum() != len(numbers):
        raise ValueError(f"{keyword.place} has numbers that run into each other")
    return numbers, counts[counts > 0]
