"""f_NL from the clusters of `clusters.py`: pulls, and the error beside that of their power spectrum.

    python benchmarks/validation/f_nl_truths.py OUT CLUSTERS [--runs 6 28 8] [--masses] [--mass-bins N]

The boxes of `--runs` go through `init --for cosmology` and `run`. Every box is then measured by the run with
its f_NL, as its own would have had a pivot near that one. A run that OUT holds already is kept as it is.
"""

import argparse
import dataclasses
from pathlib import Path
from typing import Any

import numpy as np
from mpi4py import MPI
from scipy.optimize import minimize

import unevolve
from clusters import COSMOLOGY, COUNT, F_NL, LONG, SIZE, density_per_potential
from finished import inference_of
from unevolve.commands.inspect import config_for_files
from unevolve.estimator.cosmology.estimates import estimates
from unevolve.estimator.cosmology.fit import fit_cosmology
from unevolve.estimator.ensemble import Ensemble
from unevolve.estimator.settings import EstimatorSettings
from unevolve.mesh.box import Box
from unevolve.mesh.engines.choice import create_mesh
from unevolve.mesh.paint.points import paint_points
from unevolve.mesh.protocol import Mesh
from unevolve.mesh.spectra import Binning
from unevolve.store.rundir import RunDirectory
from unevolve.survey.measure import measure
from unevolve.survey.probe import cic_shot_power


class Estimator:
    """That of a finished run, for other catalogues."""

    def __init__(self, path: Path) -> None:
        run = RunDirectory(path)
        self.inference, self.settings = inference_of(run), EstimatorSettings.of(run.config())
        self.model = Ensemble.restored(run.latest("assemble").meta["linear"]["cosmology"])
        self.pivot = self.model.point["f_nl"]

    def __call__(self, catalog: Path) -> dict[str, Any]:
        probes = self.inference.scene.probes
        sources = [probe.open(dataclasses.replace(probe.tracer, catalog=str(catalog))) for probe in probes]
        data = [p.mesh.r2c(measure(p, source, (0,))[0]) for p, source in zip(probes, sources, strict=True)]
        fit = self.inference.summary(self.inference.find_map(data, None), compared=False)
        return estimates(self.settings, fit_cosmology(self.settings, self.model, fit)).to_json()


def modes_of(catalog: Path) -> tuple[Mesh, np.ndarray]:
    mesh = create_mesh(Box((SIZE,) * 3, (96,) * 3), MPI.COMM_SELF, "slab", "single")
    counts = paint_points(mesh, np.load(catalog), None)
    return mesh, mesh.r2c(counts / counts.mean())


def true_product(clusters: Path, boxes: list[int]) -> float:
    """b_φ f_NL of some boxes, from δ = (b + b_φ f_NL / M + c k²) s with their own Gaussian fields s."""
    k = 2 * np.pi / SIZE * np.linalg.norm(np.meshgrid(LONG, LONG, LONG[:12], indexing="ij"), axis=0)
    used = (k > 0) & (k < 0.055)
    terms = np.transpose([np.ones(used.sum()), 1 / density_per_potential(k[used]), k[used] ** 2])
    design = np.vstack([terms * np.load(clusters / f"{box}-linear.npy")[used, None] for box in boxes])
    seen = [modes_of(clusters / f"{box}.npy")[1][np.ix_(LONG, LONG, LONG[:12])][used] for box in boxes]
    return float(np.linalg.lstsq(design, np.concatenate(seen))[0][1].real)


def from_power(catalog: Path, k_max: float, width: float, at: float | None = None) -> tuple[float, float]:
    """f_NL and its error from (b + b_φ f_NL / M + c k²)² P + (N + d k²) / n̄; c and d are 0 ± `width`.

    The error grows with f_NL, so one that is to be compared with a run's is taken `at` that run's pivot.
    """
    mesh, delta = modes_of(catalog)
    shells = Binning(mesh, np.geomspace(0.005, k_max, 60))
    used = np.flatnonzero(shells.modes[:-1])
    seen = (shells.power(delta) / shells.mean(cic_shot_power(mesh)))[used]
    k, modes = shells.k[used], shells.modes[used]
    linear, factor = COSMOLOGY.power(0.0)(k), density_per_potential(k)
    centre, spread = np.array([0, 2.5, 1, 0, 0]), np.array([1e4, 3, 0.5, width, width])
    scale = np.array([100, 0.2, 0.2, width, width])

    def power(x: np.ndarray) -> np.ndarray:
        f_nl, b, level, c, d = centre + scale * x
        bias = b + 2 * 1.686 * (b - 1) * f_nl / factor + c * k**2
        return np.abs(bias**2 * linear + (level + d * k**2) * SIZE**3 / COUNT)

    def chi2(x: np.ndarray) -> float:
        return modes @ (seen / power(x) + np.log(power(x) / seen) - 1) + np.sum((x * scale / spread) ** 2)

    best = min((minimize(chi2, [start, 0, 0, 0, 0]) for start in (-3, 0, 3)), key=lambda each: each.fun).x
    if at is not None:
        best = np.append(at / 100, minimize(lambda x: chi2(np.append(at / 100, x)), best[1:]).x)
    slopes = np.array([np.log(power(best + step) / power(best - step)) / 2e-3 for step in 1e-3 * np.eye(5)])
    fisher = slopes * modes / 2 @ slopes.T + np.diag((scale / spread) ** 2)
    return 100 * best[0], 100 * np.linalg.inv(fisher)[0, 0] ** 0.5


def report(name: str, truths: np.ndarray, found: np.ndarray) -> None:
    values, errors = found.T
    pulls = (values - truths) / errors
    print(f"{name}: {len(pulls)} pulls, rms {np.sqrt(np.mean(pulls**2)):.2f}, mean {pulls.mean():+.2f}")
    for truth in np.unique(truths):
        own = truths == truth
        print(
            f"  truth {truth:+.0f}: mean {values[own].mean():.0f}, scatter {values[own].std(ddof=1):.0f}, "
            f"median error {np.median(errors[own]):.1f}, pull rms {np.sqrt(np.mean(pulls[own] ** 2)):.2f}"
        )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    for name in ("out", "clusters"):
        parser.add_argument(name, type=lambda path: Path(path).absolute())
    parser.add_argument("--runs", type=int, nargs="+", default=[6, 28, 8], help="the median box of each kind")
    parser.add_argument("--masses", action="store_true", help="weight the clusters by their masses")
    parser.add_argument("--mass-bins", type=int)
    parser.add_argument("--set", action="append", default=[], help="for `init`")
    options = parser.parse_args()
    suffix, out = ".npz" if options.masses or options.mass_bins else ".npy", options.out
    out.mkdir(parents=True, exist_ok=True)
    for box in (box for box in options.runs if not (out / str(box) / "result.json").exists()):
        keys = [f"box.size={SIZE}", 'cosmology.free=["f_nl"]', *options.set]
        catalog = str(options.clusters / f"{box}{suffix}")
        (out / f"{box}.toml").write_text(
            config_for_files([catalog], keys, "cosmology", mass_bins=options.mass_bins)
        )
        unevolve.run(out / f"{box}.toml", out / str(box))

    estimators, kinds = [Estimator(out / str(box)) for box in options.runs], {box % 3 for box in options.runs}
    boxes = [box for box in range(len(list(options.clusters.glob("*.npz")))) if box % 3 in kinds]
    truths = np.array([F_NL[box % 3] for box in boxes])
    of_kind = {box % 3: each for box, each in zip(options.runs, estimators, strict=True)}
    found = [of_kind[box % 3](options.clusters / f"{box}{suffix}") for box in boxes]
    print("pivots", [round(each.pivot) for each in estimators])
    print(
        "mean χ² over its degrees of freedom", np.mean([f["chi2"] / f["degrees_of_freedom"] for f in found])
    )
    report("all statistics", truths, np.array([list(f["parameters"]["f_nl"].values()) for f in found]))
    if "b_phi_f_nl" in found[0]["parameters"] and not options.masses:
        products = {
            truth: truth and true_product(options.clusters, np.compress(truths == truth, boxes).tolist())
            for truth in set(truths)
        }
        own = np.array([list(f["parameters"]["b_phi_f_nl"].values()) for f in found])
        report("b_φ f_NL", np.array([products[truth] for truth in truths]), own)
    shares = [sum(f["prior_shares"]["f_nl"].values()) for f in found]
    print("the priors' mean share of the variance", np.mean(shares).round(2))
    config = RunDirectory(out / str(options.runs[0])).config()
    width = max(prior[1] for name, prior in config.parameters.priors.items() if "laplacian" in name)
    for k_max, terms in ((0.05, 1e-3), (config.bins.k_max, width)):
        alone = np.array([from_power(options.clusters / f"{box}.npy", k_max, terms) for box in boxes])
        report(f"P(k) to {k_max}, k² terms 0 ± {terms:.0f}", truths, alone)
        for box, each in zip(options.runs, estimators, strict=True):
            fit = found[boxes.index(box)]
            ours = fit["parameters"]["f_nl"]["error"] / fit["inflation"]
            theirs = from_power(options.clusters / f"{box}.npy", k_max, terms, each.pivot)[1]
            print(f"  box {box}, at f_NL = {each.pivot:.0f}: its error is {theirs:.1f}, and ours {ours:.1f}")


if __name__ == "__main__":
    main()
