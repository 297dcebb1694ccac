"""Runs or submits a config. If it has parts, each is a run of its own, and their results are joined.

A plain config is one part with an empty name. The ways in need not tell the two apart.
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from functools import cache, partial
from pathlib import Path

from unevolve.config import Config
from unevolve.config.joint_config import check_independent, chosen
from unevolve.cosmology.model import Cosmology
from unevolve.cosmology.power import PowerSpectrum
from unevolve.errors import InputError
from unevolve.launch import local, outcome
from unevolve.launch.progress import say, warn
from unevolve.launch.run import Run, check_stays_blinded
from unevolve.launch.slurm.site import Site
from unevolve.launch.slurm.submit import submit
from unevolve.parallel import Intracomm, on_root
from unevolve.results.joint import JointResult
from unevolve.results.record import Json, plain
from unevolve.results.run import Result
from unevolve.store.digest import Seen, contents_of
from unevolve.store.joint_directory import PartsDirectory


@contextmanager
def _naming(part: str) -> Iterator[None]:
    """Bad input says which part has it."""
    try:
        yield
    except InputError as error:
        error.args = (f"{part}: {error}",) if part else error.args
        raise


@dataclass(frozen=True)
class Whole:
    directory: PartsDirectory
    runs: dict[str, Run]

    @classmethod
    def of(cls, configs: Mapping[str, Config], out: str | Path, comm: Intracomm | None = None) -> Whole:
        """Refuses any part's bad headers before the first is begun. Collective, given `comm`."""
        from unevolve.launch.checks import check_headers

        directory, runs, seen = PartsDirectory(out), {}, dict[str, Seen]()

        def look() -> None:
            directory.check_ours()
            check_stays_blinded(next(iter(configs.values())), directory)  # all parts share [blinding]

        on_root(comm, look)
        for name, config in configs.items():
            with _naming(name):
                # The bins of a region share its files, which are then read once.
                runs[name] = Run.of(config, directory.part(name).path, comm, seen)
                seen |= runs[name].inputs.seen
                on_root(comm, partial(check_headers, config))
        on_root(comm, lambda: check_independent(configs, cache(partial(contents_of, seen=seen))))
        return cls(directory, runs)

    @property
    def last_checkpoints(self) -> dict[str, str]:
        return {name: run.tasks[-1].checkpoint for name, run in self.runs.items()}


def run_config(
    configs: Mapping[str, Config],
    part: str | None,
    out: str,
    comm: Intracomm,
    stage: str | None,
    index: int | None,
) -> None:
    """Do what is left of the run, of a stage or of one of its tasks, and show the outcome. Collective."""
    if "" in configs:
        run = Run.of(configs[""], out, comm)
        finished = local.run_here(run, comm, stage, index)
        return on_root(comm, lambda: outcome.show(run, finished))
    whole = Whole.of(configs, out, comm)
    _run_parts(whole, list(chosen(configs, part)), comm, stage, index)
    on_root(comm, lambda: show_joint(whole.directory))


def finish_config(configs: Mapping[str, Config], out: str | Path, comm: Intracomm) -> Json:
    """Do what is left of the run, and return the content of its result.json. Collective."""
    if "" in configs:
        run = Run.of(configs[""], out, comm)
        local.run_here(run, comm)
        return on_root(comm, lambda: outcome.result_of(run))
    whole = Whole.of(configs, out, comm)
    _run_parts(whole, list(configs), comm)
    return on_root(comm, lambda: plain(join_parts(whole.directory)) or {"parts": list(configs)})


def submit_config(
    configs: Mapping[str, Config], part: str | None, out: str, site: Site, dry_run: bool
) -> None:
    if "" in configs:
        return submit(Run.of(configs[""], out), site, dry_run)
    whole = Whole.of(configs, out)
    if not (dry_run and whole.directory.exists()):
        whole.directory.expect(whole.last_checkpoints)
    names = list(chosen(configs, part))
    for number, name in enumerate(names):
        print(f"== {name}", flush=True)
        with _naming(name):
            submit(whole.runs[name], site, dry_run, len(names) if dry_run else len(names) - number)
    if not dry_run and not whole.directory.unfinished():
        show_joint(whole.directory)


def _run_parts(
    whole: Whole, names: list[str], comm: Intracomm, stage: str | None = None, index: int | None = None
) -> None:
    """As `run_here`, for each of the named parts in turn. Collective."""
    with ExitStack() as held:
        on_root(comm, lambda: held.enter_context(whole.directory.reserved(whole.last_checkpoints)))
        on_root(comm, lambda: whole.directory.expect(whole.last_checkpoints))
        for number, name in enumerate(names, 1):
            run = whole.runs[name]
            on_root(comm, partial(say, f"== {name} ({number} of {len(names)})"))
            with _naming(name):
                finished = local.run_here(run, comm, stage, index)
            table = len(names) == 1 or run.config.sampling.only
            on_root(comm, partial(outcome.show, run, finished, table=table))


def join_parts(directory: PartsDirectory) -> JointResult | None:
    """Write the joint result and its report; None while a part is unfinished. It takes a few seconds."""
    if directory.unfinished() or directory.has_only_maps():
        return None
    from unevolve.estimator.summary.joint import join
    from unevolve.report.joint import joint_files

    parts = directory.parts()
    results = {name: Result.from_json(own.latest("assemble").meta["result"]) for name, own in parts.items()}
    templates = {
        name: PowerSpectrum.of(own.latest("calibrate").meta["cosmology"]) for name, own in parts.items()
    }
    joint = join(results, templates, Cosmology.of(next(iter(parts.values())).config().cosmology))
    directory.publish(joint_files(joint, results, templates))
    return joint


def show_joint(directory: PartsDirectory) -> None:
    """The answer on standard output, and its warnings on standard error."""
    if not directory.unfinished() and directory.has_only_maps():
        return print("\n".join(f"Report: {own.path / 'report.html'}" for own in directory.parts().values()))
    if not (joint := join_parts(directory)):
        return say(f"The joint result waits for {', '.join(directory.unfinished())}.")
    from unevolve.report.joint import summary

    print(summary(joint), flush=True)
    for warning in joint.warnings:
        warn(warning)
    print(f"Report: {directory.path / 'report.html'}", flush=True)
