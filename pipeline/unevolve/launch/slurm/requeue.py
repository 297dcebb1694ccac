"""Puts a batch job that was stopped by a signal back in the queue."""

import signal
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress

from unevolve.errors import UnevolveError
from unevolve.launch.slurm import client as slurm
from unevolve.store.checkpoint import identity_of
from unevolve.store.records import checksum, read_record, seal, write_atomically
from unevolve.store.rundir import RunDirectory
from unevolve.workflow.task import Task

_MOST_FRUITLESS = 3


def requeue(directory: RunDirectory, tasks: Sequence[Task]) -> str | None:
    """Requeue the job that this process belongs to; what came of it, or None outside SLURM."""

    def standing() -> list[object]:
        present = directory.present()
        return [t.checkpoint in present or identity_of(directory.state(t.checkpoint)) for t in tasks]

    return requeue_from(directory, standing)


@contextmanager
def _signals_held() -> Iterator[None]:
    """SLURM signals every process of a job, and more than once. Commands that start here inherit the mask."""
    before = signal.pthread_sigmask(signal.SIG_BLOCK, {signal.SIGTERM, signal.SIGUSR1})
    try:
        yield
    finally:
        signal.pthread_sigmask(signal.SIG_SETMASK, before)


@_signals_held()
def requeue_from(directory: RunDirectory, standing: Callable[[], object]) -> str | None:
    """The same for any work. What `standing` gives changes whenever some of the work has been saved."""
    name = slurm.this_job()
    if name is None:
        return None
    try:
        jobs = [job for job in slurm.queue(f"--jobs={name}") if job.id == name]
        # scancel and preemption also send SIGTERM. The first is final, and SLURM handles the second.
        if not any(job.state == "RUNNING" or job.reason == "TimeLimit" for job in jobs):
            return None
        if _fruitless_attempts(directory, standing(), name) >= _MOST_FRUITLESS:
            return (
                f"job {name} has saved nothing in {_MOST_FRUITLESS} attempts and is not requeued: "
                "give it more time (site.time) or more ranks, and submit again"
            )
        slurm.call("scontrol", "requeue", name)
    except UnevolveError as error:
        return f"job {name} could not be requeued ({error}); the same command continues the run"
    return f"job {name} is requeued"


def _fruitless_attempts(directory: RunDirectory, standing: object, job: str) -> int:
    """How often in a row this job has stopped where it stopped before. It would spend its hours for ever."""
    mark, path = checksum(repr(standing).encode()), directory.work / f"requeued-{job}.json"
    before = read_record(path)
    count = before["count"] + 1 if before and before["mark"] == mark else 0
    with suppress(OSError):
        write_atomically(path, seal({"mark": mark, "count": count}), directory.work)
    return count
