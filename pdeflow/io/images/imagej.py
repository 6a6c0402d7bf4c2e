"""The density calibration that ImageJ records in the description of a TIFF file.

The key `cf` has the number of a curve, and `c0` to `c4` have its coefficients a to e. ImageJ has no
signed integers: it adds 32768 to them, and records the straight line that takes this off again.
"""

from collections.abc import Callable, Mapping
from typing import NamedTuple

import numpy as np

from pdeflow.io.images.frame import Calibration, Frame

_STRAIGHT_LINE = 0
_NO_CALIBRATION = 20
_OPTICAL_DENSITY = 21
_CUSTOM_TABLE = 22

_SIGN_OFFSET = 32768
_WHITE = 255
# ImageJ takes this for a pixel that transmits no light, to keep its optical density finite.
_LEAST_TRANSMISSION = 0.5


class _Curve(NamedTuple):
    name: str
    coefficient_count: int
    formula: str
    function: Callable[..., np.ndarray]


def _polynomial(x: np.ndarray, *coefficients: float) -> np.ndarray:
    return np.asarray(np.polynomial.polynomial.polyval(x, coefficients))


def _gamma_variate(x: np.ndarray, a: float, b: float, c: float, d: float) -> np.ndarray:
    return np.where(x > a, b * (x - a) ** c * np.exp(-(x - a) / d), 0.0)


def _inverse_rodbard(x: np.ndarray, a: float, b: float, c: float, d: float) -> np.ndarray:
    return np.where((a <= x) & (x < d), c * ((x - a) / (d - x)) ** np.reciprocal(b), 0.0)


_CURVES = {
    0: _Curve("straight line", 2, "a + b x", _polynomial),
    1: _Curve("polynomial", 3, "a + b x + c x^2", _polynomial),
    2: _Curve("polynomial", 4, "a + b x + c x^2 + d x^3", _polynomial),
    3: _Curve("polynomial", 5, "a + b x + c x^2 + d x^3 + e x^4", _polynomial),
    4: _Curve("exponential", 2, "a exp(b x)", lambda x, a, b: a * np.exp(b * x)),
    5: _Curve("power", 2, "a x^b", lambda x, a, b: a * x**b),
    6: _Curve("logarithm", 2, "a ln(b x)", lambda x, a, b: a * np.log(b * x)),
    7: _Curve(
        "Rodbard curve",
        4,
        "d + (a - d) / (1 + (x / c)^b)",
        lambda x, a, b, c, d: d + (a - d) / (1 + (x / c) ** b),
    ),
    8: _Curve("gamma variate", 4, "b (x - a)^c exp(-(x - a) / d)", _gamma_variate),
    9: _Curve("logarithm", 3, "a + b ln(x - c)", lambda x, a, b, c: a + b * np.log(x - c)),
    10: _Curve("Rodbard curve of NIH Image", 4, "c ((x - a) / (d - x))^(1 / b)", _inverse_rodbard),
    11: _Curve("exponential", 3, "a exp(-b x) + c", lambda x, a, b, c: a * np.exp(-b * x) + c),
    12: _Curve(
        "Gaussian",
        4,
        "a + (b - a) exp(-(x - c)^2 / (2 d^2))",
        lambda x, a, b, c, d: a + (b - a) * np.exp(-(((x - c) / d) ** 2) / 2),
    ),
    13: _Curve(
        "exponential recovery",
        3,
        "a (1 - exp(-b x)) + c",
        lambda x, a, b, c: a * (1 - np.exp(-b * x)) + c,
    ),
}


def note_calibration(
    frame: Frame, settings: Mapping[str, object], dtype: np.dtype, *, is_inverted: bool
) -> None:
    """Record ImageJ's calibration in a frame, or else why it is not applied.

    Args:
        frame: The frame.
        settings: The keys and values of the file's description.
        dtype: The type of the stored numbers.
        is_inverted: Whether ImageJ shows zero as white.
    """
    number = settings.get("cf", _NO_CALIBRATION)
    if number == _NO_CALIBRATION:
        return
    try:
        if dtype.kind not in "iu" or dtype.itemsize > 2:
            raise ValueError(f"ImageJ itself applies none to {dtype.name} numbers")
        if number == _OPTICAL_DENSITY:
            frame.calibrate(_optical_density(dtype, is_inverted))
        else:
            frame.calibrate(_fitted_curve(number, settings, dtype))
    except ValueError as cause:
        frame.doubts.append(
            f"has an ImageJ calibration (cf={number}) that is not applied, since {cause}; its "
            "values are the stored numbers"
        )


def _optical_density(dtype: np.dtype, is_inverted: bool) -> Calibration:
    if dtype != np.uint8:
        raise ValueError("the uncalibrated optical density is defined only for 8 bits")

    def density(stored: np.ndarray) -> np.ndarray:
        transmitted = _WHITE - stored if is_inverted else stored
        return np.asarray(np.log10(_WHITE / np.maximum(transmitted, _LEAST_TRANSMISSION)))

    divisor = f"({_WHITE} - x)" if is_inverted else "x"
    return Calibration(f"log10({_WHITE} / {divisor}) (ImageJ's optical density)", density)


def _fitted_curve(number: object, settings: Mapping[str, object], dtype: np.dtype) -> Calibration:
    if number == _CUSTOM_TABLE:
        raise ValueError("it is a custom table, which the file does not hold")
    if not isinstance(number, int | float) or number not in _CURVES:
        raise ValueError("no curve of that number is known")
    curve = _CURVES[int(number)]
    coefficients = [_coefficient(settings, index) for index in range(curve.coefficient_count)]
    # ImageJ shifts signed numbers as it opens a file, and its curve is one of the shifted numbers.
    shift = _SIGN_OFFSET if dtype.name == "int16" else 0
    is_clipped = settings.get("zeroclip") is True

    def value_of(stored: np.ndarray) -> np.ndarray:
        values = curve.function(stored + shift, *coefficients)
        return np.asarray(np.maximum(values, 0.0)) if is_clipped else values

    is_encoding = number == _STRAIGHT_LINE and coefficients == [-_SIGN_OFFSET, 1]
    if is_encoding and dtype.itemsize == 2 and not is_clipped:
        formula = "x" if shift else f"x - {_SIGN_OFFSET}"
        return Calibration(f"{formula} (ImageJ's signed 16 bits)", value_of, is_encoding=True)

    named = (f"{name} = {value:g}" for name, value in zip("abcde", coefficients, strict=False))
    formula = f"{curve.formula} with {', '.join(named)}"
    if shift:
        formula += f", after adding {shift} to x"
    if is_clipped:
        formula += ", but at least 0"
    in_unit = f", in {settings['vunit']!r}" if "vunit" in settings else ""
    return Calibration(f"{formula} (ImageJ's {curve.name}{in_unit})", value_of)


def _coefficient(settings: Mapping[str, object], index: int) -> float:
    try:
        value = float(str(settings.get(f"c{index}")))
    except ValueError:
        value = np.nan
    if not np.isfinite(value):
        raise ValueError(f"its coefficient c{index} is absent or not a number")
    return value
