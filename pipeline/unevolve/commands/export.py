"""Copies a run's fields and bandpowers out in other people's formats."""

from __future__ import annotations

import json
import re
from pathlib import Path
from typing import TYPE_CHECKING

from unevolve.config import Config
from unevolve.errors import InputError, suggest
from unevolve.forward.observables.registry import observable_of
from unevolve.io.drafts import replacing
from unevolve.io.formats.binned_statistic import binned_statistic
from unevolve.io.slabs import slab_of
from unevolve.io.writers import write_block
from unevolve.mesh.box import Box
from unevolve.parallel import on_root, together
from unevolve.store.checkpoint import Checkpoint
from unevolve.store.rundir import RunDirectory

if TYPE_CHECKING:
    from mpi4py.MPI import Intracomm


def export(directory: str | Path, field: str, to_path: str | Path, comm: Intracomm) -> None:
    """Write a stored field, or "bandpowers", in the format of the path's suffix. Collective."""
    run, to_path = RunDirectory(directory), Path(to_path)
    with together(comm):
        config = run.config()
        check_destination(run, to_path)
    if field == "bandpowers":
        text = on_root(comm, lambda: _bandpowers(run, config, to_path))
        with replacing(to_path, comm) as draft:
            on_root(comm, lambda: draft.write_text(text))
        return

    with together(comm):
        if drawn := re.fullmatch(r"(linear|density|velocity_[xyz])_(mean|std|sample\.(\d+))", field):
            checkpoint = sample_of(run, int(drawn[3])) if drawn[3] else run.latest("moments")
            field, flat_axis = drawn[1] if drawn[3] else field, None
        else:
            stage, flat_axis = _source(config, field)
            checkpoint = run.latest(stage)
    box = Box(config.box.size, config.box.mesh)
    block = slab_of(box.shape, comm)
    write_block(box, block, checkpoint.read_block(field, block, comm), to_path, comm, flat_axis)


def sample_of(run: RunDirectory, number: int) -> Checkpoint:
    draws = [task["checkpoint"] for task in run.tasks() if task["stage"] == "draw"]
    if not 0 <= number < len(draws) or draws[number] not in run.present():
        raise InputError(
            f"{run.path} has no sample {number}: `unevolve sample --count {max(number + 1, 2)}` draws it"
        )
    return run.open(draws[number])


def check_destination(run: RunDirectory, path: Path) -> None:
    target, top = path.resolve(), run.path.resolve()
    own = (run.checkpoints.name, run.work.name, "unevolve.json", "result.json")
    if any(target.is_relative_to(top / name) for name in own):
        raise InputError(f"{path} belongs to the run itself: export to another path")


def _source(config: Config, field: str) -> tuple[str, int | None]:
    """The stage that stores a field, and the axis along which the field is a repeated map."""
    first = "ingest" if config.measured else "simulate"
    sources: dict[str, tuple[str, int | None]] = {"linear_map": ("reconstruct", None)}
    for tracer in config.tracers:
        suffix = f".{tracer.name}" if tracer.name else ""
        flat_axis = config.model.axis if observable_of(tracer).flat else None
        sources |= {f"data{suffix}": (first, flat_axis), f"model_map{suffix}": ("reconstruct", flat_axis)}
    if not config.measured:
        sources["linear_truth"] = first, None
    elif field == "linear_truth":
        raise InputError("this run's data come from a file, so it has no linear_truth: export linear_map")
    if field not in sources:
        raise InputError(
            f"a run has no field {field!r}: "
            f"{suggest(field, [*sources, 'bandpowers', 'linear_sample.0', 'linear_mean', 'linear_std'])}"
        )
    return sources[field]


def _bandpowers(run: RunDirectory, config: Config, path: Path) -> str:
    if path.suffix.lower() != ".json":
        raise InputError(
            f"{path}: bandpowers are exported as .json; their table is {run.path}/bandpowers.txt"
        )
    return binned_statistic(json.loads(run.latest("assemble").file("result.json")), config)
