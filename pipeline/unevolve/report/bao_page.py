"""The report of a run for the BAO."""

from unevolve.report.bao import bao_pictures
from unevolve.report.layout import Section, Table, box_line, page_files, provenance_section
from unevolve.results.files import bao_files, dilation_lines, method_rows
from unevolve.results.run import Result


def bao_page(result: Result) -> dict[str, bytes]:
    """report.html, its figures and the distances, by path."""
    head, *rows = method_rows(result)
    lines = [*dilation_lines(result), *result.notes]
    answer = Section("Answer", lines, [Table(head, rows), _expected(result)], list(bao_pictures(result)))
    files = page_files(
        "unevolve report", box_line(result), result.warnings, [answer, provenance_section(result)]
    )
    distances = result.distances()
    return files | (
        bao_files([distances], distances.covariance, result) if distances and result.redshift else {}
    )


def _expected(result: Result) -> Table:
    """One catalogue's errors depend on how strong its own peak happens to be. These do not."""
    assert result.bao and result.methods
    fits = {own.label: own.bao for own in reversed(result.methods.values())} | {
        "the field-level fit": result.bao
    }
    names = {"alpha": "α", "alpha_parallel": "α∥", "alpha_perpendicular": "α⊥", "alpha_ap": "α_AP"}
    rows = [[label, *(f"{bao.expected[name]:.3f}" for name in names)] for label, bao in fits.items()]
    return Table(["", *names.values()], rows, "Fisher errors, for BAO as strong as in the mocks")
