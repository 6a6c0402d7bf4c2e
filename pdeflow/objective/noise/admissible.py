"""The values that a noise law admits as data, as predictions or as its parameters."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from pdeflow.core.arrays import Array, Mask


@dataclass(frozen=True)
class Admissible:
    """A set of numbers.

    Attributes:
        requirement: The words that complete "it must be ..." in an error message.
        contains: Tells which entries of an array belong to the set. NaN and the infinities
            never do. It must also take a single NumPy number.
        advice: What to do about a prediction that does not belong to it, if there is any.
    """

    requirement: str
    contains: Callable[[Array], Mask]
    advice: str = ""


def _is_positive(values: Array) -> Mask:
    return (values > 0) & (values < np.inf)


FINITE = Admissible("finite", np.isfinite)
POSITIVE = Admissible("positive", _is_positive)
