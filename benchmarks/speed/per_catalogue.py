"""Times `unevolve.apply` for each catalogue, step by step, in turn with a rival's work on the same file."""

import time
from collections import defaultdict
from collections.abc import Callable, Mapping, Sequence
from contextlib import ExitStack
from pathlib import Path
from typing import Any
from unittest import mock

import numpy as np

import unevolve
from common import print_table
from unevolve.commands.apply.suite import Member
from unevolve.solve.posterior import Objective
from unevolve.solve.start import StandardStart
from unevolve.stages import suite
from unevolve.stages.suite_estimates import BaoEstimator
from unevolve.workflow.inference import Inference

#: The function that does each step. A step's time is without that of the steps which it calls.
STEPS = {
    "reading, neighbour weights and painting": (suite, "measure"),
    "standard reconstruction, for the start": (StandardStart, "__call__"),
    "gradients": (Objective, "__call__"),
    "the optimiser": (Inference, "find_map"),
    "multipoles": (Inference, "summary"),
    "the template fit": (BaoEstimator, "__call__"),
}
REST, WHOLE = "the rest", "**from the file to α**"
#: Takes a catalogue's number, and returns the CPU seconds that it is to be charged.
Rival = Callable[[int], float]


class _Ledger:
    """Charges the process's time to the step that is under way."""

    def __init__(self) -> None:
        self.spent = defaultdict[str, float](float)
        self._step, self._since = REST, time.process_time()

    def enter(self, step: str) -> str:
        """Returns the step that is left."""
        now, left = time.process_time(), self._step
        self.spent[left] += now - self._since
        self._step, self._since = step, now
        return left

    def charging(self, step: str, function: Callable[..., Any]) -> Callable[..., Any]:
        def charged(*arguments: Any, **options: Any) -> Any:
            outer = self.enter(step)
            try:
                return function(*arguments, **options)
            finally:
                self.enter(outer)

        return charged


def timed_apply(
    run: Path, files: Sequence[Path], randoms: Sequence[Path], rivals: Mapping[str, Rival]
) -> list[dict[str, float]]:
    """The CPU seconds of each step and of each rival, for each file. None may have been applied before."""
    ledger, laps, store = _Ledger(), list[dict[str, float]](), Member.store

    def store_and_lap(*arguments: Any) -> None:
        store(*arguments)
        ledger.enter(REST)
        lap = {step: ledger.spent[step] for step in (*STEPS, REST)} | {WHOLE: sum(ledger.spent.values())}
        laps.append(lap | {name: rival(len(laps)) for name, rival in rivals.items()})
        ledger.enter(REST)
        ledger.spent.clear()

    with ExitStack() as patches:
        patches.enter_context(mock.patch.object(Member, "store", store_and_lap))
        for step, (owner, name) in STEPS.items():
            patches.enter_context(mock.patch.object(owner, name, ledger.charging(step, getattr(owner, name))))
        table = unevolve.apply(run, files, randoms=randoms)
    assert len(table) == len(laps) == len(files)
    return laps


def print_laps(laps: Sequence[Mapping[str, float]]) -> None:
    """Medians without the first catalogue, which also pays for what all share."""

    def row(name: str) -> list[str]:
        ratios = sorted(lap[WHOLE] / lap[name] for lap in laps[1:])
        spread = f"{np.median(ratios):.2f} ({ratios[0]:.2f} to {ratios[-1]:.2f})"
        seconds = np.median([lap[name] for lap in laps[1:]])
        return [name, f"{seconds:.2f}", "" if name in (*STEPS, REST, WHOLE) else spread]

    print_table(["one more catalogue", "CPU seconds", "unevolve's time over it"], map(row, laps[0]))
    print(f"\nThe first catalogue of a process takes {laps[0][WHOLE]:.1f} s.")
