"""Packs tasks into batch jobs, and says what each job waits for."""

import math
from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace

from unevolve.config import Config
from unevolve.launch.local import ranks_per_task
from unevolve.launch.slurm.site import Resources, Site
from unevolve.workflow.registry import STAGES, in_calibration_box
from unevolve.workflow.task import Task

_MOST_NAMED_ELEMENTS = 200


@dataclass(frozen=True)
class Batch:
    """One sbatch script: tasks of one stage and round."""

    name: str
    #: The tasks of each element of the array; a plain job has one element.
    elements: list[list[Task]]
    array: bool
    resources: Resources
    ranks: int
    nodes: int | None
    #: The part before this one of a stage that is too long for one array, if the throttle must span both.
    follows: str | None

    @property
    def tasks(self) -> list[Task]:
        return [task for element in self.elements for task in element]


def size_of(stage: str, config: Config, site: Site) -> tuple[int, int | None]:
    """The ranks of one job, and its nodes if they are not left to SLURM."""
    wanted = site.stages[stage]
    per_node = site.ranks_per_node and site.ranks_per_node // wanted.threads
    needed = 1 if STAGES[stage].job == "serial" else ranks_per_task(config, stage, wanted.threads)
    if in_calibration_box(config, stage) and not wanted.sized:
        wanted = replace(wanted, nodes=None, ranks=None)  # the site's own are for the data's box
    if wanted.nodes:
        return wanted.ranks or (
            wanted.nodes * per_node if per_node else max(needed, wanted.nodes)
        ), wanted.nodes
    ranks = wanted.ranks or needed
    return ranks, math.ceil(ranks / per_node) if per_node else None


def pack(tasks: Iterable[Task], config: Config, site: Site, max_array_size: int) -> list[Batch]:
    """Batches in an order in which they can run. An array's indices count from 0, to stay below the limit."""
    groups: dict[tuple[int, str], list[Task]] = defaultdict(list)
    for task in tasks:
        groups[task.round, task.stage].append(task)
    batches: list[Batch] = []
    for (round_, stage), members in groups.items():
        resources, stem = site.stages[stage], f"round{round_}-{stage}" if round_ else stage
        parts = _chunks(_chunks(members, resources.tasks_per_job), max(1, max_array_size))
        array = STAGES[stage].job == "array" and max_array_size > 0  # 0 turns arrays off
        for number, elements in enumerate(parts):
            name = f"{stem}-part{number}" if len(parts) > 1 else stem
            follows = batches[-1].name if number and resources.throttle else None
            batches.append(Batch(name, elements, array, resources, *size_of(stage, config, site), follows))
    return batches


def _chunks(items: list, size: int) -> list[list]:
    return [items[start : start + size] for start in range(0, len(items), size)]


def dependency(tasks: Sequence[Task], jobs: Mapping[str, str], follows: str | None = None) -> str:
    """sbatch's --dependency for a job with these tasks.

    `jobs` has the job id of every unfinished task, by checkpoint. Elements are named one by one: SLURM takes
    a whole array to have failed once an element has timed out, even if that is requeued and then succeeds.
    """
    needed: dict[str, set[str]] = defaultdict(set)
    for job in {jobs.get(need.checkpoint) for task in tasks for need in task.needs.values()}:
        if job:
            needed[job.partition("_")[0]].add(job)
    succeeded, ended = [], [follows] if follows else []
    for array, elements in sorted(needed.items()):
        if len(elements) > _MOST_NAMED_ELEMENTS:
            ended.append(array)  # the job itself then finds out whether all that it needs is there
        else:
            succeeded += sorted(elements)
    return ",".join(
        ":".join([kind, *ids]) for kind, ids in [("afterok", succeeded), ("afterany", ended)] if ids
    )
