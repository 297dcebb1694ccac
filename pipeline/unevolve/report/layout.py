"""Every report is one self-contained HTML page: the answer, the verdict on it, and then sections."""

from __future__ import annotations

import base64
import json
import textwrap
from collections.abc import Iterable, Sequence
from typing import TYPE_CHECKING, NamedTuple

import jinja2

from unevolve.report.verdict import Verdict
from unevolve.results.run import Result

if TYPE_CHECKING:
    from unevolve.report.style import Picture

_TEMPLATES = jinja2.Environment(
    loader=jinja2.PackageLoader("unevolve.report", "."),
    autoescape=True,
    undefined=jinja2.StrictUndefined,
    trim_blocks=True,
    lstrip_blocks=True,
)
_TEMPLATES.filters["base64"] = lambda raw: base64.b64encode(raw).decode()


class Table(NamedTuple):
    head: Sequence[str]
    rows: Sequence[Sequence[str]]
    title: str = ""
    #: Says what the columns are.
    caption: str = ""
    #: How many of the first columns hold words, which are set to the left.
    words: int = 1

    def __str__(self) -> str:
        rows = [self.head, *self.rows]
        widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
        lines = ("  ".join(map(str.ljust, row, widths)).rstrip() for row in rows)
        return "\n".join([self.title, *lines] if self.title else lines)


class Answer(NamedTuple):
    """The opening of a report."""

    title: str
    lines: Sequence[str]
    tables: Sequence[Table]
    verdict: Verdict
    warnings: Sequence[str]

    def __str__(self) -> str:
        sentences = [str(self.verdict), *(f"WARNING: {warning}" for warning in self.warnings)]
        opening = [self.title, *(textwrap.fill(line, 100) for line in self.lines)]
        closing = [textwrap.fill(sentence, 100) for sentence in sentences]
        return "\n\n".join(["\n".join(opening), *map(str, self.tables), "\n".join(closing)])

    def html(self) -> str:
        """For a notebook."""
        return _TEMPLATES.get_template("notebook.html").render(answer=self)


class Section(NamedTuple):
    """What it has is shown in this order. A section with only a title is left out."""

    title: str
    lines: Sequence[str] = ()
    tables: Sequence[Table] = ()
    pictures: Sequence[Picture] = ()
    #: Each a text and a relative path.
    links: Sequence[tuple[str, str]] = ()
    settings: str = ""

    @property
    def anchor(self) -> str:
        return self.title.lower().replace(" ", "-")


def page_files(answer: Answer, setting: str, sections: Iterable[Section]) -> dict[str, bytes]:
    """report.html and its figures, by their paths in the run directory. `setting` stands under the title."""
    shown = [section for section in sections if any(section[1:])]
    images = {picture.name: picture.rendered() for section in shown for picture in section.pictures}
    page = _TEMPLATES.get_template("page.html").render(
        answer=answer, setting=setting, sections=shown, images=images
    )
    figures = {f"figures/{name}.png": image.png for name, image in images.items() if image.png}
    return {"report.html": page.encode(errors="replace")} | figures


def box_line(result: Result) -> str:
    config = result.provenance.config
    size, mesh = (
        f"{sides[0]:g}³" if len(set(sides)) == 1 else " × ".join(f"{side:g}" for side in sides)
        for sides in (config["box"]["size"], config["box"]["mesh"])
    )
    return f"Box of {size} (Mpc/h)³ on {mesh} cells at z = {config['cosmology']['redshift']:g}"


def provenance_section(result: Result) -> Section:
    provenance = result.provenance
    versions = ", ".join(f"{name} {version}" for name, version in provenance.versions.items())
    settings = "\n\n".join(
        f"[{name}]\n"
        + "\n".join(f"{word} = {json.dumps(v, ensure_ascii=False)}" for word, v in table.items())
        for name, table in provenance.config.items()
    )
    checksums = (f"SHA-256 of {path}: {digest}" for path, digest in provenance.checksums.items())
    return Section("Provenance", [versions, *checksums], settings=settings)
