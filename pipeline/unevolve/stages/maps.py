"""Maps: what the MAP evolves into, a survey's velocities with their errors, and a page that shows them."""

from collections.abc import Iterator

import numpy as np

from unevolve.config.keys import as_table
from unevolve.config.rules.surveys import ENOUGH_FOR_MAPS
from unevolve.cosmology.power import PowerSpectrum
from unevolve.forward.evolved import evolved_fields
from unevolve.io.catalogs.flux_limited import refined
from unevolve.io.sky.groups import packed_groups
from unevolve.io.tables.rows import label
from unevolve.mesh.paint.points import read_points
from unevolve.parallel import together
from unevolve.report.contents import MapContents
from unevolve.results.files import json_file
from unevolve.results.findings import warning
from unevolve.results.record import Json
from unevolve.results.run import Result
from unevolve.results.sections import MapSummary, Reconstruction
from unevolve.stages.assemble import input_notes, provenance
from unevolve.stages.report import box_slices
from unevolve.survey.probe import Probe
from unevolve.survey.source import CatalogSource
from unevolve.workflow.context import Host, Product
from unevolve.workflow.inference import predicted
from unevolve.workflow.maps.flows import GROUPS_FILE, flow_fields
from unevolve.workflow.maps.large_scales import with_linear_large_scales
from unevolve.workflow.maps.sampling import OF_MOCK
from unevolve.workflow.maps.view import local_view, motion_line
from unevolve.workflow.scene import field_name
from unevolve.workflow.settings import ReportSettings
from unevolve.workflow.task import Task
from unevolve.workflow.workspace import Workspace, selection_of


def run(task: Task[ReportSettings], work: Workspace, host: Host) -> Product:
    scene = work.scene(task.settings.scene, selection_of(task, host))
    data, fit, calibration, moments = (
        host.open(task.needs[role]) for role in ("data", "reconstruction", "calibration", "moments")
    )
    mesh, probe, values = scene.mesh, scene.probes[0], scene.values.updated(calibration.meta["values"])
    found, a = mesh.r2c(fit.read("linear_map", mesh)), values.geometry.a
    power = PowerSpectrum.of(calibration.meta["fiducial"])
    if probe.sky:
        found = with_linear_large_scales(found, scene.data(data), scene.probes, values, power)
    evolved = evolved_fields(mesh, found, values.cosmology, a)
    fields = {f"{name}_map": field for name, field in evolved.items()}
    if task.member["alone"]:
        for name, table in zip(scene.frame.tracers, calibration.meta["transfer"], strict=True):
            own = field_name("model_map", name)
            fields[own] = predicted(mesh, fit.read(own, mesh), table)

    def pairs() -> Iterator[tuple[np.ndarray, np.ndarray]]:
        for sample in map(host.open, task.members("sample")):
            if OF_MOCK[0] in sample:
                yield mesh.r2c(sample.read(OF_MOCK[0], mesh)), mesh.r2c(sample.read(OF_MOCK[1], mesh))
            else:
                yield mesh.r2c(sample.read("linear", mesh)), found

    about = MapSummary(
        samples=len(task.members("sample")),
        parameters=calibration.meta["values"],
        f_sigma8=values.cosmology.growth_rate(a) * power.sigma8(),
    )
    meta: Json = {}
    files: dict[str, bytes] = {}
    lines, view = [moments.meta["summary"]], None
    if probe.sky:
        flows, meta["flows"] = flow_fields(probe, found, pairs(), values.kinematics().epoch, power)
        view, fields = local_view(probe, probe.sky, evolved, flows, meta["flows"]), fields | flows
        meta["frames"], files = _of_catalog(probe)
        if probe.sky.near < max(mesh.box.cell_size):
            here = probe.sky.placement.to_box(np.zeros((1, 3)))
            motion = np.ravel([read_points(mesh, evolved[f"velocity_{axis}"], here) for axis in "xyz"])
            about = about.replace(observer_velocity=motion @ probe.sky.placement.axes)
            lines.append(motion_line("The flow at the observer", about.observer_velocity))

    warnings = [warning("samples", "{text}", text=text) for text in moments.meta["warnings"]]
    if not (fit.meta["converged"] or (probe.sky and fit.meta["evaluations"] >= ENOUGH_FOR_MAPS)):
        warnings.append(
            warning("data_unconverged", "The fit did not converge: raise optimizer.max_evaluations.")
        )
    result = Result(
        findings=[*warnings, *input_notes(data)],
        redshift=scene.frame.cosmology.redshift,
        geometry=as_table(scene.frame.box) if probe.sky else None,
        maps=about,
        reconstruction=Reconstruction.from_json(fit.meta),
        provenance=provenance(host, work.comm.size),
    )
    contents = MapContents(result, lines, box_slices(scene, data, fit, moments, evolved), view)
    files |= {"result.json": json_file(result)} if task.member["alone"] else {}
    with together(mesh.comm):
        if mesh.comm.rank == 0:
            from unevolve.report.maps import map_files  # matplotlib, on one rank

            files |= map_files(contents)
    return Product(meta | {"result": result.to_json(), "summary": "\n".join(lines[1:])}, fields, files, mesh)


def _of_catalog(probe: Probe) -> tuple[dict[str, str], dict[str, bytes]]:
    """The frame of its redshifts' column, and the file of its groups."""
    if not isinstance(probe.source, CatalogSource):
        return {}, {}
    catalog, comm = probe.source.catalog, probe.mesh.comm
    own = refined(catalog, comm).groups if catalog.keys.groups else None
    groups = comm.gather(own) if own else None
    frames = {label(catalog.rows, catalog.columns.position[2:]): catalog.keys.frame or "cmb"}
    return frames, {GROUPS_FILE: packed_groups(groups)} if groups else {}
