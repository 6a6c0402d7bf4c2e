"""The Runge-Kutta methods of a transient model, and the sizes of step that share a matrix.

All are singly diagonally implicit, of order 2 and L-stable. Their weights are the last row of their
tableau, so the last stage is the new state, and algebraic constraints hold there. Every stage of a
step of the size h has the matrix  M / (gamma h) + F_u.

A step usually takes the method of Alexander (1977), with gamma = 1 - 1/sqrt(2)::

    gamma |   gamma        0
      1   | 1 - gamma    gamma

Two stages leave no choice of gamma, so each size of step has a matrix of its own. But the times of
a logger may cut the steps into as many sizes as there are rows. A third stage frees gamma::

    gamma |   gamma        0       0
      c   | c - gamma    gamma     0            c = (1 + gamma) / 2
      1   |    b1         b2     gamma

with b1 + b2 + gamma = 1 and b1 gamma + b2 c + gamma = 1/2. This family is L-stable for gamma from
0.181 to 2.18 (Hairer and Wanner, 1996, section IV.6). Up to gamma = 0.49, its error constant
1/6 - 3 gamma/2 + 3 gamma**2 - gamma**3 is no larger than that of two stages.

So a *ladder* has the sizes `base * 2**k`, its *rungs*. A step of any other size chooses gamma
between 0.207 and 0.415 so that gamma h, and with it the matrix, is that of the nearest rung.
"""

import math
from dataclasses import dataclass

import numpy as np

from pdeflow.core.arrays import Array

GAMMA = 1 - math.sqrt(0.5)
"""Of the two values that give two stages the order 2, this one keeps the first inside the step."""

# A size this close to a rung, relative to it, differs by the round-off of late times or by the last
# digits of a file. Taking it for the rung errs far less than the method does.
_ON_A_RUNG = 1e-7


@dataclass(frozen=True)
class Tableau:
    """A method for one size of step, in the form in which its stages are solved.

    The stage i solves  shift M (u_i - anchor_i) + F(u_i) = 0,  where

        anchor_i = before + sum over j < i of  extrapolations[i][j] (u_j - before).

    Attributes:
        shift: 1 / (gamma h).
        fractions: The time of each stage, as a part of the step.
        extrapolations: For each stage, the factors of the earlier ones.
    """

    shift: float
    fractions: tuple[float, ...]
    extrapolations: tuple[tuple[float, ...], ...]


def two_stages(size: float) -> Tableau:
    """Alexander's method for a step of some size."""
    return Tableau(1 / (GAMMA * size), (GAMMA, 1.0), ((), ((1 - GAMMA) / GAMMA,)))


def on_ladder(size: float, base: float) -> Tableau:
    """The method for a step of some size that has the matrix of the nearest rung."""
    rung = math.ldexp(base, round(math.log2(size / base)))
    of_rung = two_stages(rung)
    if abs(size / rung - 1) <= _ON_A_RUNG:
        return of_rung
    gamma = GAMMA * rung / size
    middle = (1 + gamma) / 2
    second_weight = (0.5 - 2 * gamma + gamma**2) / (middle - gamma)
    first_weight = 1 - gamma - second_weight
    to_middle = (middle - gamma) / gamma
    to_end = ((first_weight - second_weight * to_middle) / gamma, second_weight / gamma)
    return Tableau(of_rung.shift, (gamma, middle, 1.0), ((), (to_middle,), to_end))


def ladder_base(sizes: Array) -> float:
    """The base of the ladder on which most of some steps lie, since those need only two stages."""
    mantissas, _ = np.frexp(sizes)
    classes = np.round(mantissas / _ON_A_RUNG)
    _, firsts, counts = np.unique(classes, return_index=True, return_counts=True)
    return float(sizes[firsts[np.argmax(counts)]])
