"""Parameter estimation and PDE-constrained optimization on FEniCSx."""

import importlib
from typing import TYPE_CHECKING

__version__ = "0.2.0"

if TYPE_CHECKING:
    from pdeflow import report as report
    from pdeflow.core.field import Field as Field
    from pdeflow.core.library import library as library
    from pdeflow.core.parameter import Parameter as Parameter
    from pdeflow.core.points import Delayed as Delayed
    from pdeflow.core.points import Input as Input
    from pdeflow.core.points import per_experiment as per_experiment
    from pdeflow.core.points import point_mesh as point_mesh
    from pdeflow.errors import InputError as InputError
    from pdeflow.errors import SolveError as SolveError
    from pdeflow.estimation.discovery import discover as discover
    from pdeflow.estimation.estimate import estimate as estimate
    from pdeflow.estimation.fit import Fit as Fit
    from pdeflow.estimation.profiling import profile as profile
    from pdeflow.estimation.store import load as load
    from pdeflow.estimation.weights import choose_weight as choose_weight
    from pdeflow.io.image import read_image as read_image
    from pdeflow.io.mesh import read_mesh as read_mesh
    from pdeflow.io.table import read_table as read_table
    from pdeflow.methods.adam import Adam as Adam
    from pdeflow.methods.bilevel.method import BiLevel as BiLevel
    from pdeflow.methods.conjugate_gradient import ConjugateGradient as ConjugateGradient
    from pdeflow.methods.flow.flow import Flow as Flow
    from pdeflow.methods.gauss_newton import GaussNewton as GaussNewton
    from pdeflow.methods.lbfgs import LBFGS as LBFGS
    from pdeflow.methods.newton_cg import NewtonCG as NewtonCG
    from pdeflow.methods.steepest_descent import SteepestDescent as SteepestDescent
    from pdeflow.models.dirichlet import Dirichlet as Dirichlet
    from pdeflow.models.ode.model import ODE as ODE
    from pdeflow.models.recurrence.model import Recurrence as Recurrence
    from pdeflow.models.recurrence.runge_kutta import runge_kutta as runge_kutta
    from pdeflow.models.steady import Steady as Steady
    from pdeflow.models.transient.model import Transient as Transient
    from pdeflow.objective.constraint import Constraint as Constraint
    from pdeflow.objective.cost import Cost as Cost
    from pdeflow.objective.noise import LogNormal as LogNormal
    from pdeflow.objective.noise import Normal as Normal
    from pdeflow.objective.observation import Observation as Observation
    from pdeflow.objective.penalties import Sparsity as Sparsity
    from pdeflow.objective.penalties import barrier as barrier
    from pdeflow.objective.places import Pixels as Pixels
    from pdeflow.objective.places import Points as Points
    from pdeflow.objective.problem import Problem as Problem
    from pdeflow.objective.regularization import H1 as H1
    from pdeflow.objective.regularization import L2 as L2
    from pdeflow.objective.regularization import TotalVariation as TotalVariation
    from pdeflow.objective.taylor import taylor_test as taylor_test

# Each name is imported when it is first used, so that the command starts without DOLFINx.
_NEEDS_DOLFINX = {
    "Adam": "methods.adam",
    "BiLevel": "methods.bilevel.method",
    "ConjugateGradient": "methods.conjugate_gradient",
    "Constraint": "objective.constraint",
    "Cost": "objective.cost",
    "Delayed": "core.points",
    "Dirichlet": "models.dirichlet",
    "Field": "core.field",
    "Flow": "methods.flow.flow",
    "GaussNewton": "methods.gauss_newton",
    "H1": "objective.regularization",
    "Input": "core.points",
    "L2": "objective.regularization",
    "LBFGS": "methods.lbfgs",
    "LogNormal": "objective.noise",
    "NewtonCG": "methods.newton_cg",
    "Normal": "objective.noise",
    "ODE": "models.ode.model",
    "Observation": "objective.observation",
    "Parameter": "core.parameter",
    "Pixels": "objective.places",
    "Points": "objective.places",
    "Problem": "objective.problem",
    "Recurrence": "models.recurrence.model",
    "Sparsity": "objective.penalties",
    "Steady": "models.steady",
    "SteepestDescent": "methods.steepest_descent",
    "TotalVariation": "objective.regularization",
    "Transient": "models.transient.model",
    "barrier": "objective.penalties",
    "choose_weight": "estimation.weights",
    "discover": "estimation.discovery",
    "estimate": "estimation.estimate",
    "library": "core.library",
    "per_experiment": "core.points",
    "point_mesh": "core.points",
    "profile": "estimation.profiling",
    "read_mesh": "io.mesh",
    "runge_kutta": "models.recurrence.runge_kutta",
    "taylor_test": "objective.taylor",
}
_HOMES = _NEEDS_DOLFINX | {
    "Fit": "estimation.fit",
    "InputError": "errors",
    "SolveError": "errors",
    "load": "estimation.store",
    "read_image": "io.image",
    "read_table": "io.table",
}

__all__ = sorted([*_HOMES, "report"])


def __getattr__(name: str) -> object:
    if name == "report":
        return importlib.import_module("pdeflow.report")
    if name not in _HOMES:
        raise AttributeError(f"module 'pdeflow' has no attribute {name!r}")
    if name in _NEEDS_DOLFINX:
        importlib.import_module("pdeflow.stack").require_stack()
    return getattr(importlib.import_module(f"pdeflow.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
