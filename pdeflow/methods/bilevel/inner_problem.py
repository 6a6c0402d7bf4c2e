"""The inner problem: the minimum over the linear values p, and how it moves with the others.

At fixed nonlinear values phi, the objective R is a convex quadratic in p with the Hessian `gram`::

    minimize R(p, phi) over p,    subject to lower <= p <= upper and c(p, phi) <= 0 or = 0

It is solved in three steps:

1. The normal equations give the unconstrained minimum.
2. If that is not feasible, BVLS (Stark and Parker, 1995) finds the active bounds. With constraints,
   SLSQP (Kraft, 1988) finds the active bounds and constraints.
3. Newton's method on that active set regains the digits that normal equations lose, since it takes
   its gradient from the residuals themselves. It also gives the multipliers.

With the Lagrangian L = R + multipliers . c of the active constraints, the implicit function theorem
gives the derivatives of the solution (Prabhu, Rangarajan and Kothare, 2026)::

    [ L_pp   c_p' ] [ dp/dphi           ]       [ L_p,phi ]
    [ c_p    0    ] [ dmultipliers/dphi ]  =  - [ c_phi   ]

The paper's equations 6 to 8 keep all inequalities, and are singular where one is active. Here the
active ones count as equalities and the others as absent, and a p at its bound is a constant.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import scipy.linalg
import scipy.optimize

from pdeflow.core.arrays import Array, Indices, Mask
from pdeflow.errors import SolveError
from pdeflow.methods.steps.dense import convexified, solve_free
from pdeflow.objective.constraints import Constraints

# A constraint is active if the solution is nearer to it than this fraction of the distance from the
# unconstrained minimum to the feasible set. It allows for the error with which SLSQP ends.
_ACTIVE_TOLERANCE = 1e-7

# This fraction of the minimum's own size is added to that distance, so that the tolerance does not
# vanish where the minimum is feasible or nearly so.
_MIN_RELATIVE_DISTANCE = 1e-6

# A violation of more than this many times the tolerance means that SLSQP found no feasible point.
_INFEASIBLE_FACTOR = 10

# Both solvers get scaled problems and run almost to round-off, so that the active set is right.
_BVLS_TOLERANCE = 1e-14
_SLSQP_TOLERANCE = 1e-13

# This limit ends SLSQP where the constraints cannot be met.
_SLSQP_MAX_ITERATIONS = 200

# Active constraints may be curved, and their multipliers start at zero, so Newton's method needs a
# few steps. Without any, the problem is quadratic and one step is enough.
_CONSTRAINED_NEWTON_STEPS = 4

# Relative singular values of a scaled KKT matrix below this are round-off.
_RANK_TOLERANCE = 1e-15


@dataclass(frozen=True)
class InnerSolution:
    """The minimum of the inner problem, with its active constraints.

    Attributes:
        values: All values, with the solution in the linear slots.
        free: The linear slots that no bound holds.
        constraint_jacobian: The derivatives of the active constraints, of shape (active, values).
        multipliers: The Lagrange multipliers of the active constraints, of shape (active,).
        constraint_curvature: The Hessian of multipliers . c, of shape (values, values).
    """

    values: Array
    free: Indices
    constraint_jacobian: Array
    multipliers: Array
    constraint_curvature: Array

    def sensitivities(self, hessian: Array, nonlinear: Indices) -> tuple[Array, Array]:
        """Differentiate the solution by the nonlinear values.

        Args:
            hessian: The Hessian of the Lagrangian, of shape (values, values).
            nonlinear: The slots of phi.

        Returns:
            dp/dphi, of shape (free, nonlinear), and dmultipliers/dphi, (active, nonlinear).
        """
        return _solve_kkt(
            hessian=hessian[np.ix_(self.free, self.free)],
            jacobian=self.constraint_jacobian[:, self.free],
            top=-hessian[np.ix_(self.free, nonlinear)],
            bottom=-self.constraint_jacobian[:, nonlinear],
        )

    def reduced_hessian(self, hessian: Array, nonlinear: Indices) -> Array:
        """Return L_phi,phi + L_phi,p dp/dphi + c_phi' dmultipliers/dphi.

        This is the Hessian of the minimum by phi. The arguments are those of `sensitivities`.
        """
        free_slopes, multiplier_slopes = self.sensitivities(hessian, nonlinear)
        direct = hessian[np.ix_(nonlinear, nonlinear)]
        reduced = direct + hessian[np.ix_(nonlinear, self.free)] @ free_slopes
        reduced += self.constraint_jacobian[:, nonlinear].T @ multiplier_slopes
        return np.asarray(reduced + reduced.T) / 2  # symmetric already, but for round-off


def solve_inner(
    gram: Array,
    gradient_at: Callable[[Array], Array],
    values: Array,
    linear: Indices,
    bounds: Array,
    constraints: Constraints,
) -> InnerSolution:
    """Minimize a convex quadratic over the linear slots. Collective.

    Args:
        gram: The Hessian of the quadratic, of shape (values, values).
        gradient_at: Gives its gradient at some values, and may be collective.
        values: All values, with zeros in the linear slots. They are not changed.
        linear: The slots to solve for.
        bounds: The lower and the upper bounds, of shape (2, values).
        constraints: The constraints of the inner problem.

    Raises:
        SolveError: If no linear values meet the constraints within their bounds.
    """
    values = values.copy()
    lower, upper = bounds[:, linear]
    at_bound = np.zeros(len(linear), dtype=bool)
    is_active = np.zeros(len(constraints), dtype=bool)
    if len(linear):
        # Terms that mimic each other make the matrix singular.
        matrix = convexified(gram[np.ix_(linear, linear)])
        minimum = solve_free(~at_bound, matrix, -gradient_at(values)[linear])
        values[linear] = minimum
        scale = np.sqrt(matrix.diagonal())
        root = scipy.linalg.cholesky(matrix / np.outer(scale, scale))
        if len(constraints):
            projection = _Projection(root * scale, values, linear, bounds, constraints)
            values[linear], at_bound, is_active = projection.solve()
        elif np.any((minimum < lower) | (minimum > upper)):
            result = scipy.optimize.lsq_linear(
                root,
                root @ (minimum * scale),
                bounds=(lower * scale, upper * scale),
                method="bvls",
                tol=_BVLS_TOLERANCE,
            )
            values[linear] = result.x / scale
            at_bound = result.active_mask != 0

    # The solvers work in other units, and so miss a bound by a little.
    nearer_bound = np.where(values[linear] - lower < upper - values[linear], lower, upper)
    values[linear[at_bound]] = nearer_bound[at_bound]
    return _refined(
        gram,
        gradient_at,
        values,
        free=linear[~at_bound],
        bounds=bounds,
        constraints=constraints,
        is_active=is_active,
    )


def _refined(
    gram: Array,
    gradient_at: Callable[[Array], Array],
    values: Array,
    free: Indices,
    bounds: Array,
    constraints: Constraints,
    is_active: Mask,
) -> InnerSolution:
    """Take Newton steps in the free slots of `values`, in place, on the active constraints."""
    lower, upper = bounds[:, free]
    multipliers = np.zeros(len(constraints))
    for _ in range(_CONSTRAINED_NEWTON_STEPS if is_active.any() else 1):
        excess, jacobian = constraints.linearize(values)
        hessian = gram + constraints.curvature(values, multipliers)
        step, new_multipliers = _solve_kkt(
            hessian=hessian[np.ix_(free, free)],
            jacobian=jacobian[is_active][:, free],
            top=-gradient_at(values)[free, None],
            bottom=-excess[is_active][:, None],
        )
        values[free] = np.clip(values[free] + step[:, 0], lower, upper)
        multipliers[is_active] = new_multipliers[:, 0]
    _, jacobian = constraints.linearize(values)
    return InnerSolution(
        values=values,
        free=free,
        constraint_jacobian=jacobian[is_active],
        multipliers=multipliers[is_active],
        constraint_curvature=constraints.curvature(values, multipliers),
    )


def _solve_kkt(hessian: Array, jacobian: Array, top: Array, bottom: Array) -> tuple[Array, Array]:
    """Solve hessian x + jacobian' y = top and jacobian x = bottom, for the columns x and y.

    Args:
        hessian: Of shape (n, n). It is made positive definite first.
        jacobian: Of shape (m, n).
        top: Of shape (n, columns), as x is.
        bottom: Of shape (m, columns), as y is.
    """
    num_free = len(hessian)
    num_active = len(jacobian)
    if not num_free:
        return top, np.zeros_like(bottom)
    hessian = convexified(hessian)
    system = np.block([[hessian, jacobian.T], [jacobian, np.zeros((num_active, num_active))]])

    # These units give the Hessian a diagonal of ones, and the Jacobian rows of length one.
    scale = np.sqrt(hessian.diagonal())
    row_norms = np.linalg.norm(jacobian / scale, axis=1)
    units = np.append(scale, np.where(row_norms > 0, row_norms, 1.0))[:, None]
    scaled_system = system / units / units.T
    scaled_rhs = np.vstack((top, bottom)) / units
    if num_active:  # constraints may repeat each other, which makes the system singular
        scaled_solution = np.linalg.lstsq(scaled_system, scaled_rhs, rcond=_RANK_TOLERANCE)[0]
    else:
        scaled_solution = np.linalg.solve(scaled_system, scaled_rhs)
    solution = scaled_solution / units
    return solution[:num_free], solution[num_free:]


class _Projection:
    """The inner problem with constraints, as the search for the feasible point nearest to zero.

    In the coordinates w = root (p - minimum), the objective is |w|**2 / 2 plus a constant. SLSQP
    starts with the identity as its Hessian, which is then exact. The *conditions* are the
    constraints, the finite lower bounds and the finite upper bounds, each as excess <= 0 or = 0.

    Args:
        root: A matrix for which root' root is the Hessian, of shape (linear, linear).
        values: All values, with the unconstrained minimum in the linear slots.
        linear, bounds, constraints: See `solve_inner`.
    """

    def __init__(
        self, root: Array, values: Array, linear: Indices, bounds: Array, constraints: Constraints
    ) -> None:
        self._root = root
        self._inverse_root = np.linalg.inv(root)
        self._values = values.copy()
        self._linear = linear
        self._minimum = values[linear]
        self._constraints = constraints
        # All bounds together are bound_matrix p <= bound_limits.
        self._bound_matrix = np.vstack((-np.eye(len(linear)), np.eye(len(linear))))
        self._bound_limits = np.append(-bounds[0, linear], bounds[1, linear])
        self._is_finite = np.isfinite(self._bound_limits)
        self._is_equality = np.append(
            constraints.is_equality, np.zeros(self._is_finite.sum(), dtype=bool)
        )

    def solve(self) -> tuple[Array, Mask, Mask]:
        """Return the solution p, which of its entries are at a bound, and the active constraints.

        Raises:
            SolveError: If no feasible point is found.
        """
        w = np.zeros(len(self._linear))
        excess, jacobian = self._conditions(w)
        # Divided by the norm of its gradient, an excess is a distance in w, to first order.
        norms = np.linalg.norm(jacobian, axis=1)
        norms[norms == 0] = 1.0
        distance = float(np.max(self._violations(excess) / norms, initial=0.0))
        if distance > 0:
            w = self._nearest_feasible(distance, norms)

        excess, _ = self._conditions(w)
        excess = excess / norms
        size = np.linalg.norm(self._root @ self._minimum)
        tolerance = _ACTIVE_TOLERANCE * (distance + _MIN_RELATIVE_DISTANCE * size)
        if not np.all(self._violations(excess) <= _INFEASIBLE_FACTOR * tolerance):
            raise SolveError("no linear parameters meet the constraints within their bounds")

        is_active = self._is_equality | (excess >= -tolerance)
        num_constraints = len(self._constraints)
        bound_is_active = np.zeros(len(self._bound_limits), dtype=bool)
        bound_is_active[self._is_finite] = is_active[num_constraints:]
        at_lower, at_upper = bound_is_active.reshape(2, -1)
        return self._linear_values(w), at_lower | at_upper, is_active[:num_constraints]

    def _linear_values(self, w: Array) -> Array:
        return np.asarray(self._minimum + self._inverse_root @ w)

    def _violations(self, excess: Array) -> Array:
        """The excesses, with either sign counting against an equality."""
        return np.where(self._is_equality, np.abs(excess), excess)

    def _conditions(self, w: Array) -> tuple[Array, Array]:
        """The excess of each condition, and its Jacobian by w, of shape (conditions, linear)."""
        p = self._linear_values(w)
        self._values[self._linear] = p
        excess, jacobian = self._constraints.linearize(self._values)
        bound_excess = self._bound_matrix @ p - self._bound_limits
        all_excess = np.append(excess, bound_excess[self._is_finite])
        by_p = np.vstack((jacobian[:, self._linear], self._bound_matrix[self._is_finite]))
        return all_excess, by_p @ self._inverse_root

    def _nearest_feasible(self, distance: float, norms: Array) -> Array:
        """Run SLSQP in u = w / distance, since its tolerance is absolute, and return w."""

        def scipy_constraint(kind: str, rows: Mask) -> dict[str, object]:
            # SciPy's inequalities are >= 0, hence the signs.
            def slack(u: Array) -> Array:
                excess, _ = self._conditions(distance * u)
                return np.asarray(-(excess / (distance * norms))[rows])

            def slack_jacobian(u: Array) -> Array:
                _, jacobian = self._conditions(distance * u)
                return np.asarray(-(jacobian / norms[:, None])[rows])

            return {"type": kind, "fun": slack, "jac": slack_jacobian}

        rows_of = {"eq": self._is_equality, "ineq": ~self._is_equality}
        constraints = [scipy_constraint(kind, rows) for kind, rows in rows_of.items() if rows.any()]
        result = scipy.optimize.minimize(
            lambda u: (u @ u / 2, u),
            x0=np.zeros(len(self._linear)),
            method="SLSQP",
            jac=True,
            constraints=constraints,
            options={"ftol": _SLSQP_TOLERANCE, "maxiter": _SLSQP_MAX_ITERATIONS},
        )
        return np.asarray(distance * result.x)
