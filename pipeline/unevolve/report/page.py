"""The report: one self-contained HTML page, which opens with the warnings and the answer."""

import base64
import json
import math
from collections.abc import Iterable, Iterator, Mapping, Sequence
from html import escape
from typing import Any

from unevolve.report.bandpowers import answer_pictures, error_pictures
from unevolve.report.contents import Contents
from unevolve.report.fields import field_pictures
from unevolve.report.style import Picture
from unevolve.report.validation import validation_lines, validation_picture

Meta = Mapping[str, Any]
_STYLE = """
body { font: 16px/1.5 system-ui, sans-serif; color: #1a1a1a; background: #fff; max-width: 60rem;
       margin: 0 auto; padding: 1rem 1.2rem 4rem; overflow-wrap: anywhere }
h1 { margin-bottom: 0 } h2 { margin-top: 2.5rem; border-bottom: 1px solid #ccc } h3 { margin-bottom: .3rem }
.setting, figcaption { color: #555 } .setting { margin-top: .2rem } figcaption { font-size: .92rem }
.warnings { border: 2px solid #D55E00; border-left-width: 10px; background: #fff4ec; padding: .5rem 1rem }
.warnings ul { margin: .3rem 0; padding-left: 1.2rem }
nav a { margin-right: 1rem; color: #0072B2; display: inline-block }
figure { margin: 0 0 1.5rem } img { max-width: 100%; height: auto }
.table, pre { overflow-x: auto } pre { font-size: .85rem; background: #f5f5f5; padding: .7rem }
table { border-collapse: collapse; font-variant-numeric: tabular-nums; white-space: nowrap }
th, td { padding: .15rem .8rem; text-align: right; border-bottom: 1px solid #e4e4e4 }
"""


def report_files(contents: Contents) -> dict[str, bytes]:
    """report.html and each of its figures, by path. That of the validation is published with its results."""
    result, validation = contents.result, contents.validation
    answer, fields, errors = (
        list(kind(contents)) for kind in (answer_pictures, field_pictures, error_pictures)
    )
    sections = {
        "Answer": [_items(_findings(contents)), *_parameters(result), *map(_figure, answer)],
        "Validation": [_items(validation_lines(validation)), _figure(validation_picture(validation), False)]
        if validation
        else [],
        "Fields": [*map(_figure, fields)],
        "Errors": [*map(_figure, errors)],
        "Bandpowers": _bandpowers(result, contents.k_trusted),
        "Provenance": _provenance(result["provenance"]),
    }
    sections = {name: parts for name, parts in sections.items() if parts}
    warnings = [*result["warnings"], *(validation["warnings"] if validation else [])]
    page = [
        '<!DOCTYPE html>\n<html lang="en"><head><meta charset="utf-8">',
        '<meta name="viewport" content="width=device-width, initial-scale=1">',
        f"<title>unevolve report</title><style>{_STYLE}</style></head><body>",
        f'<h1>unevolve report</h1><p class="setting">{escape(_setting(result))}</p>',
        f'<div class="warnings" role="alert"><strong>Warnings</strong>{_items(warnings)}</div>'
        * bool(warnings),
        "<nav><p>" + "".join(f'<a href="#{name.lower()}">{name}</a>' for name in sections) + "</p></nav>",
        *(f'<h2 id="{name.lower()}">{name}</h2>\n' + "\n".join(parts) for name, parts in sections.items()),
        "</body></html>\n",
    ]
    figures = {f"figures/{picture.name}.png": picture.png for picture in (*answer, *fields, *errors)}
    return {"report.html": "\n".join(page).encode(errors="replace"), **figures}


def _setting(result: Meta) -> str:
    config = result["provenance"]["config"]
    size, mesh = (
        f"{sides[0]:g}³" if len(set(sides)) == 1 else " × ".join(f"{side:g}" for side in sides)
        for sides in (config["box"]["size"], config["box"]["mesh"])
    )
    return (
        f"Box of {size} (Mpc/h)³ on {mesh} cells at z = {config['cosmology']['redshift']:g} · "
        f"{config['model']['dynamics']} model · {result['mocks']['count']} mocks"
    )


def _findings(contents: Contents) -> Iterator[str]:
    result, trusted = contents.result, contents.k_trusted
    if any(result["error"]):
        relative = [
            error / fiducial for error, fiducial in zip(result["error"], result["fiducial"], strict=True)
        ]
        best = relative.index(min(relative))
        yield (
            f"{len(relative)} linear bandpowers up to k = {result['k_edges'][-1]:.3g} h/Mpc. The best is "
            f"measured to {relative[best]:.1%}, at k = {result['k'][best]:.3g}."
        )
    if bao := result["bao"]:
        amplitude = f"amplitude {_measured(bao['amplitude'])} of the linear one"
        if bao["alpha"]["value"] is None:
            yield f"The BAO scale is not located ({bao['significance']:.1f}σ; {amplitude})."
        else:
            yield f"BAO at {bao['significance']:.1f}σ: dilation α = {_measured(bao['alpha'])}, {amplitude}."
        if bao["significance"] < 3 and (ends := bao["alpha"].get("interval_95")):
            yield (
                f"The BAO are weak, so α is far from Gaussian and leans on its prior, 0.8 to 1.2. Its 95% "
                f"interval is {ends[0]:.3f} to {ends[1]:.3f}."
            )
    fit, mocks = result["reconstruction"], result["mocks"]
    yield (
        f"The reconstruction {'converged' if fit['converged'] else 'did NOT converge'} in "
        f"{fit['evaluations']} evaluations. Its χ² is {fit['chi2']:.0f}, against {mocks['chi2']:.0f} ± "
        f"{mocks['chi2_error']:.0f} in the mocks."
    )
    if contents.validation is None:
        yield "Not validated yet: “unevolve validate” tests the bias, errors and resolution."
    if trusted is not None:
        yield f"Trusted up to k = {trusted:.3g} h/Mpc. Any other bins are hatched or marked †."
    yield from result["notes"]


def _measured(entry: Meta) -> str:
    value, error = entry["value"], entry["error"]
    if value is None or not error:
        return "degenerate" if value is None else f"{value:.4g}"
    digits = max(1 - math.floor(math.log10(error)), 0)
    return f"{value:.{digits}f} ± {error:.{digits}f}"


def _parameters(result: Meta) -> Iterator[str]:
    if parameters := result["parameters"]:
        rows = [(name, _measured(entry), f"{entry['fiducial']:.4g}") for name, entry in parameters.items()]
        yield _table(("parameter", "estimate", "fiducial"), rows)
    found = result["templates"].items()
    if rows := [(tracer, name, _measured(own[name])) for tracer, own in found for name in own]:
        yield _table(("added to", "template", "amplitude"), rows)


def _bandpowers(result: Meta, trusted: float | None) -> list[str]:
    if not any(result["error"]):
        return []
    edges = result["k_edges"]
    rows = [
        (
            "† " * (trusted is not None and edges[i] >= trusted) + f"{k:.4f}",
            str(result["modes"][i]),
            *(f"{value:.5g}" if value else "–" for value in values),
            _measured({"value": values[0] / values[-1], "error": values[1] / values[-1]}),
        )
        for i, (k, *values) in enumerate(
            zip(*(result[name] for name in ("k", "power", "error", "fisher_error", "fiducial")), strict=True)
        )
    ]
    head = ("k [h/Mpc]", "modes", "power", "error", "error from F⁻¹", "fiducial", "over the fiducial")
    return [
        "<p>Power is in (Mpc/h)³. result.json holds the covariance and the window.</p>",
        _table(head, rows),
    ]


def _provenance(provenance: Meta) -> list[str]:
    versions = ", ".join(f"{name} {version}" for name, version in provenance["versions"].items())
    settings = "\n\n".join(
        f"[{name}]\n"
        + "\n".join(f"{word} = {json.dumps(v, ensure_ascii=False)}" for word, v in table.items())
        for name, table in provenance["config"].items()
    )
    files = [f"{path}: {digest}" for path, digest in provenance["checksums"].items()]
    return [
        _items([versions, *files]),
        f"<details><summary>All settings</summary><pre>{escape(settings)}</pre></details>",
    ]


def _items(lines: Iterable[str]) -> str:
    return "<ul>" + "".join(f"<li>{escape(line)}</li>" for line in lines) + "</ul>"


def _table(head: Sequence[str], rows: Iterable[Sequence[str]]) -> str:
    def line(tag: str, cells: Sequence[str]) -> str:
        return "<tr>" + "".join(f"<{tag}>{escape(cell)}</{tag}>" for cell in cells) + "</tr>\n"

    body = "".join(line("td", row) for row in rows)
    return f'<div class="table"><table>{line("th", head)}{body}</table></div>'


def _figure(picture: Picture, titled: bool = True) -> str:
    title, source = escape(picture.title), base64.b64encode(picture.png).decode()
    return f"<h3>{title}</h3>" * titled + (
        f'<figure><img alt="{title}" src="data:image/png;base64,{source}">'
        f"<figcaption>{escape(picture.caption)}</figcaption></figure>"
    )
