"""Turns the scores of the data, the mocks and the injections into the result."""

from __future__ import annotations

import json
import platform
from importlib import metadata
from typing import TYPE_CHECKING, Any

import unevolve
from unevolve.config import config_from_dict
from unevolve.estimator.refinement import Refinement
from unevolve.estimator.result import assemble, bandpower_table
from unevolve.parallel import on_root
from unevolve.workflow.context import Host, Product
from unevolve.workflow.task import Task

if TYPE_CHECKING:
    from unevolve.workflow.workspace import Workspace

_PACKAGES = ("numpy", "scipy", "numba", "pyfftw", "mpi4py", "camb", "pmesh", "fastpm")


def run(task: Task, work: Workspace, host: Host) -> Product:
    calibration, fit = (host.open(task.needs[role]).meta for role in ("calibration", "reconstruction"))
    mocks, rows = metas(task, host, "mock"), metas(task, host, "row")
    fine, finest, *others = (metas(task, host, role) for role in ("fine", "finest", "injected", "halo"))
    refinement = Refinement(mocks, fine, finest) if fine else None
    result, refit = on_root(
        work.comm,
        lambda: assemble(
            config_from_dict(host.provenance["config"]), calibration, fit, mocks, rows, refinement, *others
        ),
    )
    result["notes"] += host.open(task.needs["reconstruction"].needs["data"]).meta.get("warnings", [])
    result["provenance"] = {
        "versions": _versions(),
        **host.provenance,
        "ranks": work.comm.size,
    }
    refit["values"] = {**calibration["values"], **refit["values"]}
    files = {"result.json": json_file(result), "bandpowers.txt": bandpower_table(result).encode()}
    return Product({"result": result, "refit": refit}, files=files if task.publishes else {})


def metas(task: Task, host: Host, role: str) -> list[dict[str, Any]]:
    """The metas of the numbered tasks that play one role, such as "mock"."""
    return [host.open(need).meta for name, need in task.needs.items() if name.startswith(f"{role}.")]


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
