"""Sends the tasks that are neither done nor queued to SLURM, as dependent job arrays."""

import math
import os
import time
from collections import defaultdict
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress

from unevolve.config import Config
from unevolve.errors import InputError, UnevolveError
from unevolve.launch.mpi import world
from unevolve.launch.progress import by_stage, say, warn
from unevolve.launch.run import Run, Scan
from unevolve.launch.slurm import client as slurm
from unevolve.launch.slurm import scripts
from unevolve.launch.slurm.batches import Batch, dependency, pack
from unevolve.launch.slurm.site import Site
from unevolve.launch.slurm.submissions import Queued, Script, Submission, queued, submissions
from unevolve.store import claims
from unevolve.store.checkpoint import identity_of
from unevolve.store.records import write_durably
from unevolve.workflow.task import Task

# What a login node is asked to do. Beyond these, the first jobs do it.
_LOGIN_CELLS = 256**3
_LOGIN_BYTES = 2**32


def submit(run: Run, site: Site, dry_run: bool) -> None:
    scripts.check_directory(run.directory.path)
    if site.needs_account and not site.account and not os.environ.get("SBATCH_ACCOUNT"):
        advice = "this site needs the project to charge: add --set site.account=PROJECT"
        if not dry_run:
            raise InputError(advice)
        warn(advice)
    limit = _array_limit(site, dry_run)
    scan = run.scan()
    if sum(checkpoint.field_bytes for checkpoint in scan.with_fields) <= _LOGIN_BYTES:
        scan.verify()
    if len(scan.whole) < len(run.tasks):
        _check_inputs(run.config, site)

    for sentence in run.changes(scan):
        say(sentence)
    for damage in scan.damaged:
        warn(f"the checkpoint {damage.path} is damaged: {damage.cause}; it will be recomputed")
    if not dry_run or run.directory.stored_record() is None:
        with run.reserved():
            run.adopt()
    with _alone(run):
        _remove_damaged(run, scan)
        if dry_run:
            return _show(run, site, limit)
        # A second pass replaces queued jobs that SLURM gave up on during the first.
        for _ in range(3):
            if _send(run, site, limit):
                break
    run.directory.publish()


def _array_limit(site: Site, dry_run: bool) -> int:
    try:
        limit = slurm.max_array_size(patience=3) if dry_run else slurm.max_array_size()
    except UnevolveError:
        if not dry_run:
            raise
        return site.max_array_size or slurm.DEFAULT_MAX_ARRAY_SIZE
    return min(limit, site.max_array_size or limit)


def _check_inputs(config: Config, site: Site) -> None:
    whole = site.mpi_on_login and math.prod(config.box.mesh) <= _LOGIN_CELLS
    comm = world.start() if whole else None
    from unevolve.launch.checks import check_headers, check_inputs
    from unevolve.workflow.workspace import Workspace

    if comm is None or comm.size > 1:
        check_headers(config)
    else:
        check_inputs(config, Workspace(config.run, comm))


@contextmanager
def _alone(run: Run) -> Iterator[None]:
    """Two submits at once would each see the queue without the other's jobs."""
    run.directory.create()
    waited = False
    while (claim := claims.acquire(run.directory.work / "submit")) is None:
        if not waited:
            say("Waiting for another submit to this directory.")
        waited = True
        time.sleep(0.5)
    try:
        yield
    finally:
        claim.finish()


def _remove_damaged(run: Run, scan: Scan) -> None:
    """A job's quick look might take them for whole."""
    for damage in scan.damaged:
        if claim := claims.acquire(run.directory.work / damage.path.stem):
            if identity_of(damage.path) == damage.identity:
                run.directory.clear(damage.path.stem)
            claim.release()


def _settled_queue(run: Run) -> list[Queued]:
    """A job that is just ending may be cancelled or on its way back to the queue: wait and see."""
    deadline = time.monotonic() + 60
    while True:
        jobs = queued(submissions(run.directory))
        present = run.directory.present()
        ending = [q for q in jobs if q.job.state == "COMPLETING" and not present.issuperset(q.checkpoints)]
        if not ending or time.monotonic() > deadline:
            return [q for q in jobs if q.job.state != "COMPLETING"]
        time.sleep(1)


def _divide(run: Run, in_queue: Sequence[Queued]) -> tuple[list[Task], dict[str, str]]:
    """The tasks to send, and the job id of each queued one by checkpoint."""
    done = run.directory.present()
    unfinished = {task.checkpoint: task for task in run.tasks if task.checkpoint not in done}
    jobs = {name: q.job.id for q in in_queue for name in q.checkpoints if name in unfinished}
    ours = {task.checkpoint for task in run.tasks}
    if stale := sum(ours.isdisjoint(q.checkpoints) for q in in_queue):
        warn(f"{stale} queued jobs are for earlier settings; to save their hours, cancel and submit again")
    return [task for name, task in unfinished.items() if name not in jobs], jobs


def _write(run: Run, batches: Sequence[Batch], site: Site, jobs: dict[str, str]) -> Submission:
    content = {
        batch.name: Script(
            elements=[[task.checkpoint for task in element] for element in batch.elements],
            follows=batch.follows,
        )
        for batch in batches
    }
    submission = Submission.create(run.directory, run.record(), content)
    texts = {f"{batch.name}.sbatch": scripts.job_script(batch, site, submission) for batch in batches}
    for name, text in {**texts, "submit.sh": scripts.chain_script(batches, jobs, texts)}.items():
        write_durably(submission.folder / name, os.fsencode(text))
    return submission


def _show(run: Run, site: Site, limit: int) -> None:
    in_queue: list[Queued] = []
    with suppress(UnevolveError):
        in_queue = queued(submissions(run.directory))
    tasks, jobs = _divide(run, in_queue)
    if not tasks:
        return print("Nothing to submit: every task is done or queued.")
    batches = pack(tasks, run.config, site, limit)
    folder = _write(run, batches, site, jobs).folder
    for name in [*(f"{batch.name}.sbatch" for batch in batches), "submit.sh"]:
        print(f"==> {folder / name} <==\n{os.fsdecode((folder / name).read_bytes())}")
    say(f"Nothing was sent. To send {by_stage(task.stage for task in tasks)}, run submit.sh with bash.")


def _send(run: Run, site: Site, limit: int) -> bool:
    """Whether every unfinished task is now in the queue, waiting for the right jobs."""
    in_queue = _settled_queue(run)  # before the checkpoints, so that a task which ends meanwhile is in one
    tasks, jobs = _divide(run, in_queue)
    already = len(jobs)
    batches = pack(tasks, run.config, site, limit)
    sent: dict[str | None, str] = {}
    folder = _write(run, batches, site, jobs).folder if batches else run.directory.slurm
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
        print(f"{batch.name}: job {job}, {len(batch.tasks)} task{'s' * (len(batch.tasks) > 1)}", flush=True)
    if not _redirect(run, in_queue, jobs):
        return False
    if jobs:
        summary = f"Submitted {len(tasks)} tasks" if tasks else "Nothing to submit"
        print(f"{summary}; {already} already queued. Follow them with `unevolve status`.")
    else:
        print(f"Nothing to submit: all is done. Report: {run.directory.path / 'report.html'}")
    return True


def _redirect(run: Run, in_queue: Sequence[Queued], jobs: dict[str, str]) -> bool:
    """Make pending jobs wait for the jobs that now have their inputs, and not for one that has failed."""
    by_checkpoint = {task.checkpoint: task for task in run.tasks}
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
