"""The integration of one experiment: its tolerances, its choice of scheme and its failures.

The user gives one number, `accuracy`. Each step may make the error::

    accuracy * (|y| + ABSOLUTE_FLOOR * unit)

in an entry y, whose unit makes the test independent of the units of the model::

    state x_i                   scale_i
    sensitivity dx_i/dp_j       scale_i / sizes_j
    adjoint lambda_i            objective_size / scale_i
    gradient dJ/dp_j            objective_size / sizes_j

Here `sizes` are the typical sizes of the parameters, and `scale` those of the states, which
`experiment.py` chooses.

The automatic scheme begins explicitly, and starts again implicitly if that run ends as stiff or
runs out of steps. If the scales are in doubt, a *pilot* run of the states alone, at a loose
accuracy, finds them for the implicit scheme. The accurate run is still checked against its own.

Nothing is carried from one point to the next, so a result never depends on what was solved before.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

from mpi4py import MPI

import numpy as np
import ufl

from pdeflow.core.arrays import Array
from pdeflow.core.petsc_options import SolverOptions
from pdeflow.core.points.guards import GuardedEquation, Jump, Symbols
from pdeflow.core.points.integration import Integration
from pdeflow.core.points.run import (
    Dimensions,
    Ending,
    Mode,
    Segments,
    StepControl,
    Trajectory,
)
from pdeflow.core.symbolic.expressions import Expr
from pdeflow.core.symbolic.jacobian import jacobian_of
from pdeflow.core.symbolic.linearity import vanishes_with
from pdeflow.errors import SolveError
from pdeflow.models.lumped.ode.experiment import (
    ABSOLUTE_FLOOR,
    Experiment,
    has_doubtful_scales,
    initial_scale,
    with_relaxed_scales,
    with_smaller_scales,
)

# The automatic scheme becomes implicit if it expects more explicit steps than this, and sooner if a
# state decays within one step. The implicit scheme is less accurate, so the number is generous.
_STIFF_STEPS = 40_000

# Steps that each segment adds to `max_steps`, since every edge cuts a step short.
_STEPS_PER_SEGMENT = 2

# Further steps for each event with a time, which sets off a transient of its own.
_STEPS_PER_EVENT = 200

# Further steps for each segment of an adjoint run, where every jump sets off a new transient.
_STEPS_PER_JUMP = 1000

# A run with smaller scales may take _RERUN_STEPS + _RERUN_FACTOR * (the steps of the run before).
# One that needs more is taken to be resolving round-off, and is given up.
_RERUN_STEPS = 1000
_RERUN_FACTOR = 20

# This part of the accuracy moves all steps, and adds few.
_OTHER_ACCURACY = 0.8

# The accuracy of a pilot run, which must only show the order of magnitude of each state.
_PILOT_ACCURACY = 1e-4

# A pilot run is worth its while if the accurate one takes at least this many times its steps.
_MIN_PILOT_GAIN = 3

# The steps of the implicit scheme grow like the accuracy to this power.
_STEPS_EXPONENT = -1 / 6

# A pilot run that needs more steps is given up, since it may be trapped where the accurate is not.
_MAX_PILOT_STEPS = 5000


@dataclass(frozen=True)
class Settings:
    """The arguments of `ODE` that steer the integration.

    Attributes:
        scheme: `auto`, `explicit` or `implicit`.
        accuracy: The relative error allowed in one step.
        max_steps: A trajectory that needs more steps is undefined.
        options: The model's `petsc_options`.
    """

    scheme: str
    accuracy: float
    max_steps: int
    options: dict[str, object]


class Dynamics:
    """The equation dx/dt = outputs, in scalar symbols. Once it is compiled, no run is collective.

    Args:
        comm: The ranks that compile it together.
        outputs: The rate of each state.
        symbols: The symbols of the outputs and the jumps.
        parameters: The number of the model's parameters, each component counted.
        settings: The scheme, the accuracy and the limits.
        jumps: The events.

    Attributes:
        is_smooth: Whether there is no event, and no condition on the state.
        read_options: The names in `settings.options` that PETSc has asked for so far.
    """

    def __init__(
        self,
        comm: MPI.Comm,
        outputs: Sequence[Expr],
        symbols: Symbols,
        parameters: int,
        settings: Settings,
        jumps: Sequence[Jump] = (),
    ) -> None:
        states = symbols.states
        self._comm = comm
        self._outputs = outputs
        self._symbols = symbols
        self._settings = settings
        self._equation = GuardedEquation(comm, outputs, symbols, jumps)
        self.is_smooth = self._equation.is_smooth
        self._dimensions = Dimensions(
            states=len(states),
            active=len(symbols.active),
            lags=len(symbols.lags),
            parameters=parameters,
        )
        # The states whose rates vanish with them, as those of populations do.
        self._is_multiplicative = np.array(
            [vanishes_with(rate, state) for rate, state in zip(outputs, states, strict=True)]
        )
        self._integrations: dict[tuple[Mode, bool], Integration] = {}
        self.read_options: set[str] = set()

    def compile(self) -> None:
        """Compile the kernels, unless that is done. Collective."""
        self._equation.compile()

    def with_tangent(self) -> "Dynamics":
        """Return the dynamics of (x, dx), where d(dx)/dt = f_x dx + f_c dc.

        The changes dc of the active constants follow the passive constants in its table.
        """
        symbols = self._symbols
        state_changes = [ufl.Constant(symbols.time.ufl_domain()) for _ in symbols.states]
        active_changes = [ufl.Constant(symbols.time.ufl_domain()) for _ in symbols.active]
        jacobian = jacobian_of(self._outputs, [*symbols.states, *symbols.active])
        return Dynamics(
            self._comm,
            outputs=[*self._outputs, *jacobian.times([*state_changes, *active_changes])],
            symbols=replace(
                symbols,
                states=[*symbols.states, *state_changes],
                passive=[*symbols.passive, *active_changes],
            ),
            parameters=self._dimensions.parameters,
            settings=self._settings,
        )

    def forget(self) -> None:
        """Read the PETSc options again at the next run."""
        self._integrations.clear()

    def forward(
        self,
        experiment: Experiment,
        times: Array,
        first_sensitivities: Array | None = None,
        record: bool = False,
    ) -> tuple[Trajectory, Experiment]:
        """Integrate the states, and their sensitivities if `first_sensitivities` is given.

        Args:
            experiment: What to integrate.
            times: The output times, in increasing order.
            first_sensitivities: dx/dp at the initial time, of shape (states, parameters).
            record: Whether the trajectory keeps its dense output.

        Returns:
            The trajectory, and the experiment with the scales and the scheme that gave it. A later
            run that is given this experiment need not find them again.

        Raises:
            SolveError: If the initial state is not finite, or the run does not reach its end.
        """
        mode = Mode.STATE
        first = experiment.initial_state
        if first_sensitivities is not None:
            mode = Mode.FORWARD
            first = np.concatenate([first, first_sensitivities.ravel()])
        if not np.isfinite(first).all():
            raise SolveError(f"the initial state{experiment.label} is not finite")

        accuracy = self._settings.accuracy * (_OTHER_ACCURACY if experiment.other_steps else 1)

        def run(trial: Experiment, budget: int | None = None) -> Trajectory:
            control = self._forward_control(trial, mode, budget, accuracy)
            integration = self._integration(mode, trial.implicit)
            return integration.forward(
                first, trial.segments, control, times, record=record, past=trial.past
            )

        is_first = experiment.scale is None

        def run_with_either_scheme(
            trial: Experiment, may_pilot: bool = False
        ) -> tuple[Trajectory, Experiment]:
            if not trial.implicit:
                trajectory = run(trial)
                if not self._needs_implicit(trajectory, trial):
                    return trajectory, trial
                trial = replace(trial, implicit=True)
            advice = self._pilot(trial, times) if may_pilot else None
            if advice is not None:
                piloted, budget = advice
                trajectory = run(piloted, budget)
                if trajectory.ending is Ending.DONE:
                    return trajectory, piloted
            return run(trial), trial

        if is_first:
            experiment = replace(
                experiment,
                scale=initial_scale(experiment.initial_state),
                implicit=self._settings.scheme == "implicit",
            )
        trajectory, experiment = run_with_either_scheme(experiment, may_pilot=is_first)
        if trajectory.ending in (Ending.ESCAPED, Ending.STEP_LIMIT):
            relaxed = with_relaxed_scales(experiment, self._is_multiplicative)
            if relaxed is not None:
                trajectory, experiment = run_with_either_scheme(relaxed)
        what = "trajectory" if mode is Mode.STATE else "sensitivity"
        self._require_done(trajectory, experiment, what)

        while True:
            rescaled = with_smaller_scales(experiment, trajectory, self._is_multiplicative)
            if rescaled is None:
                return trajectory, experiment
            budget = _RERUN_STEPS + _RERUN_FACTOR * len(trajectory.step_times)
            rerun = run(rescaled, budget)
            if rerun.ending is Ending.STIFF:
                rescaled = replace(rescaled, implicit=True)
                rerun = run(rescaled, budget)
            if rerun.ending is not Ending.DONE:  # the small state is only round-off
                return trajectory, experiment
            trajectory = rerun
            experiment = rescaled

    def _pilot(self, experiment: Experiment, times: Array) -> tuple[Experiment, int] | None:
        """Return the experiment with smaller scales, if a pilot run finds any, and its budget."""
        accuracy = self._settings.accuracy
        gain = (accuracy / _PILOT_ACCURACY) ** _STEPS_EXPONENT
        if gain < _MIN_PILOT_GAIN or not has_doubtful_scales(experiment):
            return None
        control = self._forward_control(experiment, Mode.STATE, _MAX_PILOT_STEPS, _PILOT_ACCURACY)
        trajectory = self._integration(Mode.STATE, implicit=True).forward(
            experiment.initial_state, experiment.segments, control, times, past=experiment.past
        )
        if trajectory.ending is not Ending.DONE:
            return None
        rescaled = with_smaller_scales(experiment, trajectory, self._is_multiplicative)
        if rescaled is None:
            return None
        return rescaled, _RERUN_STEPS + int(_RERUN_FACTOR * gain * len(trajectory.step_times))

    def adjoint(self, experiment: Experiment, times: Array, seeds: Array) -> tuple[Array, Array]:
        """Differentiate J = sum(seeds * x(times)) by the adjoint.

        The equation must be smooth, with no lags and no edges that move with the parameters.

        Args:
            experiment: What to integrate.
            times: The times of the seeds, in increasing order.
            seeds: dJ/dx at each time, of shape (times, states).

        Returns:
            The derivatives of J by the initial state, and those by the parameters for a fixed
            initial state.

        Raises:
            SolveError: If a seed is not finite, or a run does not reach its end.
        """
        trajectory, experiment = self.forward(experiment, times, record=True)
        num_states = len(experiment.initial_state)
        # The adjoint jumps at each seeded time, so these become edges too.
        edges = np.union1d(experiment.segments.edges, times)
        jumps = np.zeros((len(edges), num_states))
        np.add.at(jumps, np.searchsorted(edges, times), seeds)

        floor = np.asarray(experiment.scale) * ABSOLUTE_FLOOR
        terms = seeds * np.maximum(np.abs(trajectory.output), floor)
        objective_size = float(np.abs(terms).max(initial=0.0))
        if not np.isfinite(objective_size):
            raise SolveError("the gradient is not finite")
        if objective_size == 0 or len(edges) == 1:
            return jumps[0], np.zeros(len(experiment.parameter_sizes))

        sizes = np.append(np.maximum(trajectory.peak, floor), experiment.parameter_sizes)
        tolerances = self._settings.accuracy * ABSOLUTE_FLOOR * objective_size / sizes

        def run(trial: Experiment) -> Trajectory:
            control = self._adjoint_control(trial, tolerances)
            integration = self._integration(Mode.ADJOINT, trial.implicit)
            # No segment begins at the initial time, so the jump there is added afterwards.
            return integration.adjoint(trajectory, trial.segments, control, jumps=jumps[:0:-1])

        experiment = replace(experiment, segments=_reversed(experiment.segments, edges))
        adjoint = run(experiment)
        if self._needs_implicit(adjoint, experiment):
            experiment = replace(experiment, implicit=True)
            adjoint = run(experiment)
        self._require_done(adjoint, experiment, "adjoint")
        return adjoint.final[:num_states] + jumps[0], adjoint.final[num_states:]

    def _integration(self, mode: Mode, implicit: bool) -> Integration:
        """Return the integration for a mode and a scheme, made when it is first needed."""
        if (mode, implicit) not in self._integrations:
            prefix = "pdeflow_stiff_" if implicit else "pdeflow_ode_"
            options = SolverOptions(prefix, self._settings.options, self.read_options)
            self._integrations[mode, implicit] = Integration(
                self._equation, self._dimensions, mode=mode, implicit=implicit, options=options
            )
        return self._integrations[mode, implicit]

    def _forward_control(
        self, experiment: Experiment, mode: Mode, budget: int | None, accuracy: float
    ) -> StepControl:
        """Choose the tolerances and limits of a forward run, with at most `budget` steps."""
        units = np.asarray(experiment.scale)
        if mode is Mode.FORWARD:
            units = np.concatenate([units, (units[:, None] / experiment.parameter_sizes).ravel()])
        max_steps = self._max_steps(experiment)
        return StepControl(
            relative_tolerance=accuracy,
            absolute_tolerances=accuracy * ABSOLUTE_FLOOR * units,
            max_steps=max_steps if budget is None else min(max_steps, budget),
            stiff_steps=self._stiff_steps(experiment),
            longest_step=experiment.longest_step,
        )

    def _adjoint_control(self, experiment: Experiment, absolute_tolerances: Array) -> StepControl:
        num_jumps = len(experiment.segments.table)
        return StepControl(
            relative_tolerance=self._settings.accuracy,
            absolute_tolerances=absolute_tolerances,
            max_steps=self._max_steps(experiment) + _STEPS_PER_JUMP * num_jumps,
            stiff_steps=self._stiff_steps(experiment),
            longest_step=experiment.longest_step,
        )

    def _max_steps(self, experiment: Experiment) -> int:
        segments = experiment.segments
        jumps = 0 if segments.schedule is None else len(segments.schedule.events)
        further_steps = _STEPS_PER_SEGMENT * len(segments.table) + _STEPS_PER_EVENT * jumps
        return self._settings.max_steps + further_steps

    def _stiff_steps(self, experiment: Experiment) -> int:
        """Return the expected number of steps that ends a run as stiff, or zero for no limit."""
        if not self._may_switch(experiment):
            return 0
        return min(_STIFF_STEPS, self._max_steps(experiment) // 2)

    def _may_switch(self, experiment: Experiment) -> bool:
        return self._settings.scheme == "auto" and not experiment.implicit

    def _needs_implicit(self, trajectory: Trajectory, experiment: Experiment) -> bool:
        """Whether a run has failed in a way that the automatic scheme answers by switching."""
        has_stalled = trajectory.ending in (Ending.STIFF, Ending.STEP_LIMIT)
        return has_stalled and self._may_switch(experiment)

    def _require_done(self, trajectory: Trajectory, experiment: Experiment, what: str) -> None:
        subject = f"the {what}{experiment.label}"
        time = trajectory.time
        if trajectory.ending is not Ending.DONE and not np.isnan(trajectory.trapped_at):
            raise SolveError(
                f"{subject} is trapped at a condition on the state at t = "
                f"{trajectory.trapped_at:.6g}, since the right-hand side points toward it from "
                "both sides; use a smooth step such as tanh"
            )
        if trajectory.ending is Ending.ESCAPED:
            raise SolveError(f"{subject} escapes or becomes undefined at t = {time:.6g}")
        if trajectory.ending is Ending.STEP_LIMIT:
            limit = self._settings.max_steps
            raise SolveError(f"{subject} reaches max_steps = {limit} at t = {time:.6g}")
        if trajectory.ending is Ending.ACCUMULATION:
            raise SolveError(
                f"in {subject}, event {trajectory.culprit + 1} fires without end at t = {time:.6g}"
            )


def _reversed(segments: Segments, edges: Array) -> Segments:
    """Split segments at `edges`, which include their own, and return them in the time -t."""
    starts = edges[-2::-1]
    parents = np.searchsorted(segments.edges, starts, side="right") - 1
    return Segments(-edges[::-1], segments.table[parents], segments.slots[parents])
