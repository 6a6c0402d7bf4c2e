"""Finds the times at which an expression switches, so that steps can land on them."""

from collections.abc import Callable, Iterable

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem
from ufl import classes

from pdeflow.core.arrays import Array, Indices
from pdeflow.core.parameter import Parameter
from pdeflow.core.pointwise import Kernel
from pdeflow.core.symbolic import Expr, Symbolic, components, nodes, tensor, terminals

_SAMPLES, _SECTIONS = 4096, 64
_COMPARISONS = (classes.BinaryCondition, classes.MinValue, classes.MaxValue)


def switching_functions(sources: Iterable[Symbolic]) -> list[Expr]:
    """The scalars at whose changes of sign a condition, `abs`, `min` or `max` switches."""
    found = []
    for node in (node for source in sources for node in nodes(source)):
        if isinstance(node, classes.AndCondition | classes.OrCondition):
            continue
        if isinstance(node, _COMPARISONS):
            found.append(node.ufl_operands[0] - node.ufl_operands[1])
        elif isinstance(node, classes.Abs):
            found.append(node.ufl_operands[0])
    return [each for each in dict.fromkeys(found) if not (each.ufl_shape or each.ufl_free_indices)]


def sign_changes(
    evaluate: Callable[[Array], Array], start: float, end: float, hints: Array
) -> tuple[Indices, Array]:
    """Which function changes its sign and when; `evaluate` gives a row of values for each."""
    samples = np.union1d(np.linspace(start, end, _SAMPLES + 1), hints.clip(start, end))
    for _ in range(2):  # the tip of abs(t - 5), once found, shows the pulse abs(t - 5) < 0.001
        which, left = np.nonzero(np.diff(evaluate(samples) > 0))
        low, high, rows = samples[left], samples[left + 1], np.arange(len(left))
        for _ in range(9 if len(rows) else 0):  # down to neighbouring floats
            times = np.linspace(low, high, _SECTIONS + 1, axis=1)
            positive = evaluate(times.ravel()).reshape(-1, *times.shape)[which, rows] > 0
            left = np.diff(positive).argmax(axis=1)
            low, high = times[rows, left], times[rows, left + 1]
        samples = np.union1d(samples, low)
    return which, low


class KnownSwitches:
    """The switches in some forms that depend on the time and known constants alone. Collective."""

    def __init__(
        self, comm: MPI.Comm, sources: Iterable[Symbolic], time: fem.Constant | None
    ) -> None:
        def is_known(leaf: Expr) -> bool:
            known = classes.ConstantValue | classes.MultiIndex | classes.Label | fem.Constant
            return isinstance(leaf, known) and not isinstance(leaf, Parameter)

        functions = [
            each
            for each in switching_functions(sources)
            if time in terminals(each) and all(map(is_known, terminals(each)))
        ]
        leaves = {leaf for each in functions for leaf in terminals(each)} - {time}
        self._constants = sorted(
            (c for c in leaves if isinstance(c, fem.Constant)), key=ufl.Constant.count
        )
        symbols = {
            c: [ufl.Constant(c.ufl_domain()) for _ in components(c)] for c in self._constants
        }
        stand_ins = {c: tensor(entries, c.ufl_shape) for c, entries in symbols.items()}
        outputs = [ufl.replace(each, stand_ins) for each in functions]
        shared = [symbol for entries in symbols.values() for symbol in entries]
        self._kernel = Kernel(comm, outputs, [time], shared) if functions else None

    def between(self, start: float, end: float) -> Array:
        """Their times."""
        if (kernel := self._kernel) is None:
            return np.zeros(0)
        shared = np.concatenate([np.zeros(0), *(each.value.ravel() for each in self._constants)])
        return sign_changes(lambda times: kernel(times[None], shared), start, end, np.zeros(0))[1]
