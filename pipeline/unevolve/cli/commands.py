"""What each command calls. Imports are late, so that a command loads only what it uses."""

import json
import os
from argparse import Namespace
from collections.abc import Callable
from contextlib import suppress

from unevolve.cli import velocities
from unevolve.commands.apply.request import Request
from unevolve.commands.init.goals import DEFAULT_GOAL
from unevolve.config import Config
from unevolve.config.joint_config import chosen, load_parts
from unevolve.config.rules.resolution import resolution_doubts
from unevolve.errors import InputError
from unevolve.launch.progress import say, warn
from unevolve.parallel import Intracomm, on_root
from unevolve.workflow.registry import STAGES


def read_configs(options: Namespace) -> dict[str, Config]:
    """Each part by its name; or the whole config, whose name is empty."""
    overrides = [item for item in options.set if "site" not in options or not item.startswith("site.")]
    if getattr(options, "trials", None):
        overrides.append(f"validation.trials={options.trials}")
    if getattr(options, "count", None):
        overrides.append(f"sampling.count={options.count}")
    if getattr(options, "truth_power", None):
        quoted = json.dumps(os.path.abspath(options.truth_power), ensure_ascii=False)
        overrides.append(f"validation.truth_power={quoted}")
    configs = load_parts(options.config, overrides)
    for config in chosen(configs, options.part).values():
        if not config.validation.trials and (
            options.command == "validate" or getattr(options, "truth_power", None)
        ):
            raise InputError("validate needs a number of validation mocks: add --trials N")
        if options.command == "sample" and not config.sampling.count:
            raise InputError("sample needs a number of samples: add --count N")
    return configs


def read_config(options: Namespace) -> Config:
    """For a command that takes one box."""
    configs = chosen(read_configs(options), options.part)
    if len(configs) > 1:
        raise InputError(f"{options.command} takes one box: choose one of {', '.join(configs)} with --part")
    return next(iter(configs.values()))


def _with_doubts(options: Namespace) -> dict[str, Config]:
    """`read_configs`, with a warning of what is allowed but unwise, before any time is spent on it."""
    configs = read_configs(options)
    for name, config in chosen(configs, options.part).items():
        for doubt in resolution_doubts(config):
            warn(f"{name}: {doubt}" if name else doubt)
    return configs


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
        from unevolve.commands.inspect import config_for_files, grave_doubts

        files = options.randoms, options.mask, _redshifts(options.redshifts), options.turn
        samples = options.others, options.mass_bins
        text = config_for_files(options.source, options.set, options.goal or DEFAULT_GOAL, *files, *samples)
        for doubt in grave_doubts(text):
            warn(doubt)
    elif options.others or options.mass_bins is not None:
        raise InputError("init takes --with and --mass-bins only with --from: name the first catalogue there")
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
    from unevolve.commands.plan import plan_parts
    from unevolve.launch.slurm.site import load_site

    if _site_overrides(options) and not options.site:
        raise InputError("--set site.KEY needs a site: add --site")
    site = load_site(options.site, _site_overrides(options)) if options.site else None
    print(plan_parts(chosen(_with_doubts(options), options.part), options.planned_ranks, site, options.out))


def _submit(options: Namespace) -> None:
    from unevolve.launch.joint_run import submit_config
    from unevolve.launch.slurm.site import load_site

    configs, site = _with_doubts(options), load_site(options.site, _site_overrides(options))
    submit_config(configs, options.part, options.out, site, options.dry_run)


def _status(options: Namespace) -> None:
    from unevolve.commands.status import status

    print(status(options.directory, options.json))


def _cancel(options: Namespace) -> None:
    from unevolve.commands.status import cancel

    print(cancel(options.directory))


def _unblind(options: Namespace) -> None:
    from unevolve.commands.unblind import unblind

    unblind(options.directory, options.secret)


def _run(options: Namespace, comm: Intracomm) -> None:
    from unevolve.launch.joint_run import run_config

    configs = on_root(comm, lambda: _with_doubts(options))
    stage = options.command if options.command in (*STAGES, "sample") else None
    run_config(configs, options.part, options.out, comm, stage, getattr(options, "task", None))


def _job(options: Namespace, comm: Intracomm) -> None:
    from unevolve.launch.slurm.job import run_job
    from unevolve.launch.slurm.submissions import Submission

    submission = on_root(comm, lambda: Submission.required(options.submission))
    if submission.suite:
        from unevolve.commands.apply.cluster import run_suite_job

        return run_suite_job(submission, options.tasks, comm)
    run_job(submission, options.tasks, comm)


def _export(options: Namespace, comm: Intracomm) -> None:
    from unevolve.commands.export import export

    export(options.directory, options.field, options.to, comm, options.axes)
    on_root(comm, lambda: say(f"Wrote {options.to}"))


def _shift(options: Namespace, comm: Intracomm) -> None:
    from unevolve.commands.shift import shift_file

    lines = shift_file(
        options.directory, options.at, options.to, options.randoms, options.convention, options.set, comm
    )
    on_root(comm, lambda: say("\n".join(lines)))


def request_of(options: Namespace) -> Request:
    truth = {}
    for item in options.truth:
        name, _, text = item.partition("=")
        try:
            truth[name.strip()] = float(text)
        except ValueError:
            raise InputError(f"--truth {item}: give a column and a number, such as alpha=1.0") from None
    return Request(
        directory=options.directory,
        files=options.files,
        to=options.to,
        randoms=options.randoms,
        others=options.others,
        shifted=options.shifted,
        convention=options.convention,
        standard=options.standard,
        truth=truth,
    ).absolute()


def _apply(options: Namespace, comm: Intracomm) -> None:
    from unevolve.commands.apply.call import apply_request

    if options.set or options.dry_run:
        raise InputError("apply takes --set and --dry-run only with --site: name a site").on_all_ranks()
    outcome = apply_request(on_root(comm, lambda: request_of(options)), comm)
    on_root(comm, outcome.show)
    on_root(comm, outcome.check)


def _submit_suite(options: Namespace) -> None:
    from unevolve.commands.apply.cluster import submit_suite
    from unevolve.launch.slurm.site import load_site

    for item in set(options.set).difference(_site_overrides(options)):
        raise InputError(f"--set {item}: apply keeps the run's settings, and changes only site.KEY")
    if options.ranks:
        raise InputError("-n starts ranks here: with --site, give each job's as --set site.ranks=N")
    submit_suite(request_of(options), load_site(options.site, options.set), options.dry_run)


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
    "status": _status, "cancel": _cancel, "unblind": _unblind, "apply": _submit_suite,
}  # fmt: skip
#: These save their work on a signal.
RESUMABLE = {**dict.fromkeys(["run", "validate", "sample", *STAGES], _run), "job": _job, "apply": _apply}
PARALLEL = {
    **RESUMABLE, "export": _export, "ics": _ics, "forward": _forward,
    "bench": _bench, "shift": _shift, **velocities.PARALLEL,
}  # fmt: skip
