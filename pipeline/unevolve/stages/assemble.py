"""Turns the scores of the data, the mocks and the injections into the result."""

from __future__ import annotations

import json
import platform
from importlib import metadata
from typing import TYPE_CHECKING, Any

import unevolve
from unevolve.config.resolution import beyond_nyquist
from unevolve.estimator.result import assemble, bandpower_table
from unevolve.parallel import on_root
from unevolve.stages.pivot import fits_of
from unevolve.workflow.context import Host, Product
from unevolve.workflow.task import Task

if TYPE_CHECKING:
    from unevolve.workflow.workspace import Workspace

_PACKAGES = ("numpy", "scipy", "numba", "pyfftw", "mpi4py", "camb", "pmesh", "fastpm")


def run(task: Task, work: Workspace, host: Host) -> Product:
    fits = fits_of(task, host)  # all ranks take part in opening a checkpoint
    result, refit, linear = on_root(work.comm, lambda: assemble(task.settings, fits))
    result["notes"] += host.open(task.needs["reconstruction"].needs["data"]).meta.get("warnings", [])
    box = task.needs["reconstruction"].settings.scene.frame.box
    result["warnings"] += beyond_nyquist(box.size, box.mesh, result["k_edges"][-1])
    result["provenance"] = {
        "versions": _versions(),
        **host.provenance,
        "ranks": work.comm.size,
    }
    files = {"result.json": json_file(result), "bandpowers.txt": bandpower_table(result).encode()}
    return Product(
        {"result": result, "refit": refit, "linear": linear}, files=files if task.publishes else {}
    )


def json_file(content: dict[str, Any]) -> bytes:
    """Strict JSON, with one line for each key."""
    lines = (f" {json.dumps(name)}: {json.dumps(value, allow_nan=False)}" for name, value in content.items())
    return ("{\n" + ",\n".join(lines) + "\n}\n").encode()


def _versions() -> dict[str, str]:
    versions = {"unevolve": unevolve.__version__, "python": platform.python_version()}
    for package in _PACKAGES:
        try:
            versions[package] = metadata.version(package)
        except metadata.PackageNotFoundError:
            continue
    return versions
