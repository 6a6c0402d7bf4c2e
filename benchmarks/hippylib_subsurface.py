"""hIPPYlib's side of `laplace_speed.py`, which runs it in an environment with legacy FEniCS.

    python benchmarks/hippylib_subsurface.py HEADS.npy CELLS RANK [KEY=VALUE ...]

It prints its times and results as JSON. Each pair is a setting of its Newton-CG solver. All linear
systems are factored, which at these sizes is faster than its default of multigrid for the prior.
"""

import json
import math
import sys
import time

import dolfin
import hippylib
import numpy as np
import ufl

SD = 1.0
LENGTH = 0.5
NOISE = 0.005
OVERSAMPLING = 20
PLACES = [(0.5, 0.5), (0.25, 0.75), (0.0, 0.0)]


class Darcy(hippylib.PDEVariationalProblem):
    """The model, with the Cholesky factorization that its symmetry allows."""

    def _createLUSolver(self):
        solver = dolfin.PETScKrylovSolver()
        solver.ksp().setType("preonly")
        solver.ksp().getPC().setType("cholesky")
        return solver


def build(heads: np.ndarray, cells: int) -> hippylib.Model:
    square = dolfin.UnitSquareMesh(cells, cells)
    V = dolfin.FunctionSpace(square, "Lagrange", 2)
    K = dolfin.FunctionSpace(square, "Lagrange", 1)
    ends = "on_boundary && (near(x[1], 0) || near(x[1], 1))"
    dx = ufl.dx(metadata={"quadrature_degree": 4})

    def residual(u, k, v):
        source = dolfin.Constant(0.0) * v * dx  # hIPPYlib needs one
        return ufl.exp(k) * ufl.inner(ufl.grad(u), ufl.grad(v)) * dx - source

    model = Darcy(
        [V, K, V],
        residual,
        dolfin.DirichletBC(V, dolfin.Expression("x[1]", degree=1), ends),
        dolfin.DirichletBC(V, dolfin.Constant(0.0), ends),
        is_fwd_linear=True,
    )
    kappa = math.sqrt(8) / LENGTH
    gamma = 1 / (SD * kappa * math.sqrt(4 * math.pi))
    prior = hippylib.BiLaplacianPrior(
        K, gamma, gamma * kappa**2, robin_bc=True, solver_type="lu", lu_method="petsc"
    )
    wells = hippylib.assemblePointwiseObservation(V, np.ascontiguousarray(heads[:, :2]))
    misfit = hippylib.DiscreteStateObservation(wells)
    misfit.d.set_local(np.ascontiguousarray(heads[:, 2]))
    misfit.d.apply("")
    misfit.noise_variance = NOISE**2
    return hippylib.Model(model, prior, misfit)


def at_places(model: hippylib.Model, vector: dolfin.Vector) -> list[float]:
    function = hippylib.vector2Function(vector, model.problem.Vh[hippylib.PARAMETER])
    return [function(*place) for place in PLACES]


def measure(heads: np.ndarray, cells: int, rank: int, settings: dict[str, float]) -> dict:
    began = time.perf_counter()
    model = build(heads, cells)
    parameters = hippylib.ReducedSpaceNewtonCG_ParameterList()
    for key, value in {"print_level": -1, "max_iter": 50, **settings}.items():
        parameters[key] = value
    solver = hippylib.ReducedSpaceNewtonCG(model, parameters)
    point = solver.solve([None, model.prior.mean.copy(), None])
    estimated = time.perf_counter()

    model.setPointForHessianEvaluations(point, gauss_newton_approx=True)
    misfit = hippylib.ReducedHessian(model, misfit_only=True)
    probes = hippylib.MultiVector(point[hippylib.PARAMETER], rank + OVERSAMPLING)
    hippylib.parRandom.normal(1.0, probes)
    prior = model.prior
    eigenvalues, eigenvectors = hippylib.doublePassG(misfit, prior.R, prior.Rsolver, probes, rank)
    decomposed = time.perf_counter()

    posterior = hippylib.GaussianLRPosterior(prior, eigenvalues, eigenvectors)
    variance, _, _ = posterior.pointwise_variance(method="Randomized", r=300)
    return {
        "estimate": estimated - began,
        "eigenpairs": decomposed - estimated,
        "deviations": time.perf_counter() - decomposed,
        "newton": solver.it,
        "products": solver.total_cg_iter,
        "cost": solver.final_cost,
        "field": at_places(model, point[hippylib.PARAMETER]),
        "eigenvalues": eigenvalues.tolist(),
        "std": np.sqrt(at_places(model, variance)).tolist(),
    }


if __name__ == "__main__":
    dolfin.set_log_active(False)
    file, cells, rank, *pairs = sys.argv[1:]
    settings = {key: json.loads(value) for key, value in (pair.split("=") for pair in pairs)}
    measure(np.load(file), 8, 10, settings)  # which compiles the forms
    print(json.dumps(measure(np.load(file), int(cells), int(rank), settings)))
