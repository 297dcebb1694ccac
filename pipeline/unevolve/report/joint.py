"""The files of a config with parts: each part's result, the joint one, and whether they agree."""

import itertools
import json
from collections.abc import Iterator, Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from scipy.stats import chi2

from unevolve.cosmology.power import PowerSpectrum
from unevolve.estimator.exchange import bao_files
from unevolve.estimator.joint import agreement_line
from unevolve.report.page import TEMPLATES, Table, measured
from unevolve.report.style import (
    BLUE,
    GREEN,
    GREY,
    K_LABEL,
    ORANGE,
    PURPLE,
    RED,
    SKY,
    Picture,
    arrays,
    picture,
)

Meta = Mapping[str, Any]
_LOOKS = [*zip((BLUE, ORANGE, GREEN, RED, PURPLE, SKY, GREY), "osD^v<>", strict=True)]
_LABELS = {
    "DM_over_rd": "$D_M/r_d$", "DH_over_rd": "$D_H/r_d$", "f_sigma8": r"$f\sigma_8$", "sigma8": r"$\sigma_8$",
    "omega_m": r"$\Omega_m$",
}  # fmt: skip


def joint_files(
    joint: Meta, results: Mapping[str, Meta], templates: Mapping[str, PowerSpectrum]
) -> dict[str, bytes]:
    """By their paths at the top of the run directory."""
    pictures = list(_pictures(joint, results, templates))
    page = TEMPLATES.get_template("joint.html").render(
        warnings=joint["warnings"],
        headlines=[agreement_line(joint["agreement"]), *joint["notes"]],
        tables=dict(_tables(joint)),
        pictures=pictures,
        parts=joint["parts"],
    )
    files = {
        "report.html": page.encode(errors="replace"),
        "result.json": (json.dumps(joint, indent=1, allow_nan=False) + "\n").encode(),
        **{f"figures/{each.name}.png": each.png for each in pictures if each.png},
    }
    found = joint.get("distances")
    return files | (bao_files(found["bins"], found["covariance"], joint) if found else {})


def summary(joint: Meta) -> str:
    lines = []
    for title, table in _tables(joint):
        rows = [table.head, *table.rows]
        widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
        lines += [title, *("  ".join(map(str.ljust, row, widths)).rstrip() for row in rows), ""]
    return "\n".join([*lines, agreement_line(joint["agreement"]), *joint["notes"]])


def _tables(joint: Meta) -> Iterator[tuple[str, Table]]:
    parts = joint["parts"]

    def cells(block: Meta, names: Sequence[str]) -> list[str]:
        return [measured(block["parameters"][name]) for name in names]

    if (found := joint.get("cosmology")) and found["names"]:
        names = [name for name in found["names"] if name != "f_sigma8"]
        rows = [[name, *cells(part["cosmology"], names)] for name, part in parts.items()]
        yield "Cosmology", Table(["", *names], [*rows, ["joint", *cells(found, names)]])
    if found := joint.get("distances"):
        names, rows = found["bins"][0]["names"], []
        for own in found["bins"]:
            blocks = {name: parts[name]["distances"] for name in own["parts"]}
            blocks |= {"joint": own} if len(blocks) > 1 else {}
            rows += [[name, f"{own['redshift']:g}", *cells(block, names)] for name, block in blocks.items()]
        yield "Distances", Table(["", "z", *names], rows)

    def shown(value: float | None, form: str) -> str:
        return "-" if value is None else format(value, form)

    rows = [
        [
            name,
            f"{part['redshift']:g}",
            f"{part['k_max']:.3g}",
            shown(part["k_trusted"], ".3g"),
            shown(part["bao_significance"], ".1f"),
            "{chi2:.0f} / {degrees_of_freedom}".format(**part["cosmology"]) if part["cosmology"] else "-",
            str(len(part["warnings"])),
        ]
        for name, part in parts.items()
    ]
    yield (
        "Parts",
        Table(["", "z", "k_max", "k_trusted", "BAO [sigma]", "chi2 of the cosmology", "warnings"], rows),
    )


def _pictures(
    joint: Meta, results: Mapping[str, Meta], templates: Mapping[str, PowerSpectrum]
) -> Iterator[Picture]:
    looks = dict(zip(results, itertools.cycle(_LOOKS)))
    if len(joint.get("cosmology", {}).get("names", ())) > 2:
        yield picture("cosmology", "Cosmological parameters", partial(_contours, joint, looks), 4.6)
    if "distances" in joint:
        yield picture("distances", "Distances", partial(_distances, joint, looks), 3.6)
    if all(np.any(result["window"]) for result in results.values()):
        yield picture("bandpowers", "Linear power spectra", partial(_spectra, results, templates, looks))


def _legend(figure: Figure, axes: Axes) -> None:
    handles, labels = axes.get_legend_handles_labels()
    once = dict(zip(labels, handles, strict=True))
    figure.legend(once.values(), once.keys(), loc="outside upper center", ncols=min(len(once), 7))


def _contours(joint: Meta, looks: Mapping[str, tuple[str, str]], figure: Figure) -> str:
    axes, angle, names = figure.subplots(), np.linspace(0, 2 * np.pi, 200), joint["cosmology"]["names"][1::-1]

    def outline(block: Meta, share: float) -> np.ndarray:
        places = [block["names"].index(name) for name in names]
        root = np.linalg.cholesky(np.array(block["covariance"])[np.ix_(places, places)] * chi2.ppf(share, 2))
        return root @ [np.cos(angle), np.sin(angle)] + [
            [block["parameters"][name]["value"]] for name in names
        ]

    for name, (colour, marker) in looks.items():
        own = outline(joint["parts"][name]["cosmology"], 0.68)
        axes.plot(*own, color=colour, lw=1, marker=marker, markevery=25, label=name)
    for share, label in ((0.95, None), (0.68, "joint")):
        axes.fill(*outline(joint["cosmology"], share), color="black", alpha=0.25, lw=0, label=label)
    axes.set(xlabel=_LABELS.get(names[0], names[0]), ylabel=_LABELS.get(names[1], names[1]))
    _legend(figure, axes)
    return "Each part's contour holds 68%, and the joint ones 68% and 95%."


def _distances(joint: Meta, looks: Mapping[str, tuple[str, str]], figure: Figure) -> str:
    bins = joint["distances"]["bins"]
    step = 0.04 * max(np.ptp([own["redshift"] for own in bins]), 0.1 * bins[0]["redshift"])
    for axes, name in zip(figure.subplots(1, len(bins[0]["names"])), bins[0]["names"], strict=True):
        for own in bins:
            points = [(part, joint["parts"][part]["distances"], looks[part]) for part in own["parts"]]
            for place, (label, block, (colour, marker)) in enumerate(
                [("joint", own, ("black", "o")), *points]
            ):
                value, error = (block["parameters"][name][word] for word in ("value", "error"))
                look = {
                    "color": colour,
                    "fmt": marker,
                    "mfc": "none" if place else colour,
                    "lw": 1 if place else 2,
                }
                axes.errorbar(own["redshift"] + place * step, value, error, label=label, **look)
        axes.set(xlabel="$z$", ylabel=_LABELS[name])
    _legend(figure, axes)
    return "The parts are drawn a little to the right of their redshift. bao_mean.txt holds the joint points."


def _spectra(
    results: Mapping[str, Meta],
    templates: Mapping[str, PowerSpectrum],
    looks: Mapping[str, tuple[str, str]],
    figure: Figure,
) -> str:
    axes, spread = figure.subplots(), []
    for place, (name, result) in enumerate(results.items()):
        (k, power, error), (nodes, weights) = (
            arrays(result, "k", "power", "error"),
            arrays(result["quadrature"], "k", "weight"),
        )
        theory, (colour, marker) = np.sum(templates[name](nodes) * weights, 1), looks[name]
        aside = 0.5 * result["k_edges"][1] * (place / len(results) - 0.5)
        axes.errorbar(k + aside, power / theory, error / theory, fmt=marker, color=colour, lw=1, label=name)
        spread += list(np.abs(power / theory - 1) + error / theory)
    reach = float(np.clip(1.5 * np.nanquantile(spread, 0.75), 0.1, 3))
    axes.axhline(1, color=GREY, lw=0.6, zorder=1)
    axes.set(xlabel=K_LABEL, ylabel="over the config's spectrum", xlim=(0, None), ylim=(1 - reach, 1 + reach))
    _legend(figure, axes)
    return "Each part's bandpowers, over the linear power of the config's cosmology at its redshift."
