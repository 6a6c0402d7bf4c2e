"""Describes the interface of pdeflow, and compares it with that of a release.

A description maps each name to one line of text. For whatever can be called, the text is its
signature without annotations, and begins with a parenthesis. Run as a script, this module prints
the description as JSON.
"""

import argparse
import ast
import inspect
import json
import pkgutil
import tempfile
from importlib import import_module
from pathlib import Path

from mpi4py import MPI

import numpy as np
import ufl

import pdeflow as pf
import pdeflow.examples
from pdeflow.cli.arguments import METHODS, parser

PACKAGE = Path(pf.__file__).parent
SAVED_FITS = Path(__file__).parent / "format1"

# The members that the docs describe. A class without a public name goes by the way to get one.
MEMBERS = {
    "Steady": "solve",
    "Problem": "value gradient predict simulate solve models",
    "Parameter": "value",
    "L2": "weight",
    "H1": "weight",
    "TotalVariation": "weight",
    "Fit": "values stderr objective converged agreeing covariance correlation intervals remarks "
    "goodness profiles unfinished warnings observations starts first_estimate method settings",
    "Fit.starts[i]": "index status objective iterations evaluations seconds values initial moved "
    "warnings first_estimate history",
    "Fit.first_estimate": "values linear status objective iterations seconds",
    "Fit.goodness": "chi_square freedom p_value neighbour_correlation pattern_p_value aic "
    "parameter_count data_count",
    "Fit.profiles[label]": "values deviances path interval level threshold endings",
    "Fit.values[field]": "points values function",
    "choose_weight()": "weight weights misfits sizes",
    "discover()": "laws values model problem kept warnings",
    "taylor_test()": "gradient hessian passed",
    "read_table()": "columns __getitem__ times text",
    "read_image()": "centres values size shape region",
    "read_mesh()": "mesh dx ds dS cells facets",
}

# The base classes that the docs promise.
BASES = {"InputError": ValueError, "L2": pf.Cost, "H1": pf.Cost, "TotalVariation": pf.Cost}


def describe() -> dict[str, str]:
    """The interface of the pdeflow that is imported."""
    return {**public_names(), **members(), **examples(), **methods(), **command_line()}


def public_names():
    described = {}
    for name in pf.__all__:
        described[f"pdeflow.{name}"] = description_of(getattr(pf, name))
    for name in pf.report.__all__:
        described[f"pdeflow.report.{name}"] = description_of(getattr(pf.report, name))
    for name, base in BASES.items():
        if issubclass(getattr(pf, name, object), base):
            described[f"base of pdeflow.{name}"] = base.__name__
    return described


def description_of(value):
    if inspect.ismodule(value):
        return "module"
    if inspect.isclass(value) and issubclass(value, Exception):
        return "exception"
    if value is pf.Fit:  # which users get, and never make
        return "class"
    return signature_of(value) if callable(value) else "attribute"


class Source(str):
    """Text that a signature shows without quotes."""

    __repr__ = str.__str__


def signature_of(function):
    bare = [
        argument.replace(annotation=argument.empty, default=portable(argument.default))
        for argument in inspect.signature(function).parameters.values()
        if argument.name != "self"
    ]
    return str(inspect.Signature(bare))


def portable(default):
    """A default in a form that prints the same on every machine."""
    if isinstance(default, MPI.Comm):
        return Source(default.name)
    if isinstance(default, str):
        return default.replace(str(PACKAGE), "pdeflow")
    return default


def members():
    described = {}
    owners = returned_objects()
    for label, names in MEMBERS.items():
        owner = owners[label] if label in owners else getattr(pf, label, None)
        for name in names.split():
            if text := member_of(owner, name):
                described[f"pdeflow.{label}.{name}"] = text
    return described


def member_of(owner, name):
    """The description of a member of an object or a class, or None if it has no such member."""
    if hasattr(owner, name):
        member = getattr(owner, name)
        is_method = inspect.isfunction(member) or inspect.ismethod(member)
        return signature_of(member) if is_method else "attribute"
    if inspect.isclass(owner) and any(name in inspect.get_annotations(c) for c in owner.__mro__):
        return "attribute"
    return None


def returned_objects():
    """What pdeflow returns, or just its class where it would take a fit to get one."""
    rod, source, decay = (pf.load(SAVED_FITS / name) for name in ("rod", "source", "decay"))
    owners = {
        "Problem": smallest_problem(),
        "Fit": rod,
        "Fit.starts[i]": rod.starts[0],
        "Fit.first_estimate": decay.first_estimate,
        "Fit.goodness": rod.goodness,
        "Fit.profiles[label]": next(iter(rod.profiles.values())),
        "Fit.values[field]": source.values["heat"],
        "read_mesh()": pf.read_mesh(PACKAGE / "examples" / "vessel.msh", MPI.COMM_SELF),
    }
    with tempfile.TemporaryDirectory() as folder:
        table = Path(folder, "table.csv")
        table.write_text("x,y\n1,2\n")
        owners["read_table()"] = pf.read_table(table)
        image = Path(folder, "image.npy")
        np.save(image, np.ones((2, 2)))
        owners["read_image()"] = pf.read_image(image)
    for name in ("choose_weight", "discover", "taylor_test"):
        function = getattr(pf, name)
        returned = function.__annotations__["return"]
        is_postponed = isinstance(returned, str)
        owners[f"{name}()"] = (
            inspect.unwrap(function).__globals__[returned] if is_postponed else returned
        )
    return owners


def smallest_problem():
    point = pf.point_mesh(MPI.COMM_SELF)
    return pf.Problem(pf.Cost(pf.Parameter(point, "k", 1.0) * ufl.dx))


def examples():
    described = {}
    for module in pkgutil.iter_modules(pdeflow.examples.__path__, "pdeflow.examples."):
        if "._" not in module.name:
            described[f"{module.name}.problem"] = signature_of(import_module(module.name).problem)
    return described


def methods():
    described = {}
    for name, class_name in METHODS.items():
        described[f"--method {name}"] = class_name
        described[f"pdeflow.{class_name}.name"] = getattr(pf, class_name).name
    return described


def command_line(command="pdeflow", grammar=None):
    """Each flag of a command and its subcommands, and what each of them requires as a signature."""
    described = {}
    positional = []
    required_flags = []
    for action in (grammar or parser())._actions:
        if isinstance(action, argparse._SubParsersAction):
            for name, subcommand in action.choices.items():
                described |= command_line(f"{command} {name}", subcommand)
        elif action.option_strings:
            described |= {f"{command} {flag}": flag_of(action) for flag in action.option_strings}
            if action.required:
                required_flags.append(action.dest)
        else:
            name = action.metavar or action.dest
            positional.append(name if action.required else f"{name}={action.default!r}")
    arguments = [*positional, "*", *required_flags] if required_flags else positional
    return {command: f"({', '.join(arguments)})", **described}


def flag_of(action):
    if action.nargs == 0:
        kind = "switch"
    elif isinstance(action, argparse._AppendAction):
        kind = "repeatable"
    else:
        kind = {int: "integer", float: "number", Path: "path"}.get(action.type, "text")
    return kind if action.default == argparse.SUPPRESS else f"{kind}, default {action.default!r}"


def incompatibilities(released: dict[str, str], present: dict[str, str]) -> list[str]:
    """A line for each change that could break what was written for a release."""
    found = []
    for name, old in released.items():
        new = present.get(name)
        if new is None:
            found.append(f"{name} is gone")
        elif old.startswith("(") and new.startswith("("):
            found += [f"{name}: {change}" for change in signature_changes(old, new)]
        elif old != new:
            found.append(f"{name} was {old!r}, and is {new!r}")
    return found


def signature_changes(old_text, new_text):
    old = arguments_of(old_text)
    new = arguments_of(new_text)
    for name, (kind, default) in old.items():
        if name not in new:
            yield f"{name} is gone"
            continue
        new_kind, new_default = new[name]
        if new_kind != kind:
            yield f"{name} was {kind}, and is {new_kind}"
        if default is not None and new_default != default:
            yield f"the default of {name} was {default}, and is {new_default or 'gone'}"
    for name, (kind, default) in new.items():
        if name not in old and default is None and not kind.startswith("variadic"):
            yield f"{name} is new and has no default"

    # A new argument may stand among the keyword-only ones, but must not shift a positional one.
    kept = [name for name in old if name in new]
    positional = [name for name in kept if "positional" in old[name][0]]
    is_reordered = kept != [name for name in new if name in old]
    if is_reordered or positional != list(new)[: len(positional)]:
        yield f"the order was {old_text}, and is {new_text}"


def arguments_of(signature):
    """By name and in order, each argument's kind and the source of its default, or None."""
    parsed = ast.parse(f"def function{signature}: pass").body[0].args
    required = [None] * (len(parsed.posonlyargs) + len(parsed.args) - len(parsed.defaults))
    defaults = iter(required + parsed.defaults)
    rows = [(node, "positional-only", next(defaults)) for node in parsed.posonlyargs]
    rows += [(node, "positional or keyword", next(defaults)) for node in parsed.args]
    rows.append((parsed.vararg, "variadic positional", None))
    for node, default in zip(parsed.kwonlyargs, parsed.kw_defaults, strict=True):
        rows.append((node, "keyword-only", default))
    rows.append((parsed.kwarg, "variadic keyword", None))
    return {
        node.arg: (kind, None if default is None else ast.unparse(default))
        for node, kind, default in rows
        if node is not None
    }


if __name__ == "__main__":
    description = describe()
    for label, names in MEMBERS.items():
        for name in names.split():
            assert f"pdeflow.{label}.{name}" in description, f"{label} has no member {name}"
    print(json.dumps(description, indent=2))
