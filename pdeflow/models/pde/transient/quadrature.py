"""The part of an integral over time that falls to one state of a grid.

With the hat functions w_k of the grid, the integral of c(u(t), t) is taken as

    sum over k of the integral of  w_k(t) c(u_k, t)

so that each term needs only one state u_k. For an integrand that is smooth in t, taking t at the
grid's own time gives the trapezoidal rule.

A switch that moves lies between the times of the grid, so there each side of it gets Gauss points.
By Leibniz's rule, a switch at the time s(p) adds this to the derivative of a term:

    w_k(s) (c(u_k, just before s) - c(u_k, just after s)) ds/dp
"""

import itertools
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from pdeflow.core.arrays import Array
from pdeflow.core.times import GAUSS_POINTS
from pdeflow.models.pde.transient.grid import GridSnapshot
from pdeflow.models.switches.search import MovingSwitches


@dataclass(frozen=True)
class Node:
    """A node of a quadrature rule, at which the integrand is taken with a snapshot's state.

    Attributes:
        time: The time in the integrand.
        weight: The node's weight.
        weight_slopes: The derivative of the weight by the parameters of the switches, if any.
    """

    time: float
    weight: float
    weight_slopes: Array | None = None


def trapezoidal(snapshot: GridSnapshot, may_jump: bool) -> list[Node]:
    """The nodes of a snapshot in the trapezoidal rule.

    Args:
        snapshot: The state at a time of the grid.
        may_jump: Whether the integrand may jump in time. On a switch and at the ends of the grid,
            each side then gets a node of its own, for the integrand's limit from that side.
    """
    grid = snapshot.grid
    time = snapshot.time
    is_edge = time in grid.switches or snapshot.index in (0, len(grid))
    if not (may_jump and is_edge):
        return [Node(time, snapshot.weight)]

    nodes = []
    for side in grid.sides(snapshot.index):
        direction = np.sign(side.end - time)
        nodes.append(Node(time + direction * grid.margin(side), side.weight))
    return nodes


def around_switches(snapshot: GridSnapshot, moving: MovingSwitches) -> Iterator[Node]:
    """The nodes of a snapshot, for an integrand with the switches `moving`."""
    for side in snapshot.grid.sides(snapshot.index):
        low, high = sorted((side.start, side.end))
        # The step is half open, so a switch on a time of the grid belongs to one step only.
        is_inside = (low < moving.times) & (moving.times <= high)

        for left, right in itertools.pairwise([low, *moving.times[is_inside], high]):
            width = right - left
            for point in GAUSS_POINTS:
                time = left + point * width
                yield Node(time, width / 2 * side.hat(time))

        # These nodes add nothing to the integral, and Leibniz's term to its derivative.
        for index in np.flatnonzero(is_inside):
            switch = moving.times[index]
            margin = moving.margins[index]
            slopes = side.hat(switch) * moving.slopes[index]
            yield Node(switch - margin, weight=0.0, weight_slopes=slopes)
            yield Node(switch + margin, weight=0.0, weight_slopes=-slopes)
