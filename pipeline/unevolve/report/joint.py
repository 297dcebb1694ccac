"""The files of a config with parts: each part's result, the joint one, and whether they agree."""

import itertools
from collections.abc import Iterator, Mapping, Sequence
from functools import partial

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from unevolve.cosmology.power import PowerSpectrum
from unevolve.report.answer import joint_answer, meanings
from unevolve.report.cosmology import contour, label_of
from unevolve.report.layout import Section, Table, page_files
from unevolve.report.posterior import chain_files, posterior_section
from unevolve.report.style import BLUE, GREEN, GREY, K_LABEL, ORANGE, PURPLE, RED, SKY, Picture, picture
from unevolve.results.cosmology import Estimates, measured
from unevolve.results.files import bao_files, json_file
from unevolve.results.joint import JointResult, RedshiftBin
from unevolve.results.run import Result

_LOOKS = [*zip((BLUE, ORANGE, GREEN, RED, PURPLE, SKY, GREY), "osD^v<>", strict=True)]
#: The colour and the marker of each part.
Looks = Mapping[str, tuple[str, str]]


def joint_files(
    joint: JointResult, results: Mapping[str, Result], templates: Mapping[str, PowerSpectrum]
) -> dict[str, bytes]:
    """By their paths at the top of the run directory."""
    config = next(iter(results.values())).provenance.config
    files = {"result.json": json_file(joint)} | chain_files(joint.cosmology, config, joint.warnings)
    if found := joint.distances:
        files |= bao_files(found.bins, found.covariance, joint)
    pictures = list(joint_pictures(joint, results, templates))
    compared = Section(
        "The parts compared", [str(joint.agreement), *joint.notes], [*_tables(joint)], pictures
    )
    parts = Section(
        "Each part",
        ["A part's own report has its fields, the checks of its fit and all its settings."],
        links=[(name, f"parts/{name}/report.html") for name in joint.parts],
    )
    setting = "The parts are taken to be independent, and to share one cosmology"
    sections = [posterior_section(joint.cosmology, config), compared, parts]
    return files | page_files(joint_answer(joint), setting, sections)


def joint_pictures(
    joint: JointResult, results: Mapping[str, Result], templates: Mapping[str, PowerSpectrum]
) -> Iterator[Picture]:
    looks = dict(zip(results, itertools.cycle(_LOOKS)))
    if joint.cosmology and len(joint.cosmology.names) > 2:
        draw = partial(_contours, joint, joint.cosmology, looks)
        yield picture("cosmology", "Cosmological parameters", draw, 4.6)
    if found := joint.distances:
        yield picture("distances", "Distances", partial(_distances, joint, found.bins, looks), 3.6)
    if all(result.has_bandpowers for result in results.values()):
        yield picture("bandpowers", "Linear power spectra", partial(_spectra, results, templates, looks))


def summary(joint: JointResult) -> str:
    """That the BAO are weak is said before any value."""
    lines = [str(each) for each in joint.findings if each.code == "weak_bao"]
    notes = [note for note in joint.notes if note not in lines]
    lines += [f"{table}\n" for table in _tables(joint)]
    lines += joint.cosmology.posterior.lines() if joint.cosmology and joint.cosmology.posterior else []
    return "\n".join([*lines, str(joint.agreement), *notes])


def _tables(joint: JointResult) -> Iterator[Table]:
    def cells(block: Estimates | None, names: Sequence[str]) -> list[str]:
        return [measured(block.parameters[name]) for name in names if block]

    if joint.cosmology and (names := [name for name in joint.cosmology.names if name != "f_sigma8"]):
        rows = [[name, *cells(part.cosmology, names)] for name, part in joint.parts.items()]
        rows.append(["joint", *cells(joint.cosmology, names)])
        yield Table(
            ["part", *names], rows, "Cosmology", f"Each part alone, and all together. {meanings(names)}"
        )
    if joint.distances:
        names, rows = list(joint.distances.bins[0].parameters), []
        for own in joint.distances.bins:
            blocks = {name: joint.parts[name].distances for name in own.parts}
            blocks |= {"joint": own} if len(blocks) > 1 else {}
            rows += [[name, f"{own.redshift:g}", *cells(block, names)] for name, block in blocks.items()]
        yield Table(
            ["part", "z", *names],
            rows,
            "Distances",
            f"Each part alone, and each bin's parts together. {meanings(names)}",
        )
    rows = [
        [
            name,
            f"{part.redshift:g}",
            f"{part.k_max:.3g}",
            "-" if part.k_trusted is None else f"{part.k_trusted:.3g}",
            "-" if part.bao_significance is None else f"{part.bao_significance:.1f}",
            f"{part.cosmology.chi2:.0f} / {part.cosmology.degrees_of_freedom}" if part.cosmology else "-",
            str(len(part.warnings)),
        ]
        for name, part in joint.parts.items()
    ]
    caption = (
        "For each part: its effective redshift; the largest wavenumber that is used, and that up to which "
        "the mocks are shown to be accurate, in h/Mpc; the significance of its BAO; the χ² and degrees of "
        "freedom of its cosmological fit; and its number of warnings."
    )
    head = ["part", "z", "k_max", "k_trusted", "BAO [sigma]", "chi2 of the cosmology", "warnings"]
    yield Table(head, rows, "Parts", caption)


def _legend(figure: Figure, axes: Axes) -> None:
    handles, labels = axes.get_legend_handles_labels()
    once = dict(zip(labels, handles, strict=True))
    figure.legend(once.values(), once.keys(), loc="outside upper center", ncols=min(len(once), 7))


def _contours(joint: JointResult, whole: Estimates, looks: Looks, figure: Figure) -> str:
    axes, names = figure.subplots(), whole.names[1::-1]
    for name, (colour, marker) in looks.items():
        if own := joint.parts[name].cosmology:
            axes.plot(*contour(own, names, 0.68), color=colour, lw=1, marker=marker, markevery=25, label=name)
    for probability, label in ((0.95, None), (0.68, "joint")):
        axes.fill(*contour(whole, names, probability), color="black", alpha=0.25, lw=0, label=label)
    axes.set(xlabel=label_of(names[0]), ylabel=label_of(names[1]))
    _legend(figure, axes)
    return "Each part's contour holds 68%, and the joint ones 68% and 95%."


def _distances(joint: JointResult, bins: Sequence[RedshiftBin], looks: Looks, figure: Figure) -> str:
    step = 0.04 * max(np.ptp([own.redshift for own in bins]), 0.1 * bins[0].redshift)
    for axes, name in zip(figure.subplots(1, len(bins[0].names)), bins[0].names, strict=True):
        for own in bins:
            whole = own.parameters[name]
            axes.errorbar(own.redshift, whole.value, whole.error, fmt="o", color="black", lw=2, label="joint")
            for place, part in enumerate(own.parts, 1):
                if found := joint.parts[part].distances:
                    z, each, (colour, marker) = (
                        own.redshift + place * step,
                        found.parameters[name],
                        looks[part],
                    )
                    axes.errorbar(
                        z, each.value, each.error, fmt=marker, color=colour, mfc="none", lw=1, label=part
                    )
        axes.set(xlabel="$z$", ylabel=label_of(name))
    _legend(figure, axes)
    return "The parts are drawn a little to the right of their redshift. bao_mean.txt holds the joint points."


def _spectra(
    results: Mapping[str, Result], templates: Mapping[str, PowerSpectrum], looks: Looks, figure: Figure
) -> str:
    axes, spread = figure.subplots(), []
    for place, (name, result) in enumerate(results.items()):
        theory, (colour, marker) = result.quadrature.average(templates[name]), looks[name]
        k = result.k + 0.5 * result.k_edges[1] * (place / len(results) - 0.5)
        axes.errorbar(
            k, result.power / theory, result.error / theory, fmt=marker, color=colour, lw=1, label=name
        )
        spread += list(np.abs(result.power / theory - 1) + result.error / theory)
    reach = float(np.clip(1.5 * np.nanquantile(spread, 0.75), 0.1, 3))
    axes.axhline(1, color=GREY, lw=0.6, zorder=1)
    axes.set(xlabel=K_LABEL, ylabel="$P$ / config's spectrum", xlim=(0, None), ylim=(1 - reach, 1 + reach))
    _legend(figure, axes)
    return "Each part's bandpowers, over the linear power of the config's cosmology at its redshift."
