"""`ODE`: dx/dt = rhs, for each experiment of a point mesh."""

from collections.abc import Mapping
from functools import cached_property

import numpy as np
from dolfinx import fem

from pdeflow.core.arrays import Array
from pdeflow.core.options import SolverOptions
from pdeflow.core.parameter import distinct, positions
from pdeflow.core.point_expressions import PointExpressions
from pdeflow.core.points import experiments_of, is_point_mesh, per_experiment
from pdeflow.core.space import Space
from pdeflow.core.symbolic import Expr, as_expression, components
from pdeflow.core.watch import Watch
from pdeflow.errors import InputError, unknown_name
from pdeflow.models.base import refuse_foreign_states
from pdeflow.models.evolution import Evolution, number_above, switches_in
from pdeflow.models.ode.dynamics import Dynamics, Settings

_SCHEMES = ("auto", "explicit", "implicit")


class ODE(Evolution):
    """The model dx/dt = rhs. Collective.

    Args:
        rhs: A UFL expression, or a list of them, in `x`, `t`, parameters, inputs and known data.
        x: The state, a `("DG", 0, (n,))` function on a `point_mesh`.
        initial: As for `Transient`; or an array with one row per experiment.
        t: The time in the expressions, whose value is the initial time; by default that is zero.
        end: The final time, if it is not the last one that is named.
        scheme: `explicit`, `implicit` for stiff models, or `auto`, which begins with the first.
        accuracy: The relative error allowed in one step.
        max_steps: A trajectory that needs more is undefined.
        petsc_options: TS options for this model alone. PETSc's own, under `pdeflow_ode_` for the
            explicit scheme and `pdeflow_stiff_` for the implicit one, take precedence.
    """

    def __init__(
        self,
        rhs: object,
        x: fem.Function,
        initial: object = None,
        t: fem.Constant | None = None,
        *,
        end: float | None = None,
        scheme: str = "auto",
        accuracy: float = 1e-9,
        max_steps: int = 200_000,
        petsc_options: Mapping[str, object] | None = None,
    ) -> None:
        if not isinstance(x, fem.Function) or not is_point_mesh(x.function_space.mesh):
            raise InputError("the state of an ODE must be a fem.Function on a point_mesh")
        self.space = Space(x.function_space)
        mesh, rate = self.space.mesh, as_expression(rhs, "the right-hand side")
        if rate.ufl_shape != x.ufl_shape and {rate.ufl_shape, x.ufl_shape} != {(), (1,)}:
            raise InputError(
                f"the right-hand side has the shape {rate.ufl_shape}, but the state has "
                f"{x.ufl_shape}"
            )
        if scheme not in _SCHEMES:
            raise unknown_name("scheme", scheme, _SCHEMES)
        self.experiments, self.experiment_count = experiments_of(mesh)
        super().__init__(x, _initial_term(initial, x), t, end)
        self.accuracy = number_above(0.0, "accuracy", accuracy)
        most = int(number_above(0, "max_steps", max_steps))
        self._settings = Settings(scheme, self.accuracy, most, dict(petsc_options or {}))

        self.rates = PointExpressions(mesh, components(rate), x, t)
        steady_state = self.source.state if self.source else None
        self.initial = PointExpressions(mesh, components(self.initial_expression), steady_state, t)
        data = [*self.rates.data, *self.initial.data]
        refuse_foreign_states(data, "the right-hand side or the initial state")
        upstream = self.source.parameters if self.source else []
        parts = (self.rates.parameters, self.initial.parameters, upstream)
        self.parameters = distinct(each for part in parts for each in part)
        self.rate_slots, self.initial_slots, self.source_slots = (
            positions(part, self.parameters) for part in parts
        )
        self._switches = switches_in([rate], t)
        prefixes = [SolverOptions("pdeflow_ode_"), SolverOptions("pdeflow_stiff_")]
        self._watch = Watch(mesh.comm, [*data, *prefixes])
        rates, count = self.rates, sum(each.size for each in self.parameters)
        symbols = rates.states, rates.time, rates.active, rates.passive
        self.dynamics = Dynamics(mesh.comm, rates.outputs, symbols, count, self._settings)
        self._claim_state()

    @cached_property
    def tangent_dynamics(self) -> Dynamics:
        """Those of the state and its change, whose adjoint gives second derivatives. Collective."""
        return self.dynamics.with_tangent()

    def refresh(self) -> int:
        return self._watch.check(
            self.dynamics.forget, lambda: vars(self).pop("tangent_dynamics", None)
        )

    def switches(self) -> Array:
        """The times at which the right-hand side is not smooth."""
        return switch_times(self.rates, self._switches)


def switch_times(expressions: PointExpressions, switches: list[Expr]) -> Array:
    """The times of some switches, and those of the expressions' inputs."""
    return np.concatenate(
        [[float(each) for each in switches], *(i.times for i in expressions.inputs)]
    )


def _initial_term(initial: object, state: fem.Function) -> object:
    """A table of numbers with a row per experiment as a function, and all else as it is."""
    if isinstance(initial, list | tuple | np.ndarray):
        try:
            table = np.array(initial, dtype=object)
        except (ValueError, TypeError, NotImplementedError):  # UFL terms resist NumPy
            return initial
        is_plain = all(isinstance(each, int | float | np.number) for each in table.flat)
        if is_plain and table.ndim == len(state.ufl_shape) + 1:
            return per_experiment(state.function_space.mesh, table.astype(float))
    return initial
