"""Copies a run's fields and bandpowers out in other people's formats."""

import json
import re
from dataclasses import replace
from pathlib import Path

import numpy as np

from unevolve.commands.rotation import Regridding
from unevolve.config import Config
from unevolve.config.views import Frame
from unevolve.cosmology.model import Cosmology
from unevolve.errors import InputError, suggest
from unevolve.forward.geometry import geometry_of
from unevolve.forward.observables.registry import observable_of
from unevolve.io.arrays import HDF5_SUFFIXES
from unevolve.io.drafts import replacing
from unevolve.io.formats.binned_statistic import binned_statistic
from unevolve.io.meshes.writers import Legend, write_block
from unevolve.io.sky.coordinates import axes_of
from unevolve.io.slabs import slab_of
from unevolve.io.tables.writing import require_suffix
from unevolve.launch.progress import say
from unevolve.mesh.algebra import combine
from unevolve.mesh.box import Box
from unevolve.mesh.engines.choice import create_mesh
from unevolve.mesh.protocol import Mesh
from unevolve.parallel import Intracomm, on_root, together
from unevolve.shifts.displacement import Displacement, LineOfSight
from unevolve.shifts.fitted import fitted_displacement
from unevolve.store.checkpoint import Checkpoint
from unevolve.store.joint_directory import PartsDirectory
from unevolve.store.rundir import RunDirectory
from unevolve.workflow.maps.survey_map import SurveyMap, write_map

_EVOLVED = re.compile(r"(linear|density|velocity_[xyz])_(mean|std|map|sample\.(\d+))")
_DISPLACEMENT = ("displacement_x", "displacement_y", "displacement_z")
_UNITS = {"velocity": "km/s", "displacement": "Mpc/h"}


def export(
    directory: str | Path, field: str, to_path: str | Path, comm: Intracomm, axes: str | None = None
) -> None:
    """Write a stored field, "bandpowers" or "velocities", in the format of the path's suffix. Collective.

    `axes` names a frame of the sky. By default they are the box's.
    """
    run, to_path = RunDirectory(directory), Path(to_path)
    with together(comm):
        config = run.config()
        check_destination(run, to_path)
        placement = geometry_of(Frame.of(config)).placement
        if axes and (field in ("bandpowers", "velocities") or not placement):
            raise InputError(
                f"--axes is for the fields of a survey, not for {field} of {directory}: remove it"
            )
    if field == "bandpowers":
        text = on_root(comm, lambda: _bandpowers(run, config, to_path))
        with replacing(to_path, comm) as draft:
            on_root(comm, lambda: draft.write_text(text))
        return
    if field == "velocities":
        _export_map(run, to_path, comm)
        return

    psi = stored_displacement(run, comm).psi if field in _DISPLACEMENT else None
    with together(comm):
        checkpoint, stored, flat_axis = _stored(run, config, "linear_map" if psi else field)
    box = Box(config.box.size, config.box.mesh)
    legend = Legend(field, _UNITS.get(field.partition("_")[0], ""), config.cosmology.redshift)
    if placement:
        own = "box" if placement.rotation else "equatorial"
        legend = replace(
            legend, origin=placement.origin, axes=own, basis=placement.axes, rotation=placement.rotation
        )
    if not placement or axes in (None, legend.axes):
        block = slab_of(box.shape, comm)
        values = psi[_DISPLACEMENT.index(field)] if psi else checkpoint.read_block(stored, block, comm)
    else:
        mesh, basis = create_mesh(box, comm, "slab", config.run.precision), axes_of(str(axes))
        reach = Cosmology.of(config.cosmology).comoving_distance(
            max((tracer.redshift_range or (0, np.inf))[1] for tracer in config.tracers)
        )
        grid = Regridding(mesh, placement, basis, 1.2 * float(reach))
        if psi:
            values = grid(
                combine(list(zip(grid.turn[_DISPLACEMENT.index(field)].tolist(), psi, strict=True)))
            )
        else:
            values = _turned(run, checkpoint, stored, mesh, grid)
        box, block = grid.target.box, grid.target.cells
        legend = replace(legend, origin=grid.origin, axes=str(axes), basis=basis, rotation=None)
    write_block(box, block, values, to_path, comm, flat_axis, legend)


def _export_map(run: RunDirectory, path: Path, comm: Intracomm) -> None:
    """The one file that `query` and `compare` need."""
    with together(comm):
        require_suffix(path, HDF5_SUFFIXES)
        if run.blinded():
            raise InputError(
                f"a map file would show fσ8, and {run.path} is blinded: `unevolve unblind` it first"
            )
        survey = stored_survey(run, comm)
    with replacing(path, comm) as draft:
        write_map(survey, draft)
    if survey.groups and comm.rank == 0:
        say(f"{path} holds the positions and redshifts of the survey's galaxies, for their groups.")


def stored_survey(run: RunDirectory, comm: Intracomm) -> SurveyMap:
    config = run.config()
    if not config.box.origin:
        raise InputError(
            f"{run.path} holds a periodic box, which has no sky: query it, or export velocity_x_map"
        )
    return SurveyMap.of_run(config, stored_maps(run), comm)


def _stored(run: RunDirectory, config: Config, field: str) -> tuple[Checkpoint, str, int | None]:
    """A field's checkpoint, its name there, and the axis along which it is a repeated map."""
    if not (evolved := _EVOLVED.fullmatch(field)) or field == "linear_map":
        stage, flat_axis = _source(config, field)
        return run.latest(stage), field, flat_axis
    if evolved[3]:
        return sample_of(run, int(evolved[3])), evolved[1], None
    return stored_maps(run) if evolved[2] == "map" else run.latest("moments"), field, None


def _turned(run: RunDirectory, checkpoint: Checkpoint, name: str, mesh: Mesh, grid: Regridding) -> np.ndarray:
    """A velocity's component is along the new axis too."""
    if not (vector := re.fullmatch(r"velocity_([xyz])(.*)", name)):
        return grid(checkpoint.read(name, mesh))

    def component(source: Checkpoint, suffix: str) -> np.ndarray:
        shares = zip(grid.turn["xyz".index(vector[1])].tolist(), "xyz", strict=True)
        return combine([(share, source.read(f"velocity_{axis}{suffix}", mesh)) for share, axis in shares])

    if vector[2] != "_std":
        return grid(component(checkpoint, vector[2]))
    mean, count = component(checkpoint, "_mean"), run.config().sampling.count
    squares = sum((component(sample_of(run, number), "") - mean) ** 2 for number in range(count))
    return grid(np.sqrt(squares / max(count - 1, 1)))


def stored_displacement(run: RunDirectory, comm: Intracomm) -> Displacement:
    """That of a run's fitted linear field. Collective."""
    with together(comm):
        frame, checkpoint = Frame.of(run.config()), run.latest("reconstruct")
    mesh = create_mesh(Box(frame.box.size, frame.box.mesh), comm, "slab", frame.precision)
    return displacement_of(frame, mesh, mesh.r2c(checkpoint.read("linear_map", mesh)))


def displacement_of(frame: Frame, mesh: Mesh, linear: np.ndarray) -> Displacement:
    """That of the modes of a fitted `linear` field. Collective."""
    epoch = geometry_of(frame).epoch(Cosmology.of(frame.cosmology))
    growth_rate = epoch.cosmology.growth_rate(epoch.a) if frame.redshift_space else 0.0
    return fitted_displacement(mesh, linear, epoch, LineOfSight.of(frame), growth_rate)


def sample_of(run: RunDirectory, number: int) -> Checkpoint:
    draws = [task["checkpoint"] for task in run.tasks() if task["stage"] == "draw"]
    if not 0 <= number < len(draws) or draws[number] not in run.present():
        raise InputError(
            f"{run.path} has no sample {number}: `unevolve sample --count {max(number + 1, 2)}` draws it"
        )
    return run.open(draws[number])


def stored_maps(run: RunDirectory) -> Checkpoint:
    if not any(task["stage"] == "maps" for task in run.tasks()):
        whole = PartsDirectory.above(run)
        place = f"{whole.path} --part {run.path.name}" if whole else run.path
        raise InputError(
            f"{run.path} has no maps: `unevolve sample CONFIG --out {place} --count 8` makes them, or "
            "`init --for maps` and `run`"
        )
    return run.latest("maps")


def check_destination(run: RunDirectory, path: Path) -> None:
    target, top = path.resolve(), run.path.resolve()
    own = (run.checkpoints.name, run.work.name, "unevolve.json", "result.json")
    if any(target.is_relative_to(top / name) for name in own):
        raise InputError(f"{path} belongs to the run itself: export to another path")


def _source(config: Config, field: str) -> tuple[str, int | None]:
    """The stage that stores a field, and the axis along which the field is a repeated map."""
    first = "ingest" if config.measured else "simulate"
    fitted = "maps" if config.sampling.only else "reconstruct"
    sources: dict[str, tuple[str, int | None]] = {"linear_map": ("reconstruct", None)}
    for tracer in config.tracers:
        suffix = f".{tracer.name}" if tracer.name else ""
        flat_axis = config.model.axis if observable_of(tracer).flat else None
        sources |= {f"data{suffix}": (first, flat_axis), f"model_map{suffix}": (fitted, flat_axis)}
    if not config.measured:
        sources["linear_truth"] = first, None
    elif field == "linear_truth":
        raise InputError("this run's data come from a file, so it has no linear_truth: export linear_map")
    if field not in sources:
        others = [
            "bandpowers",
            "velocities",
            "linear_sample.0",
            "linear_mean",
            "linear_std",
            "density_map",
            "velocity_x_map",
            *_DISPLACEMENT,
        ]
        raise InputError(f"a run has no field {field!r}: {suggest(field, [*sources, *others])}")
    return sources[field]


def _bandpowers(run: RunDirectory, config: Config, path: Path) -> str:
    if path.suffix.lower() != ".json":
        raise InputError(
            f"{path}: bandpowers are exported as .json; their table is {run.path}/bandpowers.txt"
        )
    if config.bao.pairs:
        raise InputError(
            f"{run.path} measures the BAO, and has no bandpowers: its multipoles are in result.json"
        )
    if config.sampling.only:
        raise InputError(f"{run.path} has maps alone: for bandpowers, run it with --set sampling.only=false")
    return binned_statistic(json.loads(run.latest("assemble").file("result.json")), config)
