"""What a run will cost, before anything is spent."""

import math
from collections import defaultdict
from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

from unevolve.config import Config
from unevolve.config.calibration import small_box
from unevolve.launch.calibration_box import check_calibration_box
from unevolve.launch.local import count_groups
from unevolve.launch.mpi.mpiexec import usable_cores
from unevolve.launch.progress import duration, size_text
from unevolve.launch.run import Run
from unevolve.launch.slurm.batches import Batch, count_jobs
from unevolve.launch.slurm.limits import Limits
from unevolve.launch.slurm.packing import Packer, shares_node, size_of
from unevolve.launch.slurm.site import Site
from unevolve.parallel import thread_count
from unevolve.store.joint_directory import PartsDirectory
from unevolve.workflow.cost import RESIDENT_BYTES, Cost, ics_cost
from unevolve.workflow.graph import build_graph, input_files
from unevolve.workflow.prices import Prices, SuitePrices
from unevolve.workflow.registry import in_calibration_box
from unevolve.workflow.task import Task
from unevolve.workflow.work import evaluations

#: The number of mocks by which a collaboration tests a method.
_SUITE = 1000
_CAVEAT = "These are estimates from a cost model, not measurements."


class _Plan(NamedTuple):
    text: str
    core_hours: float
    node_hours: float
    disk_bytes: float
    jobs: int


class _Share(NamedTuple):
    """A task, on the ranks that it gets."""

    task: Task
    ranks: int
    threads: int
    cost: Cost
    node_seconds: float = 0.0

    @property
    def seconds(self) -> float:
        return self.cost.core_seconds / (self.ranks * self.threads)


def plan(config: Config, ranks: int | None, site: Site | None, out: str | None) -> str:
    """A table by stage, for the jobs of a site or else for a local run on `ranks`."""
    found = _planned(config, ranks, site, out)
    return "\n".join([found.text, *_suite([config], site), _CAVEAT * bool(found.core_hours)]).rstrip("\n")


def plan_parts(configs: Mapping[str, Config], ranks: int | None, site: Site | None, out: str | None) -> str:
    """The same for each part, and their sum."""
    if "" in configs:
        return plan(configs[""], ranks, site, out)
    plans = {
        name: _planned(config, ranks, site, out and str(PartsDirectory(out).part(name).path))
        for name, config in configs.items()
    }
    hours, nodes, disk, jobs = (sum(getattr(p, word) for p in plans.values()) for word in _Plan._fields[1:])
    total = f"All {len(plans)} parts: {_hours(hours)} core-hours"
    total += f", or {_hours(nodes)} node-hours" if nodes else ""
    total += f", in {jobs} jobs" if jobs else ""
    texts = [f"== {name}\n{own.text}\n" for name, own in plans.items()]
    return "\n".join(
        [*texts, f"{total}, and {size_text(disk)} of disk.", *_suite(configs.values(), site), _CAVEAT]
    )


def _suite(configs: Collection[Config], site: Site | None) -> Iterator[str]:
    """What further catalogues cost, where `apply` can take them."""
    if not all(config.measured and not config.sampling.only for config in configs):
        return
    tasks = [Task("apply", f"apply-{i}", i, 0, "", "", None, {}, {}) for i in range(_SUITE)]
    has_randoms = any(keys.randoms for config in configs for keys in config.tracers)
    for own_randoms in (False, True) if has_randoms else (False,):
        prices = SuitePrices(list(configs), own_randoms)
        batches = Packer(prices, Limits.assumed(site)).pack(tasks) if site else []
        shares = _in_jobs(batches, prices, site) if site else _here(tasks, prices, 1)
        seconds, nodes = sum(s.cost.core_seconds for s in shares), sum(s.node_seconds for s in shares)
        text = "With its own randoms, each" if own_randoms else "With `apply`, each further catalogue"
        text += f" takes {seconds / _SUITE:,.{int(seconds < 100 * _SUITE)}f} core-seconds"
        text += f", and {_SUITE} take {_hours(seconds / 3600)} core-hours"
        text += f", or {_hours(nodes / 3600)} node-hours" if nodes else ""
        yield f"{text}, in {count_jobs(batches)} jobs." if site else f"{text}."


def _planned(config: Config, ranks: int | None, site: Site | None, out: str | None) -> _Plan:
    check_calibration_box(config)
    if out:
        run = Run.of(config, out)
        done = run.scan().whole
        tasks = [task for task in run.tasks if task.name not in done]
    else:  # the tasks do not depend on what the files hold, so a run can be planned before they exist
        tasks = build_graph(config, dict.fromkeys(input_files(config), ""))
    if not tasks:
        return _Plan("Nothing is left to compute.", 0, 0, 0, 0)
    prices = Prices(config)
    config, small = prices.config, small_box(prices.config)
    ranks = ranks or max(usable_cores() // thread_count(), 1)
    batches = Packer(prices, Limits.assumed(site)).pack(tasks) if site else []
    shares = _in_jobs(batches, prices, site) if site else _here(tasks, prices, ranks)
    stages: dict[str, list[_Share]] = defaultdict(list)
    for share in shares:
        stages[share.task.stage].append(share)

    disk = sum(share.cost.disk_bytes for share in shares)
    hours = sum(share.cost.core_seconds for share in shares) / 3600
    nodes = sum(share.node_seconds for share in shares) / 3600
    rows = [["stage", "tasks", "ranks each", "memory per rank", "time each", "disk", "core-hours"]]
    rows += [_row(stage, members) for stage, members in stages.items()]
    rows.append(["total", str(len(tasks)), "", "", "", size_text(disk), _hours(hours)])
    notes = []
    if site:
        own = [[batch for batch in batches if batch.tasks[0].stage == stage] for stage in stages]
        limits = {
            stage: max(batch.seconds for batch in each) for stage, each in zip(stages, own, strict=True)
        }
        jobs = ["jobs", *map(str, map(count_jobs, [*own, batches]))]
        asked = ["time limit", *map(duration, limits.values()), ""]
        rows = [[*row[:2], n, *row[2:5], t, *row[5:]] for row, n, t in zip(rows, jobs, asked, strict=True)]
        notes += [
            f"One {stage} task outlasts its time limit: raise site.stages.{stage}.time or ranks."
            for stage, members in stages.items()
            if max(share.seconds for share in members) > limits[stage]
        ]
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
    if site:
        notes.append(f"`submit` sends {count_jobs(batches)} jobs, counting each element of an array as one.")
    else:
        notes.append(
            f"About {duration(3600 * hours / (ranks * thread_count()))} on {ranks} ranks, if all stay busy."
        )
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    table = ["  ".join([row[0].ljust(widths[0]), *map(str.rjust, row[1:], widths[1:])]) for row in rows]
    return _Plan("\n".join([*table, "", *notes]), hours, nodes, disk, count_jobs(batches))


def _here(tasks: Sequence[Task], prices: Prices, ranks: int) -> list[_Share]:
    config, threads = prices.config, thread_count()
    shares: dict[Task, _Share] = {}
    for boxed in {in_calibration_box(config, task.stage) for task in tasks}:
        alike = [task for task in tasks if in_calibration_box(config, task.stage) == boxed]
        each = ranks // count_groups(config, ranks, alike, threads)
        shares |= {task: _Share(task, each, threads, prices.of(task, each, threads)) for task in alike}
    return [shares[task] for task in tasks]


def _in_jobs(batches: Sequence[Batch], prices: Prices, site: Site) -> list[_Share]:
    shares = []
    for batch in batches:
        threads = batch.resources.threads
        nodes_per_core = _nodes_charged(batch, site) / (batch.ranks * threads)
        for element in batch.elements:
            each = batch.ranks // count_groups(prices.config, batch.ranks, element, threads)
            for task in element:
                spent = prices.seconds(task, each, threads) * each * threads
                cost = replace(prices.of(task, each, threads), core_seconds=spent)
                shares.append(_Share(task, each, threads, cost, cost.core_seconds * nodes_per_core))
    return shares


def _row(stage: str, shares: Sequence[_Share]) -> list[str]:
    ranks, threads = min((share.ranks, share.threads) for share in shares)
    return [
        stage,
        str(len(shares)),
        f"{ranks} × {threads}" if threads > 1 else str(ranks),
        size_text(RESIDENT_BYTES + max(share.cost.bytes_per_rank for share in shares)),
        duration(max(share.seconds for share in shares)),
        size_text(sum(share.cost.disk_bytes for share in shares)),
        _hours(sum(share.cost.core_seconds for share in shares) / 3600),
    ]


def _nodes_charged(batch: Batch, site: Site) -> float:
    """A job pays for whole nodes, unless it shares one. 0 where the site does not say how large they are."""
    if site.ranks_per_node and shares_node(batch.resources, batch.ranks, batch.nodes, site):
        return batch.ranks * batch.resources.threads / site.ranks_per_node
    return batch.nodes or 0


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
