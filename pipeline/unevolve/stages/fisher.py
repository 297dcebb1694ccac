"""Fisher: how all scores respond when one bandpower or parameter of a mock is raised a little."""

import dataclasses

import numpy as np

from unevolve.config.cosmology import varied
from unevolve.config.parameters import describe
from unevolve.mocks.universe import Universe
from unevolve.stages.mock import mock_universe
from unevolve.store.schemas import Row
from unevolve.workflow.context import Host, Product
from unevolve.workflow.powers import power_at
from unevolve.workflow.settings import (
    RowSettings,
)
from unevolve.workflow.task import Task
from unevolve.workflow.workspace import Workspace


def run(task: Task[RowSettings], work: Workspace, host: Host) -> Product:
    settings, column, mock = task.settings, task.member["column"], host.open(task.needs["mock"])
    fitting = settings.mock.fit
    inference = work.inference(fitting, task, host)
    posterior, universe = inference.posterior, mock_universe(inference, settings.mock, task.member["number"])
    source = inference.source(
        settings.mock.source, task.needs["mock"].fingerprint if column in fitting.fit else None
    )

    free, extra = varied(inference.scene.frame.cosmology.free, inference.scene.frame.box), {}
    if column in free:
        # Mocks take the step in turn up and down, so that their mean is a central difference.
        injected, values = describe(column).step * (-1) ** task.member["number"], universe.values
        moved = (
            values.amplified(values[column] + injected, (*fitting.fit, *free))
            if column == "sigma8"
            else values.shifted(column, injected)
        )
        power = power_at(moved, inference.power, work.comm)
        universe = inference.with_factors(
            Universe(universe.seed, power, moved), inference.levels(universe.seed)
        )
        extra["ensemble"] = (posterior.bandpowers_of(power) - mock.meta["ensemble"]).tolist()
        column = len(posterior.modes) + (*fitting.fit, *free).index(column)
    elif isinstance(column, str):
        injected = describe(column).step
        universe = dataclasses.replace(universe, values=universe.values.shifted(column, injected))
        column = len(posterior.modes) + (*fitting.estimate, *fitting.fit).index(column)
    else:
        injected = settings.injection * mock.meta["realised"][column]
        universe = inference.with_factors(
            universe, 1 + settings.injection * np.eye(len(posterior.modes))[column]
        )

    fit = inference.summary(
        inference.find_map(source(universe), host, row=(mock, settings.tolerance)), compared=False
    )
    change = np.subtract(fit["scores"], mock.meta["scores"]).tolist()
    row = Row(
        column=column,
        injected=injected,
        change=change,
        evaluations=fit["evaluations"],
        converged=fit["converged"],
    )
    for name in ("summaries", "spectra", "field"):
        if name in fit:
            extra[name] = np.subtract(dict(fit)[name], mock.meta[name]).tolist()  # type: ignore[call-overload]
    return Product({**row, **extra})
