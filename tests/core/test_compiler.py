"""Compilers that run beside Python: their number, their failures, and their end."""

import os
import signal

import cffi
import numpy as np
import psutil
import pytest
import ufl
from dolfinx import fem

import pdeflow as pf
from pdeflow.core.compile import compiler, jit
from pdeflow.core.parallel import launcher

import cases
from harness import python, succeeded


@pytest.fixture
def cores(monkeypatch):
    def set_cores(count):
        monkeypatch.setattr(compiler, "own_cores", lambda: count)

    set_cores(2)
    return set_cores


def recipe(cache, name, script):
    """A shell script stands for the compiler. It runs in the draft, and its $1 is the cache."""

    def write(draft):
        return ["sh", "-c", f'cd "$0" && {script} && touch built', draft, cache]

    return compiler.Recipe(cache / name, ["built"], write)


def meeting(cache, name, other):
    """It succeeds only if the other one runs at the same time."""
    wait = f'for _ in $(seq 1000); do [ -e "$1/{other}.began" ] && break; sleep 0.01; done'
    return recipe(cache, name, f'touch "$1/{name}.began" && {wait} && [ -e "$1/{other}.began" ]')


def drafts(cache):
    return list((cache / "work").iterdir())


def test_two_cores_run_two_compilers_at_once(tmp_path, cores):
    pair = meeting(tmp_path, "a", "b"), meeting(tmp_path, "b", "a")
    for each in pair:
        compiler.start(each)
    for each in pair:
        compiler.provide(each)
    assert all(each.entry.is_whole() for each in pair)
    assert drafts(tmp_path) == []


def test_no_more_compilers_run_than_there_are_cores(tmp_path, cores):
    recipes = [recipe(tmp_path, name, "sleep 0.05") for name in "abc"]
    for each in recipes:
        compiler.start(each)
    assert any(each.entry.is_whole() for each in recipes[:2])
    for each in recipes:
        compiler.provide(each)
    cores(1)
    compiler.start(recipe(tmp_path, "alone", "true"))
    assert drafts(tmp_path) == []


def test_the_cores_of_a_rank_are_its_share_of_those_that_it_may_use(monkeypatch):
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: set(range(8)), raising=False)
    for ranks, expected in ((1, 8), (3, 2), (16, 1)):
        monkeypatch.setenv("MPI_LOCALNRANKS", str(ranks))
        assert launcher.own_cores() == expected


def test_an_early_failure_is_raised_where_the_code_is_needed(tmp_path, cores):
    def refuse(draft):
        raise ValueError("no code for this")

    failing = recipe(tmp_path, "failing", "touch built && echo no such header && false")
    unwritten = compiler.Recipe(tmp_path / "unwritten", ["built"], refuse)
    compiler.start(failing)
    compiler.start(unwritten)
    with pytest.raises(pf.InputError, match=r"working C compiler.*\nno such header"):
        compiler.provide(failing)
    with pytest.raises(ValueError, match="no code"):
        compiler.provide(unwritten)
    assert not failing.folder.exists()
    assert drafts(tmp_path) == []


def test_an_interrupt_stops_the_compiler(tmp_path, cores):
    script = f'echo $$ > "$1/pid" && sleep 0.2 && kill -USR1 {os.getpid()} && sleep 60'
    endless = recipe(tmp_path, "endless", script)
    previous = signal.signal(signal.SIGUSR1, signal.default_int_handler)
    try:
        with pytest.raises(KeyboardInterrupt):
            compiler.start(endless)
            compiler.provide(endless)
    finally:
        signal.signal(signal.SIGUSR1, previous)
    assert not psutil.pid_exists(int((tmp_path / "pid").read_text()))
    assert drafts(tmp_path) == []


LEAVING = """
import pathlib
from pdeflow.core.compile import compiler
compiler.own_cores = lambda: 2
compiler.start(compiler.Recipe(pathlib.Path("entry"), ["built"], lambda _: ["sleep", "60"]))
print(compiler._early[pathlib.Path("entry")]._process.pid)
"""


def test_a_process_that_ends_does_not_wait_for_code_that_it_never_needed(tmp_path):
    printed = succeeded(python("-c", LEAVING, cwd=tmp_path, timeout=30))
    assert not psutil.pid_exists(int(printed))
    assert drafts(tmp_path) == []


def test_dolfinx_finds_the_modules_and_builds_none_itself(tmp_path, monkeypatch):
    monkeypatch.setattr(jit, "cache_folder", lambda: tmp_path)
    monkeypatch.delattr(cffi.FFI, "compile")
    line = cases.unit_mesh(1, 2)
    [x] = ufl.SpatialCoordinate(line)
    assert fem.assemble_scalar(jit.compile_form(x * ufl.dx)) == pytest.approx(0.5)
    middles = jit.compile_at_points(x, np.array([[0.5]]), line).eval(line, np.arange(2))
    assert sorted(middles.ravel()) == pytest.approx([0.25, 0.75])
