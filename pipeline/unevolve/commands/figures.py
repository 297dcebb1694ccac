"""The figures of a finished run's report, to be drawn again from its checkpoints."""

from collections.abc import Iterator
from pathlib import Path

from unevolve.config.views import FitSettings
from unevolve.cosmology.power import PowerSpectrum
from unevolve.errors import InputError
from unevolve.parallel import Intracomm
from unevolve.report.bao import bao_pictures
from unevolve.report.comparison import comparison_pictures
from unevolve.report.contents import MapContents
from unevolve.report.fields import field_pictures
from unevolve.report.joint import joint_pictures
from unevolve.report.maps import map_pictures
from unevolve.report.page import report_sections
from unevolve.report.style import Picture
from unevolve.report.survey import survey_pictures
from unevolve.results.joint import JointResult
from unevolve.results.record import Json
from unevolve.results.run import Result
from unevolve.stages.report import box_slices, contents_of
from unevolve.store.checkpoint import Checkpoint
from unevolve.store.joint_directory import PartsDirectory
from unevolve.store.rundir import RunDirectory
from unevolve.workflow.maps.view import local_view
from unevolve.workflow.scene import Scene
from unevolve.workflow.workspace import Workspace

#: The role in a report of each stage's checkpoint.
_ROLES = {
    "select": "selection", "ingest": "data", "simulate": "data", "reconstruct": "reconstruction",
    "calibrate": "calibration", "coverage": "coverage", "moments": "moments", "maps": "maps",
}  # fmt: skip


def pictures_of(directory: Path, content: Json, comm: Intracomm) -> Iterator[Picture]:
    """Those that need the run's input files come last, so a copied directory still gives the others.

    `content` is that of its result.json, so a blinded run gives blinded figures. Collective.
    """
    if "parts" in content:
        return _of_parts(PartsDirectory(directory), JointResult.from_json(content))
    result = Result.from_json(content)
    return bao_pictures(result) if result.methods else _of_run(RunDirectory(directory), result, comm)


def _of_parts(whole: PartsDirectory, joint: JointResult) -> Iterator[Picture]:
    parts = whole.parts()
    results = {name: Result.from_json(own.latest("assemble").meta["result"]) for name, own in parts.items()}
    templates = {
        name: PowerSpectrum.of(own.latest("calibrate").meta["cosmology"]) for name, own in parts.items()
    }
    return joint_pictures(joint, results, templates)


def _of_run(run: RunDirectory, result: Result, comm: Intracomm) -> Iterator[Picture]:
    config, present = run.config(), run.present()
    last = {task["stage"]: task["checkpoint"] for task in run.tasks()}
    stored = {role: run.open(last[stage]) for stage, role in _ROLES.items() if last.get(stage) in present}
    for role in ("data", "reconstruction", "calibration"):
        if role not in stored:
            raise InputError(f"{run.path} lacks the checkpoint of its {role}: `unevolve run` makes it again")
    settings, work = FitSettings.of(config).scene, Workspace(config.run, comm)

    if not config.sampling.only:
        without_data = Scene(settings, work.mesh(settings.frame), [])
        for section in report_sections(contents_of(result, without_data, config.bins.width, stored)):
            yield from section.pictures if section.title != "Fields" else ()
    scene = work.scene(settings, stored.get("selection"))
    if not config.sampling.only:
        contents = contents_of(result, scene, config.bins.width, stored)
        for pictures in (comparison_pictures, survey_pictures, field_pictures):
            yield from pictures(contents)
    if "maps" in stored:
        yield from map_pictures(_maps(result, scene, stored))


def _maps(result: Result, scene: Scene, stored: dict[str, Checkpoint]) -> MapContents:
    maps, probe, view = stored["maps"], scene.probes[0], None
    names = ("density", "velocity_x", "velocity_y", "velocity_z")
    evolved = {name: maps.read(f"{name}_map", scene.mesh) for name in names}
    if probe.sky:
        flows = {"flow_variance": maps.read("flow_variance", scene.mesh)}
        view = local_view(probe, probe.sky, evolved, flows, maps.meta["flows"])
    box = box_slices(scene, stored["data"], stored["reconstruction"], stored["moments"], evolved)
    return MapContents(result, [], box, view)
