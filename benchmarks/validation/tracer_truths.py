"""Halos and HOD galaxies in redshift space, from boxes that are finer than the mocks.

    mpiexec -n 2 python benchmarks/validation/tracer_truths.py OUT [--truths N]

One further catalogue of each kind goes through `init --from` and `run`. Its estimator is then applied to all
the truths, of which every second one has features that the fiducial lacks. Prints the tables of
docs/accuracy.md.
"""

import argparse
import json
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from mpi4py import MPI
from scipy.ndimage import map_coordinates

import unevolve
from finer_truths import featured
from finished import estimate_of, inference_of
from unevolve.commands.inspect import config_for
from unevolve.config import config_from_dict
from unevolve.config.fidelity import halo_fidelity
from unevolve.config.views import NBody
from unevolve.cosmology.model import Cosmology
from unevolve.estimator.checks.coverage import validate
from unevolve.estimator.summary.bao import BROADBAND_TERMS
from unevolve.mesh.fourier import mu_squared, over_k2, radial
from unevolve.mesh.paint.points import paint_points
from unevolve.mesh.protocol import GRADIENT
from unevolve.mesh.spectra import Binning
from unevolve.mocks.halos import find_halos, select
from unevolve.mocks.universe import Universe
from unevolve.parallel import on_root
from unevolve.results.run import Result
from unevolve.store.rundir import RunDirectory
from unevolve.survey.arrays import measure_points
from unevolve.workflow.analysis import Analysis
from unevolve.workflow.powers import cosmology_power

SIZE, DENSITY, PARTICLES = 375.0, 2e-4, 192
KINDS = {"halos": None, "galaxies": (13.3, 0.4, 13.3, 14.3, 1.0)}
KNOWN = [f"box.size={SIZE}", "model.redshift_space=true"]
#: Standard reconstruction is given its best chance: each of these smoothings, in Mpc/h.
RADII = (7, 10, 15, 20)
BASE = Analysis(config_from_dict({"box": {"mesh": 64}}, ".", KNOWN), MPI.COMM_SELF)
POWER = cosmology_power(BASE.scene.frame, MPI.COMM_SELF)


def universe(number: int) -> Universe:
    bumps = (lambda k: featured(k, 7.4)) if number % 2 else np.ones_like
    return Universe((98, number), lambda k: POWER(k) * bumps(k), BASE.values)


def make_catalogues(out: Path, number: int) -> None:
    nbody = NBody("pm", BASE.config.truth.start, halo_fidelity((PARTICLES,) * 3, 14))
    halos = find_halos(BASE.mesh, nbody, universe(number))
    for kind, hod in KINDS.items():
        np.save(
            out / f"{kind}{number}.npy",
            select(BASE.mesh, halos, universe(number), DENSITY, 0.0, hod).position,
        )


def standard(points: np.ndarray, bias: float, radius: float) -> np.ndarray:
    """The modes of Zel'dovich reconstruction, with tracers and randoms both moved as in redshift space."""
    mesh, f = BASE.mesh, BASE.values["growth_rate"]

    def contrast(positions: np.ndarray) -> np.ndarray:
        return mesh.r2c(
            (paint_points(mesh, positions) * (mesh.box.cells / len(positions))).astype(mesh.dtype)
        )

    window = radial(mesh, lambda k: np.exp(-((k * radius) ** 2) / 2)) / (bias + f * mu_squared(mesh, 2))
    flow = mesh.c2r_derivatives(over_k2(mesh, [(1.0, contrast(points) * window)]), GRADIENT)

    def moved(positions: np.ndarray) -> np.ndarray:
        cells = positions.T / mesh.box.cell_size[0]
        shift = np.transpose([map_coordinates(each, cells, order=1, mode="grid-wrap") for each in flow])
        return contrast(positions - shift * [1, 1, 1 + f])

    return moved(points) - moved(np.indices((96,) * 3).reshape(3, -1).T * (SIZE / 96))


def analyse(out: Path, kind: str, numbers: range) -> list[dict]:
    inference = inference_of(RunDirectory(out / kind))
    posterior, (probe,), found = inference.posterior, inference.scene.probes, []
    bins = Binning(BASE.mesh, posterior.binning.edges)
    for number in numbers:
        points, linear = np.load(out / f"{kind}{number}.npy"), universe(number).linear(BASE.mesh)
        data = [probe.mesh.r2c(measure_points(probe, points, None, (number,), kind))]
        meta = dict(inference.summary(inference.find_map(data, None)))
        fields = {f"standard, R = {r}": standard(points, inference.values["bias"], r) for r in RADII}
        fields |= {"unreconstructed": standard(points, 1.0, 1e4), "linear field": linear}
        meta["spectra"] = {
            name: [bins.power(f)[:-1], bins.power(f, linear)[:-1]] for name, f in fields.items()
        }
        found.append(meta | {"number": number, "truth": posterior.bandpowers_of(universe(number).power)})
    return found


def alphas(result: dict, spectra: np.ndarray, gain: np.ndarray, covariance: np.ndarray) -> np.ndarray:
    """A linear fit of α, the BAO's amplitude and the broadband. `gain` is the squared propagator."""
    k, (nodes, weights) = np.array(result["k"]), (np.array(result["quadrature"][n]) for n in ("k", "weight"))
    smooth = Cosmology.of(BASE.config.cosmology).no_wiggle(POWER)
    low, high = (
        ((POWER(nodes / a) / smooth(nodes / a) - 1) * smooth(nodes) * weights).sum(1) for a in (0.99, 1.01)
    )
    broadband = np.polynomial.legendre.legvander(2 * k / k.max() - 1, BROADBAND_TERMS - 1).T * spectra.mean(0)
    design = np.vstack([gain * (high - low) / 0.02, gain * (high + low), broadband]).T
    weighted = np.linalg.solve(covariance, design)
    found = (spectra @ np.linalg.solve(design.T @ weighted, weighted.T)[0]).reshape(-1, 2)
    return (found - found.mean(0)).ravel()  # the truths with features have a mean of their own


def report(kind: str, result: dict, trials: list[Any]) -> None:
    halves = [validate(Result.from_json(result), trials[start::2], [], 2.0).to_json() for start in (0, 1)]
    rms = [half["bandpowers"]["rms"] for half in halves]
    mean = np.mean([half["mean_pull"] for half in halves], 0)
    print(
        f"{kind}: pull rms {np.sqrt(np.mean(np.square(rms))):.2f}; {rms[0]:.2f} without features, "
        f"{rms[1]:.2f} with"
    )
    print(
        "  mean pull",
        mean.round(2),
        "\n  rms pull",
        np.hypot(*(h["rms_pull"] for h in halves)).round(2) / 2**0.5,
    )
    bins = len(result["k"])
    ours = np.array([estimate_of(result, trial)[:bins] for trial in trials])
    found = {"unevolve": alphas(result, ours, np.ones(bins), np.array(result["covariance"]))}
    linear = np.mean([trial["spectra"]["linear field"][0] for trial in trials], 0)
    for name in trials[0]["spectra"]:
        auto, cross = np.swapaxes([trial["spectra"][name] for trial in trials], 0, 1)
        variance = np.diag(2 * auto.mean(0) ** 2 / result["modes"])
        found[name] = alphas(result, auto, (cross.mean(0) / linear) ** 2, variance)
    again = np.random.default_rng(1).integers(len(trials), size=(2000, len(trials)))
    for name, values in found.items():
        ratio = values[again].std(1) / found["unevolve"][again].std(1)
        print(
            f"  {name}: σ(α) = {values.std():.1%}, {values.std() / found['unevolve'].std():.2f} ± "
            f"{ratio.std():.2f} of ours"
        )


def write_config(path: Path, data: Path, settings: list[str]) -> None:
    path.write_text(config_for(data, settings))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("out", type=lambda path: Path(path).absolute())
    parser.add_argument("--truths", type=int, default=32, help="an even number")
    parser.add_argument("--set", action="append", default=[], help="for `init` alone")
    options, world = parser.parse_args(), MPI.COMM_WORLD
    out, last = options.out, options.truths
    out.mkdir(parents=True, exist_ok=True)
    for number in range(world.rank, last + 1, world.size):
        if not (out / f"galaxies{number}.npy").exists():
            make_catalogues(out, number)
    world.Barrier()
    for kind in KINDS:
        config = out / f"{kind}.toml"
        on_root(world, partial(write_config, config, out / f"{kind}{last}.npy", KNOWN + options.set))
        unevolve.run(config, out / kind)
        trials = world.allreduce(analyse(out, kind, range(world.rank, last, world.size)))
        if world.rank == 0:
            result = json.loads((out / kind / "result.json").read_text())
            report(kind, result, sorted(trials, key=lambda trial: trial["number"]))


if __name__ == "__main__":
    main()
