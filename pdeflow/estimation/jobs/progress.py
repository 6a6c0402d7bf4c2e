"""Shows how far a run has come."""

import math
import sys
import time

from tqdm import tqdm

# A log gets at most one line in this many seconds, so that short jobs do not flood it.
_LOG_SECONDS = 5.0


class Progress:
    """A bar on a terminal, and otherwise a plain line now and then. Both go to stderr.

    Args:
        title: What stands before the count.
        unit: The word for one job.
        total: How many jobs there are.
        done_before: How many of them earlier runs have finished.
        quiet: Show nothing.
    """

    def __init__(self, title: str, unit: str, total: int, done_before: int, quiet: bool) -> None:
        self._title = title
        self._unit = unit
        self._total = total
        self._done_before = done_before
        self._quiet = quiet
        self._logged_at = -math.inf
        # Even a disabled bar starts a helper process, which a scheduler's SIGUSR1 would kill.
        self._bar = None
        if not quiet and sys.stderr is not None and sys.stderr.isatty():
            self._bar = tqdm(total=total, initial=done_before, desc=title, unit=unit, leave=False)

    def show(self, finished: int, best: float) -> None:
        """Show how many jobs this run has finished, and their lowest score if that is finite."""
        count = self._done_before + finished
        remark = f"best {best:.8g}" if math.isfinite(best) else ""
        if self._bar is not None:
            self._bar.set_postfix_str(remark, refresh=False)
            self._bar.update(count - self._bar.n)
        elif self._total > 1 and not self._quiet:
            self._log(count, remark)

    def close(self) -> None:
        """Take the bar away."""
        if self._bar is not None:
            self._bar.close()

    def _log(self, count: int, remark: str) -> None:
        is_due = time.monotonic() > self._logged_at + _LOG_SECONDS or count == self._total
        if not is_due:
            return
        self._logged_at = time.monotonic()
        line = f"{self._title}: {count} of {self._total} {self._unit}s done"
        print(f"{line}, {remark}" if remark else line, file=sys.stderr, flush=True)
