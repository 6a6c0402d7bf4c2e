"""Numbers and names as text: in a mesh file, and in the messages about it."""

import warnings

import numpy as np
import numpy.typing as npt

# A message shows no more of a word than this, since a damaged file may be all one word.
_MAX_SHOWN = 40


def parse_numbers(text: bytes, dtype: npt.DTypeLike) -> np.ndarray:
    """Return the numbers in a text that has blanks or line ends between them.

    Raises:
        ValueError: If a word is not a number of this type.
    """
    if not text or text.isspace():  # NumPy would return a number for blanks alone.
        return np.zeros(0, dtype)
    try:
        # Before version 2.3, NumPy only warns of a bad word, and returns what came before it.
        with warnings.catch_warnings(action="error", category=DeprecationWarning):
            return np.fromstring(text, dtype=dtype, sep=" ")
    except (ValueError, DeprecationWarning):
        raise ValueError(_first_fault(text, np.issubdtype(dtype, np.integer))) from None


def _first_fault(text: bytes, are_integers: bool) -> str:
    convert = int if are_integers else float
    for word in text.split():
        try:
            convert(word)
        except ValueError:
            wanted = "a whole number" if are_integers else "a number"
            return f"it has {decode_name(word[:_MAX_SHOWN])!r} in place of {wanted}"
    return "it has a number that cannot be read"


def decode_name(name: bytes) -> str:
    """Return a name from a format that fixes no encoding."""
    try:
        return name.decode()
    except UnicodeDecodeError:
        return name.decode("cp1252", errors="replace")


def shown_point(point: npt.NDArray[np.floating]) -> str:
    """Return a position as a message shows it, such as "(0, 1.5)"."""
    return f"({', '.join(f'{coordinate:.6g}' for coordinate in point)})"
