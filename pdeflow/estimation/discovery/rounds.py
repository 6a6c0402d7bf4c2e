"""The fits between the thresholdings of `discover`, along splines or by shooting.

`SplineRounds` follows Prabhu, Rangarajan and Kothare (2026). With the objective R of the first
stage of `BiLevel`, and the coefficients c, each round solves::

    minimize    R + ridge * sum of curvature_j c_j**2 / 2,    with c_j = 0 for the dropped terms

The factor curvature_j is the second derivative of R by c_j at the start, so `ridge` has no units.
The splines and the compiled kernels serve all rounds.

`ShootingRounds` minimizes the problem's own objective, and makes a smaller model for each round.
"""

import math
from collections.abc import Collection, Sequence
from typing import Protocol

import numpy as np
import ufl

from pdeflow.core.arrays import Mask
from pdeflow.core.unknowns.library import Coefficient
from pdeflow.errors import InputError, SolveError
from pdeflow.estimation.discovery.pruning import parameters_in, pruned, zeros_for
from pdeflow.estimation.horizons import Horizons, shortened
from pdeflow.estimation.starts import Plan, StartRun
from pdeflow.methods.base import Method
from pdeflow.methods.bilevel.first_stage import OuterResult
from pdeflow.methods.bilevel.method import BiLevel
from pdeflow.models.lumped.model import LumpedModel
from pdeflow.objective.problem import Problem, objective_of
from pdeflow.results.named import Named
from pdeflow.results.status import ITERATION_LIMIT, Status

# A round along splines looks at its coefficients after each batch of this many steps. Shorter
# batches end it sooner, but say less about whether the coefficients still move.
_STEPS_PER_BATCH = 5

# The batches of a round add up to the 200 steps that `BiLevel` gives a try.
_MAX_BATCHES = 40

# The coefficients have settled if a batch moves each by less than the threshold divided by this.
# Few of them would then still cross the threshold.
_SETTLED_DIVISOR = 5

# Without needless terms, the objective hardly rises this many times. They would have had to fit
# nine tenths of the noise and of the splines' error.
_MAX_RISE = 100


class Rounds(Protocol):
    """Fits one problem again and again, with ever fewer terms.

    Attributes:
        warnings: What the user should know about the latest fit.
    """

    warnings: list[str]

    def fit(self, dropped: Collection[str]) -> tuple[Named, Status]:
        """Fit without the coefficients of some names, from where the last fit ended. Collective.

        Returns:
            The estimates by name, and how the fit ended.

        Raises:
            SolveError: If the fit fails.
        """


class ShootingRounds:
    """Rounds that each fit a pruned problem by shooting.

    Args:
        problem: The problem with all terms.
        model: Its model with the libraries.
        method: The method of each round.
        horizons: The horizons of the first round. Later rounds start well, and need none.
    """

    def __init__(
        self, problem: Problem, model: LumpedModel, method: Method, horizons: Horizons
    ) -> None:
        self._problem = problem
        self._model = model
        self._method = method
        self._horizons = horizons
        self._values: Named = {}
        self.warnings: list[str] = []

    def fit(self, dropped: Collection[str]) -> tuple[Named, Status]:
        """See `Rounds.fit`."""
        problem = self._problem
        horizons = self._horizons
        if dropped:
            _, problem = pruned(problem, self._model, dropped, self._values, keep_sparsity=True)
            horizons = None
        objective = objective_of(problem)
        names = [parameter.name for parameter in objective.variables.parameters]
        estimates = {name: self._values[name] for name in names if name in self._values}

        plan = Plan(objective, self._method, shorter=shortened(objective, horizons))
        start, end = StartRun(plan, 0, objective.variables.from_names(estimates)).run()
        if end is None:
            raise SolveError(f"the fit {start.status}")
        self._values = start.values
        self.warnings = start.warnings
        return start.values, Status.parsed(start.status)


class SplineRounds:
    """Rounds of the first stage of `BiLevel`. Making them is collective.

    Args:
        problem: The problem with all terms.
        model: Its model with the libraries.
        method: The options of the first stage. Its further tries are made once, with all terms.
        coefficients: The coefficients of the libraries.
        ridge, threshold: See `discover`.

    Raises:
        InputError: If a coefficient is not among the linear parameters.
    """

    def __init__(
        self,
        problem: Problem,
        model: LumpedModel,
        method: BiLevel,
        coefficients: Sequence[Coefficient],
        ridge: float,
        threshold: float,
    ) -> None:
        objective = objective_of(problem)
        self._model = model
        self._threshold = threshold
        self._variables = objective.variables
        self._stage = method.first_stage(objective)
        interpolation = self._stage.problem
        self.warnings = interpolation.warnings
        self._objective_of_all = math.inf

        self._slots = self._variables.slots(coefficients)
        for coefficient, slot in zip(coefficients, self._slots, strict=True):
            if not interpolation.is_linear[slot]:
                raise InputError(
                    f"the coefficient {coefficient.name!r} must enter a measured state's equation "
                    "linearly; if a hidden state holds it, use BiLevel(hidden='unknowns')"
                )
        self._ridge = np.zeros(len(interpolation.start))
        self._ridge[self._slots] = ridge * interpolation.linear_curvatures()[self._slots]

        self._values = interpolation.start
        if method.tries > 1:
            self._values = self._stage.best_of_tries(interpolation.start, self._ridge).values

    def fit(self, dropped: Collection[str]) -> tuple[Named, Status]:
        """See `Rounds.fit`."""
        result = self._minimize_until_settled(self._fitted_without(dropped))
        if not dropped:
            self._objective_of_all = result.objective
        self.warnings = list(self._stage.problem.warnings)
        if result.objective > _MAX_RISE * self._objective_of_all > 0:
            rise = result.objective / self._objective_of_all
            self.warnings.append(
                f"the kept terms fit {rise:.2g} times worse than all terms, so one that matters "
                "may have been dropped; try a lower threshold or a smaller library"
            )
        return self._variables.to_names(self._stage.parameters_of(result)), result.status

    def _fitted_without(self, dropped: Collection[str]) -> Mask:
        """The fitted slots, less the dropped coefficients and what only their terms hold."""
        rate = self._model.rate
        pruned_rate = ufl.replace(rate, zeros_for(self._model, dropped))
        remaining = {parameter.name for parameter in parameters_in(pruned_rate)}
        gone = [parameter for parameter in parameters_in(rate) if parameter.name not in remaining]
        is_fitted = self._stage.problem.is_fitted.copy()
        is_fitted[self._variables.slots(gone)] = False
        return is_fitted

    def _minimize_until_settled(self, is_fitted: Mask) -> OuterResult:
        """Run the outer problem, but stop once the coefficients have settled and some are small.

        The parameters inside a term whose coefficient is nearly zero are undetermined, and would
        wander for long. That term is about to be dropped anyway.

        Such parameters can also evade the ridge, by making a term so large that a tiny coefficient
        does its work. The threshold would then drop what matters. So the coefficients count as
        settled too once a batch gains more from the ridge than from the data.
        """
        slots = self._slots[is_fitted[self._slots]]
        earlier: OuterResult | None = None
        for _ in range(_MAX_BATCHES):
            result = self._stage.minimize(
                self._values, is_fitted, self._ridge, max_iterations=_STEPS_PER_BATCH
            )
            change = np.abs(result.values - self._values)[slots].max()
            self._values = result.values
            has_settled = change < self._threshold / _SETTLED_DIVISOR
            if earlier is not None:
                has_settled |= self._gains_from_ridge(earlier, result)
            has_small = np.any(np.abs(result.values[slots]) < self._threshold)
            if result.status != ITERATION_LIMIT or (has_settled and has_small):
                break
            earlier = result
        return result

    def _gains_from_ridge(self, earlier: OuterResult, later: OuterResult) -> bool:
        """Whether the objective has fallen more by its ridge than by its residuals."""
        of_ridge = self._ridge @ (earlier.values**2 - later.values**2) / 2
        of_residuals = earlier.objective - later.objective - of_ridge
        return bool(of_ridge > of_residuals)
