"""The folder of compiled code, as kills, other nodes and other users leave it."""

import os
import signal

import pytest
from dolfinx import jit

import pdeflow as pf
from pdeflow.core.compile import cache

from harness import launch, python, succeeded

AREA = """
from mpi4py import MPI
import fcntl, os, signal, subprocess, ufl, cases
from dolfinx import fem
from pdeflow.core.compile.jit import compile_form

{}
form = compile_form(1 * ufl.dx(cases.unit_mesh(1, 4)))
area = MPI.COMM_WORLD.allreduce(fem.assemble_scalar(form))
if MPI.COMM_WORLD.rank == 0:
    print(area)
"""


def area(cache_home, preamble="", **options):
    script = AREA.format(preamble)
    run = python("-c", script, XDG_CACHE_HOME=str(cache_home), timeout=60, **options)
    return float(succeeded(run))


def test_a_compilation_that_was_killed_does_not_block_the_cache(tmp_path):
    kill = "subprocess.Popen = lambda *_, **__: os.kill(os.getpid(), signal.SIGKILL)"
    killed = python("-c", AREA.format(kill), XDG_CACHE_HOME=str(tmp_path))
    assert killed.returncode == -signal.SIGKILL
    assert list(tmp_path.rglob("*.c"))  # FFCx's claim on the module
    assert area(tmp_path, ranks=2) == pytest.approx(1)


def test_jobs_that_cannot_see_each_others_locks_share_a_cold_cache(tmp_path):
    script = AREA.format("fcntl.flock = lambda *_: None; MPI.COMM_WORLD.Barrier()")
    jobs = [launch("-c", script, XDG_CACHE_HOME=str(tmp_path), ranks=ranks) for ranks in (1, 1, 2)]
    outputs = [job.communicate(timeout=120) for job in jobs]
    assert [job.returncode for job in jobs] == [0, 0, 0], outputs
    assert [float(printed) for printed, _ in outputs] == pytest.approx([1, 1, 1])
    assert len(list(tmp_path.rglob("*.so"))) == 1


def test_each_node_may_have_a_cache_of_its_own(tmp_path):
    own_cache = "import pdeflow.core.compile.jit as jit, pathlib\n"
    own_cache += "jit.cache_folder = lambda: pathlib.Path(str(MPI.COMM_WORLD.rank)).resolve()"
    assert area(tmp_path, own_cache, ranks=2, cwd=tmp_path) == pytest.approx(1)
    assert sorted(file.parents[1].name for file in tmp_path.rglob("*.so")) == ["0", "1"]


def entry_in(folder, text="first", meanwhile=lambda: None):
    def build(draft):
        meanwhile()
        for name in ("code.c", "code.so"):
            (draft / name).write_text(text)

    return cache.Entry(folder / "entry", ["*.c", "*.so"], build)


def test_the_first_build_stays_when_another_node_finishes_later(tmp_path, monkeypatch):
    monkeypatch.setattr(cache.fcntl, "flock", lambda *_: None)
    entry_in(tmp_path, "second", meanwhile=entry_in(tmp_path, "first").provide).provide()
    assert [file.read_text() for file in tmp_path.rglob("code.*")] == ["first", "first"]


def test_an_entry_that_has_lost_a_file_is_built_again(tmp_path):
    entry_in(tmp_path, "first").provide()
    entry_in(tmp_path, "second").provide()
    assert (tmp_path / "entry/code.c").read_text() == "first"
    (tmp_path / "entry/code.so").unlink()
    entry_in(tmp_path, "third").provide()
    assert (tmp_path / "entry/code.so").read_text() == "third"


def test_a_lock_that_cannot_be_opened_is_done_without(tmp_path):
    (tmp_path / "work/entry.lock").mkdir(parents=True)  # which not even root can open as a file
    entry = entry_in(tmp_path)
    entry.provide()
    assert entry.is_whole()


def test_only_old_drafts_are_cleared_away(tmp_path):
    for name in ("old", "new"):
        (tmp_path / "work" / name).mkdir(parents=True)
    os.utime(tmp_path / "work/old", (0, 0))
    entry_in(tmp_path).provide()
    assert [draft.name for draft in (tmp_path / "work").iterdir()] == ["new"]


def test_an_entry_that_cannot_be_written_names_the_remedy(tmp_path):
    (tmp_path / "work").write_text("a file, in which not even root can make a folder")
    with pytest.raises(pf.InputError, match=r"cannot write compiled code.*XDG_CACHE_HOME"):
        entry_in(tmp_path).provide()


@pytest.mark.skipif(os.getuid() != 0, reason="only root can give a folder to another user")
def test_the_folder_of_another_user_is_left_alone(tmp_path, monkeypatch):
    monkeypatch.setattr(jit, "get_options", lambda: {"cache_dir": tmp_path})
    theirs = cache.cache_folder()
    os.chown(theirs, 12345, 12345)
    assert cache.cache_folder() == tmp_path / "pdeflow-0" != theirs


def test_a_cache_that_cannot_be_written_gives_way_to_a_temporary_one(tmp_path, monkeypatch):
    (tmp_path / "home").write_text("a file, in which not even root can make a folder")
    monkeypatch.setattr(jit, "get_options", lambda: {"cache_dir": tmp_path / "home/cache"})
    monkeypatch.setattr(cache.tempfile, "tempdir", str(tmp_path))
    assert cache.cache_folder().parent == tmp_path
    assert cache.cache_folder().stat().st_mode & 0o077 == 0
