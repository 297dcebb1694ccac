"""The report of a run. To show a new key of the result, add a section to `SECTIONS`."""

from collections.abc import Callable, Iterator

import numpy as np

from unevolve.estimator.checks.diagnostics import chi2_verdict
from unevolve.report.bandpowers import answer_pictures, error_pictures
from unevolve.report.comparison import comparison_pictures
from unevolve.report.contents import Contents
from unevolve.report.cosmology import cosmology_pictures, cosmology_tables, statistics_section
from unevolve.report.fields import field_pictures
from unevolve.report.layout import Section, Table, box_line, page_files, provenance_section
from unevolve.report.survey import survey_pictures
from unevolve.report.validation import trust_line, validation_section
from unevolve.results.cosmology import Estimate, measured
from unevolve.results.files import bao_files, cosmology_lines
from unevolve.results.run import Result


def report_files(contents: Contents) -> dict[str, bytes]:
    """report.html, its figures and a survey's distances, by path."""
    result, validation, small = contents.result, contents.validation, contents.result.calibration
    dynamics = result.provenance.config["model"]["dynamics"]
    setting = f"{box_line(result)} · {dynamics} model · {result.mocks.count} mocks"
    setting += f", and {small.mocks} in 1/{small.volume_ratio:.3g} of the volume" if small else ""
    warnings = [*result.warnings, *(validation.warnings if validation else [])]
    files = page_files("unevolve report", setting, warnings, (section(contents) for section in SECTIONS))
    distances = result.distances()
    return files | (bao_files([distances], distances.covariance, result) if distances else {})


def _answer(contents: Contents) -> Section:
    tables = [*cosmology_tables(contents.result), *_parameters(contents.result)]
    pictures = [*cosmology_pictures(contents), *answer_pictures(contents)]
    return Section("Answer", list(_headlines(contents)), tables, pictures)


def _headlines(contents: Contents) -> Iterator[str]:
    result = contents.result
    yield from cosmology_lines(result)
    if result.has_bandpowers:
        relative = result.error / result.fiducial
        yield (
            f"{len(relative)} linear bandpowers up to k = {result.k_edges[-1]:.3g} h/Mpc. The best is "
            f"measured to {relative.min():.1%}, at k = {result.k[relative.argmin()]:.3g}."
        )
    if bao := result.bao:
        yield (
            f"BAO at {bao.significance:.1f}σ: dilation α = {measured(bao.alpha)}, amplitude "
            f"{measured(bao.amplitude)} of the linear one."
        )
        if bao.significance < 3 and (ends := bao.alpha.interval_95) is not None:
            yield (
                "The BAO are weak, so α is far from Gaussian and leans on its prior, 0.8 to 1.2. Its 95% "
                f"interval is {ends[0]:.3f} to {ends[1]:.3f}."
            )
    if found := result.dilation:
        yield (
            f"At z = {found.redshift:g}: α∥ = {measured(found.alpha_parallel)} and α⊥ = "
            f"{measured(found.alpha_perpendicular)}, so D_H/r_d = {measured(found.DH_over_rd)} and "
            f"D_M/r_d = {measured(found.DM_over_rd)}."
        )
    if result.cosmology and (distances := result.cosmology.distances):
        across, along, growth = (measured(distances.parameters[name]) for name in distances.names)
        yield (
            f"With both distances free, at z = {distances.redshift:g}: "
            f"D_M/r_d = {across}, D_H/r_d = {along} and fσ8 = {growth}."
        )
    fit, mocks = result.reconstruction, result.mocks
    yield (
        f"The reconstruction {'converged' if fit.converged else 'did NOT converge'} in {fit.evaluations} "
        f"evaluations. Its χ² is {fit.chi2:.0f}, against {mocks.chi2:.0f} ± {mocks.chi2_error:.0f} in the "
        f"mocks. {chi2_verdict(result)}"
    )
    if contents.validation is None:
        yield "Not validated yet: “unevolve validate” tests the bias, errors and resolution."
    if verdicts := contents.tested.verdicts:
        marks = " Undetermined bins are dotted or marked ?, and untrusted ones hatched or marked †."
        yield trust_line(contents.tested) + ("" if set(verdicts) == {"trusted"} else marks)
    yield from result.notes


def _parameters(result: Result) -> Iterator[Table]:
    if rows := [(name, measured(own), f"{own.fiducial:.4g}") for name, own in result.parameters.items()]:
        yield Table(("parameter", "estimate", "fiducial"), rows)
    if model := result.tracer_model:
        rows = [(name, measured(own), f"{own.last_step:+.2g}") for name, own in model.parameters.items()]
        yield Table(("tracer model", "in the mocks", "last step"), rows)
    if rows := [
        (tracer, name, measured(own[name])) for tracer, own in result.templates.items() for name in own
    ]:
        yield Table(("added to", "template", "amplitude"), rows)


def _bandpowers(contents: Contents) -> Section:
    result, rows = contents.result, []
    if not result.has_bandpowers:
        return Section("Bandpowers")
    columns = np.transpose([result.power, result.error, result.fisher_error, result.fiducial])
    for i, verdict in enumerate(contents.tested.verdicts or [""] * len(result.k)):
        mark = {"undetermined": "? ", "untrusted": "† "}.get(verdict, "")
        cells = (f"{value:.5g}" if abs(value) > 0 else "–" for value in columns[i])
        ratio = Estimate(
            value=result.power[i] / result.fiducial[i], error=result.error[i] / result.fiducial[i]
        )
        rows.append((f"{mark}{result.k[i]:.4f}", str(result.modes[i]), *cells, measured(ratio)))
    head = ("k [h/Mpc]", "modes", "power", "error", "error from F⁻¹", "fiducial", "over the fiducial")
    lines = ["Power is in (Mpc/h)³. result.json holds the covariance and the window."]
    return Section("Bandpowers", lines, [Table(head, rows)])


SECTIONS: tuple[Callable[[Contents], Section], ...] = (
    _answer,
    statistics_section,
    validation_section,
    lambda contents: Section("Fields", pictures=[*survey_pictures(contents), *field_pictures(contents)]),
    lambda contents: Section("Errors", pictures=[*comparison_pictures(contents), *error_pictures(contents)]),
    _bandpowers,
    lambda contents: provenance_section(contents.result),
)
