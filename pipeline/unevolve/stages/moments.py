"""Moments: the mean and the standard deviation of the samples, in each cell."""

import numpy as np

from unevolve.results.files import json_file
from unevolve.workflow.context import Host, Product
from unevolve.workflow.settings import (
    MomentsSettings,
)
from unevolve.workflow.task import Task
from unevolve.workflow.workspace import Workspace

FORMAT = 1
#: A chain with fewer effective samples than this may not have forgotten its start.
_FEWEST_EFFECTIVE = 3


def run(task: Task[MomentsSettings], work: Workspace, host: Host) -> Product:
    mesh, method = work.mesh(task.settings.frame), task.settings.method
    samples = [host.open(need) for need in task.members("sample")]
    fields = {}
    for name in (name for name in samples[0].fields if not name.startswith("mock_")):
        mean, squares = np.zeros((2, *mesh.cells.shape))
        for count, sample in enumerate(samples, 1):
            step = sample.read(name, mesh) - mean
            mean += step / count
            squares += step**2 * (1 - 1 / count)
        fields[f"{name}_mean"] = mean.astype(mesh.dtype)
        fields[f"{name}_std"] = np.sqrt(squares / max(len(samples) - 1, 1)).astype(mesh.dtype)

    metas = [sample.meta for sample in samples]
    cost = sum(meta["evaluations"] for meta in metas) / sum(meta["effective"] for meta in metas)
    found = {
        "format": FORMAT,
        "method": method,
        "count": len(metas),
        "evaluations_per_effective_sample": cost,
    }
    found |= {"power_over_prior": np.mean([meta["power"] for meta in metas], 0), "samples": metas}
    warnings = ["One sample has no spread: raise --count."] if len(metas) == 1 else []
    if failed := sum(not (meta["converged"] or meta.get("long_enough")) for meta in metas):
        warnings.append(f"{failed} samples did not converge: raise optimizer.max_evaluations.")
    least = np.mean([meta.get("least_effective", np.inf) for meta in metas])
    if least < _FEWEST_EFFECTIVE:
        warnings.append(
            f"The slowest modes have {least:.1f} effective samples in a chain: raise sampling.steps."
        )
    summary = f"Samples by {method}: {len(metas)}, at {cost:.0f} evaluations for each effective one."
    return Product(
        {"summary": summary, "warnings": warnings}, fields, {"samples.json": json_file(found)}, mesh
    )
