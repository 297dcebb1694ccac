"""Fisher: how all statistics respond when one bandpower or parameter of a mock is raised a little."""

import dataclasses

import numpy as np

from unevolve.config.parameters import DILATIONS, describe
from unevolve.mocks.universe import Universe
from unevolve.stages.mock import mock_universe
from unevolve.store.released_fits import with_blocks
from unevolve.store.schemas import MockFit, Row
from unevolve.workflow.context import Host, Product
from unevolve.workflow.inference import Inference
from unevolve.workflow.powers import power_at
from unevolve.workflow.settings import RowSettings
from unevolve.workflow.task import Task
from unevolve.workflow.workspace import Workspace


def run(task: Task[RowSettings], work: Workspace, host: Host) -> Product:
    settings, column, number = task.settings, task.member["column"], task.member["number"]
    fitting, mock = settings.mock.fit, host.open(task.needs["mock"])
    inference = work.inference(fitting, task, host)
    before: MockFit = with_blocks(mock.meta, fitting)
    universe, bands = mock_universe(inference, settings.mock, number), len(inference.posterior.modes)
    shared = task.needs["mock"].fingerprint if column in fitting.fit else None
    source = inference.source(settings.mock.source, shared)

    names = *fitting.estimate, *fitting.moved, *DILATIONS
    cosmological = column in names[len(fitting.estimate) + len(fitting.fit) :]
    if cosmological:
        # Mocks take the step in turn up and down, so that their mean is a central difference.
        injected = describe(column).step * (-1) ** number
        universe = _in_cosmology(inference, universe, column, injected)
    elif column in names:
        injected = describe(column).step
        universe = dataclasses.replace(universe, values=universe.values.shifted(column, injected))
    else:
        injected = settings.injection * before["realised"][column]
        universe = inference.with_factors(universe, 1 + settings.injection * np.eye(bands)[column])

    if task.member.get("fit", True):
        search = inference.find_map(source(universe), host, row=(mock, settings.tolerance))
        fit = inference.summary(search, compared=False)
    else:
        fit = inference.without_fit(source(universe))
    row = Row(
        column=bands + names.index(column) if column in names else column,
        injected=injected,
        change=np.subtract(fit["scores"], before["scores"]).tolist() if fit["scores"] else [],
        blocks={
            name: np.subtract(own, before["blocks"][name]).tolist() for name, own in fit["blocks"].items()
        },
        evaluations=fit["evaluations"],
        converged=fit["converged"],
    )
    if cosmological:
        row["ensemble"] = (inference.posterior.bandpowers_of(universe.power) - before["ensemble"]).tolist()
    return Product(row)


def _in_cosmology(inference: Inference, universe: Universe, name: str, step: float) -> Universe:
    """The same phases with one cosmological parameter changed. A step in σ8 holds b σ8, b₂ σ8² and so on."""
    values = universe.values
    if name == "sigma8":
        values = values.amplified(values[name] + step, inference.settings.moved)
    else:
        values = values.shifted(name, step)
    power = power_at(values, inference.power, inference.mesh.comm)
    return inference.with_factors(Universe(universe.seed, power, values), inference.levels(universe.seed))
