"""Validates the demo configuration on many N-body truths, and prints the table of docs/validation.md.

    mpiexec -n 2 python benchmarks/coverage_campaigns.py OUT [CAMPAIGN ...] [--trials N]

Each campaign is a run directory under OUT, so an interrupted one goes on where it stopped.
"""

import argparse
import json
from pathlib import Path

import numpy as np
from mpi4py import MPI
from scipy import stats

import unevolve

DEMO = Path(__file__).resolve().parents[1] / "configs" / "demo.toml"
SIZE, MESH, NOISE_POWER, K_MAX = 375.0, 64, 20.0, 0.3


def write_survey(folder: Path) -> None:
    """A mask that hides 30% of the box in patches, and a noise variance that varies fourfold across it."""
    k = np.sqrt(sum(np.meshgrid(*[(2 * np.pi * np.fft.fftfreq(MESH, SIZE / MESH)) ** 2] * 3, sparse=True)))
    white = np.random.default_rng(1).standard_normal((MESH,) * 3)
    patches = np.fft.ifftn(np.fft.fftn(white) * np.exp(-((30 * k) ** 2) / 2)).real
    np.save(folder / "mask.npy", (patches > np.quantile(patches, 0.3)).astype(np.uint8))
    depth = 2 ** np.sin(2 * np.pi * np.arange(MESH) / MESH)[:, None, None] * np.ones((MESH,) * 3)
    np.save(folder / "variance.npy", (depth * NOISE_POWER / (SIZE / MESH) ** 3).astype(np.float32))


def campaigns(folder: Path) -> dict[str, list[str]]:
    unpaired = ["validation.resolution_pairs=0"]
    survey = [f"data.mask={folder / 'mask.npy'}", f"data.noise_variance={folder / 'variance.npy'}"]
    return {
        "demo": [],
        "masked": [*survey, "optimizer.tolerance=0.05", *unpaired],
        "low": ["fiducial.amplitude=0.8", *unpaired],
        "iterated": ["fiducial.amplitude=0.8", "estimator.iterations=1", *unpaired],
    }


def table_row(name: str, validation: dict) -> str:
    used = np.array(validation["k"]) < K_MAX
    pulls = np.array(validation["pulls"])[:, used]
    significance = np.abs(pulls.mean(0)) / np.array(validation["mean_pull_error"])[used]
    worst = significance.argmax()
    chance = 1 - (1 - 2 * stats.norm.sf(significance[worst])) ** used.sum()
    by_bin = np.sqrt(np.mean(pulls**2, 0))
    return (
        f"| {name} | {len(pulls)} | {np.sqrt(np.mean(pulls**2)):.3f} | {by_bin.min():.2f} to "
        f"{by_bin.max():.2f} | {np.mean(np.abs(pulls) < 1):.1%}, {np.mean(np.abs(pulls) < 2):.1%} | "
        f"{pulls.mean(0)[worst]:+.2f} at k = {validation['k'][worst]:.2f} | {significance[worst]:.1f}σ, p = "
        f"{chance:.2g} |"
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("out", type=Path)
    parser.add_argument("names", nargs="*", metavar="campaign", help=", ".join(campaigns(Path())))
    parser.add_argument("--trials", type=int, default=120)
    arguments, comm = parser.parse_args(), MPI.COMM_WORLD
    out = arguments.out.absolute()
    if comm.rank == 0:
        out.mkdir(parents=True, exist_ok=True)
        write_survey(out)
    comm.Barrier()

    rows = ["| campaign | trials | pull rms | by bin | within 1σ, 2σ | worst mean pull | its significance |"]
    rows.append("|---" * 7 + "|")
    for name in arguments.names or campaigns(out):
        # The iteration's first round is the low campaign's, so they share a directory.
        folder = out / name.replace("iterated", "low")
        unevolve.run(DEMO, folder, overrides=[*campaigns(out)[name], f"validation.trials={arguments.trials}"])
        if comm.rank == 0:
            rows.append(table_row(name, json.loads((folder / "validation.json").read_text())))
    if comm.rank == 0:
        print("\n".join(rows))


if __name__ == "__main__":
    main()
