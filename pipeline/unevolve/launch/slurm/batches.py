"""A batch script's tasks, and the jobs that it waits for."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from unevolve.launch.slurm.site import Resources
from unevolve.workflow.task import Task

_MOST_NAMED_ELEMENTS = 200


@dataclass(frozen=True)
class Batch:
    """One sbatch script."""

    name: str
    #: The tasks of each element of the array; a plain job has one element.
    elements: list[list[Task]]
    array: bool
    #: With the QOS that is asked for.
    resources: Resources
    ranks: int
    nodes: int | None
    #: The time limit of each element.
    seconds: int
    #: The part before this one of a stage that is too long for one array, if the throttle must span both.
    follows: str | None

    @property
    def tasks(self) -> list[Task]:
        return [task for element in self.elements for task in element]


def count_jobs(batches: Sequence[Batch]) -> int:
    """As SLURM's limits count them: each element of an array is one."""
    return sum(len(batch.elements) for batch in batches)


def dependency(tasks: Sequence[Task], jobs: Mapping[str, str], follows: str | None = None) -> str:
    """sbatch's --dependency for a job with these tasks.

    `jobs` has the job id of every unfinished task, by checkpoint. Elements are named one by one: SLURM takes
    a whole array to have failed once an element has timed out, even if that is requeued and then succeeds.
    """
    needed: dict[str, set[str]] = defaultdict(set)
    outside = {need.checkpoint for task in tasks for need in task.needs.values()}
    outside -= {task.checkpoint for task in tasks}
    for job in {jobs.get(checkpoint) for checkpoint in outside}:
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
