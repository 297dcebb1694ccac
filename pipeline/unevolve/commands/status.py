"""Joins the checkpoints, the claims and SLURM's queue into each task's state. Needs no MPI or input file."""

import json
import re
import time
from collections import Counter, defaultdict
from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import asdict, dataclass
from pathlib import Path

from unevolve.errors import InputError, UnevolveError
from unevolve.launch.progress import duration, warn
from unevolve.launch.slurm import client as slurm
from unevolve.launch.slurm.submissions import Submission, queued, submissions
from unevolve.results.record import Json
from unevolve.store import claims
from unevolve.store.checkpoint import DamagedCheckpoint
from unevolve.store.joint_directory import PartsDirectory
from unevolve.store.records import FORMAT, names_in, read_if_there
from unevolve.store.rundir import RunDirectory

STATES = ("done", "running", "queued", "failed", "waiting")
_MOST_LISTED = 10
# In a log, from the most telling to the least.
_CAUSES = (
    r"(?i)oom.kill|out of memory",
    r"^unevolve: (?!stopped)",
    r"\*\*\* JOB .* \*\*\*",
    r"error: ",
    r"\S",
)


@dataclass(frozen=True)
class TaskState:
    name: str
    stage: str
    state: str
    #: Where it runs, why it waits, or the cause of its failure.
    detail: str = ""
    job: str | None = None
    log: str | None = None


@dataclass(frozen=True)
class Status:
    directory: RunDirectory
    tasks: list[TaskState]
    #: Those of `apply`, by the table that they are for.
    suites: Mapping[str, list[TaskState]]


def task_states(path: str) -> Status:
    directory = RunDirectory(path)
    sent = submissions(directory)
    tasks = [(task["name"], task["stage"], task["checkpoint"]) for task in directory.tasks()]
    busy = not directory.present().issuperset(checkpoint for *_, checkpoint in tasks)
    jobs = _jobs(sent) if busy or any(submission.suite for submission in sent) else {}
    # In the order of a task's life, so that one which moves on meanwhile is seen at a later step.
    owners = {name: claims.holder(directory.work / name) for name in names_in(directory.work)}
    present, logs = directory.present(), _logs(sent)
    behind = _not_reached([name for *_, name in tasks if name not in present], logs, owners.keys())

    def state_of(name: str, stage: str, checkpoint: str) -> TaskState:
        job, log = jobs.get(checkpoint), logs.get(checkpoint)
        state, detail = _judge(directory, checkpoint, checkpoint in present, owners.get(checkpoint), job, log)
        if checkpoint in behind and not (job and job.state == "PENDING"):
            state, detail = "queued" if job else "waiting", ""
        if state == "failed" and not log and directory.failure(checkpoint).exists():
            log = directory.failure(checkpoint)
        return TaskState(name, stage, state, detail, job.id if job else None, str(log) if log else None)

    return Status(directory, [state_of(*task) for task in tasks], _suites(directory, sent, jobs, logs))


def _jobs(sent: Sequence[Submission]) -> dict[str, slurm.Job]:
    try:
        return {checkpoint: entry.job for entry in queued(sent) for checkpoint in entry.checkpoints}
    except UnevolveError as error:
        warn(f"the queue is not shown, so tasks that are in it look failed or waiting: {error}")
        return {}


def _logs(sent: Sequence[Submission]) -> dict[str, Path]:
    return {checkpoint: log for submission in sent for checkpoint, log in submission.logs().items()}


def _suites(
    directory: RunDirectory,
    sent: Sequence[Submission],
    jobs: Mapping[str, slurm.Job],
    logs: Mapping[str, Path],
) -> dict[str, list[TaskState]]:
    """For each table that `apply` has sent jobs for, the tasks of the last request."""
    found = {}
    for table, request in {each.suite["to"]: each.suite for each in sent if each.suite}.items():
        try:
            found[table] = list(_suite_states(directory, request, sent, jobs, logs))
        except InputError as error:
            warn(f"the catalogues of {table} are not shown: {error}")
    return found


def _suite_states(
    directory: RunDirectory,
    request: Json,
    sent: Sequence[Submission],
    jobs: Mapping[str, slurm.Job],
    logs: Mapping[str, Path],
) -> Iterator[TaskState]:
    from unevolve.commands.apply import cluster
    from unevolve.commands.apply.request import Request
    from unevolve.commands.apply.suite import Suite

    suite = Suite(Request(**request))
    *fits, gather = tasks = cluster.tasks_of(suite)
    done = cluster.fitted(suite, tasks)
    errors = {
        fit.checkpoint: cluster.failure_of(suite, fit.index) for fit in fits if fit.checkpoint not in done
    }
    behind = _not_reached([name for name, error in errors.items() if not error], logs, ())
    if gather.checkpoint not in jobs and cluster.is_gathered(suite, sent, gather):
        done.add(gather.checkpoint)
    for task in tasks:
        job, log = jobs.get(task.checkpoint), logs.get(task.checkpoint)
        pending = job and job.state == "PENDING"
        if task.checkpoint in done:
            state, detail = "done", ""
        elif (error := errors.get(task.checkpoint)) and not pending:
            state, detail = "failed", error
        elif task.checkpoint in behind and not pending:
            state, detail = "queued" if job else "waiting", ""
        else:
            state, detail = _judge(directory, task.checkpoint, False, None, job, log)
        yield TaskState(
            task.name, task.stage, state, detail, job.id if job else None, str(log) if log else None
        )


def _not_reached(unfinished: Sequence[str], logs: Mapping[str, Path], begun: Collection[str]) -> set[str]:
    """The tasks that their job has not come to. Its state is that of those it began, or else of its first."""
    by_log: dict[Path, list[str]] = defaultdict(list)
    for name in filter(logs.__contains__, unfinished):
        by_log[logs[name]].append(name)
    found: set[str] = set()
    for names in by_log.values():
        found |= set(names).difference([name for name in names if name in begun] or names[:1])
    return found


def _judge(
    directory: RunDirectory,
    checkpoint: str,
    present: bool,
    owner: claims.Owner | None,
    job: slurm.Job | None,
    log: Path | None,
) -> tuple[str, str]:
    damage = None
    if present:
        try:
            directory.open(checkpoint).check()
            return "done", ""
        except DamagedCheckpoint as error:
            damage = f"its checkpoint {error.path} is damaged: {error.cause}"
    if owner:
        age = duration(max(0, time.time() - owner["since"]))
        return "running", f"for {age} as process {owner['pid']} on {owner['host']}"
    if job:
        return ("queued", job.reason) if job.state == "PENDING" else ("running", job.state.lower())
    recorded = (read_if_there(directory.failure(checkpoint)) or b"").decode(errors="replace")
    if cause := damage or recorded.partition("\n")[0] or (log and _cause_in(log)):
        return "failed", cause
    if claims.abandoned(directory.work / checkpoint):
        return "failed", "its runner was killed"
    return "waiting", "interrupted, with a saved state" if directory.state(checkpoint).exists() else ""


def _cause_in(log: Path) -> str:
    with log.open("rb") as file:
        file.seek(max(0, log.stat().st_size - 2**14))
        # A requeued job adds to its log: only the last attempt counts.
        lines = file.read().decode(errors="replace").rpartition("== attempt")[2].splitlines()[1:]
    found = (line for pattern in _CAUSES for line in reversed(lines) if re.search(pattern, line))
    return next(found, "its job ended with no message").removeprefix("unevolve: ")


def status(path: str, in_json: bool) -> str:
    """The text of `unevolve status`."""
    if not (whole := PartsDirectory(path)).exists():
        return (as_json if in_json else as_text)(task_states(path))
    parts = whole.parts()
    begun = {name: task_states(str(own.path)) for name, own in parts.items() if own.stored_record()}
    if in_json:
        tasks = [asdict(task) | {"part": name} for name, own in begun.items() for task in own.tasks]
        content = {"format": FORMAT, "tasks": tasks, "unfinished": whole.unfinished()}
        suites = {table: found for own in begun.values() for table, found in _suites_json(own).items()}
        return json.dumps(content | ({"suites": suites} if suites else {}), indent=1)
    texts = [f"== {name}\n{as_text(begun[name]) if name in begun else 'Not begun.'}" for name in parts]
    if waiting := whole.unfinished():
        return "\n\n".join([*texts, f"The joint result waits for {', '.join(waiting)}."])
    if whole.has_only_maps():
        return "\n\n".join(texts)
    report = whole.path / "report.html"
    end = (
        f"Joint report: {report}"
        if report.exists()
        else "`unevolve run` or `unevolve submit` joins the parts."
    )
    return "\n\n".join([*texts, end])


def _suites_json(status: Status) -> Json:
    return {table: [asdict(task) for task in tasks] for table, tasks in status.suites.items()}


def as_json(status: Status) -> str:
    content = {"format": FORMAT, "tasks": [asdict(task) for task in status.tasks]}
    return json.dumps(content | ({"suites": _suites_json(status)} if status.suites else {}), indent=1)


def as_text(status: Status) -> str:
    report = f"Report: {status.directory.path / 'report.html'}"
    texts = [_listing(status.tasks, report, "`unevolve run` or `unevolve submit` does the rest.")]
    for table, tasks in status.suites.items():
        rest = "The same `unevolve apply` does the rest."
        texts.append(f"== apply, to {table}\n{_listing(tasks, f'Table: {table}', rest)}")
    return "\n\n".join(texts)


def _listing(tasks: Sequence[TaskState], if_done: str, if_stuck: str) -> str:
    by_stage: dict[str, Counter[str]] = defaultdict(Counter)
    for task in tasks:
        by_stage[task.stage][task.state] += 1
    lines = [f"{stage:<12} {_counted(counts)}" for stage, counts in by_stage.items()]
    for state in STATES:
        notable = [task for task in tasks if task.state == state and task.detail not in ("", "Dependency")]
        lines += [""] * bool(notable)
        for task in notable[:_MOST_LISTED]:
            lines.append(f"{task.name} {state}{f' in job {task.job}' if task.job else ''}: {task.detail}")
            lines += [f"    log: {task.log}"] if task.log and state != "queued" else []
        if len(notable) > _MOST_LISTED:
            lines.append(f"and {len(notable) - _MOST_LISTED} more {state}; --json lists all")
    total = Counter(task.state for task in tasks)
    lines += ["", f"{len(tasks)} tasks: {_counted(total)}."]
    if total["done"] == len(tasks):
        lines.append(if_done)
    elif total["failed"] or not (total["running"] or total["queued"]):
        lines.append(if_stuck)
    return "\n".join(lines)


def _counted(counts: Counter[str]) -> str:
    return ", ".join(f"{counts[state]} {state}" for state in STATES if counts[state])


def cancel(path: str) -> str:
    """Cancel every job that was submitted from a directory, the last first so that none starts meanwhile."""
    whole = PartsDirectory(path)
    sent = [submission for directory in whole.runs().values() for submission in submissions(directory)]
    if not sent and not whole.exists():
        RunDirectory(path).record()
    arrays = sorted({entry.job.array for entry in queued(sent)}, key=int, reverse=True)
    if not arrays:
        return f"No job of {path} is in the queue."
    slurm.call("scancel", "--quiet", *arrays)
    return f"Cancelled jobs {', '.join(reversed(arrays))}. Finished tasks are kept."
