"""Writes sbatch scripts that a person can read and send by hand. Users' text is quoted wherever it goes."""

import importlib.metadata
import shlex
import string
import textwrap
from collections.abc import Mapping, Sequence
from pathlib import Path

from unevolve.errors import InputError
from unevolve.launch import shipped
from unevolve.launch.mpi.mpiexec import ONE_THREAD, own_command
from unevolve.launch.mpi.stopping import GRACE
from unevolve.launch.slurm.batches import Batch, dependency
from unevolve.launch.slurm.client import overriding
from unevolve.launch.slurm.site import UNDER_VARIABLE, Site, is_plain
from unevolve.launch.slurm.submissions import Submission
from unevolve.parallel import THREADS


class _Template(string.Template):
    delimiter = "@"


def check_directory(path: Path) -> None:
    if not is_plain(str(path.resolve())):
        raise InputError(
            f"--out {str(path.resolve())!r} holds a backslash, a newline or another control character, "
            "which SLURM cannot take in the path of a log: choose another directory"
        )


def job_script(batch: Batch, site: Site, submission: Submission) -> str:
    # A warning that is a large part of the limit would stop each attempt before it had done anything.
    warning = min(site.warning_seconds, batch.seconds // 4)
    names = [shlex.quote(" ".join(task.name for task in element)) for element in batch.elements]
    setup = [shlex.join(["module", "load", module]) for module in site.modules]
    setup += [shlex.join(["source", site.source])] if site.source else []
    variables = {
        **ONE_THREAD,
        GRACE: str(warning * 3 // 4),
        THREADS: str(batch.resources.threads),
        **site.environment,
    }
    return _Template((shipped.JOBS / "task.sbatch.in").read_text(encoding="utf-8")).substitute(
        directives="\n".join(f"#SBATCH {line}" for line in _directives(batch, site, submission, warning)),
        setup="\n".join(
            [f"{line} || exit 1" for line in setup]
            + ([f"export NUMBA_CACHE_DIR={_folder(site.kernel_cache)}"] if site.kernel_cache else [])
            + [f"export {name}={shlex.quote(value)}" for name, value in variables.items()]
        ),
        tasks=textwrap.fill(" ".join(names), 100, subsequent_indent=" " * 7, break_on_hyphens=False)
        if len(batch.tasks) == len(batch.elements)
        else ("\n" + " " * 7).join(names),
        index="$SLURM_ARRAY_TASK_ID" if batch.array else "0",
        launcher=shlex.join(_launcher(batch, site)),
        command=shlex.join([*own_command(), "job", str(submission.folder)]),
    )


def _folder(path: str) -> str:
    """Only a leading variable is expanded. A job that lacks it stops, and says so."""
    if not (found := UNDER_VARIABLE.fullmatch(path)):
        return shlex.quote(path)
    name = found["bare"] or found["braced"]
    return f'"${{{name}:?is not set: change site.kernel_cache}}"' + shlex.quote(found["rest"] or "")


def _directives(batch: Batch, site: Site, submission: Submission, warning: int) -> list[str]:
    wanted, folder = batch.resources, str(submission.folder)
    throttle = f"%{wanted.throttle}" if wanted.throttle else ""
    minutes, seconds = divmod(batch.seconds, 60)
    values = {
        "job-name": f"{site.job_name}-{batch.name}",
        "account": site.account,
        "qos": wanted.qos,
        "partition": wanted.partition,
        "constraint": wanted.constraint,
        "nodes": batch.nodes,
        "ntasks": batch.ranks,
        "cpus-per-task": wanted.cpus_per_rank * wanted.threads,
        "mem": wanted.memory,
        "time": f"{minutes // 60:02d}:{minutes % 60:02d}:{seconds:02d}",
        "array": batch.array and f"0-{len(batch.elements) - 1}{throttle}",
        "chdir": folder,
        "output": f"{folder.replace('%', '%%')}/logs/{batch.name}-{'%A_%a' if batch.array else '%j'}.log",
        "open-mode": "append",
        "signal": f"B:USR1@{warning}",
        "kill-on-invalid-dep": "yes",
        "comment": f"{submission.label}:{batch.name}",
    }
    options = [f"--{name}={value}" for name, value in values.items() if value]
    return [_quoted(option) for option in [*options, "--requeue", *wanted.options]]


def _quoted(option: str) -> str:
    """sbatch reads its directives itself: it knows quotes and backslashes, and expands nothing."""
    name, equals, value = option.partition("=")
    if not equals or shlex.quote(value) == value:
        return option
    return '{}="{}"'.format(name, value.replace('"', '\\"'))


def _launcher(batch: Batch, site: Site) -> list[str]:
    words = [*site.launcher, "-n", str(batch.ranks)]
    if Path(words[0]).name != "srun":
        return words
    # srun does not inherit the job's CPUs per task in SLURM 22.05.
    words += [
        f"--cpus-per-task={batch.resources.cpus_per_rank * batch.resources.threads}",
        "--kill-on-bad-exit=1",
    ]
    return words + ["--mpi=pmi2"] * (needs_pmi2() and not any(word.startswith("--mpi") for word in words))


def needs_pmi2() -> bool:
    """Under srun the MPICH wheel otherwise aborts, or runs as separate copies."""
    return any(importlib.metadata.distributions(name="mpich"))


def chain_script(batches: Sequence[Batch], jobs: Mapping[str, str], texts: Mapping[str, str]) -> str:
    """A script that sends all batches with their dependencies. `jobs` are those already in the queue.

    `texts` has each script by its file's name.
    """
    lines = ["#!/bin/bash", "# Sends the scripts in this folder, each to wait for what it needs.", "set -eu"]
    lines += ['cd "$(dirname "$0")"', 'send() { id=$(sbatch --parsable "$@") && echo "${id%%;*}"; }', ""]
    jobs = dict(jobs)
    variables: dict[str | None, str] = {}
    for number, batch in enumerate(batches, 1):
        after = dependency(batch.tasks, jobs, variables.get(batch.follows))
        option = f'--dependency="{after}" ' if after else ""
        variables[batch.name] = job = f"${{job{number}}}"
        lines.append(f"job{number}=$(unset " + " ".join(overriding(texts[f"{batch.name}.sbatch"])))
        lines.append(f'    send {option}{batch.name}.sbatch); echo "{batch.name}: job {job}"')
        note_sent(batch, job, jobs)
    return "\n".join(lines) + "\n"


def note_sent(batch: Batch, job: str, jobs: dict[str, str]) -> None:
    """Add a batch to the `jobs` that `dependency` takes."""
    for index, element in enumerate(batch.elements):
        jobs.update({task.checkpoint: f"{job}_{index}" if batch.array else job for task in element})
