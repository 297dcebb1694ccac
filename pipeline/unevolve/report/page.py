"""The report: one self-contained HTML page, which opens with the warnings and the answer."""

import base64
import json
import math
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import jinja2

from unevolve.estimator.diagnostics import chi2_verdict
from unevolve.estimator.exchange import exchange_files
from unevolve.estimator.result import cosmology_lines
from unevolve.estimator.trust import verdicts
from unevolve.report.bandpowers import answer_pictures, error_pictures
from unevolve.report.comparison import comparison_pictures
from unevolve.report.contents import Contents
from unevolve.report.cosmology import cosmology_pictures
from unevolve.report.fields import field_pictures
from unevolve.report.survey import survey_pictures
from unevolve.report.validation import trust_line, validation_lines, validation_picture

Meta = Mapping[str, Any]
TEMPLATES = jinja2.Environment(
    loader=jinja2.PackageLoader("unevolve.report", "."),
    autoescape=True,
    undefined=jinja2.StrictUndefined,
    trim_blocks=True,
    lstrip_blocks=True,
)
TEMPLATES.filters["base64"] = lambda raw: base64.b64encode(raw).decode()


class Table(NamedTuple):
    head: Sequence[str]
    rows: Sequence[Sequence[str]]


def report_files(contents: Contents) -> dict[str, bytes]:
    """report.html, its figures and a survey's distances, by path. The validation publishes its own figure."""
    result, validation, provenance = contents.result, contents.validation, contents.result["provenance"]
    answer, fields, errors = (
        list(kind(contents)) for kind in (answer_pictures, field_pictures, error_pictures)
    )
    answer[:0] = cosmology_pictures(contents)
    fields[:0] = survey_pictures(contents)
    errors[:0] = comparison_pictures(contents)
    page = TEMPLATES.get_template("page.html").render(
        setting=_setting(result),
        warnings=[*result["warnings"], *(validation["warnings"] if validation else [])],
        headlines=_headlines(contents),
        parameters=_parameters(result),
        validation=validation
        and {"lines": validation_lines(validation), "picture": validation_picture(validation)},
        answer=answer,
        fields=fields,
        errors=errors,
        bandpowers=_bandpowers(result, verdicts(contents.tested)),
        provenance=[
            ", ".join(f"{name} {version}" for name, version in provenance["versions"].items()),
            *(f"{path}: {digest}" for path, digest in provenance["checksums"].items()),
        ],
        settings=_settings(provenance["config"]),
    )
    figures = {
        f"figures/{picture.name}.png": picture.png for picture in (*answer, *fields, *errors) if picture.png
    }
    return {"report.html": page.encode(errors="replace"), **figures, **exchange_files(result)}


def _setting(result: Meta) -> str:
    config, small = result["provenance"]["config"], result.get("calibration")
    size, mesh = (
        f"{sides[0]:g}³" if len(set(sides)) == 1 else " × ".join(f"{side:g}" for side in sides)
        for sides in (config["box"]["size"], config["box"]["mesh"])
    )
    return (
        f"Box of {size} (Mpc/h)³ on {mesh} cells at z = {config['cosmology']['redshift']:g} · "
        f"{config['model']['dynamics']} model · {result['mocks']['count']} mocks"
        + (f", and {small['mocks']} in 1/{small['volume_ratio']:.3g} of the volume" if small else "")
    )


def _headlines(contents: Contents) -> Iterator[str]:
    result = contents.result
    yield from cosmology_lines(result)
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
        amplitude = f"amplitude {measured(bao['amplitude'])} of the linear one"
        if bao["alpha"]["value"] is None:
            yield f"The BAO scale is not located ({bao['significance']:.1f}σ; {amplitude})."
        else:
            yield f"BAO at {bao['significance']:.1f}σ: dilation α = {measured(bao['alpha'])}, {amplitude}."
        if bao["significance"] < 3 and (ends := bao["alpha"].get("interval_95")):
            yield (
                f"The BAO are weak, so α is far from Gaussian and leans on its prior, 0.8 to 1.2. Its 95% "
                f"interval is {ends[0]:.3f} to {ends[1]:.3f}."
            )
    if found := result.get("dilation"):
        yield (
            f"At z = {found['redshift']:g}: α∥ = {measured(found['alpha_parallel'])} and α⊥ = "
            f"{measured(found['alpha_perpendicular'])}, so D_H/r_d = {measured(found['DH_over_rd'])} and "
            f"D_M/r_d = {measured(found['DM_over_rd'])}."
        )
    if found := (result.get("cosmology") or {}).get("distances"):
        across, along, growth = (measured(found["parameters"][name]) for name in found["names"])
        yield (
            f"With both distances free, at z = {found['redshift']:g}: "
            f"D_M/r_d = {across}, D_H/r_d = {along} and fσ8 = {growth}."
        )
    fit, mocks = result["reconstruction"], result["mocks"]
    yield (
        f"The reconstruction {'converged' if fit['converged'] else 'did NOT converge'} in "
        f"{fit['evaluations']} evaluations. Its χ² is {fit['chi2']:.0f}, against {mocks['chi2']:.0f} ± "
        f"{mocks['chi2_error']:.0f} in the mocks. "
        + chi2_verdict(fit["chi2"], mocks["chi2"], mocks["chi2_error"])
    )
    if contents.validation is None:
        yield "Not validated yet: “unevolve validate” tests the bias, errors and resolution."
    if trust := verdicts(contents.tested):
        marks = (
            ""
            if set(trust) == {"trusted"}
            else " Undetermined bins are dotted or marked ?, and untrusted ones hatched or marked †."
        )
        yield trust_line(contents.tested) + marks
    yield from result["notes"]


def measured(entry: Meta) -> str:
    value, error = entry["value"], entry["error"]
    if value is None or not error:
        return "degenerate" if value is None else f"{value:.4g}"
    digits = max(1 - math.floor(math.log10(error)), 0)
    return f"{value:.{digits}f} ± {error:.{digits}f}"


def _parameters(result: Meta) -> Iterator[Table]:
    if found := result.get("cosmology"):
        standard, shares = found["standard"], found["prior_shares"]
        lines = [
            (
                name,
                measured(entry),
                measured(standard["parameters"][name]) if standard else "–",
                ", ".join(f"{prior} {share:.0%}" for prior, share in shares[name].items() if share > 0.05)
                or "–",
            )
            for name, entry in found["parameters"].items()
        ]
        yield Table(("cosmology", "estimate", "standard statistics alone", "variance from priors"), lines)
    if parameters := result["parameters"]:
        rows = [(name, measured(entry), f"{entry['fiducial']:.4g}") for name, entry in parameters.items()]
        yield Table(("parameter", "estimate", "fiducial"), rows)
    if fitted := result.get("tracer_model", {}).get("parameters"):
        rows = [(name, measured(entry), f"{entry['last_step']:+.2g}") for name, entry in fitted.items()]
        yield Table(("tracer model", "in the mocks", "last step"), rows)
    found = result["templates"].items()
    if rows := [(tracer, name, measured(own[name])) for tracer, own in found for name in own]:
        yield Table(("added to", "template", "amplitude"), rows)


def _bandpowers(result: Meta, trust: Sequence[str]) -> Table | None:
    if not any(result["error"]):
        return None
    marks = [{"undetermined": "? ", "untrusted": "† "}.get(each, "") for each in trust or result["k"]]
    rows = [
        (
            marks[i] + f"{k:.4f}",
            str(result["modes"][i]),
            *(f"{value:.5g}" if value else "–" for value in values),
            measured({"value": values[0] / values[-1], "error": values[1] / values[-1]}),
        )
        for i, (k, *values) in enumerate(
            zip(*(result[name] for name in ("k", "power", "error", "fisher_error", "fiducial")), strict=True)
        )
    ]
    head = ("k [h/Mpc]", "modes", "power", "error", "error from F⁻¹", "fiducial", "over the fiducial")
    return Table(head, rows)


def _settings(config: Meta) -> str:
    return "\n\n".join(
        f"[{name}]\n"
        + "\n".join(f"{word} = {json.dumps(v, ensure_ascii=False)}" for word, v in table.items())
        for name, table in config.items()
    )
