"""dolfinx-adjoint as a function of some numbers, and L-BFGS-B on their logarithms."""

from collections.abc import Callable, Sequence

import dolfinx_adjoint as adjoint
import numpy as np
import pyadjoint
import scipy.optimize
from dolfinx.mesh import Mesh

SOLVERS = [
    {"ksp_type": "preonly", "pc_type": kind, "pc_factor_mat_solver_type": package}
    for package in ("petsc", "mumps")
    for kind in ("cholesky", "lu")
]

# With SciPy's default tolerances, L-BFGS-B gives up on plateaus that it can cross. But a start that
# fails anyway then wastes less time, so the defaults compete too.
TIGHT = {"ftol": 1e-15, "gtol": 1e-10}
OPTIMIZERS = [TIGHT, TIGHT | {"maxcor": 100, "maxls": 100}, {}]


class Taped:
    """`record` takes the controls, and returns the objective and the solvers to keep alive."""

    def __init__(self, mesh: Mesh, start: Sequence[float], record: Callable[..., tuple]) -> None:
        pyadjoint.set_working_tape(pyadjoint.Tape())
        pyadjoint.continue_annotation()
        controls = [adjoint.Constant(mesh, float(each)) for each in start]
        objective, self._solvers = record(*controls)
        self._reduced = pyadjoint.ReducedFunctional(
            objective, list(map(pyadjoint.Control, controls))
        )
        pyadjoint.pause_annotation()
        self._inputs = [adjoint.Constant(mesh, 0.0) for _ in start]

    def __call__(self, *values: float) -> np.ndarray:
        """The value, and then the gradient."""
        for constant, value in zip(self._inputs, values, strict=True):
            constant.x.array[:] = value
        value = self._reduced(self._inputs)
        return np.array([value, *(each.x.array[0] for each in self._reduced.derivative())])

    def minimize(
        self, start: np.ndarray, bounds: np.ndarray, goal: float, options: dict = OPTIMIZERS[0]
    ) -> tuple[float, np.ndarray]:
        """The lowest value and its place. It ends at the goal, and so is spared a stopping test."""

        def in_logarithms(theta: np.ndarray) -> tuple[float, np.ndarray]:
            value, *gradient = self(*np.exp(theta))
            return value, gradient * np.exp(theta)

        def watch(intermediate_result: scipy.optimize.OptimizeResult) -> None:
            if intermediate_result.fun <= goal:
                raise StopIteration

        result = scipy.optimize.minimize(
            in_logarithms,
            np.log(start),
            jac=True,
            method="L-BFGS-B",
            bounds=np.log(bounds),
            callback=watch,
            options=options,
        )
        return result.fun, np.exp(result.x)
