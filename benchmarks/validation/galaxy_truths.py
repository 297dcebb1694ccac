"""σ8, Ω_m and bandpowers from galaxies that unevolve's mocks do not hold, in four cosmologies.

    python benchmarks/validation/galaxy_truths.py OUT [--runs 0 1 2 3 4 5] [--for cosmology]

The first catalogue of each box in --runs goes through `init` and `run`, which know h, n_s and Ω_b. The other
catalogues of that cosmology are trials of the first such run: each is fitted with mocks of its own, and
borrows the slopes and the covariance. Prints the table of docs/accuracy.md.
"""

import argparse
import json
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

import unevolve
from finished import Trials, kept
from independent_hods import COSMOLOGIES, REDSHIFT, SAMPLES, cosmology_of, galaxies_of
from unevolve.commands.inspect import config_for
from unevolve.cosmology.model import Cosmology
from unevolve.estimator.bandpowers.amplitude import amplitude_weights
from unevolve.estimator.checks.coverage import validate
from unevolve.results.run import Result
from unevolve.survey.arrays import measure_points

NAMES = "sigma8", "omega_m", "f_sigma8"


def run_whole(out: Path, name: str, options: argparse.Namespace, box: int) -> None:
    points, config = out / f"{options.sample}{box}.npy", out / f"{name}.toml"
    np.save(points, galaxies_of(out, options.sample, box, 0))
    known = [f"cosmology.{key}={cosmology_of(box)[key]}" for key in ("h", "n_s", "omega_b")]
    known += [
        f"box.size={SAMPLES[options.sample][1]}",
        f"cosmology.redshift={REDSHIFT}",
        "model.redshift_space=true",
    ]
    config.write_text(config_for(points, known + options.set, options.goal))
    unevolve.run(config, out / name)


def run_trials(out: Path, name: str, options: argparse.Namespace, truths: list[tuple[int, int]]) -> None:
    trials = Trials(out / name)

    def trial(box: int, number: int) -> dict[str, Any]:
        probe, points = trials.inference.scene.probes[0], galaxies_of(out, options.sample, box, number)
        return trials([measure_points(probe, points, None, (box, number), "truth")], cosmology_of(box))

    for box, number in truths:
        kept(out / f"{name}-trial-{box}-{number}.json", partial(trial, box, number))


def own_pulls(result: dict[str, Any], box: int) -> dict[str, Any]:
    """Those of a whole run."""
    cosmology = Cosmology(**cosmology_of(box))
    nodes, a = result["quadrature"], 1 / (1 + REDSHIFT)
    true = np.sum(cosmology.power(REDSHIFT)(np.array(nodes["k"])) * nodes["weight"], 1)
    power, covariance = np.array(result["power"]), np.array(result["covariance"])
    level = amplitude_weights(true, covariance)
    error = np.sqrt(np.diag(covariance) - true**2 * (level @ covariance @ level))
    found: dict[str, Any] = {"bandpowers": (power - true * (level @ power)) / error}
    truths = (
        cosmology.sigma8,
        cosmology.omega_m,
        cosmology.sigma8 * cosmology.growth(a) * cosmology.growth_rate(a),
    )
    for name, truth in zip(NAMES, truths, strict=True) if "cosmology" in result else ():
        own = result["cosmology"]["parameters"][name]
        found[name] = (own["value"] - truth) / own["error"]
        print(f"  {name} = {own['value']:.3f} ± {own['error']:.3f}, truly {truth:.3f}")
    return found


def report(out: Path, stem: str) -> None:
    pulls: dict[str, list[Any]] = {name: [] for name in (*NAMES, "bandpowers")}
    for path in sorted(out.glob(f"{stem}*/result.json")):
        result, name = json.loads(path.read_text()), path.parent.name
        print(name, *result["warnings"], sep="\n  ")
        for key, pull in own_pulls(result, int(name.removeprefix(stem))).items():
            pulls[key].append(pull)
        if trials := [json.loads(each.read_text()) for each in sorted(out.glob(f"{name}-trial-*.json"))]:
            found = validate(Result.from_json(result), trials, [], 2.0).to_json()
            for key, own in (found["parameter_pulls"] | {"bandpowers": found["pulls"]}).items():
                pulls[key] += own
    print("\n| | truths | mean pull | pull rms |\n|---|---|---|---|")
    for name, own in pulls.items():
        if own:
            every = np.hstack(own)
            print(f"| {name} | {len(own)} | {every.mean():+.2f} | {np.sqrt(np.mean(every**2)):.2f} |")
    bins = min(map(len, pulls["bandpowers"]))
    by_bin = np.array([each[:bins] for each in pulls["bandpowers"]])
    print("\nBy bin: mean", by_bin.mean(0).round(2), "and rms", np.sqrt(np.mean(by_bin**2, 0)).round(2))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("out", type=lambda path: Path(path).absolute())
    parser.add_argument("--for", dest="goal", default="cosmology", choices=["cosmology", "bandpowers"])
    parser.add_argument("--sample", default="sparse", choices=list(SAMPLES))
    parser.add_argument("--runs", type=int, nargs="*", default=range(6), help="boxes that are run whole")
    parser.add_argument("--boxes", type=int, default=12)
    parser.add_argument("--each", type=int, default=4, help="catalogues from each box")
    parser.add_argument("--set", action="append", default=[], help="for `init`")
    options = parser.parse_args()
    out, stem = options.out, f"{options.sample}-{options.goal}-"
    out.mkdir(parents=True, exist_ok=True)
    for box in options.runs:
        run_whole(out, f"{stem}{box}", options, box)
        if box < len(COSMOLOGIES):
            # A run for bandpowers does not care for the cosmology, and takes every box.
            alike = range(box, options.boxes, len(COSMOLOGIES) if options.goal == "cosmology" else 1)
            whole = [(own, 0) for own in (range(6) if options.goal == "cosmology" else [box])]
            truths = [(own, i) for i in range(options.each) for own in alike if (own, i) not in whole]
            run_trials(out, f"{stem}{box}", options, truths)
    report(out, stem)


if __name__ == "__main__":
    main()
