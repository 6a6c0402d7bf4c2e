"""A random model as plain data.

Its `Structure` is all that shapes the forms, and so all that causes compilation. Neighbouring seeds
share one, and differ in their numbers, scales, meshes, steps and solvers. Times are fractions, so
that the reference knows which of them are equal.
"""

import operator
from dataclasses import dataclass
from fractions import Fraction
from random import Random

SEEDS_PER_STRUCTURE = 2

KINDS = {"steady": 33, "transient": 52, "ode": 8, "recurrence": 7}
CELLS = {"interval": 6, "triangle": 3, "quadrilateral": 1}
# For each component, the indices that lead from the space to its subspace.
LAYOUTS = {
    "scalar": [()],
    "vector": [(0,), (1,)],
    "mixed": [(0,), (1,)],
    "vector in mixed": [(0, 0), (0, 1), (1,)],
    "nested mixed": [(0, 0), (0, 1), (1,)],
}
SMOOTH = ["linear", "cubic", "saturating"]
JUMPING = ["sign", "threshold"]
ROUGH = [*JUMPING, "abs", "max"]
RELATIONS = {">=": operator.ge, ">": operator.gt, "<": operator.lt, "<=": operator.le}

# Multiples of 0.03, several of which floating-point steps of 0.03 or 0.1 miss by round-off.
DECIMAL_TIMES = [Fraction(text) for text in ("0.3", "0.33", "0.45", "0.6", "0.66", "0.9")]
STEPS = [Fraction(text) for text in ("0.06", "0.1", "0.11", "0.15", "0.3")]
RECURRENCE_STEPS = [Fraction(text) for text in ("0.03", "0.03", "0.1", "0.15")]
FAR_APART = 1e11  # a usual tolerance on the largest scale leaves the smallest no correct digit
UNKNOWN_TIMES = ["onset", "cutoff"]
UNKNOWN_TIME_RANGE = (0.2, 0.85)  # inside every horizon

# Each component has its own draw of these. The decay outweighs the couplings and every reaction
# rises with the state, so a solution is unique.
RANGES = {
    "diffusion": (0.1, 1.0),
    "decay": (1.0, 2.0),
    "reaction": (0.1, 0.4),
    "coupling": (0.1, 0.4),
    "source": (1.0, 2.0),
    "edge": (0.3, 1.5),
    "transfer": (0.3, 2.0),
    "capacity": (0.3, 3.0),
    "level": (0.5, 1.5),
    "target": (-1.0, 0.0),
    "border": (0.2, 0.8),
    "threshold": (0.5, 1.2),
    # No solution exists if a quadrature point sticks at a jump; the chance grows with its height.
    "jump": (0.002, 0.01),
}


@dataclass(frozen=True)
class Switch:
    relation: str
    time: Fraction | str  # a known time, or the name of an unknown one
    literal: bool  # whether a known time is a Python number rather than a Constant

    @property
    def known(self) -> bool:
        return isinstance(self.time, Fraction)


@dataclass(frozen=True)
class Component:
    reaction: str
    diffusion: str
    source: str
    driven_by: tuple[int, ...]
    dirichlet: str
    robin: bool
    capacity: str
    initial: str


@dataclass(frozen=True)
class Structure:
    kind: str
    cell: str
    layout: str
    degrees: tuple[int, ...]
    components: tuple[Component, ...]
    switches: dict[str, Switch]  # by where they act: "source", "boundary" or "cost"
    signal: str  # the input of a model without space
    cost: str
    moving_target: bool
    observed: bool
    watched: tuple[int, ...]  # the components that the cost and the observations look at
    unknowns: tuple[str, ...]

    @property
    def spatial(self) -> bool:
        return self.kind in ("steady", "transient")

    @property
    def algebraic(self) -> bool:
        return any(part.capacity == "algebraic" for part in self.components)

    @property
    def default_mass(self) -> bool:
        return all(part.capacity == "default" for part in self.components)


@dataclass(frozen=True)
class Row:
    """One measurement of each watched component, in units of its scale."""

    point: tuple[float, float]
    time: Fraction
    datum: float


@dataclass(frozen=True)
class Case:
    structure: Structure
    numbers: dict[str, float]
    cells: int
    state_scales: tuple[float, ...]
    equation_scales: tuple[float, ...]
    objective_scale: float
    iterative: bool
    start: Fraction
    end: Fraction
    dt: Fraction
    cost_times: tuple[Fraction, ...]
    rows: tuple[Row, ...]
    signal: dict[Fraction, float]


def draw(seed: int) -> Case:
    structure = _structure(Random(f"structure {seed // SEEDS_PER_STRUCTURE}"))
    return _case(Random(f"numbers {seed}"), structure)


def _weighted(random: Random, weights: dict[str, int]) -> str:
    return random.choices(list(weights), list(weights.values()))[0]


def _structure(random: Random) -> Structure:
    kind = _weighted(random, KINDS)
    spatial = kind in ("steady", "transient")
    layout = random.choice(list(LAYOUTS)) if spatial else "vector"
    count = len(LAYOUTS[layout])
    degrees = [random.choice([1, 1, 2]) for _ in range(count)]
    if "vector" in layout:
        degrees[1] = degrees[0]

    # A model that is linear, or linear but for a jump, invites shortcuts, so both are common.
    families = [["linear"], SMOOTH]
    if kind != "ode":
        families += [["linear", *JUMPING], ROUGH, SMOOTH + ROUGH]
    reactions = random.choice(families)
    capacities = _capacities(random, kind, count)
    drivers = _drivers(random, count)
    components = tuple(
        _component(random, kind, reactions, capacity, driven_by)
        for capacity, driven_by in zip(capacities, drivers, strict=True)
    )

    costs = ["steady"] if kind == "steady" else ["integral", "integral", "final", "times"]
    cost = random.choice([*costs, "none"])
    switches = _switches(random, kind, components, cost)
    watched = random.choice([tuple(range(count)), (random.randrange(count),)])
    return Structure(
        kind=kind,
        cell=_weighted(random, CELLS) if spatial else "point",
        layout=layout,
        degrees=tuple(degrees),
        components=components,
        switches=switches,
        signal="none" if spatial else random.choice(["held", "held", "joined", "none"]),
        cost=cost,
        moving_target=kind != "steady" and random.random() < 0.5,
        observed=cost == "none" or random.random() < 0.5,
        watched=watched,
        unknowns=_unknowns(random, components, switches),
    )


def _capacities(random: Random, kind: str, count: int) -> list[str]:
    if kind != "transient" or random.random() < 0.35:
        return ["default"] * count
    capacities = random.choices(["constant", "sloped", "jumping", "growing"], k=count)
    if count > 1 and random.random() < 0.4:
        capacities[random.randrange(count)] = "algebraic"
    return capacities


def _drivers(random: Random, count: int) -> list[tuple[int, ...]]:
    """For each component, those that appear in its equation."""
    order = random.sample(range(count), count)
    if random.random() < 0.5:
        return [tuple(order[: order.index(i)]) for i in range(count)]
    return [tuple(j for j in order if j != i) for i in range(count)]


def _component(
    random: Random, kind: str, reactions: list[str], capacity: str, driven_by: tuple[int, ...]
) -> Component:
    diffusions, sources, initials = ["none"], ["uniform"], ["uniform"]
    if kind in ("steady", "transient"):
        diffusions += ["constant", "constant", "constant", "subdomains", "subdomains"]
        sources += ["sloped", "patch", "subdomain"]
        initials += ["parabola", "jump", "jump"]
        if "cubic" in reactions:
            diffusions += ["nonlinear", "nonlinear"]
    if kind != "steady":
        sources.append("wave")
    diffusion = random.choice(diffusions)

    dirichlets = ["none", "none", "profile", "profile", "plain constant", "plain function"]
    if kind == "transient":
        dirichlets += ["moving", "moving"]
    return Component(
        reaction=random.choice(reactions),
        diffusion=diffusion,
        source=random.choice(sources),
        driven_by=driven_by,
        dirichlet="none" if diffusion == "none" else random.choice(dirichlets),
        robin=diffusion != "none" and random.random() < 0.35,
        capacity=capacity,
        initial="none" if kind == "steady" else random.choice(initials),
    )


def _switches(
    random: Random, kind: str, components: tuple[Component, ...], cost: str
) -> dict[str, Switch]:
    if kind == "steady":
        return {}
    places = ["source"]
    if any(part.dirichlet in ("profile", "moving") for part in components):
        places.append("boundary")
    if cost == "integral":
        places.append("cost")
    algebraic = any(part.capacity == "algebraic" for part in components)

    switches = {}
    for place in places:
        if random.random() < 0.4:
            continue
        # The rules for an algebraic field and for a cost's unknown switch are not combined.
        must_be_known = kind == "recurrence" or (place == "cost" and algebraic)
        known = must_be_known or random.random() < 0.55
        time = random.choice(DECIMAL_TIMES if known else UNKNOWN_TIMES)
        switches[place] = Switch(random.choice(list(RELATIONS)), time, random.random() < 0.5)
    return switches


def _unknowns(
    random: Random, components: tuple[Component, ...], switches: dict[str, Switch]
) -> tuple[str, ...]:
    candidates = []
    for i, part in enumerate(components):
        used = {
            "decay": True,
            "source": True,
            "reaction": part.reaction not in ("linear", "threshold"),
            "coupling": bool(part.driven_by),
            "diffusion": part.diffusion != "none",
            "edge": part.dirichlet not in ("none", "plain function"),
            "transfer": part.robin,
            "capacity": part.capacity not in ("default", "algebraic"),
            "level": part.initial != "none",
        }
        candidates += [f"{name}{i}" for name, present in used.items() if present]
    chosen = random.sample(candidates, min(4, len(candidates)))
    times = {switch.time for switch in switches.values() if not switch.known}
    return (*sorted(chosen), *sorted(times))


def _case(random: Random, structure: Structure) -> Case:
    count = len(structure.components)
    numbers = {
        f"{name}{i}": random.uniform(*limits)
        for name, limits in RANGES.items()
        for i in range(count)
    }
    numbers |= {name: random.uniform(*UNKNOWN_TIME_RANGE) for name in UNKNOWN_TIMES}

    state_scales = _scales(random, count)
    [first, *others] = structure.watched
    if not others and random.random() < 0.75:
        smallest = state_scales.index(min(state_scales))
        state_scales[first], state_scales[smallest] = state_scales[smallest], state_scales[first]
    equation_scales = random.choice([state_scales, _scales(random, count)])
    if structure.kind != "steady" and structure.default_mass:
        equation_scales = state_scales

    start = random.choice([Fraction(0), Fraction(0), Fraction("0.15")])
    if structure.kind == "recurrence":
        dt = random.choice(RECURRENCE_STEPS)
        times = [start + k * dt for k in range(int(1 / dt) + 2)]
    else:
        dt = random.choice(STEPS)
        times = [start, *DECIMAL_TIMES, Fraction("0.77"), random.choice([1, Fraction("1.2")])]
    rows = [
        Row((random.random(), random.random()), time, random.uniform(*RANGES["target"]))
        for time in [*random.sample(times, 2), times[-1]]
    ]
    knots = [start, *sorted(random.sample(DECIMAL_TIMES, 3))]
    return Case(
        structure=structure,
        numbers=numbers,
        # Even, so that there are nodes on the jumps at x = 1/2.
        cells=random.choice([4, 6, 10, 16] if structure.cell == "interval" else [2, 4]),
        state_scales=tuple(state_scales),
        equation_scales=tuple(equation_scales),
        objective_scale=random.choice([1.0, state_scales[first] ** 2]),
        iterative=structure.spatial and random.random() < 0.15,
        start=start,
        end=times[-1],
        dt=dt,
        cost_times=tuple(sorted(random.sample(times, 2))) if structure.cost == "times" else (),
        rows=tuple(rows) if structure.observed else (),
        signal={knot: random.random() for knot in knots} if structure.signal != "none" else {},
    )


def _scales(random: Random, count: int) -> list[float]:
    decades = random.choice([0, 0, 4, 8, 12, 15, 15])
    top = random.randint(0, decades)
    exponents = [top, top - decades, top - random.randint(0, decades)]
    return [10.0**exponent for exponent in random.sample(exponents[: max(count, 2)], count)]


def features(case: Case) -> set[str]:
    """What the model exercises, for tallies and for choosing seeds that cover everything."""
    structure = case.structure
    found = {f"model: {structure.kind}", f"cost: {structure.cost}"}
    for part in structure.components:
        if structure.spatial:
            found.add(f"reaction: {part.reaction}")
            found.add(f"diffusion: {part.diffusion}")
            found.add(f"source: {part.source}")
            found.add(f"dirichlet: {part.dirichlet}")
        if structure.kind == "transient":
            found.add(f"mass: {part.capacity}")
            found.add(f"initial: {part.initial}")
    for place, switch in structure.switches.items():
        time = "known" if switch.known else "unknown"
        if structure.kind != "recurrence":
            found.add(f"switch: {structure.kind}, {place}, {time} time")
        else:
            found.add("switch: recurrence")
    found |= {f"unknown: {name.rstrip('012')}" for name in structure.unknowns}
    found -= {f"unknown: {name}" for name in UNKNOWN_TIMES}
    if structure.spatial:
        found |= {f"cell: {structure.cell}", f"space: {structure.layout}"}
        found |= {f"space: P{degree}" for degree in structure.degrees}

    reactions = {part.reaction for part in structure.components}
    curved = any(part.diffusion == "nonlinear" for part in structure.components)
    straight = structure.spatial and not curved and reactions <= {"linear", *JUMPING}
    has_jumps = bool(reactions & set(JUMPING))
    known_switch = any(s.known for place, s in structure.switches.items() if place != "cost")
    algebraic_integral = structure.algebraic and structure.cost == "integral"
    scales = case.state_scales
    driven = [bool(part.driven_by) for part in structure.components]
    only_smallest = structure.spatial and all(scales[i] == min(scales) for i in structure.watched)
    flags = {
        f"linear: {structure.kind}": straight and not has_jumps,
        f"linear but for jumps: {structure.kind}": straight and has_jumps,
        "algebraic field: integral cost over a switch": algebraic_integral and known_switch,
        "input: held, missed by round-off": _misses_by_round_off(case),
        "robin": any(part.robin for part in structure.components),
        "coupling: one-way": any(driven) and not all(driven),
        "coupling: two-way": all(driven),
        f"scales: states far apart, {structure.kind}": _far_apart(scales),
        "scales: equations far apart": _far_apart(case.equation_scales),
        "scales: only the tiny component is watched": _far_apart(scales) and only_smallest,
        "observations": structure.observed,
        "iterative solver": case.iterative,
        f"input: held, {structure.kind}": structure.signal == "held",
        "input: joined": structure.signal == "joined",
    }
    found |= {name for name, present in flags.items() if present}
    return {name for name in found if not name.endswith("none")}


def _far_apart(scales: tuple[float, ...]) -> bool:
    return max(scales) > FAR_APART * min(scales)


def _misses_by_round_off(case: Case) -> bool:
    """Whether a recurrence's floating-point time falls just short of a step of its held input."""
    if case.structure.kind != "recurrence" or case.structure.signal != "held":
        return False
    steps = {knot: (knot - case.start) / case.dt for knot in case.signal}
    return any(
        k.denominator == 1 and float(case.start) + int(k) * float(case.dt) < float(knot)
        for knot, k in steps.items()
    )
