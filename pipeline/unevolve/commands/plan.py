"""What a run will cost, before anything is spent."""

import math
from collections import defaultdict
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple

from unevolve.config import Config
from unevolve.config.calibration import small_box
from unevolve.config.data import DataSection
from unevolve.errors import InputError
from unevolve.io.catalogs.catalog import open_catalog
from unevolve.launch.calibration_box import check_calibration_box
from unevolve.launch.local import count_groups
from unevolve.launch.mpi.mpiexec import usable_cores
from unevolve.launch.progress import duration, size_text
from unevolve.launch.run import Run
from unevolve.launch.slurm.batches import size_of
from unevolve.launch.slurm.site import Site
from unevolve.parallel import thread_count
from unevolve.store.joint_directory import PartsDirectory
from unevolve.workflow.cost import RESIDENT_BYTES, evaluations, ics_cost, task_cost
from unevolve.workflow.graph import build_graph, input_files
from unevolve.workflow.registry import in_calibration_box
from unevolve.workflow.task import Task

#: About the share of its box that a survey fills.
_FILLED = 0.25
_CAVEAT = "These are estimates from a cost model, not measurements."


class _Plan(NamedTuple):
    text: str
    core_hours: float
    node_hours: float
    disk_bytes: float


def plan(config: Config, ranks: int | None, site: Site | None, out: str | None) -> str:
    """A table by stage, for the jobs of a site or else for a local run on `ranks`."""
    found = _planned(config, ranks, site, out)
    return "\n".join([found.text, _CAVEAT]) if found.core_hours else found.text


def plan_parts(configs: Mapping[str, Config], ranks: int | None, site: Site | None, out: str | None) -> str:
    """The same for each part, and their sum."""
    if "" in configs:
        return plan(configs[""], ranks, site, out)
    plans = {
        name: _planned(config, ranks, site, out and str(PartsDirectory(out).part(name).path))
        for name, config in configs.items()
    }
    hours, nodes, disk = (sum(getattr(own, word) for own in plans.values()) for word in _Plan._fields[1:])
    total = f"All {len(plans)} parts: {_hours(hours)} core-hours"
    total += f", or {_hours(nodes)} node-hours" if nodes else ""
    texts = [f"== {name}\n{own.text}\n" for name, own in plans.items()]
    return "\n".join([*texts, f"{total}, and {size_text(disk)} of disk.", _CAVEAT])


def _planned(config: Config, ranks: int | None, site: Site | None, out: str | None) -> _Plan:
    check_calibration_box(config)
    if out:
        run = Run.of(config, out)
        done = run.scan().whole
        tasks = [task for task in run.tasks if task.name not in done]
    else:  # the tasks do not depend on what the files hold, so a run can be planned before they exist
        tasks = build_graph(config, dict.fromkeys(input_files(config), ""))
    if not tasks:
        return _Plan("Nothing is left to compute.", 0, 0, 0)
    config = with_densities(config)
    ranks = ranks or max(usable_cores() // thread_count(), 1)
    stages: dict[str, list[Task]] = defaultdict(list)
    for task in tasks:
        stages[task.stage].append(task)

    rows = [("stage", "tasks", "ranks each", "memory per rank", "time each", "disk", "core-hours")]
    small = small_box(config)
    notes, disk, hours, nodes = [], 0.0, 0.0, 0.0
    for stage, members in stages.items():
        at_hand = size_of(stage, config, site)[0] if site else ranks
        alike = [t for t in tasks if in_calibration_box(config, t.stage) == in_calibration_box(config, stage)]
        together = members[: site.stages[stage].tasks_per_job] if site else alike
        threads = site.stages[stage].threads if site else thread_count()
        each = at_hand // count_groups(config, at_hand, together, threads)
        costs = [task_cost(config, task, each, threads) for task in members]
        spent, stored = sum(c.core_seconds for c in costs) / 3600, sum(c.disk_bytes for c in costs)
        seconds = max(cost.core_seconds for cost in costs) / (each * threads)
        memory = size_text(RESIDENT_BYTES + max(cost.bytes_per_rank for cost in costs))
        disk, hours = disk + stored, hours + spent
        nodes += spent / (at_hand * threads) * _nodes_charged(stage, config, site) if site else 0
        rows.append(
            (
                stage,
                str(len(members)),
                f"{each} × {threads}" if threads > 1 else str(each),
                memory,
                duration(seconds),
                size_text(stored),
                _hours(spent),
            )
        )
        if site and seconds > site.stages[stage].time:
            notes.append(
                f"One {stage} task outlasts its time limit: raise site.stages.{stage}.time or ranks."
            )
    rows.append(("total", str(len(tasks)), "", "", "", size_text(disk), _hours(hours)))
    needed = evaluations(config, "reconstruct")
    if needed > config.optimizer.max_evaluations and not config.bao.pairs:  # the BAO need no convergence
        notes.append(f"A MAP may need about {needed:.0f} evaluations: raise optimizer.max_evaluations.")
    if small is not config:
        boxed = [stage for stage in stages if in_calibration_box(config, stage)]
        size = [float(f"{side:.4g}") for side in small.box.size]
        ratio = math.prod(config.box.mesh) / math.prod(small.box.mesh)
        notes.append(
            f"{', '.join(boxed) or 'Nothing'}: in a calibration "
            f"box of {size} Mpc/h and {list(small.box.mesh)} cells, 1/{ratio:.3g} of the volume."
        )
    if len(config.fidelities) > 1:
        notes += [
            f"The {kind} mocks have {list(each.particles)} particles and {each.steps} steps."
            for kind, each in small.fidelities.items()
        ]
    if config.sampling.count and len(set(config.box.size)) == 1:
        notes.append(_initial_conditions(config, size_of("draw", config, site)[0] if site else ranks))
    if nodes:
        notes.append(f"About {_hours(nodes)} node-hours at this site.")
    if not site:
        notes.append(
            f"About {duration(3600 * hours / (ranks * thread_count()))} on {ranks} ranks, if all stay busy."
        )
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    table = ["  ".join([row[0].ljust(widths[0]), *map(str.rjust, row[1:], widths[1:])]) for row in rows]
    return _Plan("\n".join([*table, "", *notes]), hours, nodes, disk)


def _nodes_charged(stage: str, config: Config, site: Site) -> float:
    """A job pays for whole nodes, unless it shares one. 0 where the site does not say how large they are."""
    (ranks, nodes), wanted = size_of(stage, config, site), site.stages[stage]
    share = ranks * wanted.threads / site.ranks_per_node if site.ranks_per_node else 1
    return share if wanted.shared_qos and share <= 0.5 and nodes == 1 else nodes or 0


def with_densities(config: Config) -> Config:
    """With each catalogue's number density, where its header tells: dense samples are slower to fit."""

    def counted(tracer: DataSection) -> DataSection:
        volume = math.prod(config.box.size) * (_FILLED if tracer.on_sky else 1)
        if tracer.catalog and tracer.counts_tracers and config.model.likelihood == "poisson":
            with suppress(InputError, OSError):
                if count := open_catalog(tracer.catalog, tracer, config.cosmology.h).count:
                    return replace(tracer, number_density=count / volume)
        return tracer

    return replace(config, tracers=tuple(map(counted, config.tracers)))


def _initial_conditions(config: Config, ranks: int) -> str:
    side = 2 * max(config.box.mesh)
    cost = ics_cost(config, side, ranks)
    return (
        f"`ics --particles {side}` on {ranks} ranks: {duration(cost.core_seconds / ranks)}, "
        f"{size_text(RESIDENT_BYTES + cost.bytes_per_rank)} per rank and {size_text(cost.disk_bytes)} of "
        "disk. All grow as the cube of --particles."
    )


def _hours(hours: float) -> str:
    return f"{hours:.3f}" if hours < 1 else f"{hours:,.{int(hours < 100)}f}"
