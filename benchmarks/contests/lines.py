"""The pumping test and the tracer column by the method of lines, with SciPy alone.

Both are `du/dt = A(p) u + b(p)` on Lagrange elements with Lobatto's rule, whose mass matrix is
diagonal: of degree 1, which is the usual scheme of second order, or of degree 2. The peer is given
its matrices assembled, an exact Jacobian, and a choice of integrators:

    odeint    LSODA, in Fortran or C, with a banded Jacobian
    BDF       `solve_ivp`, with a sparse one

`least_squares` works on the logarithms within the same bounds, with forward differences whose step
suits the integrator's tolerance.
"""

import functools
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import scipy.integrate
import scipy.optimize
import scipy.sparse
from numpy.polynomial import Polynomial

LOBATTO = {1: ([0, 1], [1 / 2, 1 / 2]), 2: ([0, 1 / 2, 1], [1 / 6, 2 / 3, 1 / 6])}
# Up to this size, a dense product takes less time than SciPy's call of a sparse one.
MAX_DENSE = 130


class Setting(NamedTuple):
    integrator: str
    degree: int
    cells: int
    tolerance: float


class Elements:
    """Equal cells on an interval, with the integrals of u' v' and u' v, and the lumped mass."""

    def __init__(self, low: float, high: float, cells: int, degree: int) -> None:
        nodes, weights = map(np.array, LOBATTO[degree])
        self.low = low
        self.width = (high - low) / cells
        self.degree = degree
        self.basis = [Polynomial.fit(nodes, unit, degree) for unit in np.eye(degree + 1)]
        slopes = np.array([function.deriv()(nodes) for function in self.basis]).T
        dofs = degree * np.arange(cells)[:, None] + np.arange(degree + 1)
        self.x = np.linspace(low, high, degree * cells + 1)
        self.mass = np.bincount(dofs.ravel(), np.tile(weights * self.width, cells))
        self.diffusion = self._assembled(dofs, slopes.T * weights @ slopes / self.width)
        self.advection = self._assembled(dofs, weights[:, None] * slopes)

    @staticmethod
    def _assembled(dofs: np.ndarray, local: np.ndarray) -> scipy.sparse.csr_array:
        rows, columns = np.broadcast_arrays(dofs[:, :, None], dofs[:, None, :])
        values = np.broadcast_to(local, rows.shape)
        return scipy.sparse.csr_array((values.ravel(), (rows.ravel(), columns.ravel())))

    def sampling(self, places: np.ndarray) -> np.ndarray:
        """The matrix that gives the values at some places."""
        cells, local = np.divmod((places - self.low) / self.width, 1)
        matrix = np.zeros((len(places), len(self.x)))
        for node, function in enumerate(self.basis):
            matrix[np.arange(len(places)), self.degree * cells.astype(int) + node] = function(local)
        return matrix


def integrated(
    matrix: scipy.sparse.csr_array, load: np.ndarray, times: np.ndarray, setting: Setting
) -> np.ndarray:
    """The states at some increasing times, from zero. Their sizes are about 1."""
    product = matrix.toarray() if len(load) <= MAX_DENSE else matrix
    start = np.zeros(len(load))
    tolerances = {"rtol": setting.tolerance, "atol": setting.tolerance}

    def rate(_: float, state: np.ndarray) -> np.ndarray:
        return product @ state + load

    if setting.integrator == "BDF":
        span = 0, times[-1]
        run = scipy.integrate.solve_ivp(rate, span, start, "BDF", times, jac=matrix, **tolerances)
        return run.y.T
    width = setting.degree
    entries = matrix.tocoo()
    bands = np.zeros((2 * width + 1, len(load)))
    bands[width + entries.row - entries.col, entries.col] = entries.data
    options = {"ml": width, "mu": width, "tfirst": True, "mxstep": 10**5, **tolerances}
    return scipy.integrate.odeint(rate, start, [0, *times], Dfun=lambda *_: bands, **options)[1:]


type Equations = Callable[[float, float], tuple[scipy.sparse.csr_array, np.ndarray]]


def pumping(cells: int, degree: int, radii: np.ndarray) -> tuple[Equations, np.ndarray]:
    """Radial flow in the logarithm of the radius, for k and Ss."""
    thickness, rate, well, far = 7.0, 788.0, 0.2, 1e4
    elements = Elements(np.log(well), np.log(far), cells, degree)
    storage = thickness * np.exp(2 * elements.x) * elements.mass
    flow = scipy.sparse.diags_array(-thickness / storage) @ elements.diffusion
    pumped = np.eye(1, len(storage))[0] * -rate / (2 * np.pi) / storage
    return lambda k, Ss: (k / Ss * flow, pumped / Ss), elements.sampling(np.log(radii))


def tracer(cells: int, degree: int, depths: np.ndarray) -> tuple[Equations, np.ndarray]:
    """Advection and dispersion behind an inflow of concentration 1, for v and D."""
    elements = Elements(0.0, 30.0, cells, degree)
    inlet = np.eye(1, len(elements.x))[0]
    scaling = scipy.sparse.diags_array(-1 / elements.mass)
    dispersion = scaling @ elements.diffusion
    advection = scaling @ (elements.advection + scipy.sparse.diags_array(inlet))
    inflow = inlet / elements.mass
    return lambda v, D: (D * dispersion + v * advection, v * inflow), elements.sampling(depths)


@dataclass
class Peer:
    """One of those models, with its rows, in one setting."""

    model: Callable[[int, int, np.ndarray], tuple[Equations, np.ndarray]]
    places: np.ndarray
    times: np.ndarray
    setting: Setting

    @functools.cached_property
    def _discretized(self) -> tuple[Equations, np.ndarray]:
        return self.model(self.setting.cells, self.setting.degree, self.places)

    def predictions(self, values: np.ndarray) -> np.ndarray:
        equations, sampling = self._discretized
        times, of_rows = np.unique(self.times, return_inverse=True)
        states = integrated(*equations(*values), times, self.setting)
        return np.vecdot(sampling, states[of_rows])

    def fit(self, data: np.ndarray, start: np.ndarray, bounds: np.ndarray) -> np.ndarray:
        """The estimates, given a row of lower bounds and one of upper ones."""
        step = self.setting.tolerance**0.5

        @functools.lru_cache(maxsize=1)
        def residuals(logarithms: tuple[float, ...]) -> np.ndarray:
            return self.predictions(np.exp(logarithms)) - data

        def jacobian(logarithms: np.ndarray) -> np.ndarray:
            here = residuals(tuple(logarithms))
            moved = logarithms + step * np.eye(len(logarithms))
            return np.transpose([(residuals(tuple(each)) - here) / step for each in moved])

        result = scipy.optimize.least_squares(
            lambda logarithms: residuals(tuple(logarithms)),
            np.log(start),
            jacobian,
            bounds=np.log(bounds),
            ftol=self.setting.tolerance,
            xtol=self.setting.tolerance,
        )
        return np.exp(result.x)
