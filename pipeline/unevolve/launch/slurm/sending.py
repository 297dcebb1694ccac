"""Sends the tasks that are neither done nor queued to SLURM, as dependent job arrays."""

import os
import time
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass

from unevolve.errors import InputError, UnevolveError, counted
from unevolve.launch.progress import by_stage, duration, say, warn
from unevolve.launch.run import Run
from unevolve.launch.slurm import client as slurm
from unevolve.launch.slurm import scripts
from unevolve.launch.slurm.batches import Batch, count_jobs, dependency
from unevolve.launch.slurm.limits import Limits
from unevolve.launch.slurm.packing import Packer
from unevolve.launch.slurm.site import Site
from unevolve.launch.slurm.submissions import Queued, Script, Submission, queued, submissions
from unevolve.results.record import Json
from unevolve.store import claims
from unevolve.store.records import write_durably
from unevolve.store.rundir import RunDirectory
from unevolve.workflow.prices import Prices
from unevolve.workflow.task import Task


@dataclass(frozen=True)
class Work:
    """What is sent: a run's own tasks, or those that apply it to a suite of catalogues.

    Attributes:
        run: Its directory gets the scripts and the logs.
        done: Gives the checkpoints of the tasks that are finished.
        suite: The request of `apply`, for its jobs to read.
        parts: Between how many runs, this and those to come, the room in the queue is shared.
    """

    run: Run
    tasks: Sequence[Task]
    prices: Prices
    done: Callable[[], set[str]]
    suite: Json | None = None
    parts: int = 1


def limits_at(site: Site, directory: RunDirectory, dry_run: bool) -> Limits:
    """Refuses a site or a directory that SLURM could not use. A dry run needs no answer from SLURM."""
    scripts.check_directory(directory.path)
    if site.needs_account and not site.account and not os.environ.get("SBATCH_ACCOUNT"):
        advice = "this site needs the project to charge: add --set site.account=PROJECT"
        if not dry_run:
            raise InputError(advice)
        warn(advice)
    if not dry_run:
        return Limits.reported(site)
    try:
        return Limits.reported(site, patience=3)
    except UnevolveError:
        return Limits.assumed(site)


@contextmanager
def alone(directory: RunDirectory) -> Iterator[None]:
    """Two submits at once would each see the queue without the other's jobs."""
    directory.create()
    waited = False
    while (claim := claims.acquire(directory.work / "submit")) is None:
        if not waited:
            say("Waiting for another submit to this directory.")
        waited = True
        time.sleep(0.5)
    try:
        yield
    finally:
        claim.finish()


def send(work: Work, limits: Limits, dry_run: bool) -> None:
    """Call this while `alone`."""
    if dry_run:
        return _show(work, limits)
    # A second pass replaces queued jobs that SLURM gave up on during the first.
    for _ in range(3):
        if _send(work, limits):
            break
        limits = Limits.reported(limits.site)


def _pack(work: Work, tasks: Sequence[Task], limits: Limits, has_jobs: bool) -> list[Batch]:
    """Refuses, before anything is sent, tasks that cannot be kept within the limits."""
    if not tasks:
        return []
    packer = Packer(work.prices, limits)
    batches = packer.within_room(tasks, work.parts, may_merge=not has_jobs)
    for note in packer.notes(batches):
        say(note)
    return batches


def _settled_queue(work: Work) -> list[Queued]:
    """A job that is just ending may be cancelled or on its way back to the queue: wait and see."""
    deadline = time.monotonic() + 60
    while True:
        jobs = queued(submissions(work.run.directory))
        ending = {name for q in jobs if q.job.state == "COMPLETING" for name in q.checkpoints}
        ending &= {task.checkpoint for task in work.tasks}
        if not ending or ending <= work.done() or time.monotonic() > deadline:
            return [q for q in jobs if q.job.state != "COMPLETING"]
        time.sleep(1)


def _divide(work: Work, in_queue: Sequence[Queued]) -> tuple[list[Task], dict[str, str]]:
    """The tasks to send, and the job id of each queued one by checkpoint."""
    done = work.done()
    unfinished = {task.checkpoint: task for task in work.tasks if task.checkpoint not in done}
    jobs = {name: q.job.id for q in in_queue for name in q.checkpoints if name in unfinished}
    ours = {task.checkpoint for task in work.tasks}
    stale = sum(ours.isdisjoint(q.checkpoints) for q in in_queue if not q.submission.suite)
    if stale and not work.suite:
        warn(f"{stale} queued jobs are for earlier settings; to save their hours, cancel and submit again")
    return [task for name, task in unfinished.items() if name not in jobs], jobs


def _write(work: Work, batches: Sequence[Batch], site: Site, jobs: dict[str, str]) -> Submission:
    content = {
        batch.name: Script(
            elements=[[task.checkpoint for task in element] for element in batch.elements],
            follows=batch.follows,
        )
        for batch in batches
    }
    submission = Submission.create(work.run.directory, work.run.record(), content, work.suite)
    texts = {f"{batch.name}.sbatch": scripts.job_script(batch, site, submission) for batch in batches}
    for name, text in {**texts, "submit.sh": scripts.chain_script(batches, jobs, texts)}.items():
        write_durably(submission.folder / name, os.fsencode(text))
    return submission


def _show(work: Work, limits: Limits) -> None:
    in_queue: list[Queued] = []
    with suppress(UnevolveError):
        in_queue = queued(submissions(work.run.directory))
    tasks, jobs = _divide(work, in_queue)
    if not tasks:
        return print("Nothing to submit: every task is done or queued.")
    batches = _pack(work, tasks, limits, bool(jobs))
    folder = _write(work, batches, limits.site, jobs).folder
    for name in [*(f"{batch.name}.sbatch" for batch in batches), "submit.sh"]:
        print(f"==> {folder / name} <==\n{os.fsdecode((folder / name).read_bytes())}")
    say(f"Nothing was sent. To send {by_stage(task.stage for task in tasks)}, run submit.sh with bash.")


def _send(work: Work, limits: Limits) -> bool:
    """Whether every unfinished task is now in the queue, waiting for the right jobs."""
    in_queue = _settled_queue(work)  # before the checkpoints, so that a task which ends meanwhile is in one
    tasks, jobs = _divide(work, in_queue)
    already = len(jobs)
    batches = _pack(work, tasks, limits, bool(jobs))
    sent: dict[str | None, str] = {}
    folder = _write(work, batches, limits.site, jobs).folder if batches else work.run.directory.slurm
    for batch in batches:
        script = folder / f"{batch.name}.sbatch"
        try:
            job = slurm.send(script, dependency(batch.tasks, jobs, sent.get(batch.follows)))
        except slurm.SlurmError as error:
            kept = "; what was sent stays queued, and submitting again sends the rest" if sent else ""
            kind = (
                UnevolveError
                if "Unable to contact" in str(error) or "timed out" in str(error)
                else InputError
            )
            raise kind(f"SLURM refused {script} ({error}): check the site file{kept}") from None
        sent[batch.name] = job
        scripts.note_sent(batch, job, jobs)
        print(f"{batch.name}: job {job}, {_contents([batch])} of up to {duration(batch.seconds)}", flush=True)
    if not _redirect(work, in_queue, jobs):
        return False
    if jobs:
        summary = f"Submitted {_contents(batches)}" if tasks else "Nothing to submit"
        print(f"{summary}; {already} already queued. Follow them with `unevolve status`.")
    else:
        print(f"Nothing to submit: all is done. Report: {work.run.directory.path / 'report.html'}")
    return True


def _contents(batches: Sequence[Batch]) -> str:
    tasks, jobs = sum(len(batch.tasks) for batch in batches), count_jobs(batches)
    return f"{counted(tasks, 'task')} in {counted(jobs, 'job')}"


def _redirect(work: Work, in_queue: Sequence[Queued], jobs: dict[str, str]) -> bool:
    """Make pending jobs wait for the jobs that now have their inputs, and not for one that has failed."""
    by_checkpoint = {task.checkpoint: task for task in work.tasks}
    arrays: dict[str, list[Queued]] = defaultdict(list)
    for entry in in_queue:
        arrays[entry.job.array].append(entry)
    ids = {(entry.submission.label, entry.script): entry.job.array for entry in in_queue}
    lost = []
    for array, entries in arrays.items():
        pending = [
            q for q in entries if q.job.state == "PENDING" and set(q.checkpoints) & by_checkpoint.keys()
        ]
        tasks = [by_checkpoint[name] for q in pending for name in q.checkpoints if name in by_checkpoint]
        first = entries[0]
        follows = first.submission.script(first.script)["follows"] or ""
        after = dependency(tasks, jobs, ids.get((first.submission.label, follows)))
        if not pending or not (after or any(q.job.reason.startswith("Dependency") for q in pending)):
            continue
        for job in [array] if len(pending) == len(entries) else [q.job.id for q in pending]:
            try:
                slurm.call("scontrol", "update", f"JobId={job}", f"Dependency={after}")
            except slurm.SlurmError:
                lost.append(job)
    if lost:
        slurm.call("scancel", "--quiet", "--state=PENDING", *lost)
    return not lost
