"""Turns the scores of the data, the mocks and the injections into the result."""

from __future__ import annotations

import platform
import re
from contextlib import suppress
from importlib import metadata
from typing import TYPE_CHECKING

import unevolve
from unevolve.config.rules.resolution import beyond_nyquist
from unevolve.estimator.summary.posterior import with_posterior
from unevolve.estimator.summary.result import assemble
from unevolve.io.catalogs.doubts import GRAVE
from unevolve.parallel import on_root
from unevolve.results.files import result_files
from unevolve.results.findings import Finding, note, warning
from unevolve.results.sections import Provenance
from unevolve.stages.pivot import fits_of
from unevolve.workflow.context import Host, Product
from unevolve.workflow.task import Task

if TYPE_CHECKING:
    from unevolve.store.checkpoint import Checkpoint
    from unevolve.workflow.workspace import Workspace

_PACKAGES = ("numpy", "scipy", "numba", "pyfftw", "mpi4py", "camb", "pmesh", "fastpm")


def run(task: Task, work: Workspace, host: Host) -> Product:
    fits = fits_of(task, host)  # all ranks take part in opening a checkpoint
    result, refit, linear = on_root(work.comm, lambda: assemble(task.settings, fits))
    if (found := result.cosmology) and task.publishes:
        result = result.replace(
            cosmology=on_root(work.comm, lambda: with_posterior(found, task.settings.cosmology))
        )
    fit = task.needs["reconstruction"]
    box = fit.settings.scene.frame.box
    aliased = beyond_nyquist(box.size, box.mesh, result.k_edges[-1])
    result = result.having(
        *input_notes(host.open(fit.needs["data"])),
        *(warning("beyond_nyquist", "{text}", text=t) for t in aliased),
    ).replace(provenance=provenance(host, work.comm.size))
    files = result_files(result) if task.publishes else {}
    return Product({"result": result.to_json(), "refit": refit, "linear": linear}, files=files)


def input_notes(data: Checkpoint) -> list[Finding]:
    """What was noticed when the files were read."""
    texts = data.meta.get("warnings", ())
    return [(warning if re.match(GRAVE, text) else note)("input", "{text}", text=text) for text in texts]


def provenance(host: Host, ranks: int) -> Provenance:
    versions = {"unevolve": unevolve.__version__, "python": platform.python_version()}
    for package in _PACKAGES:
        with suppress(metadata.PackageNotFoundError):
            versions[package] = metadata.version(package)
    return Provenance(versions=versions, **host.provenance, ranks=ranks)
