"""Runs that are continued, killed, interrupted and shared between ranks."""

import fcntl
import json
import resource
import signal
import socket
import time

from mpi4py import MPI

import numpy as np
import psutil
import pytest

import pdeflow as pf
from pdeflow.estimation.jobs import runner
from pdeflow.estimation.jobs.groups import _allowed_cores, group_size
from pdeflow.examples import conductivity, poisson_control

import cases
from cases import WORLD
from harness import launch, python, succeeded

PROBLEM = """
import cases, pdeflow as pf
def problem(comm):
    return cases.reaction(comm, noise=pf.Normal(0.01))
"""


def noisy():
    return cases.reaction(noise=pf.Normal(0.01))


def essence(fit):
    starts = [
        (s.index, s.status, s.iterations, s.initial, s.values, s.objective) for s in fit.starts
    ]
    return starts, fit.values, fit.stderr, fit.objective, fit.agreeing, fit.unfinished


def stamps(folder):
    return {each.name: each.stat().st_mtime_ns for each in folder.glob("starts/??????.npz")}


def wait_for_more_starts(job, folder, count):
    deadline = time.monotonic() + 120
    while len(stamps(folder)) <= count and job.poll() is None:
        assert time.monotonic() < deadline
        time.sleep(0.002)


@pytest.fixture
def command(tmp_path):
    (tmp_path / "mine.py").write_text(PROBLEM)
    return lambda starts: [
        "-m",
        "pdeflow",
        "fit",
        tmp_path / "mine.py",
        "--starts",
        starts,
        "--out",
        tmp_path / "run",
    ]


def test_one_two_and_three_ranks_give_the_same_starts_and_results(tmp_path, command):
    expected = essence(pf.estimate(noisy(), starts=9))
    for ranks in (2, 3):
        run = python(*command(9)[:-1], tmp_path / str(ranks), ranks=ranks)
        assert succeeded(run).count("std. error") == 1
        assert all(
            line.startswith("flow: ") and " of 9 starts done" in line
            for line in run.stderr.splitlines()
        )
        assert run.stderr
        fit = pf.load(tmp_path / str(ranks))
        assert essence(fit) == expected
        assert fit.settings["ranks_per_start"] == 1


def test_a_group_takes_starts_while_rank_0_is_outside_mpi(tmp_path):
    script = """
import pathlib, time
from mpi4py import MPI
from pdeflow.estimation.jobs.queue import Queue
queue, done = Queue(MPI.COMM_WORLD, MPI.COMM_SELF, [4, 2, 7]), pathlib.Path("done")
if MPI.COMM_WORLD.rank == 1:
    print([queue.note(float(index)) for index in iter(queue.take, None)])
    done.touch()
deadline = time.monotonic() + 60
while not done.exists():
    if time.monotonic() > deadline:
        MPI.COMM_WORLD.Abort(1)
    time.sleep(0.01)
queue.close()
"""
    run = python("-c", script, ranks=2, cwd=tmp_path)
    assert succeeded(run).strip() == "[(1, 4.0), (2, 2.0), (3, 2.0)]"


def test_after_twenty_kills_the_run_equals_an_uninterrupted_one(tmp_path, command):
    rng, folder, seen = np.random.default_rng(0), tmp_path / "run", {}
    for _ in range(20):
        with launch(*command(150)) as job:
            wait_for_more_starts(job, folder, len(seen))
            time.sleep(rng.uniform(0, 0.05))
            job.kill()
        assert job.returncode == -signal.SIGKILL
        before, seen = seen, stamps(folder)
        assert before.items() < seen.items()
    with pytest.raises(pf.InputError, match=f"has {len(seen)} finished start"):
        pf.load(folder)
    succeeded(python(*command(150), ranks=2))
    assert seen.items() < stamps(folder).items()
    assert essence(pf.load(folder)) == essence(pf.estimate(noisy(), starts=150))


UNLESS_THE_LAUNCHER_KILLS = pytest.mark.skipif(
    MPI.get_vendor()[0] == "Open MPI",
    reason="its mpiexec kills the ranks a quarter of a second after SIGTERM",
)


@pytest.mark.parametrize(
    ("number", "ranks"),
    [
        (signal.SIGTERM, 1),
        (signal.SIGINT, 1),
        (signal.SIGUSR1, 1),
        pytest.param(signal.SIGTERM, 2, marks=UNLESS_THE_LAUNCHER_KILLS),
        (signal.SIGUSR1, 2),
    ],
)
def test_a_signal_ends_with_a_partial_result(tmp_path, command, number, ranks):
    with launch(*command(100_000), ranks=ranks) as job:
        wait_for_more_starts(job, tmp_path / "run", 2)
        if ranks == 1:  # a scheduler would signal any helper process too
            assert not psutil.Process(job.pid).children()
        job.send_signal(number)
        printed = job.communicate(timeout=60)[0]
    fit = pf.load(tmp_path / "run")
    assert job.returncode == 0
    assert f"{number.name} ended the run early" in printed
    assert fit.converged
    assert fit.unfinished == 100_000 - len(stamps(tmp_path / "run"))


def test_a_run_continues_after_sigterm_to_any_launcher(tmp_path, command):
    folder = tmp_path / "run"
    with launch(*command(100), ranks=2) as job:
        wait_for_more_starts(job, folder, 2)
        job.terminate()
        job.communicate(timeout=60)
    before = stamps(folder)
    succeeded(python(*command(100), ranks=2))
    assert before.items() < stamps(folder).items()
    assert essence(pf.load(folder)) == essence(pf.estimate(noisy(), starts=100))


def test_a_programs_own_handler_of_sigusr1_stays():
    received = []
    previous = signal.signal(signal.SIGUSR1, lambda number, _: received.append(number))
    try:
        with (stop := runner.Stop(None)).listening():
            signal.raise_signal(signal.SIGUSR1)
    finally:
        signal.signal(signal.SIGUSR1, previous)
    assert (received, stop.reason) == ([signal.SIGUSR1], "")


KILLED_AMONG_THE_STATES = """
from mpi4py import MPI
import os, signal, cases, pdeflow as pf
from dolfinx.io import VTKFile

write = VTKFile.write_function
VTKFile.write_function = lambda *a: (write(*a), os.kill(os.getpid(), signal.SIGKILL))
pf.estimate(cases.reaction(noise=pf.Normal(0.01)), starts=3, out="run")
"""


def test_a_kill_among_the_states_leaves_the_result_and_no_torn_or_stale_state(tmp_path):
    folder = tmp_path / "run"
    pf.estimate(noisy(), starts=2, out=folder)
    assert python("-c", KILLED_AMONG_THE_STATES, cwd=tmp_path).returncode == -signal.SIGKILL
    saved = pf.load(folder)
    assert (saved.agreeing, saved.unfinished) == (3, 0)
    assert not list(folder.glob("states/*.pvd"))

    assert essence(pf.estimate(noisy(), starts=3, out=folder)) == essence(saved)
    assert json.loads((folder / "result.json").read_text())["states"] == ["states/u.pvd"]
    assert (folder / "states/u.pvd").exists()
    assert not list(folder.glob(".states*"))


def test_a_time_limit_and_a_larger_run_keep_what_is_finished(tmp_path):
    stopped = pf.estimate(noisy(), starts=4, out=tmp_path, max_time=1e-6)
    assert (stopped.unfinished, stopped.converged, stopped.starts[0].status) == (
        4,
        False,
        "interrupted",
    )
    assert pf.load(tmp_path).unfinished == 4
    first, before = pf.estimate(noisy(), starts=4, out=tmp_path), stamps(tmp_path)
    assert essence(first) == essence(pf.estimate(noisy(), starts=4))
    more = pf.estimate(noisy(), starts=10, out=tmp_path)
    assert before.items() < stamps(tmp_path).items()
    assert essence(more)[0][:4] == essence(first)[0]
    sixths = [np.log(each.initial["k"] / 1e-2) / np.log(1e3) * 6 for each in more.starts[4:]]
    assert sorted(map(int, sixths)) == list(range(6))
    assert essence(pf.estimate(noisy(), starts=2, out=tmp_path)) == essence(more)


def test_a_long_start_goes_on_from_its_iterate(tmp_path, monkeypatch):
    problem, method = conductivity.problem(WORLD, n=8), pf.LBFGS()
    whole, calls = pf.estimate(problem, method), iter(range(10**6))
    monkeypatch.setattr(runner, "SAVE_SECONDS", 0.0)
    with monkeypatch.context() as patch:
        patch.setattr(runner.Stop, "reason", property(lambda _: "a test" * (next(calls) >= 30)))
        [early] = pf.estimate(problem, method, out=tmp_path).starts
    assert (early.status, early.iterations) == ("interrupted", 30)
    monkeypatch.undo()
    [late] = pf.estimate(problem, method, out=tmp_path).starts
    assert np.array_equal(late.history["objective"][:31], early.history["objective"])
    assert np.all(np.diff(late.history["objective"]) < 0)
    assert late.objective == pytest.approx(whole.objective, abs=1e-4)
    assert not list(tmp_path.glob("starts/*.iterate.npz"))


def test_two_jobs_cannot_write_one_folder(tmp_path):
    with (tmp_path / ".lock").open("w") as held:
        fcntl.flock(held, fcntl.LOCK_EX)
        with pytest.raises(pf.InputError, match="another job is writing"):
            pf.estimate(noisy(), out=tmp_path)
    assert pf.estimate(noisy(), out=tmp_path).converged


def test_the_refusal_names_the_process_that_holds_the_folder(tmp_path, command):
    with launch(*command(100_000), SLURM_JOB_ID="4711") as job:
        wait_for_more_starts(job, tmp_path / "run", 0)
        holder = f"process {job.pid} on the host {socket.gethostname()}, in the Slurm job 4711"
        try:
            with pytest.raises(pf.InputError, match=holder):
                pf.estimate(noisy(), out=tmp_path / "run")
        finally:
            job.kill()


def test_one_changed_datum_is_another_fit(tmp_path):
    def fit(last):
        model, u = cases.line()
        observed = pf.Observation(model, u, pf.Points([0, 0.5, 1]), data=[1e3, 2e3, last])
        return pf.estimate(pf.Problem(observed), out=tmp_path)

    fit(1.5)
    with pytest.raises(pf.InputError, match="differs in its model or data"):
        fit(1.501)


@pytest.mark.parametrize("change", [{"weight": 1e-3}, {"upper": 50.0}, {"n": 5}])
def test_a_changed_field_problem_is_another_fit(tmp_path, change):
    pf.estimate(poisson_control.problem(WORLD, n=4, upper=40.0), pf.NewtonCG(), out=tmp_path)
    changed = poisson_control.problem(WORLD, **{"n": 4, "upper": 40.0} | change)
    with pytest.raises(pf.InputError, match="holds another fit"):
        pf.estimate(changed, pf.NewtonCG(), out=tmp_path)


def test_a_truncated_start_is_named_and_run_again(tmp_path):
    whole, file = pf.estimate(noisy(), starts=3, out=tmp_path), tmp_path / "starts/000001.npz"
    file.write_bytes(file.read_bytes()[:200])
    assert essence(pf.load(tmp_path)) == essence(whole)
    again = pf.estimate(noisy(), starts=3, out=tmp_path)
    assert "000001.npz is damaged" in again.warnings[0]
    assert essence(again) == essence(whole)
    (tmp_path / "run.json").write_text("{")
    with pytest.raises(pf.InputError, match=r"run\.json is damaged"):
        pf.estimate(noisy(), starts=3, out=tmp_path)


@pytest.mark.parametrize("room", [100, 2_000, 20_000])
def test_a_full_disk_is_said_and_the_earlier_result_opens(tmp_path, room):
    problem, limits = noisy(), resource.getrlimit(resource.RLIMIT_FSIZE)
    whole = pf.estimate(problem, starts=3, out=tmp_path)
    resource.setrlimit(resource.RLIMIT_FSIZE, (room, limits[1]))
    try:
        with pytest.raises(pf.InputError, match=r"cannot write .* is intact"):
            pf.estimate(problem, starts=30, out=tmp_path, progress=False)
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert essence(pf.load(tmp_path)) == essence(whole)
    assert pf.estimate(problem, starts=30, out=tmp_path).agreeing == 30


FAILING_SOLVE = """
from mpi4py import MPI
import cases, pdeflow as pf
from pdeflow.core.solvers.linear_system import LinearSystem

solve, calls = LinearSystem.solve, iter(range(10**9))
rank = MPI.COMM_WORLD.rank
LinearSystem.solve = lambda *a: 1 / 0 if rank == 1 and next(calls) == 40 else solve(*a)
pf.estimate(cases.reaction, starts=10**5, ranks_per_start={}, method=pf.{}())
"""


@pytest.mark.parametrize(("size", "method"), [(1, "Flow"), (2, "Flow"), (2, "LBFGS")])
def test_an_error_in_one_ranks_solve_ends_a_script(tmp_path, size, method):
    (tmp_path / "script.py").write_text(FAILING_SOLVE.format(size, method))
    run = python(tmp_path / "script.py", ranks=2, timeout=60)
    assert run.returncode != 0
    assert run.stderr.count("ZeroDivisionError") == 1


def test_memory_does_not_grow_with_evaluations_or_starts():
    script = """
from mpi4py import MPI
import resource, cases, pdeflow as pf
problem, peaks = cases.reaction(cubic=1.0), []
for count in (100, 2000):
    for index in range(count):
        problem.gradient({"k": 1 + 1e-4 * index})
    peaks.append(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss)
for count in (10, 200):
    pf.estimate(problem, starts=count)
    peaks.append(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss)
print(peaks[1] / peaks[0], peaks[3] / peaks[2])
"""
    growth = list(map(float, succeeded(python("-c", script)).split()))
    assert max(growth) < 1.05


@pytest.mark.parametrize(
    ("unknowns", "ranks", "starts", "size"),
    [
        (1000, 8, 1, 1),
        (1000, 8, 99, 1),
        (150_000, 12, 99, 3),
        (150_000, 12, 2, 6),
        (10**7, 12, 99, 12),
    ],
)
def test_the_default_group(unknowns, ranks, starts, size):
    assert group_size(unknowns, ranks, starts) == size


def test_blas_threads_do_not_oversubscribe_the_cores():
    script = """
from mpi4py import MPI
import threadpoolctl, cases, pdeflow as pf
threads = []
def problem(comm):
    threads.extend(pool["num_threads"] for pool in threadpoolctl.threadpool_info())
    return cases.reaction(comm)
pf.estimate(problem, ranks_per_start=1)
of_each_rank = MPI.COMM_WORLD.gather(max(threads))
if MPI.COMM_WORLD.rank == 0:
    print(*of_each_rank)
"""
    cores = len(_allowed_cores())
    printed = succeeded(python("-c", script, ranks=2, OMP_NUM_THREADS=str(max(2, cores))))
    first, second = map(int, printed.split())
    assert max(first, second) <= max(1, cores // 2)
