"""The posterior of the cosmological parameters: its section of a report, and its chain for getdist."""

import io
from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from unevolve.estimator.checks.validity import cosmology_in
from unevolve.estimator.summary.posterior import Chain, chain_of
from unevolve.report.cosmology import label_of
from unevolve.report.layout import Section, Table
from unevolve.report.style import BLUE, GREY, PALE, picture
from unevolve.results.cosmology import Estimates
from unevolve.results.files import in_ascii

#: The root of the chain's files in the run directory, as `getdist.loadMCSamples` takes it.
ROOT = "chain/cosmology"


def posterior_section(found: Estimates | None, config: Mapping[str, Any]) -> Section:
    """`config` is that of the result's provenance."""
    if not (found and found.posterior):
        return Section("Posterior")
    rows = [
        (
            name,
            own.number_text(own.median),
            own.interval_text(68),
            own.interval_text(95),
            "derived" if own.range is None else "{:g} to {:g}".format(*own.range),
        )
        for name, own in found.posterior.parameters.items()
    ]
    lines = [
        "The posterior is the Gaussian of the estimate and its error, cut to the physical ranges, which "
        f"removes {found.posterior.outside:.0%} of it. getdist reads its samples from {ROOT}."
    ]
    pictures = []
    if found.posterior.is_cut and (chain := chain_of(found, cosmology_in(config["cosmology"]))):
        lines.append("Quote these intervals, and not the estimate ± its error. They depend on the ranges.")
        height = 0.5 + 2.3 * -(-len(chain.samples) // 3)
        pictures.append(picture("posterior", "Posterior", partial(_marginals, found, chain), height))
    head = "parameter", "median", "68% interval", "95% interval", "range"
    caption = (
        "Each parameter's posterior, and the range of its flat prior. An interval is central, unless one "
        "that starts at an end of the range is shorter. It is then an upper or a lower limit."
    )
    return Section("Posterior", lines, [Table(head, rows, caption=caption)], pictures)


def _marginals(found: Estimates, chain: Chain, figure: Figure) -> str:
    columns = min(len(chain.samples), 3)
    rows = -(-len(chain.samples) // columns)
    for place, (name, values) in enumerate(chain.samples.items(), 1):
        axes, own = figure.add_subplot(rows, columns, place), found.parameters[name]
        height, edges = np.histogram(values, 24, weights=chain.weights)
        x = own.value + own.error * np.linspace(-3, 3, 200)
        axes.axvspan(*chain.marginal(name).interval_68, color=PALE, lw=0, label="68% interval")
        axes.stairs(height / height.max(), edges, color=BLUE, lw=1.5, label="posterior")
        axes.plot(x, np.exp(-(((x - own.value) / own.error) ** 2) / 2), "--", color=GREY, label="Gaussian")
        axes.set(xlabel=label_of(name), yticks=[], ylim=(0, 1.1))
    figure.legend(*axes.get_legend_handles_labels(), loc="outside upper center", ncols=3)
    return "Each parameter's posterior, with the others marginalised, beside the Gaussian of its estimate."


def chain_files(
    found: Estimates | None, config: Mapping[str, Any], warnings: Sequence[str]
) -> dict[str, bytes]:
    """getdist's plain-text files. They travel without their result, so they repeat its `warnings`."""
    if not (found and (chain := chain_of(found, cosmology_in(config["cosmology"])))):
        return {}
    head = [
        " ".join(["weight", "minuslogpost", *chain.samples]),
        "unevolve posterior samples, format 1. They are independent and weighted, and have no burn-in.",
        *(f"WARNING: {in_ascii(' '.join(text.split()))}" for text in warnings),
    ]
    table = io.StringIO()
    columns = np.transpose([chain.weights, chain.chi2 / 2, *chain.samples.values()])
    np.savetxt(table, columns, "%.7g", header="\n".join(head))
    names = (f"{name}{'*' * (name not in chain.ranges)}\t{_latex(name)}\n" for name in chain.samples)
    texts = {
        "txt": table.getvalue(),
        "paramnames": "".join(names),
        "ranges": "".join(f"{name} {low:.9g} {high:.9g}\n" for name, (low, high) in chain.ranges.items()),
        "properties.ini": "burn_removed = T\nsampler = uncorrelated\n",
    }
    return {f"{ROOT}.{end}": text.encode() for end, text in texts.items()}


def _latex(name: str) -> str:
    """getdist sets the whole label as mathematics."""
    _, symbol, words = label_of(name).split("$")
    return symbol + (r"\mathrm{" + words.replace(" ", r"\ ").replace("_", r"\_") + "}" if words else "")
