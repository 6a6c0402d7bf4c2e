"""`MaternCovariance`: the operators of a Gaussian field that solves a stochastic PDE.

A field x with a Matérn covariance solves gamma (kappa**2 - Laplacian) x = white noise; see
Lindgren, Rue and Lindström (2011). With the matrix A of that operator and the mass matrix M,

    precision     R = A M^-1 A
    covariance    C = A^-1 M A^-1
    a draw        A^-1 L z,    where L L' = M and z is standard normal

In d dimensions the smoothness is nu = 2 - d / 2. The correlation has fallen to about 0.14 at the
distance `length`, and the standard deviation far from the boundary is `sd`, if

    kappa = sqrt(8 nu) / length
    gamma = sqrt(Gamma(nu) / (4 pi)**(d / 2)) / (sd kappa**nu)

The factor L has a column for each quadrature point, so it is as sparse as M.
"""

import math
from functools import cached_property

import basix
import dolfinx.fem.petsc
import numpy as np
import scipy.sparse
import ufl
from dolfinx import fem
from petsc4py import PETSc

from pdeflow.core.arrays import Array
from pdeflow.core.cells import cell_numbers
from pdeflow.core.compile.jit import compile_at_points, compile_form
from pdeflow.core.petsc_options import SolverOptions
from pdeflow.core.solvers.definite import MASS_OPTIONS, elliptic_options, is_worth_factoring
from pdeflow.core.solvers.ksp import Solver
from pdeflow.core.space import Space

# A free boundary would double the variance there. The Robin coefficient kappa / 1.42 undoes most of
# that. It is hIPPYlib's, so the two priors are the same.
_ROBIN_DIVISOR = 1.42


class MaternCovariance:
    """The matrices of a Matérn prior on one space. Every call is collective.

    The components of a vector field are independent.

    Args:
        space: A continuous Lagrange space.
        sd: The standard deviation at a point.
        length: The correlation length.

    Attributes:
        space: That space.
        operator: The matrix A.
        mass: The matrix M.
    """

    def __init__(self, space: Space, sd: float, length: float) -> None:
        mesh = space.mesh
        dimension = mesh.topology.dim
        smoothness = 2 - dimension / 2
        kappa = math.sqrt(8 * smoothness) / length
        gamma = math.sqrt(math.gamma(smoothness) / (4 * math.pi) ** (dimension / 2))
        gamma /= sd * kappa**smoothness

        self.space = space
        self._degree = 2 * space.V.ufl_element().degree
        dx = ufl.dx(domain=mesh, degree=self._degree)
        ds = ufl.ds(domain=mesh, degree=self._degree)
        trial = ufl.TrialFunction(space.V)
        test = ufl.TestFunction(space.V)
        product = ufl.inner(trial, test)
        # These are constants, so that another sd or length compiles nothing.
        diffusion = fem.Constant(mesh, gamma)
        decay = fem.Constant(mesh, gamma * kappa**2)
        robin = fem.Constant(mesh, gamma * kappa / _ROBIN_DIVISOR)
        stiffness = diffusion * ufl.inner(ufl.grad(trial), ufl.grad(test))
        self.operator = _assembled((stiffness + decay * product) * dx + robin * product * ds)
        self.mass = _assembled(product * dx)

    def precision(self, change: Array) -> Array:
        """R times a change of the field."""
        load = self._times(self.operator, change)
        return self._times(self.operator, self._mass_solver.solve(load))

    def times(self, dual: Array) -> Array:
        """C times a dual vector."""
        return self.solve(self._times(self.mass, self.solve(dual)))

    def variance_of(self, dual: Array) -> float:
        """That of the product of the field with a dual vector."""
        response = self.solve(dual)
        return self.space.dot(response, self._times(self.mass, response))

    def solve(self, dual: Array) -> Array:
        """The inverse of A times a dual vector."""
        return self._operator_solver.solve(dual)

    def draw(self, rng: np.random.Generator) -> Array:
        """A draw with the mean zero, for which each rank has a generator of its own."""
        return self._coloured(rng.standard_normal(self._noise_shape))

    def shared_draw(self, rng: np.random.Generator) -> Array:
        """A draw that is the same on any number of ranks, all of which have equal generators."""
        topology = self.space.mesh.topology
        own_count, *per_cell = self._noise_shape
        cell_count = topology.index_map(topology.dim).size_global
        noise = rng.standard_normal((cell_count, *per_cell))
        return self._coloured(noise[cell_numbers(self.space.mesh)[:own_count]])

    def _coloured(self, noise: Array) -> Array:
        """A^-1 L times some noise, of shape (this rank's cells, quadrature points, components)."""
        load = self._mass_factor @ noise.reshape(-1, noise.shape[2])
        return self.solve(self.space.accumulate(load.ravel()))

    def _times(self, matrix: PETSc.Mat, vector: Array) -> Array:
        return self.space.apply(matrix.mult, vector)

    @cached_property
    def _operator_solver(self) -> Solver:
        options = SolverOptions("pdeflow_prior_", elliptic_options(self.space))
        return Solver(self.space, self.operator, options)

    @cached_property
    def _mass_solver(self) -> Solver:
        defaults = {} if is_worth_factoring(self.space) else MASS_OPTIONS
        return Solver(self.space, self.mass, SolverOptions("pdeflow_prior_mass_", defaults))

    @cached_property
    def _quadrature(self) -> tuple[Array, Array]:
        """The points and the weights with which M is assembled."""
        points, weights = basix.make_quadrature(self.space.mesh.basix_cell(), self._degree)
        return points, weights

    @cached_property
    def _noise_shape(self) -> tuple[int, int, int]:
        topology = self.space.mesh.topology
        _, weights = self._quadrature
        return topology.index_map(topology.dim).size_local, len(weights), self.space.V.dofmap.bs

    @cached_property
    def _mass_factor(self) -> scipy.sparse.csr_array:
        """L for one component, with a row for each node of this rank, ghosts included."""
        mesh = self.space.mesh
        V = self.space.V
        points, weights = self._quadrature
        cell_count, point_count, components = self._noise_shape
        determinant = compile_at_points(abs(ufl.JacobianDeterminant(mesh)), points, mesh)
        cells = np.arange(cell_count, dtype=np.int32)
        volumes = weights * determinant.eval(mesh, cells).reshape(cell_count, point_count)
        basis = V.element.basix_element.tabulate(0, points)[0, :, :, 0]

        entries, rows, columns = np.broadcast_arrays(
            np.sqrt(volumes)[:, :, None] * basis,
            V.dofmap.list[:cell_count, None, :],
            np.arange(volumes.size).reshape(cell_count, point_count, 1),
        )
        shape = (self.space.ghosted_size // components, volumes.size)
        return scipy.sparse.csr_array((entries.ravel(), (rows.ravel(), columns.ravel())), shape)


def _assembled(form: ufl.Form) -> PETSc.Mat:
    matrix = dolfinx.fem.petsc.assemble_matrix(compile_form(form))
    matrix.assemble()
    return matrix
