"""Bandpowers, distances and growth from the HOD light cones of `hod_cones.py`.

    python benchmarks/validation/cone_truths.py OUT CONES [--set SECTION.KEY=VALUE]...

Cone 0 goes through `init --for cosmology` and `run`, and the others are its trials. Prints the table of
docs/accuracy.md.
"""

import argparse
import json
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

import unevolve
from common import print_table
from finished import EVERY_MOCK_FITTED, Trials, kept
from hod_cones import truth_of
from unevolve.commands.inspect import config_for
from unevolve.estimator.checks.coverage import validate
from unevolve.results.run import Result

K_MAX = 0.16


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    for name in ("out", "cones"):
        parser.add_argument(name, type=lambda path: Path(path).absolute())
    parser.add_argument("--set", action="append", default=[], help="for `init`")
    options = parser.parse_args()
    out, cones = options.out, options.cones
    if not (out / "run" / "result.json").exists():
        out.mkdir(parents=True, exist_ok=True)
        keys = [f"data.randoms={cones / 'randoms.fits'}", f"bins.k_max={K_MAX}", *options.set]
        (out / "a.toml").write_text(config_for(cones / "0.fits", [*EVERY_MOCK_FITTED, *keys], "cosmology"))
        unevolve.run(out / "a.toml", out / "run")
    trials = Trials(out / "run")

    def trial(number: int) -> dict[str, Any]:
        return trials(cones / f"{number}.fits", truth_of(number))

    numbers = range(1, len(list(cones.glob("[0-9]*.fits"))))
    records: list[Any] = [kept(out / f"{number}.json", partial(trial, number)) for number in numbers]
    result = Result.from_json(json.loads((out / "run" / "result.json").read_text()))
    found = validate(result, records, [], 2.0).to_json()
    whole, pulls = found["bandpowers"], np.array(found["pulls"])
    rows = [["bandpowers", "", f"{pulls.mean():+.2f}", f"{whole['rms']:.2f}", f"{whole['least_rms']:.2f}"]]
    for name, own in found["parameters"].items():
        figures = f"{own['median_error']:.3g}", f"{own['mean']:+.2f}", f"{own['rms']:.2f}"
        rows.append([name, *figures, f"{own['least_rms']:.2f}"])
    print_table(
        [f"{len(records)} cones", "median error", "mean pull", "pull rms", "without the priors"], rows
    )
    print("\nBy bin: mean", pulls.mean(0).round(2), "and rms", np.sqrt(np.mean(pulls**2, 0)).round(2))
    print(*found["warnings"], sep="\n")


if __name__ == "__main__":
    main()
