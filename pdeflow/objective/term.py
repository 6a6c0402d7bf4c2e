"""`Term`: what every part of the objective offers to the sum.

The objective is

    J(p) = sum over terms, and over the snapshots u of each term's model, of  j(u, p).

A term says in its `demand` which snapshots it needs. At each of them it gives its contributions j,
with their partial derivatives. The model then supplies the derivatives of u. This is so for every
kind of model, and for terms that have none, such as priors.

A term that is no such sum, as the likelihood of correlated errors is not, gives one *joint*
contribution for all snapshots instead.
"""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping, Sequence
from types import MappingProxyType
from typing import Protocol

from dolfinx.mesh import Mesh

from pdeflow.core.arrays import Array
from pdeflow.core.fixed_attributes import FixedAttributes
from pdeflow.core.parallel.cautions import announce
from pdeflow.core.symbolic.expressions import Expr, Symbolic
from pdeflow.core.unknowns.parameter import Parameter
from pdeflow.errors import InputError
from pdeflow.models.base import Model
from pdeflow.models.enrichment import Enrichment
from pdeflow.models.functional import TimeIntegral
from pdeflow.models.origin import data_checksums, frozen_symbol_cautions
from pdeflow.models.snapshot import Demand, Snapshot
from pdeflow.models.solution import Solution


class Contribution(Protocol):
    """A scalar j(u, p) that a term adds to the objective at one snapshot. All is collective.

    The vector p lists the components of the term's `parameters`, in the user's units. Of a field
    with times it has the entries at the snapshot's time; see `Instants`.
    """

    @property
    def value(self) -> float:
        """The scalar j."""

    def gradient(self) -> tuple[Array, Array]:
        """The derivatives j_u, a dual vector of this rank's entries, and j_p."""

    def quadratic(self, state_changes: Array) -> tuple[Array, Array]:
        """The gradient and the Gauss-Newton matrix of j.

        Their coordinates are the multiples of each column of `state_changes`, and then p.
        """

    def second(self, state_change: Array, change: Array, exact: bool = True) -> tuple[Array, Array]:
        """The change of `gradient` along a change of (u, p), or else its Gauss-Newton part."""


class JointContribution(Protocol):
    """A scalar j that depends on the states of many snapshots at once. All is collective.

    It is shown all snapshots before it is asked: by `gather` before anything else, by
    `gather_jacobians` before `quadratic`, and by `gather_changes` before `seconds`. Otherwise it is
    like a `Contribution`, and may give its derivatives at a snapshot in several parts.
    """

    def gather(self, snapshot: Snapshot) -> None:
        """Take up a snapshot."""

    @property
    def value(self) -> float:
        """The scalar j."""

    def gradients(self, snapshot: Snapshot) -> Iterator[tuple[Array, Array]]:
        """The derivative by the state of a snapshot, with that snapshot's share of j_p."""

    def forget_derivatives(self) -> None:
        """Drop the Jacobians or the changes that have been gathered."""

    def gather_jacobians(self, snapshot: Snapshot, state_changes: Array) -> None:
        """Take up some changes of a snapshot's state, as columns."""

    def quadratic(self) -> tuple[Array, Array]:
        """The gradient and the Gauss-Newton matrix of j, by those columns and then by p."""

    def gather_changes(self, snapshot: Snapshot, state_change: Array, change: Array) -> None:
        """Take up one change of a snapshot's state, with the change of p."""

    def seconds(
        self, snapshot: Snapshot, state_change: Array, change: Array, exact: bool
    ) -> Iterator[tuple[Array, Array]]:
        """The change of `gradients` along those, or else its Gauss-Newton part."""


class Term(FixedAttributes, ABC):
    """A part of the objective.

    Attributes:
        mesh: A mesh on the term's communicator.
        parameters: The unknowns that the term holds itself, and not through its model.
        model: The model whose state it looks at, if any.
        demand: What it needs of that model.
        own_times: Without a model, the times at which it needs snapshots, if it has any.
        sources: Its forms and expressions, as the user wrote them.
        first_data: The checksums of their known data when the term was made.
        cautions: What every fit should warn of.
        has_curvature: Whether `Contribution.second` gives the whole second derivative.
        is_closed_form: Whether it is a formula in the parameters that needs no solve and no
            assembly. Its slopes then count however small they are, since none is round-off.
    """

    mesh: Mesh
    parameters: list[Parameter]
    model: Model | None = None
    demand: Demand | None = None
    own_times: tuple[float, ...] = ()
    sources: Sequence[Symbolic] = ()
    first_data: Mapping[Expr, int] = MappingProxyType({})
    cautions: Sequence[str] = ()
    has_curvature = True
    is_closed_form = False

    @abstractmethod
    def contributions(self, snapshot: Snapshot, parameters: Array) -> list[Contribution]:
        """What the term adds at a snapshot of its model. Collective.

        Args:
            snapshot: A term without a model gets snapshots whose state is empty.
            parameters: The components of `self.parameters`, in the user's units.
        """

    def joint_contribution(self, parameters: Array) -> JointContribution | None:
        """What the term adds that joins several snapshots, if anything."""
        return None

    def stand_in(self, width: float | None) -> "Term":
        """The term that methods minimize, as in `Noise.stand_in`; for None, the term as given."""
        return self

    @property
    def parts(self) -> "Sequence[Term]":
        """The terms that add up to this one, each with one model. Most terms have only one."""
        return [self]

    def time_integral(self, parameters: Array) -> TimeIntegral | None:
        """What the term integrates over time, which its model's steps must resolve."""
        return None

    def signal(self, solutions: Mapping[Model | None, Solution], parameters: Array) -> float:
        """The sum of its data's squares, with the weights of their residuals. Collective."""
        return 0.0

    def until(self, horizon: float) -> "Term | None":
        """The part of the term up to a time, or None if nothing is left. Collective."""
        return self

    def enriched(self, enrichment: Enrichment) -> "Term":
        """The term of the model that is one degree higher. Collective.

        Raises:
            InputError: If there is no such model or term. The message gives the reason.
        """
        if self.model is None or enrichment.model(self.model) is self.model:
            return self
        return self._of_enriched_model(enrichment.model(self.model), enrichment)

    def _of_enriched_model(self, model: Model, enrichment: Enrichment) -> "Term":
        raise InputError(f"a {type(self).__name__} cannot be taken at a higher degree")

    def refresh(self) -> int:
        """Take up any change to known data, and count the changes so far. Collective."""
        return 0

    def _note_origin(self) -> None:
        """Note the known data, and look for symbols that have become numbers. Collective."""
        model = self.model
        comm = self.mesh.comm
        time = model.time if model else None
        signals = model.signals if model else []
        self.first_data = data_checksums(self.sources, [model.state, *signals] if model else [])
        frozen = frozen_symbol_cautions(comm, self.parameters, time, signals)
        self.cautions = [*self.cautions, *(announce(comm, text) for text in frozen)]
