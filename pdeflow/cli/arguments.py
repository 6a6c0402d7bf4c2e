"""The command line's grammar, and the conversion of KEY=VALUE pairs."""

import argparse
import inspect
import types
import typing
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, NoReturn

from pdeflow import __version__
from pdeflow.errors import InputError, unknown_name

METHODS = {
    "flow": "Flow",
    "gauss-newton": "GaussNewton",
    "cg": "ConjugateGradient",
    "descent": "SteepestDescent",
    "adam": "Adam",
    "lbfgs": "LBFGS",
    "newton-cg": "NewtonCG",
    "bilevel": "BiLevel",
}
"""Each method's name on the command line, and that of its class."""

_TRUTH = {"true": True, "yes": True, "on": True, "1": True}
_TRUTH |= {"false": False, "no": False, "off": False, "0": False}


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message}; see {self.prog} --help")


def parser() -> argparse.ArgumentParser:
    """The parser for all subcommands."""
    top = _Parser(prog="pdeflow", description="Fit models written in UFL to measurements.")
    top.add_argument("--version", action="version", version=f"pdeflow {__version__}")
    commands = top.add_subparsers(dest="command", required=True, metavar="COMMAND")

    def command(name: str, purpose: str) -> argparse.ArgumentParser:
        sub = commands.add_parser(name, help=purpose, description=purpose, allow_abbrev=False)
        sub.add_argument("problem", metavar="PROBLEM", help="a problem file or an example's name")
        pairs(sub, "--set", "an argument of the file's function problem()")
        return sub

    def pairs(sub: argparse.ArgumentParser, flag: str, meaning: str) -> None:
        sub.add_argument(flag, action="append", default=[], metavar="KEY=VALUE", help=meaning)

    def on_a_fit(name: str, purpose: str) -> argparse.ArgumentParser:
        sub = commands.add_parser(name, help=purpose, description=purpose, allow_abbrev=False)
        sub.add_argument("folder", type=Path, metavar="DIR", help="the folder of the fit")
        return sub

    def job_flags(sub: argparse.ArgumentParser) -> None:
        sub.add_argument(
            "--ranks-per-start",
            type=int,
            metavar="K",
            help="MPI ranks that share a mesh (default: by the problem's size)",
        )
        sub.add_argument(
            "--max-time", type=float, metavar="SECONDS", help="then end with a partial result"
        )
        sub.add_argument("--quiet", action="store_true", help="print no progress and no summary")

    fit = command("fit", "estimate the parameters, with their standard errors")
    fit.add_argument("--method", metavar="NAME", help=f"one of {', '.join(METHODS)}")
    pairs(fit, "--option", "an option of the method")
    fit.add_argument("--starts", type=int, metavar="N", help="the number of starts")
    fit.add_argument(
        "--grid",
        type=int,
        metavar="N",
        help="start from the best centres of N cells a side; 0: no grid",
    )
    fit.add_argument(
        "--horizons",
        type=_horizons,
        default="",
        metavar="TIMES",
        help="fit up to each of these times first: T1,T2,... or auto or none",
    )
    fit.add_argument("--seed", type=int, default=0, metavar="S", help="the seed of the starts")
    fit.add_argument("--out", type=Path, metavar="DIR", help="the folder to save the fit in")
    job_flags(fit)

    profile = on_a_fit("profile", "find profile-likelihood intervals for a saved fit")
    profile.add_argument(
        "--parameter", action="append", metavar="NAME", help="one to profile (default: all)"
    )
    profile.add_argument("--level", type=float, default=0.95, metavar="P", help="(default: 0.95)")
    profile.add_argument("--problem", metavar="PROBLEM", help="the problem file, if it has moved")
    pairs(profile, "--set", "a setting that differs from the fit's, such as a path that has moved")
    job_flags(profile)

    report = on_a_fit("report", "write a saved fit as one HTML page")
    report.add_argument("--out", type=Path, metavar="FILE", help="(default: DIR/report.html)")

    command("check", "look for slips, and test the states and derivatives, without fitting")
    simulate = command("simulate", "solve the models at the parameters' own values")
    simulate.add_argument(
        "--out", type=Path, metavar="DIR", help="the folder for the states and predictions"
    )
    examples = commands.add_parser("examples", help="list the examples, or print one's source")
    examples.add_argument("name", nargs="?", metavar="NAME")
    return top


def _horizons(text: str) -> str | list[float] | None:
    try:
        words = {"": "", "auto": "auto", "none": None}
        return words[text] if text in words else [float(each) for each in text.split(",")]
    except ValueError:
        raise argparse.ArgumentTypeError(f"{text!r} is not auto, none or T1,T2,...") from None


def keyword_arguments(
    pairs: Sequence[str], function: Callable[..., object], kind: str, skip: int = 0
) -> dict[str, Any]:
    """KEY=VALUE pairs as arguments of a function, after its first `skip` ones."""
    try:
        signature = inspect.signature(function, eval_str=True)
    except NameError:  # an annotation that only a type checker can resolve
        signature = inspect.signature(function)
    accepted = list(signature.parameters.values())[skip:]
    named = {p.name: p for p in accepted if p.kind not in (p.VAR_POSITIONAL, p.VAR_KEYWORD)}
    open_ended = next((p for p in accepted if p.kind is p.VAR_KEYWORD), None)
    arguments = {}
    for pair in pairs:
        key, equals, text = pair.partition("=")
        if not equals:
            raise InputError(f"a {kind} is written KEY=VALUE, not {pair!r}")
        name = key.strip().replace("-", "_")
        if (target := named.get(name, open_ended)) is None:
            raise unknown_name(kind, key, named)
        arguments[name] = _convert(text, target, f"the {kind} {key}")
    return arguments


def _convert(text: str, target: inspect.Parameter, what: str) -> object:
    kind = target.annotation
    if kind is target.empty or isinstance(kind, str):
        # Without an annotation, a default of 1 does not rule out 1.5.
        guessed = {bool: bool, str: str, int: int | float, float: float}
        kind = guessed.get(type(target.default), int | float | bool | str)
    is_union = typing.get_origin(kind) in (typing.Union, types.UnionType)
    choices = typing.get_args(kind) if is_union else (kind,)
    if type(None) in choices and text.lower() in ("none", "auto"):
        return None
    for choice in choices:
        try:
            return _parse(text, choice)
        except (ValueError, KeyError):
            continue
    raise InputError(f"{what} must be {' or '.join(map(_describe, choices))}, not {text!r}")


def _parse(text: str, kind: Any) -> object:
    origin, parts = typing.get_origin(kind), typing.get_args(kind)
    if origin is typing.Literal:
        return {str(option): option for option in parts}[text]
    if origin in (list, tuple, Sequence):
        entries = [_parse(entry.strip(), parts[0]) for entry in text.strip("[]()").split(",")]
        return tuple(entries) if origin is tuple else entries
    if kind is bool:
        return _TRUTH[text.lower()]
    if kind is type(None):
        raise ValueError(text)
    return kind(text) if kind in (int, float, Path) else text


def _describe(kind: Any) -> str:
    if typing.get_origin(kind) is typing.Literal:
        return " or ".join(map(str, typing.get_args(kind)))
    words = {bool: "true or false", int: "a whole number", float: "a number", type(None): "none"}
    return words.get(kind, str(kind))
