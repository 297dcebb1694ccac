"""Packs tasks into jobs by their planned times, within the scheduler's limits."""

import heapq
import itertools
import math
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from typing import TypeVar

from unevolve.config import Config
from unevolve.errors import InputError
from unevolve.launch.local import count_groups, ranks_per_task
from unevolve.launch.progress import duration
from unevolve.launch.slurm.batches import Batch, count_jobs
from unevolve.launch.slurm.limits import Limits
from unevolve.launch.slurm.site import JOBS, Resources, Site
from unevolve.workflow.prices import Prices
from unevolve.workflow.registry import in_calibration_box
from unevolve.workflow.task import Task

T = TypeVar("T")
#: The planned seconds of a job: long beside its start, and short enough for a scheduler to fill gaps with.
_JOB_SECONDS = 1200
#: For starting the ranks, loading Python from a shared filesystem, and compiling the kernels.
_START_SECONDS = 360
#: The time that is asked for, over the planned time. The longest task gets more, as not all can be resumed.
_MARGIN, _TASK_MARGIN = 2, 3


def size_of(stage: str, config: Config, site: Site) -> tuple[int, int | None]:
    """The ranks of one job, and its nodes if they are not left to SLURM."""
    wanted = site.stages[stage]
    per_node = site.ranks_per_node and site.ranks_per_node // wanted.threads
    needed = 1 if JOBS[stage] == "serial" else ranks_per_task(config, stage, wanted.threads)
    if in_calibration_box(config, stage) and not wanted.sized:
        wanted = replace(wanted, nodes=None, ranks=None)  # the site's own are for the data's box
    if wanted.nodes:
        return wanted.ranks or (
            wanted.nodes * per_node if per_node else max(needed, wanted.nodes)
        ), wanted.nodes
    ranks = wanted.ranks or needed
    return ranks, math.ceil(ranks / per_node) if per_node else None


def shares_node(wanted: Resources, ranks: int, nodes: int | None, site: Site) -> bool:
    """Whether a job goes to the shared QOS."""
    return bool(wanted.shared_qos) and nodes == 1 and 2 * ranks * wanted.threads <= (site.ranks_per_node or 0)


class Packer:
    def __init__(self, prices: Prices, limits: Limits) -> None:
        self._prices, self._config = prices, prices.config
        self._limits, self._site = limits, limits.site
        self._reason: str | None = None

    def pack(self, tasks: Iterable[Task], stretch: float = 1.0) -> list[Batch]:
        """Batches in an order in which they can run. Jobs get `stretch` times their usual work."""
        batches: list[Batch] = []
        array_size = self._limits.array_size
        for (round_, stage), members in _by_round_and_stage(tasks).items():
            resources, ranks, nodes = self._request(stage)
            stem = f"round{round_}-{stage}" if round_ else stage
            # An array's indices count from 0, to stay below the limit. A limit of 0 turns arrays off.
            parts = _chunks(self._elements(members, resources, ranks, stretch), max(1, array_size))
            array = array_size > 0 and (JOBS[stage] == "array" or len(parts[0]) > 1)
            for number, elements in enumerate(parts):
                name = f"{stem}-part{number}" if len(parts) > 1 else stem
                follows = batches[-1].name if number and resources.throttle else None
                seconds = self._time_limit(elements, resources, ranks)
                batches.append(Batch(name, elements, array, resources, ranks, nodes, seconds, follows))
        return batches

    def within_room(self, tasks: Sequence[Task], parts: int, may_merge: bool) -> list[Batch]:
        """As `pack`, in no more jobs than the queue has room for. So many `parts` share that room.

        Jobs are first made longer. If there is not even room for one in each stage, a single job does all,
        given `may_merge`: it could wait in a circle with jobs of the same run that are queued already.
        """
        batches = self.pack(tasks)
        rooms = filter(None, (self._limits.room(batch.resources) for batch in batches))
        room = min(rooms, default=None)
        if room is None or count_jobs(batches) <= room.value // parts:
            return batches
        most = max(room.value, 0) // parts
        reason = f"{room.name} leaves room for {max(room.value, 0)} more jobs"
        reason += f" between {parts} parts" if parts > 1 else ""
        self._reason = reason
        fewest = self.pack(tasks, math.inf)
        if count_jobs(fewest) <= most:
            tries = (self.pack(tasks, 1.2**step) for step in itertools.count(1))
            return next(batches for batches in tries if count_jobs(batches) <= most)
        by_hand = any(batch.resources.tasks_per_job for batch in fewest)
        if most and may_merge and not by_hand:
            return [self._merged(tasks, max(fewest, key=lambda batch: batch.ranks * batch.resources.threads))]
        fix = (
            "raise or remove site.tasks_per_job" if by_hand and most else "submit again when jobs have ended"
        )
        raise InputError(f"nothing was sent: this needs {count_jobs(fewest)} jobs, and {reason}; {fix}")

    def notes(self, batches: Sequence[Batch]) -> Iterator[str]:
        """Where a limit has changed the jobs."""
        if self._reason:
            yield f"The tasks are packed into fewer jobs than usual, as {self._reason}."
        cut = {
            limit
            for batch in batches
            if (limit := self._limits.time(batch.resources))
            and limit.value < self._wanted_time(batch.elements, batch.resources, batch.ranks)
        }
        for limit in sorted(cut):
            yield (
                f"Jobs ask for no more than {duration(limit.value)}, the {limit.name}. "
                "One that needs longer saves its state and requeues itself."
            )

    def _request(self, stage: str) -> tuple[Resources, int, int | None]:
        wanted, (ranks, nodes) = self._site.stages[stage], size_of(stage, self._config, self._site)
        if shares_node(wanted, ranks, nodes, self._site):
            wanted = replace(wanted, qos=wanted.shared_qos)
        return wanted, ranks, nodes

    def _merged(self, tasks: Sequence[Task], largest: Batch) -> Batch:
        seconds = self._time_limit([list(tasks)], largest.resources, largest.ranks)
        return replace(
            largest, name="all", elements=[list(tasks)], array=False, seconds=seconds, follows=None
        )

    def _elements(self, tasks: list[Task], wanted: Resources, ranks: int, stretch: float) -> list[list[Task]]:
        """Runs of neighbouring tasks, which may share a simulation, of about equal planned time."""
        if wanted.tasks_per_job:
            return _chunks(tasks, wanted.tasks_per_job)
        allowed = self._limits.time(wanted)
        longest = min(wanted.time or math.inf, allowed.value if allowed else math.inf)
        fitting = max(longest - _START_SECONDS - self._site.warning_seconds, longest / 2) / _MARGIN
        groups, times = self._times(tasks, wanted, ranks)
        total = sum(times)
        count = max(1, math.ceil(total / groups / (min(_JOB_SECONDS, fitting) * stretch)))
        elements: dict[int, list[Task]] = defaultdict(list)
        for task, time, end in zip(tasks, times, itertools.accumulate(times), strict=True):
            elements[int((end - time / 2) / total * count)].append(task)
        return list(elements.values())

    def _times(self, tasks: Sequence[Task], wanted: Resources, ranks: int) -> tuple[int, list[float]]:
        """How many of these independent tasks a job does at once, and the seconds of each."""
        groups = count_groups(self._config, ranks, tasks, wanted.threads)
        return groups, [self._prices.seconds(task, ranks // groups, wanted.threads) for task in tasks]

    def _time_limit(self, elements: Sequence[list[Task]], wanted: Resources, ranks: int) -> int:
        seconds, allowed = self._wanted_time(elements, wanted, ranks), self._limits.time(wanted)
        return min(seconds, allowed.value) if allowed else seconds

    def _wanted_time(self, elements: Sequence[list[Task]], wanted: Resources, ranks: int) -> int:
        if wanted.time:
            return wanted.time
        seconds = max(self._with_margin(element, wanted, ranks) for element in elements)
        return 60 * math.ceil((_START_SECONDS + seconds + self._site.warning_seconds) / 60)

    def _with_margin(self, tasks: Sequence[Task], wanted: Resources, ranks: int) -> float:
        """The seconds to allow for one job's tasks. A group of ranks takes the next task once it is free."""
        total = longest = 0.0
        for members in _by_round_and_stage(tasks).values():
            groups, times = self._times(members, wanted, ranks)
            ends = [0.0] * groups
            for time in times:
                heapq.heapreplace(ends, ends[0] + time)
            total += max(ends)
            longest = max(longest, *times)
        return max(_MARGIN * total, _TASK_MARGIN * longest)


def _by_round_and_stage(tasks: Iterable[Task]) -> dict[tuple[int, str], list[Task]]:
    groups: dict[tuple[int, str], list[Task]] = defaultdict(list)
    for task in tasks:
        groups[task.round, task.stage].append(task)
    return groups


def _chunks(items: list[T], size: int) -> list[list[T]]:
    return [items[start : start + size] for start in range(0, len(items), size)]
