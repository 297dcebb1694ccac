"""Validates each example that estimates parameters, and prints the tables of docs/accuracy.md.

python benchmarks/validation/parameter_campaigns.py OUT [CAMPAIGN ...] [--trials N] [-n RANKS]
"""

import argparse
import json
from collections.abc import Iterator
from pathlib import Path

import numpy as np

import unevolve
from common import CONFIGS, command, print_table

#: The example and the further settings of each campaign.
CAMPAIGNS: dict[str, tuple[str, list[str]]] = {
    name: (name, []) for name in ("bias", "redshift_space", "omega_m", "f_nl", "tracers")
}
CAMPAIGNS["tidal"] = "bias", ["parameters.estimate=bias_tidal", "truth.parameters={bias_tidal=-0.08}"]


def pulls(name: str, options: argparse.Namespace) -> Iterator[list[str]]:
    """As many mocks as trials, since a parameter's error comes from the mocks alone."""
    example, own_settings = CAMPAIGNS[name]
    settings = [
        *own_settings,
        f"estimator.mocks={options.trials}",
        "estimator.row_mocks=12",
        "optimizer.tolerance=0.03",
    ]
    settings += ["validation.resolution_pairs=0", "fiducial.power=same"]
    out, size = options.out / name, ["--trials", options.trials, "-n", options.ranks]
    command("validate", CONFIGS / f"{example}.toml", "--out", out, *size, settings=settings)
    result = unevolve.load_result(out)
    for parameter, pull in json.loads((out / "validation.json").read_text())["parameters"].items():
        own, truth = (
            result.parameters[parameter],
            result.provenance["config"]["truth"]["parameters"][parameter],
        )
        away = f"{truth:g} ({(truth - own['fiducial']) / own['error']:+.1f}σ)"
        mean = f"{pull['mean']:+.2f} ± {pull['mean_error']:.2f}"
        yield [
            name,
            parameter,
            f"{own['fiducial']:g}",
            away,
            f"{own['error']:.3g}",
            mean,
            f"{pull['rms']:.2f}",
        ]


def bias_ratio(out: Path) -> str:
    result = unevolve.load_result(out)
    fiducial, covariance = (
        np.array(result.joint["fiducial"][-2:]),
        np.array(result.joint["covariance"])[-2:, -2:],
    )
    slope, each = np.array([-1, 1]) / fiducial, np.sqrt(np.diag(covariance)) / fiducial
    limit = (2 * result.modes.sum()) ** -0.5
    return (
        f"The ratio of the two biases is known to {np.sqrt(slope @ covariance @ slope):.2%}, and each to "
        f"{each[0]:.2%} and {each[1]:.2%}. Cosmic variance allows one tracer {limit:.2%}."
    )


def contamination(options: argparse.Namespace) -> str:
    """The same data with and without a foreground whose rms is ten times theirs."""
    config, out, files = CONFIGS / "templates.toml", options.out / "templates", options.out / "data"

    def bandpowers(*settings: str) -> unevolve.Result:
        command("run", config, "--out", out, "-n", options.ranks, settings=settings)
        return unevolve.load_result(out)

    clean = bandpowers()
    command("export", out, "data", "--to", files.with_suffix(".npy"))
    data, foreground = (
        np.load(files.with_suffix(".npy")),
        np.load(CONFIGS / "inputs/foreground.npz")["foreground"],
    )
    added = 10 * data.std() / foreground.std()
    np.savez(files, data + added * foreground)
    dirty = bandpowers(f"data.field={files.with_suffix('.npz')}", "data.quantity=delta")
    fitted = list(dirty.templates["data"].values())[-1]
    moved = np.abs((dirty.power - clean.power) / clean.error).max()
    return (
        f"A foreground of {added:.2f} times the template is fitted as {fitted['value']:.2f} ± "
        f"{fitted['error']:.2f}, and moves no bandpower by more than {moved:.1g}σ."
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("out", type=lambda path: Path(path).absolute())
    parser.add_argument("names", nargs="*", metavar="campaign", default=[*CAMPAIGNS, "templates"])
    parser.add_argument("--trials", type=int, default=200)
    parser.add_argument("-n", dest="ranks", default="all")
    options = parser.parse_args()
    head = "campaign", "parameter", "fiducial", "truth", "error", "mean pull", "pull rms"
    print_table(head, (row for name in options.names if name in CAMPAIGNS for row in pulls(name, options)))
    if "tracers" in options.names:
        print(f"\n{bias_ratio(options.out / 'tracers')}")
    if "templates" in options.names:
        print(f"\n{contamination(options)}")


if __name__ == "__main__":
    main()
