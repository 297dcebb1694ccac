"""Applies the result's estimator to the validation mocks and to the mocks of finer resolution."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

from unevolve.cosmology.power import PowerSpectrum
from unevolve.estimator.checks.coverage import validate
from unevolve.parallel import on_root
from unevolve.results.files import json_file
from unevolve.results.run import Result
from unevolve.results.validation import Validation
from unevolve.store.released_fits import with_blocks
from unevolve.workflow.context import Host, Product
from unevolve.workflow.task import Task

if TYPE_CHECKING:
    from unevolve.workflow.workspace import Workspace


def run(task: Task, work: Workspace, host: Host) -> Product:
    assembly = task.needs["assembly"]

    def fit_of(need: Task) -> Any:
        return with_blocks(host.open(need).meta, assembly.needs["reconstruction"].settings)

    stored = host.open(assembly).meta
    result = Result.from_json(stored["result"])
    anchors = stored.get("linear", {}).get("cosmology", {}).get("anchors")
    trials = [fit_of(need) for need in task.members("trial")]
    pairs = [(fit_of(need.needs["mock"]), fit_of(need)) for need in task.members("pair")]
    refinement = task.settings.refinement
    template = PowerSpectrum(**host.open(task.needs["assembly"].needs["calibration"]).meta["cosmology"])
    spectra = template, task.settings.cosmology.no_wiggle(template)
    return on_root(work.comm, lambda: _product(validate(result, trials, pairs, refinement, spectra, anchors)))


def _product(validation: Validation) -> Product:
    from unevolve.report.validation import validation_picture, validation_text  # matplotlib, on one rank

    meta = {"summary": validation_text(validation), "warnings": validation.warnings}
    files = {
        "validation.json": json_file(validation),
        "figures/validation.png": validation_picture(validation).png,
    }
    return Product({"validation": validation.to_json(), **meta}, files=files)
