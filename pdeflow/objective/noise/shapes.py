"""Checks once that a noise law returns the right shapes, so that no evaluation has to.

NumPy would broadcast many a wrong shape into a wrong objective, without any error.
"""

from collections.abc import Sequence

import numpy as np

from pdeflow.core.arrays import Array
from pdeflow.core.unknowns.parameter import Parameter
from pdeflow.objective.noise.law import Noise
from pdeflow.objective.noise.parameter import NoiseParameter

# More data than a law has parameters, so that the two counts cannot be confused.
_TRIAL_DATA = 11


def check_declaration(noise: Noise) -> None:
    """Refuse a law that has no name, or whose constructor has kept its parameters to itself."""
    law = type(noise).__name__
    if not isinstance(getattr(noise, "name", None), str):
        raise TypeError(f"the noise law {law} needs a `name`")
    for name, value in vars(noise).items():
        if isinstance(value, Parameter | NoiseParameter) and not noise.parameters:
            raise TypeError(
                f"{law} keeps {name!r} to itself; pass it to Noise.__init__ as a NoiseParameter"
            )


def check_shapes(noise: Noise, phi: Sequence[float]) -> None:
    """Try the methods of a law on made-up data.

    Args:
        noise: The law.
        phi: An admitted value of each of its parameters.

    Raises:
        TypeError: If a method returns the wrong shape.
    """
    law = type(noise).__name__
    y = np.ones(_TRIAL_DATA)
    data = np.ones(_TRIAL_DATA)
    names = ["y"]
    is_varied = [True]
    values: list[Array] = []
    for parameter, value in zip(noise.parameters, phi, strict=True):
        names.append(parameter.name)
        is_varied.append(not parameter.is_known)
        values.append(np.full(_TRIAL_DATA if parameter.unknown is None else 1, value))

    # Only the shapes matter, so the law need not admit these y and data. The defaults come last,
    # since they rely on the shapes of the others.
    with np.errstate(all="ignore"):
        _check_array(f"{law}.loss", noise.loss(y, values, data))
        _check_slopes(f"{law}.slopes", noise.slopes(y, values, data), names, is_varied)
        _check_triangle(f"{law}.information", noise.information(y, values), names)
        _check_triangle(f"{law}.curvatures", noise.curvatures(y, values, data), names)
        _check_array(f"{law}.residuals", noise.residuals(y, values, data))
        _check_array(f"{law}.spread", noise.spread(y, values))
        _check_array(f"{law}.saturated_loss", noise.saturated_loss(values, data))


def _check_array(what: str, result: object, may_be_shared: bool = False) -> None:
    shape = np.asarray(result).shape
    if shape != (_TRIAL_DATA,) and not (may_be_shared and shape in ((), (1,))):
        alternative = ", or one for all" if may_be_shared else ""
        raise TypeError(
            f"{what} must give one value for each datum{alternative}, but for {_TRIAL_DATA} data "
            f"it has the shape {shape}"
        )


def _check_slopes(method: str, slopes: object, names: list[str], is_varied: list[bool]) -> None:
    if not isinstance(slopes, list | tuple) or len(slopes) != len(names):
        raise TypeError(f"{method} must return a list of the derivatives by [{', '.join(names)}]")
    for name, slope, is_read in zip(names, slopes, is_varied, strict=True):
        if is_read:
            _check_array(f"{method}, by {name},", slope)


def _check_triangle(method: str, rows: object, names: list[str]) -> None:
    labels = [[f"({row}, {column})" for column in names[: i + 1]] for i, row in enumerate(names)]
    layout = ", ".join(f"[{', '.join(row)}]" for row in labels)
    error = TypeError(f"{method} must return the rows of a lower triangle, as lists: [{layout}]")
    if not isinstance(rows, list | tuple) or len(rows) != len(labels):
        raise error
    for row, row_labels in zip(rows, labels, strict=True):
        if not isinstance(row, list | tuple) or len(row) != len(row_labels):
            raise error
        for entry, label in zip(row, row_labels, strict=True):
            _check_array(f"{method}, at {label},", entry, may_be_shared=True)
