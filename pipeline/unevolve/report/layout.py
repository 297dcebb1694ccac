"""Every report is one self-contained HTML page of sections, which opens with the warnings."""

import base64
import json
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import jinja2

from unevolve.report.style import Picture
from unevolve.results.run import Result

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


def page_files(
    title: str, setting: str, warnings: Sequence[str], sections: Iterable[Section]
) -> dict[str, bytes]:
    """report.html and its figures, by their paths in the run directory."""
    shown = [section for section in sections if any(section[1:])]
    page = _TEMPLATES.get_template("page.html").render(
        title=title, setting=setting, warnings=warnings, sections=shown
    )
    pictures = [picture for section in shown for picture in section.pictures if picture.png]
    return {"report.html": page.encode(errors="replace")} | {f"figures/{p.name}.png": p.png for p in pictures}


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
    checksums = (f"{path}: {digest}" for path, digest in provenance.checksums.items())
    return Section("Provenance", [versions, *checksums], settings=settings)
