"""Models that an objective solves together, because they have the same matrix.

A survey or a tomography has one model for each source. Such models form a `Family`, which has one
factorization for all. Those of its members that are ready to be solved at one point may form a
`Batch`, whose right-hand sides are solved as one block.

A family belongs to an objective and its views, and changes nothing in its members. So a model may
be in other families in other problems, and may still be solved alone.
"""

from abc import ABC, abstractmethod
from collections.abc import Collection, Mapping, Sequence
from functools import cached_property
from typing import TYPE_CHECKING

from pdeflow.core.arrays import Array

if TYPE_CHECKING:
    from pdeflow.models.base import Model
    from pdeflow.models.solution import SecondSeed, Seed, Solution


class Batch(ABC):
    """Some members of a family at one point. Every call is collective.

    Each method does for several solutions what the method of `Solution` does for one. The solutions
    must have this object as their `batch`, and the other arguments have an entry for each. So has
    the result, but only its sum counts: what all have in common may be in the entry of one.
    """

    @abstractmethod
    def adjoints(self, solutions: "Sequence[Solution]", seeds: "Sequence[Seed]") -> list[Array]:
        """See `Solution.adjoint`."""

    @abstractmethod
    def pushes_and_pulls(
        self,
        solutions: "Sequence[Solution]",
        changes: Sequence[Array],
        second_seeds: "Sequence[SecondSeed]",
    ) -> list[Array]:
        """See `Solution.push_and_pull`."""

    @abstractmethod
    def second_adjoints(
        self,
        solutions: "Sequence[Solution]",
        changes: Sequence[Array],
        seeds: "Sequence[Seed]",
        second_seeds: "Sequence[SecondSeed]",
    ) -> list[Array]:
        """See `Solution.second_adjoint`."""


class Family:
    """Two or more models with the same matrix.

    Attributes:
        members: The models, in solving order.
    """

    members: "Sequence[Model]"

    def ready(
        self, solved: "Collection[Model | None]", batched: "Collection[Model]"
    ) -> "list[Model]":
        """The members that are in no batch yet, and depend only on models that are solved."""
        waiting = (member for member in self.members if member not in batched)
        return [each for each in waiting if all(model in solved for model in each.dependencies)]

    def batch(self, parameters: "Mapping[Model, Array]") -> Batch | None:
        """The batch of some members, each at its parameters; None if each is solved by itself.

        Nothing is solved yet.
        """
        return None


class Families:
    """The families among some models, for as long as their known data and options stay the same.

    They are found when they are first needed, which is collective.
    """

    def __init__(self, models: "Sequence[Model]") -> None:
        self._models = models

    def of(self, model: "Model") -> Family | None:
        """The family of a model, if it has one."""
        return self._by_member.get(model)

    @cached_property
    def _by_member(self) -> "dict[Model, Family]":
        by_kind: dict[type[Model], list[Model]] = {}
        for model in self._models:
            by_kind.setdefault(type(model), []).append(model)
        families = [family for kind, models in by_kind.items() for family in kind.families(models)]
        return {member: family for family in families for member in family.members}
