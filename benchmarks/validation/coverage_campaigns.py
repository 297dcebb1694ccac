"""Validates the demo configuration on many N-body truths, and prints the table of docs/accuracy.md.

    python benchmarks/validation/coverage_campaigns.py OUT [CAMPAIGN ...] [--trials N] [-n RANKS]

Each campaign is a run directory under OUT, so an interrupted one goes on where it stopped.
"""

import argparse
import json
from pathlib import Path

import numpy as np
from scipy import stats

from common import CONFIGS, command, print_table, write_survey

K_MAX, UNPAIRED = 0.3, "validation.resolution_pairs=0"
#: The folder and the settings of each. Those that share a folder share checkpoints.
CAMPAIGNS = {
    "demo": ("demo", []),
    "diagonal": ("demo", ["estimator.response=diagonal"]),
    "cross_correlation": ("demo", ["estimator.response=cross_correlation"]),
    "fixed": ("demo", ["estimator.mock_kind=fixed", UNPAIRED]),
    "model": ("demo", ["estimator.mock_solver=model"]),
    "masked": ("masked", ["optimizer.tolerance=0.05", UNPAIRED]),
    "low": ("low", ["fiducial.amplitude=0.8", UNPAIRED]),
    "iterated": ("low", ["fiducial.amplitude=0.8", "estimator.iterations=1", UNPAIRED]),
}


def campaign(name: str, options: argparse.Namespace) -> list[object]:
    folder, settings = CAMPAIGNS[name]
    survey = write_survey(options.out, 64) if name == "masked" else []
    out, size = options.out / folder, ["--trials", options.trials, "-n", options.ranks]
    command("validate", CONFIGS / "demo.toml", "--out", out, *size, settings=survey + settings)

    validation = json.loads((out / "validation.json").read_text())
    used = np.array(validation["k"]) < K_MAX
    pulls = np.array(validation["pulls"])[:, used]
    significance = np.abs(pulls.mean(0)) / np.array(validation["mean_pull_error"])[used]
    worst = significance.argmax()
    chance = 1 - (1 - 2 * stats.norm.sf(significance[worst])) ** used.sum()
    return [
        name,
        f"{np.sqrt(np.mean(pulls**2)):.2f}",
        f"{np.mean(np.abs(pulls) < 1):.0%}, {np.mean(np.abs(pulls) < 2):.0%}",
        f"{pulls.mean(0)[worst]:+.2f} at k = {validation['k'][worst]:.2f}",
        f"{significance[worst]:.1f}σ, p = {chance:.2g}",
    ]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("out", type=lambda path: Path(path).absolute())
    parser.add_argument("names", nargs="*", default=CAMPAIGNS, metavar="campaign", help=", ".join(CAMPAIGNS))
    parser.add_argument("--trials", type=int, default=120)
    parser.add_argument("-n", dest="ranks", default="all")
    options = parser.parse_args()
    options.out.mkdir(parents=True, exist_ok=True)
    head = "campaign", "pull rms", "within 1σ, 2σ", "worst mean pull", "its significance"
    print_table(head, (campaign(name, options) for name in options.names))


if __name__ == "__main__":
    main()
