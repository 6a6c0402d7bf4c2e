"""Finds parameters in which some expressions are jointly linear.

An expression g is jointly linear (strictly, affine) in a set of parameters if::

    dg/dp_i does not hold p_j        for all i and j in the set, including j = i

Each pair that breaks this rule is an edge of a graph, so the linear parameters are an independent
set of that graph. In a * (b - c * x), for example, a is joined to b and to c, and either {a} or
{b, c} can be linear. Finding the largest such set is NP-hard, so it is chosen greedily.

A *slot* is the index of a component among those of all the problem's parameters.
"""

from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence

import numpy as np
import ufl
from ufl import classes

from pdeflow.core.arrays import Array, Indices, Mask
from pdeflow.core.symbolic.expressions import Expr, nodes, partial, terminals


def summands(outputs: Sequence[Expr]) -> dict[Expr, Array]:
    """Split some sums into their terms, so that outputs[i] = sum of factors[i] * term.

    A rate law that several equations share is then differentiated and integrated once.

    Returns:
        The constant factors of each term that does not vanish, of shape (outputs,).
    """
    factors_of: dict[Expr, Array] = defaultdict(lambda: np.zeros(len(outputs)))
    pending = [(output, index, 1.0) for index, output in enumerate(outputs)]
    while pending:
        node, index, factor = pending.pop()
        if isinstance(node, classes.Sum):
            pending += [(operand, index, factor) for operand in node.ufl_operands]
        elif _is_multiple(node):
            number, operand = node.ufl_operands
            pending.append((operand, index, factor * float(number)))
        else:
            factors_of[node][index] += factor
    return {
        term: factors
        for term, factors in factors_of.items()
        if factors.any() and not isinstance(term, classes.Zero)
    }


def _is_multiple(node: Expr) -> bool:
    """Whether a node is a number times an expression. UFL puts the number first."""
    if not isinstance(node, classes.Product):
        return False
    return isinstance(node.ufl_operands[0], classes.ScalarValue)


class NonlinearityGraph:
    """The graph whose edges join the slots that cannot be linear together.

    A slot that is joined to itself can never be linear.

    Args:
        size: The number of slots.

    Attributes:
        occurs: Which slots occur in anything that was added, of shape (size,).
    """

    def __init__(self, size: int) -> None:
        self.occurs = np.zeros(size, dtype=bool)
        self._edges = np.zeros((size, size), dtype=bool)
        # The slots that share a symbol, as those of a control do. The symbol is compiled either as
        # linear or as nonlinear, so they must all be alike.
        self._groups: list[Indices] = []

    def add_terms(self, terms: Iterable[Expr], slots_of: Mapping[ufl.Constant, Indices]) -> None:
        """Add the edges of some expressions.

        Args:
            terms: The expressions, in scalar symbols.
            slots_of: For each symbol of a parameter, all the slots that it may stand for.
        """
        for term in terms:
            conditions = [node for node in nodes(term) if isinstance(node, classes.Condition)]
            in_conditions = set().union(*map(terminals, conditions))
            for symbol in terminals(term) & slots_of.keys():
                slots = slots_of[symbol]
                self.occurs[slots] = True
                self._groups.append(slots)
                neighbours = set(terminals(partial(term, symbol)))
                if symbol in in_conditions:  # it moves a switch, which the derivative may not show
                    neighbours.add(symbol)
                for neighbour in neighbours & slots_of.keys():
                    self._edges[np.ix_(slots, slots_of[neighbour])] = True
        self._edges |= self._edges.T

    def add_nonlinear(self, slots: Indices) -> None:
        """Add slots that act nonlinearly, whatever the expressions say."""
        self.occurs[slots] = True
        self._edges[slots, slots] = True

    def remove(self, is_known: Mask) -> None:
        """Take out slots whose values are known, which keep no other from being linear."""
        self.occurs[is_known] = False
        self._edges[is_known, :] = False
        self._edges[:, is_known] = False

    def greedy_linear_set(self) -> Mask:
        """Choose jointly linear slots one by one, beginning with those that exclude the fewest."""
        is_candidate = self.occurs & ~self._edges.diagonal()
        degrees = self._edges[:, is_candidate].sum(axis=1)
        is_linear = np.zeros_like(self.occurs)
        for slot in np.argsort(degrees, kind="stable"):
            if is_candidate[slot] and not self._edges[slot, is_linear].any():
                is_linear[slot] = True
        for group in self._groups:
            if not is_linear[group].all():
                is_linear[group] = False
        return is_linear

    def offenders(self, is_linear: Mask) -> Mask:
        """Find the members of a set that keep it from being jointly linear, or do not occur."""
        offends = ~self.occurs | self._edges[:, is_linear].any(axis=1)
        for group in self._groups:
            if not is_linear[group].all():
                offends[group] = True
        return np.asarray(is_linear & offends)
