"""Progress on standard error: a bar with the time left on a terminal, plain flushed lines in a log."""

import math
import os
import statistics
import sys
import time
from collections import Counter, defaultdict
from collections.abc import Iterable
from contextlib import suppress

from unevolve.workflow.registry import STAGES

#: Under mpiexec standard error is a pipe, so the command that started it says what is at the far end.
TERMINAL_WIDTH = "UNEVOLVE_TERMINAL_WIDTH"
WEIGHTS = {name: stage.weight for name, stage in STAGES.items()}
#: About the evaluations of the fit that `reconstruct` is weighed by. A step of a chain is one.
_FIT_EVALUATIONS = 80
_NOTE_SECONDS = 20.0
_ERASE = "\r\x1b[K"


def terminal_width() -> int:
    """The columns of the terminal on standard error; 0 if it is a log."""
    if os.environ.get(TERMINAL_WIDTH, "").isdecimal():
        return int(os.environ[TERMINAL_WIDTH])
    try:
        return (
            0 if os.environ.get("TERM") == "dumb" else os.get_terminal_size(sys.stderr.fileno()).columns or 80
        )
    except (OSError, ValueError):
        return 0


def say(message: str) -> None:
    """Write a line that stays."""
    _write(f"{_ERASE if terminal_width() else ''}{message}\n")


def warn(message: str) -> None:
    label = "\x1b[1;31mWARNING\x1b[0m" if terminal_width() and not os.environ.get("NO_COLOR") else "WARNING"
    say(f"{label}: {message}")


def _write(text: str) -> None:
    # One write, so that ranks' lines do not mix. A full or closed log must not stop the work.
    with suppress(OSError):
        sys.stderr.write(text)
        sys.stderr.flush()


def duration(seconds: float) -> str:
    if seconds < 100:
        return f"{seconds:.{int(seconds < 10)}f} s"
    return f"{seconds / 60:.0f} min" if seconds < 6000 else f"{seconds / 3600:.1f} h"


def by_stage(stages: Iterable[str]) -> str:
    """Such as "calibrate, 16 mock, assemble"."""
    return ", ".join(stage if count == 1 else f"{count} {stage}" for stage, count in Counter(stages).items())


class Progress:
    """One group's view. All groups draw the same bar, each from what it sees in the run directory."""

    def __init__(self, total: int, groups: int = 1, chain_steps: int = 0) -> None:
        chain = WEIGHTS["reconstruct"] * chain_steps / _FIT_EVALUATIONS
        self._weights = WEIGHTS | {"draw": chain or WEIGHTS["draw"]}
        self._total, self.groups, self._width = total, groups, terminal_width()
        self._left: Counter[str] = Counter()
        self._seconds: dict[str, list[float]] = defaultdict(list)
        self._name, self._stage, self._started, self._shown = "", "", 0.0, 0.0
        #: The first and the latest time at which this task said what share of it is done, and those shares.
        self._shares: list[tuple[float, float]] = []

    def begin(self, name: str, stage: str, unfinished: Iterable[str]) -> None:
        """`unfinished` has the stage of each task that is not done."""
        self._name, self._stage, self._left, self._shares = name, stage, Counter(unfinished), []
        self._started = time.monotonic()
        self._show("started")

    def note(self, note: str, share: float | None = None) -> None:
        if share is not None:
            self._shares[1:] = [(time.monotonic(), share)]
        if time.monotonic() - self._shown >= (0.2 if self._width else _NOTE_SECONDS):
            self._show(note)

    def end(self, stage: str, unfinished: Iterable[str]) -> None:
        seconds = time.monotonic() - self._started
        self._seconds[stage].append(seconds)
        self._left, self._stage, self._shares = Counter(unfinished), "", []
        self._show(f"done in {duration(seconds)}")

    def close(self) -> None:
        if self._width:
            _write(_ERASE)

    def seconds_left(self) -> float | None:
        # The lower median, as the first task of a stage also pays for compiling and planning.
        typical = {stage: statistics.median_low(times) for stage, times in self._seconds.items()}
        running, weights = time.monotonic() - self._started, self._weights
        if len(self._shares) == 2:  # by its own pace, which also holds for a task that was resumed
            (then, before), (now, share) = self._shares
            typical[self._stage] = (now - then) / (share - before)
            running = share * typical[self._stage]
        # The stages that fit nothing say little about the pace of those that do.
        if not self._left or all(weights[stage] <= WEIGHTS["assemble"] for stage in typical):
            return None
        boxed = "small" in (*self._left, *typical)
        small = [name for name, stage in STAGES.items() if boxed and stage.in_calibration_box]

        def guess(stage: str) -> float:
            """From the best timed stage of the same box."""
            alike = [other for other in typical if (other in small) == (stage in small)] or list(typical)
            best = max(alike, key=lambda other: len(self._seconds.get(other, [0])) * weights[other])
            return typical[best] * weights[stage] / weights[best]

        each = {stage: typical[stage] if stage in typical else guess(stage) for stage in self._left}
        work = sum(math.ceil(count / self.groups) * each[stage] for stage, count in self._left.items())
        return max(work - min(running, each.get(self._stage, 0)), 1.0)

    def _show(self, note: str) -> None:
        self._shown = time.monotonic()
        done, left = max(0, self._total - self._left.total()), self.seconds_left()
        count, remaining = f"{done}/{self._total}", f"about {duration(left)} left" if left else ""
        if not self._width:
            return say(f"[{count}] {self._name}: {note}" + (f"; {remaining}" if remaining else ""))
        bar = ("#" * (20 * done // self._total)).ljust(20, "-")
        line = "  ".join(filter(None, [f"[{bar}] {count}", remaining, f"{self._name}: {note}"]))
        _write(_ERASE + line[: self._width - 1])


def size_text(count: float) -> str:
    for unit in ("kB", "MB", "GB"):
        count /= 1000
        if count < 999.5:
            return f"{count:.3g} {unit}"
    return f"{count / 1000:.1f} TB"
