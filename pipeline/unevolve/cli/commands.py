"""What each command calls. Imports are late, so that a command loads only what it uses."""

from __future__ import annotations

import json
import os
import re
from argparse import Namespace
from collections.abc import Callable
from contextlib import suppress
from typing import TYPE_CHECKING

from unevolve.config import Config, load_config
from unevolve.errors import InputError
from unevolve.launch.progress import say, warn
from unevolve.parallel import on_root
from unevolve.workflow.task import STAGES

if TYPE_CHECKING:
    from mpi4py.MPI import Intracomm


def read_config(options: Namespace) -> Config:
    overrides = [item for item in options.set if "site" not in options or not item.startswith("site.")]
    if getattr(options, "trials", None):
        overrides.append(f"validation.trials={options.trials}")
    if getattr(options, "count", None):
        overrides.append(f"sampling.count={options.count}")
    if getattr(options, "truth_power", None):
        quoted = json.dumps(os.path.abspath(options.truth_power), ensure_ascii=False)
        overrides.append(f"validation.truth_power={quoted}")
    config = load_config(options.config, overrides)
    if not config.validation.trials and (
        options.command == "validate" or getattr(options, "truth_power", None)
    ):
        raise InputError("validation needs a number of truths: add --trials N")
    if options.command == "sample" and not config.sampling.count:
        raise InputError("sample needs a number of samples: add --count N")
    return config


def _site_overrides(options: Namespace) -> list[str]:
    return [item for item in options.set if item.startswith("site.")]


def _redshifts(words: list[str]) -> list[float]:
    with suppress(ValueError):
        limits = [float(word) for word in " ".join(words).replace(",", " ").split()]
        if len(limits) != 1 and limits == sorted(set(limits)) and all(0 <= z <= 8 for z in limits):
            return limits
    raise InputError("--redshifts takes the rising limits of the bins, from 0 to 8, such as 0.4 0.6 0.8")


def _init(options: Namespace) -> None:
    from unevolve.launch import shipped

    if options.source:
        from unevolve.commands.inspect import config_for_files

        files = options.randoms, options.mask, _redshifts(options.redshifts), options.turn
        text = config_for_files(options.source, options.set, options.goal or "bandpowers", *files)
        # The config is seldom shown on the screen.
        for doubt in dict.fromkeys(re.findall(r"^# CHECK: ((?:This run needs|bins.k_max) .*)", text, re.M)):
            warn(doubt)
    elif any(vars(options)[word] for word in ("set", "goal", "randoms", "mask", "redshifts", "turn")):
        raise InputError(
            "init takes --for, --set, --randoms, --mask, --redshifts and --turn only with --from: give the "
            "keys to `run`, or edit the example"
        )
    elif options.list:
        text = "\n".join(shipped.names(shipped.CONFIGS))
    elif options.site:
        text = shipped.example(options.site, shipped.SITES)
    else:
        text = shipped.example(options.name or "demo")
    print(text.rstrip("\n"))


def _inspect(options: Namespace) -> None:
    from unevolve.commands.inspect import describe

    print(describe(options.file).rstrip("\n"))


def _plan(options: Namespace) -> None:
    from unevolve.commands.plan import plan
    from unevolve.launch.slurm.site import load_site

    if _site_overrides(options) and not options.site:
        raise InputError("--set site.KEY needs a site: add --site")
    site = load_site(options.site, _site_overrides(options)) if options.site else None
    print(plan(read_config(options), options.planned_ranks, site, options.out))


def _submit(options: Namespace) -> None:
    from unevolve.launch.slurm.site import load_site
    from unevolve.launch.slurm.submit import submit

    submit(
        read_config(options), options.out, load_site(options.site, _site_overrides(options)), options.dry_run
    )


def _status(options: Namespace) -> None:
    from unevolve.commands.status import as_json, as_text, task_states

    print((as_json if options.json else as_text)(task_states(options.directory)))


def _cancel(options: Namespace) -> None:
    from unevolve.commands.status import cancel

    print(cancel(options.directory))


def _run(options: Namespace, comm: Intracomm) -> None:
    from unevolve.launch import local, outcome
    from unevolve.launch.run import Run

    run = Run.of(on_root(comm, lambda: read_config(options)), options.out, comm)
    stage = options.command if options.command in (*STAGES, "sample") else None
    finished = local.run_here(run, comm, stage, getattr(options, "task", None))
    on_root(comm, lambda: outcome.show(run, finished))


def _job(options: Namespace, comm: Intracomm) -> None:
    from unevolve.launch.slurm.job import run_job

    run_job(options.submission, options.tasks, comm)


def _export(options: Namespace, comm: Intracomm) -> None:
    from unevolve.commands.export import export

    export(options.directory, options.field, options.to, comm)
    on_root(comm, lambda: say(f"Wrote {options.to}"))


def _ics(options: Namespace, comm: Intracomm) -> None:
    from unevolve.commands.ics import write_initial_conditions

    summary, lines = write_initial_conditions(
        options.directory,
        options.to,
        comm,
        options.sample,
        options.particles,
        options.redshift,
        options.format,
        options.files,
    )
    on_root(comm, lambda: say(summary))
    on_root(comm, lambda: print(lines, end=""))


def _forward(options: Namespace, comm: Intracomm) -> None:
    from unevolve.commands.forward import forward_file

    forward_file(on_root(comm, lambda: read_config(options)), comm, options.linear, options.to)
    on_root(comm, lambda: say(f"Wrote {options.to}"))


def _bench(options: Namespace, comm: Intracomm) -> None:
    from unevolve.commands.bench import benchmark

    figures = benchmark(comm, options.mesh, options.set)
    lines = [f"{name}: {f'{v:.4g}' if isinstance(v, float) else v}" for name, v in figures.items()]
    on_root(comm, lambda: print(json.dumps(figures) if options.json else "\n".join(lines)))


SERIAL: dict[str, Callable[[Namespace], None]] = {
    "init": _init, "inspect": _inspect, "plan": _plan, "submit": _submit,
    "status": _status, "cancel": _cancel,
}  # fmt: skip
#: These save their work on a signal.
RESUMABLE = {**dict.fromkeys(["run", "validate", "sample", *STAGES], _run), "job": _job}
PARALLEL = {**RESUMABLE, "export": _export, "ics": _ics, "forward": _forward, "bench": _bench}
