"""Compares a noise law's Fisher information with its own slopes and draws.

For data drawn from the law, Bartlett's identity says that the mean of l_i**2 is I_ii. Standard
errors rest on the information, and no test of the gradient or the Hessian sees a wrong one.
"""

import math
from collections.abc import Iterator

import numpy as np

from pdeflow.core.arrays import Array
from pdeflow.objective.evaluation import Evaluation
from pdeflow.objective.noise.law import Noise

# With this many draws, the mean for Gaussian noise has a standard error of 1%.
_DRAWS = 20_000
# A mean is wrong if it is this many of its own standard errors away from 1, and also this far, by
# which standard errors would be off by 5%.
_STANDARD_ERRORS = 6.0
_TOLERANCE = 0.1


def wrong_information(point: Evaluation) -> list[str]:
    """What is wrong with the information of the noise laws at a point, in words. Collective."""
    faults: list[str] = []
    for observation in point.objective.observations:
        # The package's own laws are tested, and a sample would miss the rare counts of small means.
        if not type(observation.noise).__module__.startswith("pdeflow."):
            z = observation.at_data(point.noise_arguments(observation))
            faults += _faults(observation.noise, z)
    return list(dict.fromkeys(faults))


def _faults(noise: Noise, z: list[Array]) -> Iterator[str]:
    rng = np.random.default_rng(0)
    rows = rng.integers(len(z[0]), size=_DRAWS)
    y, *phi = (values[rows] for values in z[: 1 + len(noise.parameters)])
    slopes = noise.slopes(y, phi, noise.simulate(y, phi, rng))
    information = noise.information(y, phi)

    # Derivatives by a known parameter are never read, so a law need not have them.
    varied = {0: "the prediction"}
    for index, parameter in enumerate(noise.parameters, 1):
        if not parameter.is_known:
            varied[index] = parameter.name
    for index, name in varied.items():
        ratios = slopes[index] ** 2 / information[index][index]
        mean = float(np.mean(ratios))
        allowed = max(_TOLERANCE, _STANDARD_ERRORS * float(np.std(ratios)) / math.sqrt(_DRAWS))
        if abs(mean - 1) > allowed:
            yield (
                f"the information of {noise.name} noise about {name} disagrees with its slopes and "
                f"draws, whose mean square is {mean:.2g} times as large. So standard errors "
                "are wrong"
            )
