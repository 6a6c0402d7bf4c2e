"""`Matern`: a Gaussian prior on a field, stated by a standard deviation and a length.

With the precision R of `covariance`, it adds

    (field - mean)' R (field - mean) / 2.

The constant that would normalize this density grows without bound as the mesh is refined, and is
left out.
"""

from collections.abc import Iterable
from functools import cached_property

import numpy as np
from dolfinx import fem

from pdeflow.core.arrays import Array, holds_ufl
from pdeflow.core.cells import cell_numbers
from pdeflow.core.parallel.cautions import announce
from pdeflow.core.parallel.collective import anywhere, total
from pdeflow.core.symbolic.expressions import as_expression, terminals
from pdeflow.core.unknowns.field import Field
from pdeflow.core.unknowns.parameter import Parameter, distinct
from pdeflow.core.watch import Watch
from pdeflow.errors import InputError, number_above
from pdeflow.models.base import models_of
from pdeflow.models.snapshot import Snapshot
from pdeflow.objective.priors.covariance import MaternCovariance
from pdeflow.objective.term import Contribution, Term

# The length must span this many spacings of the nodes, or the prior is not the one that was stated.
_MIN_SPACINGS = 2.0
# A graded mesh may be coarser than that where the field matters little: in this part of its cells.
_MAX_COARSE_SHARE = 0.5
# The boundary changes the standard deviation. That is tried at this many nodes, a solve for each...
_TRIED_NODES = 9
# ...and a larger factor than this is more than the vagueness of a stated sd.
_MAX_DEVIATION_RATIO = 1.3


class Matern(Term):
    """A Gaussian prior on a `Field`, with a Matérn covariance. Making one is collective.

    It says that the field lies within about two `sd` of its mean, and varies over about `length`.
    Unlike `L2` and `H1`, it gives the field a finite variance at each point in 1-D, 2-D and 3-D, so
    `laplace_approximation` can tell how much of that the data leave. It is also the field's default
    inner product and preconditioner, which keeps the counts of the methods from growing with the
    mesh.

    Its precision is A M^-1 A, with the mass matrix M and the matrix A of gamma (kappa^2 -
    Laplacian) under a Robin condition. This is the bi-Laplacian prior of hIPPYlib. The boundary
    changes the standard deviation within a length of it, most of all at edges and corners in 3-D.
    There is a warning if it is off by over 30% in most of the domain.

    Args:
        field: A `Field` in a continuous Lagrange space. The components of a vector field are
            independent.
        sd: The standard deviation at a point, in the field's units.
        length: The distance at which the correlation has fallen to about 0.14, in the mesh's
            units. It should span several cells.
        mean: What the field is expected to be, in any form that the start of a `Field` may take.

    Raises:
        InputError: If the field is discontinuous, `sd` or `length` is no positive number, or the
            mean is not finite or holds an unknown.

    Example:
        A log-permeability that is known within a factor of e or so::

            problem = pf.Problem(heads, pf.Matern(log_permeability, sd=1.0, length=0.5))
            fit = pf.estimate(problem, pf.NewtonCG())
    """

    def __init__(self, field: Field, sd: float, length: float, mean: object = 0.0) -> None:
        _check_field(field)
        self.field = field
        self.mesh = field.mesh
        self.parameters = distinct([field])
        self.sd = _known_number("sd", sd)
        self.length = _known_number("length", length)
        self.mean = mean
        self._watch = Watch(self.mesh.comm, [*_known_data_in(mean), self.mesh])
        self._take_up_data()
        self.cautions = [announce(self.mesh.comm, doubt) for doubt in self._doubts()]

    @cached_property
    def covariance(self) -> MaternCovariance:
        """The operators of the prior. Collective."""
        return MaternCovariance(self.field.space, self.sd, self.length)

    def contributions(self, snapshot: Snapshot, parameters: Array) -> list[Contribution]:
        return [_MaternContribution(self.covariance, parameters - self._mean_entries)]

    def refresh(self) -> int:
        return self._watch.check(self._take_up_data)

    def _doubts(self) -> list[str]:
        """Why the prior is not the one that was stated, if it is not. Collective."""
        subject = f"the length {self.length:g} of the Matern prior of {self.field.name!r}"
        if _is_unresolved(self.field, self.length):
            return [
                f"{subject} is less than two cells of its mesh, so the prior's standard deviation "
                "and correlation are not those that were stated; refine the mesh, or check the "
                "units"
            ]
        typical = _typical_deviation(self.covariance)
        if not 1 / _MAX_DEVIATION_RATIO < typical / self.sd < _MAX_DEVIATION_RATIO:
            return [
                f"{subject} is large beside the domain or its thickness, so the prior's standard "
                f"deviation is typically {typical:.2g}, and not {self.sd:g}; if that matters, "
                "shorten the length or scale sd"
            ]
        return []

    def _take_up_data(self) -> None:
        vars(self).pop("covariance", None)  # the mesh may have moved
        self._mean_entries = self.field.entries_of(self.mean, "the prior mean")
        if anywhere(self.mesh.comm, not np.isfinite(self._mean_entries).all()):
            raise InputError(f"the prior mean of the field {self.field.name!r} is not finite")


def matern_priors(terms: Iterable[Term]) -> dict[str, Matern]:
    """The Matérn priors among some terms, by the names of their fields."""
    priors: dict[str, Matern] = {}
    for term in terms:
        if isinstance(term, Matern) and priors.setdefault(term.field.name, term) is not term:
            raise InputError(f"the field {term.field.name!r} has two Matern priors; keep one")
    return priors


def _check_field(field: object) -> None:
    if not isinstance(field, Field):
        hint = "; a Parameter takes prior=(mean, sd)" if isinstance(field, Parameter) else ""
        raise InputError(f"Matern needs a Field first, not {type(field).__name__}{hint}")
    if field.times is not None:
        raise InputError(f"Matern takes no field with times, as {field.name!r} is; use L2 or H1")
    if field.ufl_element().discontinuous:
        raise InputError(
            f"Matern needs a continuous field, and {field.name!r} is in a DG space; use a space "
            'such as ("Lagrange", 1)'
        )


def _known_number(name: str, value: object) -> float:
    if isinstance(value, Parameter):
        raise InputError(f"the {name} of a Matern prior cannot be estimated; give it as a number")
    return number_above(name, value)


def _known_data_in(mean: object) -> list[object]:
    """The functions and constants of a mean, none of which may vary in a fit."""
    if not holds_ufl(mean):
        return []
    leaves = terminals(as_expression(mean, "the prior mean"))
    data = [leaf for leaf in leaves if isinstance(leaf, fem.Function | fem.Constant)]
    if any(isinstance(leaf, Parameter | Field) or models_of(leaf) for leaf in data):
        raise InputError(
            "the mean of a Matern prior must be known, and hold no unknown and no state; to "
            "estimate a level, write level + field in the model"
        )
    return data


def _is_unresolved(field: Field, length: float) -> bool:
    """Whether most of the field's nodes are too far apart for a length. Collective."""
    mesh = field.mesh
    dimension = mesh.topology.dim
    cells = np.arange(mesh.topology.index_map(dimension).size_local, dtype=np.int32)
    # The diagonal of a cube is sqrt(dimension) times its side.
    spacings = mesh.h(dimension, cells) / (np.sqrt(dimension) * field.ufl_element().degree)
    coarse_count = np.count_nonzero(_MIN_SPACINGS * spacings > length)
    coarse, count = total(mesh.comm, np.array([coarse_count, len(cells)], dtype=float))
    return bool(coarse > _MAX_COARSE_SHARE * count)


def _typical_deviation(covariance: MaternCovariance) -> float:
    """The median standard deviation at a node of some cells, which no partition changes."""
    space = covariance.space
    topology = space.mesh.topology
    cell_count = topology.index_map(topology.dim).size_global
    own_cells = cell_numbers(space.mesh)[: topology.index_map(topology.dim).size_local]
    variances = []
    for cell in np.random.default_rng(0).integers(cell_count, size=_TRIED_NODES):
        load = np.zeros(space.ghosted_size)
        nodes = space.V.dofmap.list[np.flatnonzero(own_cells == cell), 0]
        load[nodes * space.V.dofmap.bs] = 1.0
        variances.append(covariance.variance_of(space.accumulate(load)))
    return float(np.sqrt(np.median(variances)))


class _MaternContribution:
    """The prior at one point, as a `Contribution`."""

    def __init__(self, covariance: MaternCovariance, gap: Array) -> None:
        self._precision = covariance.precision
        self._slope = covariance.precision(gap)
        self.value = covariance.space.dot(gap, self._slope) / 2

    def gradient(self) -> tuple[Array, Array]:
        return np.zeros(0), self._slope

    def quadratic(self, state_changes: Array) -> tuple[Array, Array]:
        raise NotImplementedError("the precision of a field is known only by its products")

    def second(self, state_change: Array, change: Array, exact: bool = True) -> tuple[Array, Array]:
        return np.zeros(0), self._precision(change)
