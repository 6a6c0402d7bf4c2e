"""The search for the best minimum from many starts, each of which is a job.

With a folder, each start is saved as it ends, and a long one as it goes. A later search in that
folder runs only the starts that are missing, and goes on from the iterates that it finds.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from pdeflow.core.arrays import Array
from pdeflow.core.parallel.collective import on_root
from pdeflow.estimation.continuation import claim_folder
from pdeflow.estimation.design import best_cells, draw_starts, with_fields
from pdeflow.estimation.horizons import Horizons, shortened
from pdeflow.estimation.jobs.groups import from_root
from pdeflow.estimation.jobs.runner import JobResult, Jobs, Runner, Watch
from pdeflow.estimation.provenance import describe_run, fingerprint
from pdeflow.estimation.saved_starts import SavedStart, StartJournal
from pdeflow.estimation.starts import Plan, StartRun
from pdeflow.io.field_values import FieldValues
from pdeflow.methods.base import Method
from pdeflow.objective.evaluation import Evaluation
from pdeflow.objective.objective import Objective
from pdeflow.results.files import plain
from pdeflow.results.fit import Start, start_order, was_interrupted
from pdeflow.results.status import INTERRUPTED


@dataclass(frozen=True)
class SearchOptions:
    """The arguments of `estimate` that say where the starts begin and what they go through."""

    starts: int
    seed: int
    grid: int | None
    horizons: Horizons


class Search:
    """A search on the groups of a runner. Making one is collective on the runner's world.

    It refuses whatever cannot be run, and then takes over the runner's folder, if there is one.

    Args:
        runner: It has built the objective.
        objective: That of this rank's group.
        method: What each start runs.
        options: Where the starts begin.
        source: Where the problem comes from, as `describe_source` gives it.

    Attributes:
        plan: The stages of each start.
        starts: The records of all starts that have been begun, in the order of their indices.
            They are the same on every rank.
        warnings: What to know of the run itself, whatever it has found.
        is_stopped: After `run`, whether a signal or the time limit has ended it early.
        best_leader: After `run`, the world rank of the leader of the group that has `best()`.
    """

    def __init__(
        self,
        runner: Runner,
        objective: Objective,
        method: Method,
        options: SearchOptions,
        source: Mapping[str, Any],
    ) -> None:
        method.check(objective)
        self.plan = Plan(
            objective=objective,
            method=method,
            first_stage=method.first_stage(objective),
            shorter=shortened(objective, options.horizons),
        )
        self.starts: list[Start] = []
        self.warnings: list[str] = []
        self.is_stopped = False
        self.best_leader = 0
        self._runner = runner
        self._options = options
        self._journal = None if runner.folder is None else StartJournal(runner.folder)
        self._best_of_group: SavedStart | None = None
        self._record: dict[str, Any] = {
            **describe_run(objective, method),
            "starts": options.starts,
            "seed": options.seed,
            "grid": options.grid,
            "horizons": options.horizons,
            "batches": [options.starts],
            **source,
        }
        objective.variables.start()  # which refuses a bad start before the folder is made
        if self._journal:
            self._take_over_folder(self._journal)
        self.warnings += method.cautions(objective)

    @property
    def settings(self) -> dict[str, Any]:
        """What the search was made from, in JSON's types."""
        return dict(plain(self._record))

    def run(self) -> None:
        """Run the starts that are not finished. Collective on the world."""
        jobs = StartJobs(self.plan, self._initial_scalars(), self.starts, self._journal)
        gathered = self._runner.run(jobs)
        self.starts += gathered.values.values()
        self.starts.sort(key=lambda start: start.index)
        self._best_of_group = jobs.best
        # Any group can read a start of an earlier run from the folder.
        self.best_leader = gathered.leaders.get(min(self.starts, key=start_order).index, 0)
        self.is_stopped = bool(gathered.stop_reason)
        if gathered.stop_reason:
            if self._journal:
                advice = "the same command continues the run"
            else:
                advice = "nothing is saved without out"
            self.warnings.append(f"{gathered.stop_reason} ended the run early; {advice}")

    def best(self) -> SavedStart:
        """The best start, with its fields. Collective on the group of `best_leader` alone."""
        index = min(self.starts, key=start_order).index
        if self._best_of_group and self._best_of_group.start.index == index:
            return self._best_of_group
        journal = self._journal
        assert journal, "a start that this run did not make comes from its folder"
        saved = from_root(self._runner.group, lambda: journal.read(index, finished=True))
        assert saved
        return saved

    def _take_over_folder(self, journal: StartJournal) -> None:
        """Make sure that the folder is this run's, and take up the starts that it holds."""
        world = self._runner.world
        objective = self.plan.objective
        self._record |= fingerprint(objective)
        self._runner.lock_folder()
        batches = claim_folder(journal, objective, self._record, world)
        self._record |= {"starts": batches[-1], "batches": batches}
        self.starts, self.warnings = from_root(world, lambda: journal.finished_starts(batches[-1]))

    def _initial_scalars(self) -> Array:
        """The scalars of theta for every start, the finished ones too."""
        objective = self.plan.objective
        batches = self._record["batches"]
        if self._options.grid is None:
            return draw_starts(objective.variables, batches, self._options.seed)
        return best_cells(objective, self._options.grid, batches[-1], self._runner.world)


class StartJobs(Jobs[Start]):
    """The starts of a search as jobs.

    Args:
        plan: The stages of each start.
        initial_scalars: The scalars of theta at which each start begins.
        finished: The starts that need not run again.
        journal: Where the starts are saved, if anywhere.

    Attributes:
        best: The best start that this group has run. Only that one keeps its fields in memory.
    """

    unit = "start"

    def __init__(
        self,
        plan: Plan,
        initial_scalars: Array,
        finished: Sequence[Start],
        journal: StartJournal | None,
    ) -> None:
        self.title = plan.method.name
        self.total = len(initial_scalars)
        self.pending = sorted(set(range(self.total)) - {start.index for start in finished})
        self.best: SavedStart | None = None
        self._plan = plan
        self._initial_scalars = initial_scalars
        self._journal = journal
        self._variables = plan.objective.variables
        self._group = plan.objective.comm

    def run(self, index: int, watch: Watch) -> JobResult[Start]:
        saved = self._run_start(index, watch)
        start = saved.start
        if self.best is None or start_order(start) < start_order(self.best.start):
            self.best = saved
        is_finished = not was_interrupted(start)
        if is_finished:
            self._save(saved, finished=True)
        return JobResult(start, is_finished, score=start.objective)

    def _run_start(self, index: int, watch: Watch) -> SavedStart:
        """Run a start from its beginning, or from its last iterate if the folder has one."""
        earlier = self._last_iterate(index)
        if earlier is None:
            plan = self._plan
            theta = with_fields(self._variables, self._initial_scalars[index])
        else:
            # Iterates are saved only in the last stage.
            plan = replace(self._plan, first_stage=None, shorter=())
            theta = self._variables.from_names(earlier.values)

        def completed(start: Start, point: Evaluation | None) -> SavedStart:
            fields = _gathered_fields(point) if point else {}
            return SavedStart(_joined(earlier.start, start) if earlier else start, fields)

        def save_iterate() -> None:
            assert attempt.path
            iterate = completed(attempt.record(INTERRUPTED), attempt.path.point)
            self._save(iterate, finished=False)

        def after_step() -> None:
            watch(save_iterate if self._journal and attempt.path else None)

        attempt = StartRun(plan, index, theta, after_step)
        start, end = attempt.run()
        attempt.path = None  # its watch makes a cycle, which would keep the last states alive
        return completed(start, end)

    def _last_iterate(self, index: int) -> SavedStart | None:
        journal = self._journal
        if journal is None:
            return None
        return from_root(self._group, lambda: journal.last_iterate(index))

    def _save(self, saved: SavedStart, finished: bool) -> None:
        journal = self._journal
        if journal is not None:
            on_root(self._group, lambda: journal.write(saved.start.index, saved, finished=finished))


def _gathered_fields(point: Evaluation) -> dict[str, FieldValues]:
    """The whole of each field at a point, on every rank. Collective."""
    variables = point.objective.variables
    return {
        field.name: FieldValues.gathered(
            field.function_space, point.values[variables.span(field)], field.times
        )
        for field in variables.fields
    }


def _joined(earlier: Start, later: Start) -> Start:
    """One record for a start that has gone on from a saved iterate."""
    history = later.history
    if history.keys() == earlier.history.keys():
        # The later part begins with the point at which the earlier one ends.
        history = {
            name: np.concatenate((earlier.history[name], rows[1:]))
            for name, rows in history.items()
        }
    return replace(
        later,
        iterations=earlier.iterations + later.iterations,
        evaluations=earlier.evaluations + later.evaluations,
        seconds=earlier.seconds + later.seconds,
        initial=earlier.initial,
        moved=earlier.moved,
        warnings=list(dict.fromkeys([*earlier.warnings, *later.warnings])),
        first_estimate=earlier.first_estimate,
        history=history,
    )
