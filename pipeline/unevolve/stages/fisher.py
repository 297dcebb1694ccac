"""Fisher: how all scores respond when one bandpower or parameter of a mock is raised a little."""

import dataclasses

import numpy as np

from unevolve.config.parameters import describe
from unevolve.stages.mock import mock_universe
from unevolve.store.schemas import Row
from unevolve.workflow.context import Host, Product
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

    if isinstance(column, str):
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
    if "summaries" in fit:
        row["summaries"] = np.subtract(fit["summaries"], mock.meta["summaries"]).tolist()
    return Product(row)
