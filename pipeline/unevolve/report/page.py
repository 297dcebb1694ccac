"""The report of a run. To show a new key of the result, add a section to `SECTIONS`."""

from collections.abc import Callable, Iterator

import numpy as np

from unevolve.estimator.checks.diagnostics import chi2_verdict
from unevolve.report.answer import answer_of, bandpower_lines, estimates_table, over_fiducial
from unevolve.report.bandpowers import answer_pictures, error_pictures
from unevolve.report.comparison import comparison_pictures
from unevolve.report.contents import Contents
from unevolve.report.cosmology import cosmology_section, statistics_section
from unevolve.report.fields import field_pictures
from unevolve.report.layout import Section, Table, box_line, page_files, provenance_section
from unevolve.report.names import meaning
from unevolve.report.posterior import chain_files, posterior_section
from unevolve.report.survey import survey_pictures
from unevolve.report.validation import trust_line, validation_section
from unevolve.results.cosmology import measured
from unevolve.results.files import bao_files
from unevolve.results.run import Result


def report_files(contents: Contents) -> dict[str, bytes]:
    """report.html, its figures, the chain and a survey's distances, by path."""
    result, small = contents.result, contents.result.calibration
    dynamics = result.provenance.config["model"]["dynamics"]
    setting = f"{box_line(result)} · {dynamics} model · {result.mocks.count} mocks"
    setting += f", and {small.mocks} in 1/{small.volume_ratio:.3g} of the volume" if small else ""
    files = page_files(answer_of(result, contents.validation), setting, report_sections(contents))
    files |= chain_files(result.cosmology, result.provenance.config, result.warnings)
    distances = result.distances()
    return files | (bao_files([distances], distances.covariance, result) if distances else {})


def report_sections(contents: Contents) -> list[Section]:
    return [section(contents) for section in SECTIONS]


def _spectrum(contents: Contents) -> Section:
    result = contents.result
    # Without a cosmology, the page has opened with these lines.
    lines = list(bandpower_lines(result)) if result.cosmology and result.has_bandpowers else []
    return Section("Power spectrum", [*lines, *_bao_lines(result)], pictures=list(answer_pictures(contents)))


def _bao_lines(result: Result) -> Iterator[str]:
    if result.cosmology and result.cosmology.bao:
        return  # the cosmology's own fit of the BAO is the sharper one
    if bao := result.bao:
        yield (
            f"A template fit to the bandpowers finds the BAO at {bao.significance:.1f}σ. Their dilation is "
            f"α = {measured(bao.alpha)}, and their amplitude is {measured(bao.amplitude)} times linear "
            "theory's."
        )
        if bao.significance < 3 and (ends := bao.alpha.interval_95) is not None:
            yield (
                "The BAO are weak, so the posterior of α is far from Gaussian and depends on its prior, 0.8 "
                f"to 1.2. Its 95% interval is {ends[0]:.3f} to {ends[1]:.3f}."
            )
    if found := result.dilation:
        yield (
            f"At z = {found.redshift:g}, the BAO give α∥ = {measured(found.alpha_parallel)} and α⊥ = "
            f"{measured(found.alpha_perpendicular)}, so D_H/r_d = {measured(found.DH_over_rd)} and "
            f"D_M/r_d = {measured(found.DM_over_rd)}."
        )


def _checks(contents: Contents) -> Section:
    result = contents.result
    fit, mocks = result.reconstruction, result.mocks
    lines = [
        f"The fit of the initial field {'converged' if fit.converged else 'did NOT converge'} in "
        f"{fit.evaluations} evaluations. Its χ² is {fit.chi2:.0f}, against {mocks.chi2:.0f} ± "
        f"{mocks.chi2_error:.0f} in the mocks. {chi2_verdict(result)}"
    ]
    if verdicts := contents.tested.verdicts:
        marks = " Undetermined bins are dotted or marked ?, and untrusted ones hatched or marked †."
        lines.append(
            "A bin is trusted if more accurate mocks are shown to move it little. "
            + trust_line(contents.tested)
            + ("" if set(verdicts) == {"trusted"} else marks)
        )
    if contents.validation is None:
        lines.append("“unevolve validate” has not been run. It tests the bias and the error bars.")
    return Section("Checks", [*lines, *result.notes], pictures=list(comparison_pictures(contents)))


def _parameters(contents: Contents) -> Section:
    result, tables = contents.result, []
    if result.cosmology and result.cosmology.tracer_model:
        caption = "Estimates with their standard deviations, marginalised over the cosmology."
        tables.append(estimates_table(result.cosmology.tracer_model, caption))
    elif model := result.tracer_model:
        rows = [
            (name, meaning(name), measured(own.replace(value=own.value + own.last_step)), f"{own.value:.3g}")
            for name, own in model.parameters.items()
        ]
        caption = (
            "The estimate is the value that the data give, with its standard deviation. The expansion point "
            "is the value at which the mocks were made; the model is linear between the two."
        )
        if not result.has_amplitude:
            caption += " The biases hold only if the linear power has the fiducial's amplitude."
        tables.append(Table(("parameter", "meaning", "estimate", "expansion point"), rows, "", caption, 2))
    if result.cosmology and result.parameters:
        caption = "Estimates with their standard deviations, from the fit of the bandpowers."
        tables.append(estimates_table(result.parameters, caption))
    if amplitudes := [
        (tracer, name, measured(own[name])) for tracer, own in result.templates.items() for name in own
    ]:
        caption = "Each systematics template's fitted amplitude in a tracer, with its standard deviation."
        tables.append(Table(("tracer", "template", "amplitude"), amplitudes, caption=caption, words=2))
    return Section("Bias and nuisance parameters", tables=tables)


def _bandpowers(contents: Contents) -> Section:
    result, rows = contents.result, []
    if not result.has_bandpowers:
        return Section("All bandpowers")
    columns = np.transpose([result.power, result.error, result.fisher_error, result.fiducial])
    for i, verdict in enumerate(contents.tested.verdicts or [""] * len(result.k)):
        mark = {"undetermined": "? ", "untrusted": "† "}.get(verdict, "")
        cells = (f"{value:.5g}" if abs(value) > 0 else "–" for value in columns[i])
        rows.append((f"{mark}{result.k[i]:.4f}", str(result.modes[i]), *cells, over_fiducial(result, i)))
    head = ("k [h/Mpc]", "modes", "P", "error", "Fisher error", "fiducial", "P / fiducial")
    caption = (
        "The mean wavenumber of each bin, and its number of Fourier modes. P is the estimated linear power "
        "in (Mpc/h)³, and the error is its standard deviation. The Fisher error is that of the inverse "
        "Fisher matrix, for comparison only. The fiducial is the power about which the estimate is expanded. "
        "result.json holds the covariance and the window."
    )
    return Section("All bandpowers", tables=[Table(head, rows, caption=caption, words=0)])


SECTIONS: tuple[Callable[[Contents], Section], ...] = (
    cosmology_section,
    lambda contents: posterior_section(contents.result.cosmology, contents.result.provenance.config),
    _spectrum,
    _parameters,
    _checks,
    statistics_section,
    validation_section,
    lambda contents: Section("Fields", pictures=[*survey_pictures(contents), *field_pictures(contents)]),
    lambda contents: Section("Errors", pictures=list(error_pictures(contents))),
    _bandpowers,
    lambda contents: provenance_section(contents.result),
)
