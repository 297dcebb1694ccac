"""Trial: the scores of an independent universe whose ensemble truth is known."""

import functools

from unevolve.cosmology.power import PowerSpectrum
from unevolve.mocks.universe import Stream, Universe
from unevolve.parallel import on_root
from unevolve.store.schemas import TrialFit
from unevolve.workflow.context import Host, Product
from unevolve.workflow.inference import Inference
from unevolve.workflow.powers import power_at, read_table
from unevolve.workflow.settings import (
    TrialSettings,
)
from unevolve.workflow.task import Task
from unevolve.workflow.workspace import Workspace


def run(task: Task[TrialSettings], work: Workspace, host: Host) -> Product:
    settings = task.settings
    inference = work.inference(settings.fit, task, host)
    universe = trial_universe(inference, settings, task.member["number"])

    fit = inference.summary(inference.find_map(inference.source(settings.source)(universe), host))

    cosmology = [universe.values[name] for name in inference.scene.frame.cosmology.free]
    parameters = [universe.values[name] for name in settings.fit.estimate]
    return Product(
        TrialFit(
            **fit,
            truth=[*inference.posterior.bandpowers_of(universe.power).tolist(), *parameters],
            cosmology=cosmology,
        )
    )


def trial_universe(inference: Inference, settings: TrialSettings, number: int) -> Universe:
    scene, calibration = inference.scene, inference.calibration
    found = {name: inference.values[name] for name in (*settings.fit.fit, *scene.frame.cosmology.free)}
    values, comm = scene.values.updated(found).updated(settings.values), scene.mesh.comm
    power = power_at(values, PowerSpectrum.of(calibration["cosmology"]), comm)
    if settings.power is not None:
        power = on_root(
            comm, functools.partial(read_table, scene.frame, settings.power, settings.table, "validation")
        )
    return Universe((Stream.TRIAL, settings.seed, number), power, values)
