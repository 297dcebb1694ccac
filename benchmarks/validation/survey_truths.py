"""Light-cone truths of a survey like CMASS, half of them with distances from another Ω_m than is assumed.

    mpiexec -n 2 python benchmarks/validation/survey_truths.py OUT HEALPIX_MASK [--truths N]

Galaxies are a Poisson sample of N-body particles, with a lognormal bias, written as RA, Dec and z. One
further catalogue goes through `init --from` and `run`, and its estimator is applied to all the others.
"""

import argparse
import dataclasses
import json
from collections import ChainMap
from pathlib import Path

import numpy as np
from astropy.table import Table
from mpi4py import MPI

import unevolve
from finished import estimate_of, inference_of
from unevolve.commands.inspect import config_for
from unevolve.config import config_from_dict, load_config
from unevolve.cosmology.model import Cosmology
from unevolve.cosmology.power import PowerSpectrum
from unevolve.estimator.checks.coverage import validate
from unevolve.estimator.summary.bao import fit_bao
from unevolve.estimator.summary.dilation import NAMES, fit_dilation
from unevolve.forward.cone import to_redshift_space
from unevolve.forward.gravity.pm import ParticleMesh
from unevolve.io.sky.coordinates import angles
from unevolve.io.sky.masks import read_mask
from unevolve.mocks.universe import Universe
from unevolve.parallel import on_root
from unevolve.results.run import Result
from unevolve.store.rundir import RunDirectory
from unevolve.store.schemas import TrialFit
from unevolve.survey.measure import measure
from unevolve.survey.sky.selection import outline
from unevolve.workflow.analysis import Analysis
from unevolve.workflow.powers import cosmology_power

REDSHIFTS, DENSITY, SPACING = (0.25, 0.40), 4e-4, 9.0
ASSUMED, OTHER = 0.3075, 0.55
#: Coarser than `init` would choose, to fit a small machine.
SETTINGS = [
    "box.mesh=[64, 120, 70]",
    "truth.force_mesh=[128, 240, 140]",
    "truth.steps=3",
    "estimator.mocks=32",
    "bins.k_max=0.15",
    "bins.width=0.015",
    f"data.redshift_range={list(REDSHIFTS)}",
]


def true_omega_m(number: int) -> float:
    return OTHER if number % 2 else ASSUMED


class Universes:
    def __init__(self, mask: str) -> None:
        self.mask = read_mask(mask)
        ends, _ = outline(self.mask, *Cosmology(ASSUMED).comoving_distance(REDSHIFTS) * [0.9, 1.01])
        low, high = ends.min(0), ends.max(0)
        sides = 4 * np.ceil((high - low + 100) / SPACING / 20).astype(int) * 5
        box = {"size": (SPACING * sides).tolist(), "mesh": sides.tolist(), "origin": (low - 50).tolist()}
        data = {"number_density": DENSITY, "mask": mask, "nz": "unused", "redshift_range": [0.2, 0.45]}
        tables = {
            "box": box,
            "data": data,
            "cosmology": {"redshift": 0.33},
            "model": {"redshift_space": True},
        }
        self.analysis = Analysis(config_from_dict(tables), MPI.COMM_SELF)
        self.power = cosmology_power(self.analysis.settings.scene.frame, MPI.COMM_SELF)
        self.solver = ParticleMesh(4, 0.1, tuple(3 * sides // 2))

    def catalogue(self, number: int) -> Table:
        mesh, rng, values = self.analysis.mesh, np.random.default_rng(number), self.analysis.values
        (epoch, rate), linear = values.kinematics(), Universe((97, number), self.power, values).linear(mesh)
        motion = self.solver(mesh, linear, epoch)[0]
        assert epoch.cone and motion.velocities
        moved = to_redshift_space(epoch.cone, mesh, motion.displacement, motion.velocities, rate)[0]
        weight = np.exp(0.8 * mesh.c2r(linear))
        weight += 0.3 * weight.mean()
        hosts = np.repeat(
            np.arange(weight.size), rng.poisson(weight * (DENSITY * SPACING**3 / weight.mean())).ravel()
        )
        start = np.transpose(np.unravel_index(hosts, weight.shape)) * SPACING + epoch.cone.origin
        positions = start + np.transpose([each.ravel()[hosts] for each in moved])
        z = Cosmology(true_omega_m(number)).redshift_at(np.linalg.norm(positions, axis=1))
        seen = rng.random(len(z)) < self.mask(positions) * np.exp(-0.5 * ((z - 0.3) / 0.09) ** 2)
        seen &= (z > REDSHIFTS[0]) & (z < REDSHIFTS[1])
        return Table([*angles(positions[seen]), z[seen]], names=("RA", "DEC", "Z"))


def true_dilations(number: int, redshift: float) -> np.ndarray:
    return np.array(
        [
            of(Cosmology(true_omega_m(number)), redshift) / of(Cosmology(ASSUMED), redshift)
            for of in (Cosmology.hubble_distance, Cosmology.comoving_distance)
        ]
    )


def analyse(out: Path, numbers: range) -> dict[int, TrialFit]:
    inference, found = inference_of(RunDirectory(out / "run")), {}
    (probe,), frame = inference.scene.probes, inference.scene.frame
    power = cosmology_power(frame, MPI.COMM_SELF)
    for number in numbers:
        source = probe.open(dataclasses.replace(probe.tracer, catalog=str(out / f"{number}.fits")))
        search = inference.find_map([probe.mesh.r2c(measure(probe, source, (0,))[0])], None)
        along, across = true_dilations(number, frame.cosmology.redshift)
        dilated = PowerSpectrum(power.k * (along * across**2) ** (1 / 3), power.power)
        truth = [*inference.posterior.bandpowers_of(dilated), np.log(along / across) / 3]
        found[number] = TrialFit(**inference.summary(search), truth=truth)
    return found


def report(out: Path, trials: list[TrialFit], power: PowerSpectrum) -> None:
    result, cosmology = (
        json.loads((out / "run" / "result.json").read_text()),
        load_config(out / "a.toml").cosmology,
    )
    halves = [validate(Result.from_json(result), trials[start::2], [], 2.0).to_json() for start in (0, 1)]
    print("bandpowers: pull rms", np.sqrt(np.mean([h["bandpowers"]["rms"] ** 2 for h in halves])).round(2))
    print("  mean", np.round([h["mean_pull"] for h in halves], 2), [h["parameters"] for h in halves])
    smooth, found = Cosmology.of(cosmology).no_wiggle(power), []
    for trial in trials:
        estimate = estimate_of(result, trial)
        own = result | {"power": estimate[: len(result["k"])]}
        own["parameters"] = {"anisotropy": result["parameters"]["anisotropy"] | {"value": estimate[-1]}}
        moved = Result.from_json(own)
        fit = fit_dilation(moved.replace(bao=fit_bao(moved, power, smooth)), Cosmology.of(cosmology))
        assert fit
        found.append([[fit.to_json()[name][word] for name in NAMES] for word in ("value", "error")])
    values, errors = np.swapaxes(found, 0, 1)
    truth = np.array([true_dilations(number, cosmology.redshift) for number in range(len(trials))])
    print(
        "α∥, α⊥: pull rms",
        np.sqrt(np.mean(((values - truth) / errors) ** 2, 0)).round(2),
        "errors",
        errors.mean(0).round(3),
    )
    for start in (0, 1):
        mean, error = values[start::2].mean(0), values[start::2].std(0, ddof=1) / np.sqrt(len(values) / 2)
        print(
            f"  Ω_m = {true_omega_m(start)}: true {truth[start].round(3)}, found {mean.round(3)} ± "
            f"{error.round(3)}"
        )
    print("evaluations", np.mean([trial["evaluations"] for trial in trials]))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("out", type=lambda path: Path(path).absolute())
    parser.add_argument("mask")
    parser.add_argument("--set", action="append", default=[], help="for `init` alone")
    parser.add_argument("--truths", type=int, default=32, help="an even number")
    options, world = parser.parse_args(), MPI.COMM_WORLD
    out, last, universes = options.out, options.truths, Universes(options.mask)
    out.mkdir(parents=True, exist_ok=True)
    for number in range(world.rank, last + 1, world.size):
        if not (out / f"{number}.fits").exists():
            universes.catalogue(number).write(out / f"{number}.fits")
    world.Barrier()
    on_root(
        world,
        lambda: (out / "a.toml").write_text(
            config_for(out / f"{last}.fits", [f"data.mask={options.mask}", *SETTINGS, *options.set])
        ),
    )
    unevolve.run(out / "a.toml", out / "run", overrides=["run.ranks_per_task=1"])
    trials = ChainMap(*world.allgather(analyse(out, range(world.rank, last, world.size))))
    if world.rank == 0:
        report(out, [trials[number] for number in range(last)], universes.power)


if __name__ == "__main__":
    main()
