"""The report of a run for the BAO."""

from unevolve.report.bao import bao_pictures
from unevolve.report.layout import Section, Table, box_line, page_files, provenance_section
from unevolve.results.files import bao_files, dilation_lines, method_rows
from unevolve.results.run import Result


def bao_page(result: Result) -> dict[str, bytes]:
    """report.html, its figures and the distances, by path."""
    head, *rows = method_rows(result)
    lines = [*dilation_lines(result), *result.notes]
    answer = Section("Answer", lines, [Table(head, rows)], list(bao_pictures(result.to_json())))
    files = page_files(
        "unevolve report", box_line(result), result.warnings, [answer, provenance_section(result)]
    )
    distances = result.distances()
    return files | (
        bao_files([distances], distances.covariance, result) if distances and result.redshift else {}
    )
