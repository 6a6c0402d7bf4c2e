"""`Fit`: the outcome of `estimate`. It is plain data, and opens without DOLFINx."""

import hashlib
import math
from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from pdeflow.io.field_values import FieldValues
from pdeflow.results import summary
from pdeflow.results.laplace import LaplaceResult
from pdeflow.results.named import Named, Numbers, flattened, shaped_like
from pdeflow.results.posterior import Posterior
from pdeflow.results.profiles import Branch, Profile
from pdeflow.results.statistics import LEVEL, Calibration, Goodness
from pdeflow.results.status import Outcome


@dataclass(frozen=True)
class FirstEstimate:
    """What the first stage of `BiLevel` found, before any shooting.

    Attributes:
        values: The estimate of each parameter by name, in the user's units.
        linear: The labels of the components that its inner problem solved for directly.
        status: Why the stage ended, in the words of `Start.status`.
        objective: The objective of the stage, which measures how well the interpolated data obey
            the model. It cannot be compared with `Fit.objective`.
        iterations: How many steps its outer problem took.
        seconds: How long the stage took, by the clock on the wall.
    """

    values: Named
    linear: list[str]
    status: str
    objective: float
    iterations: int
    seconds: float


@dataclass(frozen=True)
class Start:
    """One run of the method, as in `Fit.starts`.

    Attributes:
        index: Its number, from zero.
        status: `"converged"` if a stationarity test passed. Otherwise it begins with
            `"iteration limit"`, `"time limit"`, `"stalled"`, `"stopped"`, `"exploded"`, `"failed"`
            or `"interrupted"`, and may go on to give the cause and advice.
        objective: The objective at its end. It is NaN if the start failed, or was interrupted
            before it came to the whole objective.
        iterations: How many steps were accepted, less those of a first stage or shorter horizons.
        evaluations: At how many points the objective was evaluated, in all stages.
        seconds: How long it took, by the clock on the wall.
        values: Where it ended: each parameter by name, in the user's units. Fields are left out.
        initial: Where it began, in the same form.
        moved: The fraction of the way to the centre of the bounds by which the drawn start was
            moved, to where the objective is defined. It is usually zero.
        warnings: What to know of this start's result.
        first_estimate: What the method's first stage found, or None if it has none.
        history: Arrays by name, with one row for each accepted point. All methods record the
            `objective` and the `values`, which are all scalar components in the order of `values`.
            The flow adds its `time`, `residual` and `retraction`, and other methods have measures
            of their own. It is empty if the start did not come to the whole objective.
        multipliers: The Lagrange multiplier of each constraint, if it has converged.
    """

    index: int
    status: str
    objective: float
    iterations: int
    evaluations: int
    seconds: float
    values: Named
    initial: Named
    moved: float
    warnings: list[str]
    first_estimate: FirstEstimate | None
    history: dict[str, Numbers] = field(repr=False)
    multipliers: list[float] = field(default_factory=list, repr=False)

    @property
    def converged(self) -> bool:
        """Whether a stationarity test passed."""
        return Outcome.of(self.status) is Outcome.CONVERGED


@dataclass(frozen=True)
class ConstraintValue:
    """One `Constraint` at the estimates, as in `Fit.constraints`.

    Attributes:
        value: The value of its functional; of a comparison, the left side less the right.
        lower: Its lower bound, or minus infinity. A comparison has the bound 0.
        upper: Its upper bound, or infinity.
        multiplier: Its Lagrange multiplier: how fast the least objective falls as the bound that
            holds it rises. So it is positive at an upper bound, negative at a lower one, and zero
            between them. It is NaN unless the fit has converged.
    """

    value: float
    lower: float
    upper: float
    multiplier: float

    def __str__(self) -> str:
        if self.lower == self.upper:
            wanted = f"to be {self.upper:.8g}"
        else:
            sides = (("at least", self.lower), ("at most", self.upper))
            wanted = " and ".join(f"{side} {at:.8g}" for side, at in sides if math.isfinite(at))
        force = f", multiplier {self.multiplier:.5g}" if math.isfinite(self.multiplier) else ""
        return f"{self.value:.8g} ({wanted}){force}"


@dataclass(frozen=True, repr=False)
class Fit:
    """The estimates of the best converged start, or of the best start if none converged.

    A fit comes from `estimate` or `load`. It is plain data, so nothing about it is collective.
    Printing it gives a summary, and a notebook shows it as a table.

    The *scalar components* are the entries of all parameters, in the order of `values`. Each has a
    *label*: its parameter's name, or for an entry of a vector one such as `"k[2]"`.

    Attributes:
        method: The name of the method, such as `"flow"`.
        objective: The objective at the estimates. With noise models it is the whole negative
            log-likelihood, plus any priors and costs.
        values: The estimates by name, in the user's units: a float, an array of the parameter's
            shape, or for a field its `FieldValues`.
        stderr: The standard errors of the parameters, in the same units and shapes. One that would
            mislead is NaN. Fields have none.
        covariance: The covariance of the scalar components, of shape (components, components).
        calibration: What estimated noise levels do to the `intervals`.
        remarks: Why a component has no standard error, by its label: `"fixed"`, `"on a bound"`,
            `"not identifiable"` or `"barely determined"`.
        goodness: The tests of the fit, as a `Goodness`; None unless it converged and has data.
        starts: The record of each `Start` that was begun, in the order of their indices.
        agreeing: How many starts converged to the best objective, the best one included.
        observations: A dict for each observation, with its `name`, the names of its `axes`, and
            arrays with a row for each of its rows: `coordinates`, `data`, `prediction`, `sigma`
            (the noise in the data's units) and `residual` (standard normal under the right model).
            If it has any, there are also `times`, `censored` and, under a noise model, `weights`.
            Further keys hold the labels and the model's curves that the report draws.
        pictures: A dict for each field and state, and for the sources of `mesh_error`, sampled as
            the report draws it.
        warnings: What to know before trusting the numbers.
        settings: What the fit was made from, in JSON's types: the method's options, the arguments
            of `estimate`, the declared unknowns, the problem's file and the libraries' versions.
        unfinished: How many starts an interruption has left.
        profiles: The `Profile` of each component that `profile` has traced, by its label.
        mesh_error: How far a far finer mesh would move each parameter, signed and in the units and
            shapes of `stderr`. It is NaN where that was not or cannot be estimated.
        mesh_remark: How `mesh_error` was found, or why it was not. It is empty if no model has a
            mesh of cells, or no start converged.
        posterior: The `Posterior` that `sample` has last drawn for this fit, if any.
        laplace: The spectrum and the standard deviations that `laplace_approximation` has last
            found for it, if any.
        constraints: A `ConstraintValue` for each `Constraint`, in the problem's order.

    Example:
        Check a fit before using its numbers::

            fit = pdeflow.estimate(problem, starts=10)
            if fit.converged and not fit.warnings:
                print(fit.values["k"], fit.intervals(0.9)["k"])
    """

    method: str
    objective: float
    values: dict[str, Any]
    stderr: Named
    covariance: Numbers
    calibration: Calibration
    remarks: dict[str, str]
    goodness: Goodness | None
    starts: list[Start]
    agreeing: int
    observations: list[dict[str, Any]]
    pictures: list[dict[str, Any]]
    warnings: list[str]
    settings: dict[str, Any]
    unfinished: int
    profiles: dict[str, Profile] = field(default_factory=dict)
    mesh_error: Named = field(default_factory=dict)
    mesh_remark: str = ""
    posterior: Posterior | None = None
    laplace: LaplaceResult | None = None
    constraints: list[ConstraintValue] = field(default_factory=list)

    def __post_init__(self) -> None:
        for name, error in self.stderr.items():
            self.mesh_error.setdefault(name, error * math.nan)

    @property
    def converged(self) -> bool:
        """Whether any start converged within the constraints. If not, `values` are no estimates."""
        return any(start.converged for start in self.starts)

    @property
    def first_estimate(self) -> FirstEstimate | None:
        """The `FirstEstimate` of the start that gave `values`, or None if the method makes none."""
        return min(self.starts, key=start_order).first_estimate

    @property
    def correlation(self) -> Numbers:
        """The correlation matrix of the scalar components, with NaN where `covariance` has it."""
        errors = np.sqrt(self.covariance.diagonal())
        with np.errstate(all="ignore"):  # an exact fit has errors of zero
            return np.asarray(self.covariance / np.outer(errors, errors))

    def intervals(self, level: float = LEVEL) -> dict[str, tuple[Any, Any]]:
        """The confidence interval of each parameter, from its standard error.

        An interval is symmetric on the parameter's own scale, and is cut off at its bounds. Where
        noise levels are estimated it uses Student's t, and that of a noise level itself comes from
        chi-square. Where the model is far from linear, `profile` gives better intervals.

        Args:
            level: The confidence level, between 0 and 1.

        Returns:
            By name, the lower and the upper end, each in the units and the shape of the
            parameter's value. They are NaN where the standard error is.

        Raises:
            InputError: If the level is no number between 0 and 1.
        """
        values = np.array(list(scalar_estimates(self).values()))
        errors = np.sqrt(self.covariance.diagonal())
        log, lower_bounds, upper_bounds = scales_and_bounds(self)
        ends = self.calibration.intervals(values, errors, log, level)
        ends = np.clip(ends, lower_bounds, upper_bounds)
        lower_ends = shaped_like(self.stderr, ends[0])
        upper_ends = shaped_like(self.stderr, ends[1])
        return {name: (lower_ends[name], upper_ends[name]) for name in self.stderr}

    def __repr__(self) -> str:
        return summary.as_text(self)

    def _repr_html_(self) -> str:
        return summary.as_html(self)


def attach(fit: Fit, result: Posterior | LaplaceResult) -> None:
    """Give a fit a posterior in place of any of its kind. Its other attributes never change."""
    object.__setattr__(fit, "posterior" if isinstance(result, Posterior) else "laplace", result)


def identity_of(fit: Fit) -> str:
    """A digest of the objective and all estimates, which is the same after saving and loading."""
    digest = hashlib.sha256(np.array([fit.objective, *scalar_estimates(fit).values()]).tobytes())
    for values in field_estimates(fit).values():
        digest.update(values.points.tobytes() + values.values.tobytes())
    return digest.hexdigest()


# Starts


def was_interrupted(start: Start) -> bool:
    """Whether the run was stopped before the start had ended."""
    return Outcome.of(start.status) is Outcome.INTERRUPTED


def objective_or_infinity(start: Start) -> float:
    """A start's objective in a form that can be ordered, which NaN cannot."""
    return math.inf if math.isnan(start.objective) else start.objective


def start_order(start: Start) -> tuple[bool, float, int]:
    """The key that sorts starts: converged ones first, and then by their objective.

    The index breaks ties, so the best start does not depend on the order in which they ended.
    """
    return not start.converged, objective_or_infinity(start), start.index


# Components


def scalar_estimates(fit: Fit) -> dict[str, float]:
    """The value of each scalar component, by its label."""
    return flattened({name: fit.values[name] for name in fit.stderr})


def field_estimates(fit: Fit) -> dict[str, FieldValues]:
    """The values of each field, by its name."""
    return {name: value for name, value in fit.values.items() if name not in fit.stderr}


def fixed_values(fit: Fit) -> dict[str, float]:
    """The value of each component that the user has fixed, by its label."""
    return dict(fit.settings.get("fix", {}))


def scales_and_bounds(fit: Fit) -> Numbers:
    """Three rows over the scalar components: 1 for a log scale, the lower bound and the upper."""
    columns = []
    for parameter in fit.settings["parameters"].values():
        for lower, upper in zip(*parameter["bounds"], strict=True):
            # JSON has null for an infinite bound.
            lower = -math.inf if lower is None else lower
            upper = math.inf if upper is None else upper
            columns.append((parameter["log"], lower, upper))
    return np.reshape(columns, (-1, 3)).T.astype(float)


def profiles_of(fit: Fit, branches: Iterable[Branch]) -> dict[str, Profile]:
    """The profiles that some branches make, by label. A side that is missing is unfinished."""
    log, _, _ = scales_and_bounds(fit)
    by_place = {(branch.index, branch.side): branch for branch in branches}
    profiles = {}
    for index, label in enumerate(scalar_estimates(fit)):
        lower = by_place.get((index, -1))
        upper = by_place.get((index, 1))
        if lower is None:
            if upper is None:
                continue
            lower = upper.blank_other_side()
        # A run for another level may have been stopped between the two sides.
        if upper is None or upper.level != lower.level:
            upper = lower.blank_other_side()
        profiles[label] = Profile.of(lower, upper, log=bool(log[index]))
    return profiles
