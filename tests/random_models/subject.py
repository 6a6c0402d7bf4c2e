"""States a drawn model as a pdeflow problem, in variables of very different sizes."""

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem

import pdeflow as pf

from . import formulas
from .draw import RELATIONS, Case, Switch
from .formulas import Domain, Symbols
from .reference import Answer

# Parameters start away from the values that are asked for, which exposes any that go stale.
START_FACTOR = 0.9
ITERATIVE = {"ksp_type": "gmres", "pc_type": "ilu"}


class Subject:
    def __init__(self, case: Case):
        self.case = case
        self.structure = structure = case.structure
        self.indices = range(len(structure.components))
        if structure.spatial:
            self.domain = Domain(case)
            self.mesh, self.space = self.domain.mesh, self.domain.space
        else:
            self.mesh = pf.point_mesh(MPI.COMM_SELF)
            self.space = fem.functionspace(self.mesh, ("DG", 0, (len(self.indices),)))

        self.symbols = self._symbols()
        self.scales = [self._constant(scale) for scale in case.state_scales]
        self.state = fem.Function(self.space)
        self.w = self._scaled(self.state)
        model = self._pde() if structure.spatial else self._pointwise()
        self.problem = pf.Problem(*self._observations(model), *self._costs(model))
        self.values = {name: case.numbers[name] * self._unit(name) for name in structure.unknowns}

    def answer(self) -> Answer:
        scales = self.case.state_scales
        value = self.problem.value(self.values) / self.case.objective_scale
        predictions = []
        if self.case.rows:
            pairs = zip(self.structure.watched, self.problem.predict(self.values), strict=True)
            predictions = [predicted / scales[i] for i, predicted in pairs]
        self.problem.solve(self.values)
        states = [self.state.x.array[self._dofs(i)] / scales[i] for i in self.indices]
        return Answer(states, predictions, value)

    def gradient(self) -> dict[str, float]:
        gradient = self.problem.gradient(self.values)
        scale = self.case.objective_scale
        return {name: gradient[name] * self._unit(name) / scale for name in self.values}

    def _dofs(self, i: int):
        return self.domain.collapsed(i)[1] if self.structure.spatial else [i]

    def _constant(self, value) -> fem.Constant:
        return fem.Constant(self.mesh, float(value))

    def _scaled(self, function) -> list:
        parts = formulas.components(function)
        return [part / scale for part, scale in zip(parts, self.scales, strict=True)]

    def _unscaled(self, parts: list):
        parts = [part * scale for part, scale in zip(parts, self.scales, strict=True)]
        return ufl.as_vector(parts) if self.state.ufl_shape else parts[0]

    def _unit(self, name: str) -> float:
        """A plain boundary condition takes its value as it is, so that has the state's scale."""
        for i, part in enumerate(self.structure.components):
            if name == f"edge{i}" and part.dirichlet == "plain constant":
                return self.case.state_scales[i]
        return 1.0

    def _number(self, name: str) -> fem.Constant:
        value = self.case.numbers[name] * self._unit(name)
        if name not in self.structure.unknowns:
            return self._constant(value)
        log = name.startswith(("diffusion", "decay"))
        return pf.Parameter(self.mesh, name, START_FACTOR * value, log=log)

    def _symbols(self) -> Symbols:
        case, structure = self.case, self.structure
        numbers = {name: self._number(name) for name in case.numbers}
        t = self._constant(case.start)

        def indicator(switch: Switch):
            if switch.known:
                time = float(switch.time) if switch.literal else self._constant(switch.time)
            else:
                time = numbers[switch.time]
            return ufl.conditional(RELATIONS[switch.relation](t, time), 1.0, 0.0)

        on = {place: indicator(switch) for place, switch in structure.switches.items()}
        symbols = Symbols(ufl, numbers, t, on)
        if structure.spatial:
            symbols.x, symbols.y = self.domain.x, self.domain.y
        if case.signal:
            times, values = list(map(float, case.signal)), list(case.signal.values())
            symbols.signal = pf.Input(self.mesh, times, values, hold=structure.signal == "held")
        return symbols

    def _initial(self):
        parts = [formulas.initial_value(self.structure, self.symbols, i) for i in self.indices]
        return self._unscaled(parts)

    def _pointwise(self):
        slope = self._unscaled(formulas.slope(self.structure, self.symbols, self.w))
        common = {"initial": self._initial(), "t": self.symbols.t, "end": float(self.case.end)}
        if self.structure.kind == "ode":
            return pf.ODE(slope, self.state, **common)
        step = self.state + self._constant(self.case.dt) * slope
        return pf.Recurrence(step, self.state, dt=float(self.case.dt), **common)

    def _pde(self):
        case, structure = self.case, self.structure
        tests = formulas.components(ufl.TestFunction(self.space))
        v = [self._constant(case.equation_scales[i]) * tests[i] for i in self.indices]
        residual = formulas.residual(self.domain, self.symbols, self.w, v)
        bcs = [self._bc(i) for i in self.indices if structure.components[i].dirichlet != "none"]
        options = ITERATIVE if case.iterative else None
        if structure.kind == "steady":
            return pf.Steady(residual, self.state, bcs=bcs, petsc_options=options)

        mass = None
        if not structure.default_mass:
            trials = self._scaled(ufl.TrialFunction(self.space))
            mass = formulas.mass(self.domain, self.symbols, trials, v)
        return pf.Transient(
            residual,
            self.state,
            initial=self._initial(),
            t=self.symbols.t,
            bcs=bcs,
            mass=mass,
            dt=float(case.dt),
            end=float(case.end),
            petsc_options=options,
        )

    def _bc(self, i: int):
        kind = self.structure.components[i].dirichlet
        subspace = self.domain.part(self.space, i)
        if not kind.startswith("plain"):
            value = self.scales[i] * formulas.boundary_value(self.structure, self.symbols, i)
            return pf.Dirichlet(subspace, value, formulas.on_left_end)

        space, dofs = self.domain.collapsed(i)
        nodes = space.tabulate_dof_coordinates().T
        own_dofs = np.flatnonzero(formulas.on_left_end(nodes)).astype(np.int32)
        whole_dofs = dofs[own_dofs].astype(np.int32)
        if kind == "plain constant":
            return fem.dirichletbc(self.symbols.of(i).edge, np.sort(whole_dofs), subspace)

        plain = Symbols(formulas.PLAIN, self.case.numbers, 0.0, {}, nodes[0], nodes[1])
        function = fem.Function(space)
        function.x.array[:] = formulas.boundary_value(self.structure, plain, i)
        function.x.array[:] *= self.case.state_scales[i]
        if subspace is self.space:
            return fem.dirichletbc(function, own_dofs)
        pairs = fem.locate_dofs_geometrical((subspace, space), formulas.on_left_end)
        return fem.dirichletbc(function, pairs, subspace)

    def _observations(self, model) -> list[pf.Observation]:
        case, structure = self.case, self.structure
        if not case.rows:
            return []
        where = {}
        if structure.spatial:
            where["at"] = pf.Points([row.point[: self.domain.dimension] for row in case.rows])
        if structure.kind != "steady":
            where["times"] = [float(row.time) for row in case.rows]
        data = np.array([row.datum for row in case.rows])

        observations = []
        for i in structure.watched:
            scale = case.state_scales[i]
            weights = np.full(len(data), case.objective_scale / scale**2)
            seen = formulas.components(self.state)[i]
            observation = pf.Observation(model, seen, data=scale * data, weights=weights, **where)
            observations.append(observation)
        return observations

    def _costs(self, model) -> list[pf.Cost]:
        case, structure = self.case, self.structure
        if structure.cost == "none":
            return []
        density = formulas.cost_density(structure, self.symbols, self.w)
        dx = self.domain.dx if structure.spatial else ufl.dx
        form = self._constant(case.objective_scale) * density * dx
        special = {"steady": None, "times": list(map(float, case.cost_times))}
        return [pf.Cost(form, model, when=special.get(structure.cost, structure.cost))]
