"""The report of a run for the BAO."""

from unevolve.report.answer import answer_of
from unevolve.report.bao import bao_pictures
from unevolve.report.layout import Section, Table, box_line, page_files, provenance_section
from unevolve.results.files import bao_files, method_rows
from unevolve.results.run import Result


def bao_page(result: Result) -> dict[str, bytes]:
    """report.html, its figures and the distances, by path."""
    sections = [
        Section("The BAO fit", pictures=list(bao_pictures(result))),
        Section("Comparison with standard reconstruction", tables=[_measured(result), _expected(result)]),
        Section("Notes", result.notes),
        provenance_section(result),
    ]
    files = page_files(answer_of(result), box_line(result), sections)
    distances = result.distances()
    return files | (
        bao_files([distances], distances.covariance, result) if distances and result.redshift else {}
    )


def _measured(result: Result) -> Table:
    head, *rows = method_rows(result)
    caption = (
        "The same template fit to each method's field. Standard reconstruction is labelled by its smoothing "
        "radius. The columns are the significance of the BAO, the isotropic dilation, the dilations along "
        "and across the line of sight, and their ratio. Each error is one standard deviation."
    )
    return Table(head, rows, "Measured dilations", caption)


def _expected(result: Result) -> Table:
    """One catalogue's errors depend on how strong its own peak happens to be. These do not."""
    assert result.bao and result.methods
    fits = {own.label: own.bao for own in reversed(result.methods.values())} | {
        "the field-level fit": result.bao
    }
    names = {"alpha": "α", "alpha_parallel": "α∥", "alpha_perpendicular": "α⊥", "alpha_ap": "α_AP"}
    rows = [[label, *(f"{bao.expected[name]:.3f}" for name in names)] for label, bao in fits.items()]
    caption = (
        "The Fisher error of each dilation, for BAO as strong as in the mocks. Unlike the measured errors, "
        "these do not depend on how strong this catalogue's peak happens to be. In tests they somewhat "
        "overstate the gain over standard reconstruction at 15 Mpc/h."
    )
    return Table(["method", *names.values()], rows, "Expected errors", caption)
