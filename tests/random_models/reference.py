"""Solves a drawn model with plain DOLFINx, NumPy and SciPy, in variables of order one.

Nothing here may import pdeflow. No form compares times: a switch is a number, 0 or 1, which is set
from exact fractions. A one-sided limit is the switch's value in the middle of the adjoining step.
"""

import math
from dataclasses import dataclass
from fractions import Fraction
from itertools import pairwise

from mpi4py import MPI  # noqa: F401 (it loads the MPI library for DOLFINx)

import numpy as np
import ufl
from dolfinx import fem, geometry
from scipy.integrate import solve_ivp

from . import formulas
from .draw import RELATIONS, Case
from .formulas import PLAIN, Domain, Symbols

GAMMA = 1 - math.sqrt(0.5)
# Newton's method converges quadratically, so only round-off is left after such a correction.
NEWTON_TOLERANCE = 1e-11
NEWTON_STEPS = 30  # more means that it cycles about a jump
ODE_TOLERANCE = 1e-13  # near the least that SciPy accepts, since differences amplify the error
DIFFERENCE_STEP = 1e-6  # round-off is then about 1e-9 of the objective, and truncation far less


class NoReference(Exception):
    """The reference finds no solution."""


@dataclass
class Answer:
    """What a model gives, with everything in units of its own scale."""

    states: list[np.ndarray]  # for each component, at the end
    predictions: list[np.ndarray]  # for each watched component, a value for each row
    value: float


def solver(case: Case):
    """A function from the model's numbers to its `Answer`."""
    kinds = {"steady": Steady, "transient": Transient, "ode": ODE, "recurrence": Recurrence}
    return kinds[case.structure.kind](case).solve


def one_sided_slopes(solve, numbers: dict[str, float], name: str, value: float) -> list[float]:
    """The objective's backward and forward differences. Their mean is the central one."""
    return [
        (solve(numbers | {name: numbers[name] + step}).value - value) / step
        for step in (-DIFFERENCE_STEP, DIFFERENCE_STEP)
    ]


class Model:
    """What all kinds share: the times, the switches and the sum of the terms."""

    def __init__(self, case: Case):
        self.case = case
        self.structure = case.structure
        self.numbers = case.numbers

    def switch_times(self, *places: str, known: bool) -> set[Fraction]:
        return {
            switch.time if known else Fraction(self.numbers[switch.time])
            for place, switch in self.structure.switches.items()
            if place in places and switch.known == known
        }

    def landmarks(self) -> set[Fraction]:
        """The known times on which steps must end."""
        case = self.case
        named = {case.start, case.end, *case.cost_times, *(row.time for row in case.rows)}
        return named | self.switch_times("source", "boundary", "cost", known=True)

    def switches_at(self, time: Fraction) -> dict[str, float]:
        on = {}
        for place, switch in self.structure.switches.items():
            moment = switch.time if switch.known else self.numbers[switch.time]
            on[place] = float(RELATIONS[switch.relation](time, moment))
        return on

    def plain_symbols(self, time, side: Fraction) -> Symbols:
        """Numbers at `time`, with whatever jumps taken at `side`."""
        symbols = Symbols(PLAIN, self.numbers, float(time), self.switches_at(side))
        table = self.case.signal
        if self.structure.signal == "held":
            symbols.signal = table[max(knot for knot in table if knot <= side)]
        if self.structure.signal == "joined":
            symbols.signal = np.interp(float(time), list(map(float, table)), list(table.values()))
        return symbols

    def solve(self, numbers: dict[str, float]) -> Answer:
        self.numbers = numbers
        case = self.case
        states = self.trajectory()
        predictions = [
            np.array([self.observe(states[row.time], i, row.point) for row in case.rows])
            for i in self.structure.watched
            if case.rows
        ]
        data = np.array([row.datum for row in case.rows])
        value = sum(np.sum((predicted - data) ** 2) / 2 for predicted in predictions)
        match self.structure.cost:
            case "integral":
                value += self.integral(states)
            case "steady" | "final":
                value += self.cost(states[case.end], case.end, case.end)
            case "times":
                value += sum(self.cost(states[time], time, time) for time in case.cost_times)
        return Answer(self.split(states[case.end]), predictions, value)


class Pointwise(Model):
    """A model without space."""

    def initial(self) -> np.ndarray:
        symbols = self.plain_symbols(self.case.start, self.case.start)
        count = len(self.structure.components)
        return np.array([formulas.initial_value(self.structure, symbols, i) for i in range(count)])

    def cost(self, state, time, side) -> float:
        return formulas.cost_density(self.structure, self.plain_symbols(time, side), state)

    def observe(self, state, i, point) -> float:
        return state[i]

    def split(self, state) -> list[np.ndarray]:
        return [state[[i]] for i in range(len(self.structure.components))]


class Recurrence(Pointwise):
    def trajectory(self) -> dict:
        time, dt = self.case.start, self.case.dt
        states = {time: self.initial()}
        while time < self.case.end:
            slope = formulas.slope(self.structure, self.plain_symbols(time, time), states[time])
            states[time + dt] = states[time] + float(dt) * np.array(slope)
            time += dt
        return states

    def integral(self, states) -> float:
        return float(self.case.dt) * sum(self.cost(w, time, time) for time, w in states.items())


class ODE(Pointwise):
    """The running cost is one more state, after the components."""

    def trajectory(self) -> dict:
        unknown = self.switch_times("source", "cost", known=False)
        times = sorted(self.landmarks() | unknown | set(self.case.signal))
        states = {times[0]: np.append(self.initial(), 0.0)}
        for start, end in pairwise(times):
            piece = solve_ivp(
                self.slope,
                (float(start), float(end)),
                states[start],
                method="DOP853",
                args=((start + end) / 2,),
                rtol=ODE_TOLERANCE,
                atol=ODE_TOLERANCE,
            )
            if not piece.success:
                raise NoReference(piece.message)
            states[end] = piece.y[:, -1]
        return states

    def slope(self, time, state, side) -> list[float]:
        symbols = self.plain_symbols(time, side)
        running_cost = formulas.cost_density(self.structure, symbols, state)
        return [*formulas.slope(self.structure, symbols, state[:-1]), running_cost]

    def integral(self, states) -> float:
        return states[self.case.end][-1]


class PDE(Model):
    """One residual serves every solve, with weights that choose among its parts."""

    def __init__(self, case: Case):
        super().__init__(case)
        self.domain = domain = Domain(case)
        self.symbols = Symbols(
            functions=ufl,
            numbers={name: self.constant() for name in case.numbers},
            t=self.constant(),
            on={place: self.constant() for place in self.structure.switches},
            x=domain.x,
            y=domain.y,
        )
        self.state = fem.Function(domain.space)
        w = formulas.components(self.state)
        v = formulas.components(ufl.TestFunction(domain.space))
        residual = self.equation(w, v)
        self.residual = fem.form(residual)
        self.jacobian = fem.form(ufl.derivative(residual, self.state))
        if self.structure.cost != "none":
            density = formulas.cost_density(self.structure, self.symbols, w)
            self.functional = fem.form(density * domain.dx)
        self.parts = [domain.collapsed(i) for i in range(len(w))]
        self.nodes = [space.tabulate_dof_coordinates() for space, _ in self.parts]
        self.on_edge = [formulas.on_left_end(nodes.T) for nodes in self.nodes]

    def constant(self) -> fem.Constant:
        return fem.Constant(self.domain.mesh, 0.0)

    def solve(self, numbers: dict[str, float]) -> Answer:
        for name, number in numbers.items():
            self.symbols.numbers[name].value = number
        return super().solve(numbers)

    def set_time(self, time, side: Fraction) -> None:
        self.symbols.t.value = float(time)
        for place, on in self.switches_at(side).items():
            self.symbols.on[place].value = on

    def boundary_values(self, time, side: Fraction) -> dict[int, float]:
        symbols = self.plain_symbols(time, side)
        fixed = {}
        for i, part in enumerate(self.structure.components):
            if part.dirichlet != "none":
                dofs = self.parts[i][1][self.on_edge[i]]
                symbols.x, symbols.y, _ = self.nodes[i][self.on_edge[i]].T
                values = formulas.boundary_value(self.structure, symbols, i)
                fixed.update(zip(dofs, np.broadcast_to(values, dofs.shape), strict=True))
        return fixed

    def newton(self, guess, fixed: dict[int, float]) -> np.ndarray:
        state = self.state.x.array
        state[:] = guess
        state[list(fixed)] = list(fixed.values())
        free = np.ones(len(state), dtype=bool)
        free[list(fixed)] = False
        for _ in range(NEWTON_STEPS):
            residual = fem.assemble_vector(self.residual).array[free]
            jacobian = fem.assemble_matrix(self.jacobian).to_dense()[np.ix_(free, free)]
            correction = np.linalg.solve(jacobian, residual)
            state[free] -= correction
            if np.abs(correction).max() < NEWTON_TOLERANCE:
                return state.copy()
        raise NoReference("Newton's method does not converge")

    def cost(self, state, time, side) -> float:
        self.state.x.array[:] = state
        self.set_time(time, side)
        return fem.assemble_scalar(self.functional)

    def observe(self, state, i, point) -> float:
        mesh, dimension = self.domain.mesh, self.domain.dimension
        place = np.zeros((1, 3))
        place[0, :dimension] = point[:dimension]
        near = geometry.compute_collisions_points(geometry.bb_tree(mesh, dimension), place)
        cells = geometry.compute_colliding_cells(mesh, near, place).links(0)
        space, dofs = self.parts[i]
        component = fem.Function(space)
        component.x.array[:] = state[dofs]
        return component.eval(place, cells[:1]).item()

    def split(self, state) -> list[np.ndarray]:
        return [state[dofs] for _, dofs in self.parts]


class Steady(PDE):
    def equation(self, w, v) -> ufl.Form:
        return formulas.residual(self.domain, self.symbols, w, v)

    def trajectory(self) -> dict:
        state = self.newton(0.0, self.boundary_values(self.case.end, self.case.end))
        return dict.fromkeys(self.landmarks(), state)


class Transient(PDE):
    def equation(self, w, v) -> ufl.Form:
        domain, symbols = self.domain, self.symbols
        self.anchor = fem.Function(domain.space)
        self.stage_length = self.constant()
        self.projecting = self.constant()

        anchor = formulas.components(self.anchor)
        rate = [(new - old) / self.stage_length for new, old in zip(w, anchor, strict=True)]
        stepping = [(1 - self.projecting) * test for test in v]
        form = formulas.mass(domain, symbols, rate, stepping)
        form += formulas.residual(domain, symbols, w, stepping)
        for i, test in enumerate(v):
            misfit = w[i] - formulas.initial_value(self.structure, symbols, i)
            weight = formulas.capacity(self.structure, symbols, i)
            form += self.projecting * weight * misfit * test * domain.dx
        return form

    def grid(self) -> list[Fraction]:
        nodes = [self.case.start]
        for start, end in pairwise(sorted(self.landmarks())):
            count = math.ceil((end - start) / self.case.dt)
            nodes += [start + (end - start) * Fraction(k + 1, count) for k in range(count)]
        return nodes

    def initial(self) -> np.ndarray:
        self.set_time(self.case.start, self.case.start)
        self.projecting.value = 1.0
        self.stage_length.value = 1.0
        state = self.newton(0.0, {})
        self.projecting.value = 0.0
        return state

    def stage(self, anchor, guess, time: float, side: Fraction) -> np.ndarray:
        self.anchor.x.array[:] = anchor
        self.set_time(time, side)
        return self.newton(guess, self.boundary_values(time, side))

    def trajectory(self) -> dict:
        splits = self.switch_times("source", "boundary", known=False)
        states = {self.case.start: self.initial()}
        for start, end in pairwise(sorted({*self.grid(), *splits})):
            old, middle = states[start], (start + end) / 2
            length = GAMMA * float(end - start)
            self.stage_length.value = length
            first = self.stage(old, old, float(start) + length, middle)
            anchor = old + (1 - GAMMA) / GAMMA * (first - old)
            states[end] = self.stage(anchor, first, float(end), middle)
        return states

    def integral(self, states) -> float:
        if self.switch_times("cost", known=False):
            return self.integral_against_hats(states)
        restarts = {self.case.start} | self.switch_times("source", "boundary", known=True)
        total = 0.0
        for start, end in pairwise(self.grid()):
            middle = (start + end) / 2
            nodes = [end] if self.structure.algebraic and start in restarts else [start, end]
            costs = [self.cost(states[node], node, middle) for node in nodes]
            total += float(end - start) * np.mean(costs)
        return total

    def integral_against_hats(self, states) -> float:
        """The sum over the nodes of the integral of hat(t) cost(state, t)."""
        [switch] = self.switch_times("cost", known=False)
        total = 0.0
        for start, end in pairwise(self.grid()):
            cuts = [start, switch, end] if start < switch < end else [start, end]
            for low, high in pairwise(cuts):
                middle = (low + high) / 2
                # Simpson's rule is exact for a hat times a quadratic.
                for time, weight in ((low, 1 / 6), (middle, 4 / 6), (high, 1 / 6)):
                    hat = float((time - start) / (end - start))
                    before = (1 - hat) * self.cost(states[start], time, middle)
                    after = hat * self.cost(states[end], time, middle)
                    total += weight * float(high - low) * (before + after)
        return total
