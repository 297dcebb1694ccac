"""Light cones with w₀ = −0.7 and wₐ = −1, analysed with ΛCDM distances: do they give the true ones?

    python benchmarks/validation/dark_energy_cones.py OUT [--truths N] [--for bao]

Galaxies are a Poisson sample of N-body particles with a lognormal bias, over the whole sky. The spectrum, the
redshifts and the true values are CAMB's. One catalogue goes through `init --for cosmology` and `run`, on a
mesh that is far coarser than `init` would choose, and the others are its trials. Each has a twin in ΛCDM with
the same phases and the same chances, so that their difference has little noise.

With `--for bao`, the same cones go through that goal, whose distances do not depend on the broadband.
"""

import argparse
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any

import camb
import numpy as np
from astropy.table import Table
from mpi4py import MPI

import unevolve
from bao_truths import held_at, run_whole, run_without_mocks
from common import print_table
from finished import EVERY_MOCK_FITTED, Trials, kept
from unevolve.commands.inspect import config_for
from unevolve.cosmology.model import Cosmology
from unevolve.forward.cone import Cone, to_redshift_space
from unevolve.forward.dynamics import Epoch
from unevolve.forward.gravity.pm import ParticleMesh
from unevolve.io.sky.coordinates import angles
from unevolve.mesh.box import Box
from unevolve.mesh.engines.choice import create_mesh
from unevolve.mesh.fourier import radial
from unevolve.mesh.random import white_modes
from unevolve.results.record import plain

TRUTH, ASSUMED = Cosmology(w0=-0.7, wa=-1.0), Cosmology()
REDSHIFTS, DENSITY, SIZE, PARTICLES = (0.05, 0.2), 5e-4, 1280.0, 108
#: For each galaxy. Under one particle in a thousand would want more.
_CANDIDATES = 4
K = np.geomspace(1e-3, 1, 2000)
SETTINGS = [
    "data.latitude_cut=0",
    f"data.redshift_range={list(REDSHIFTS)}",
    "box.mesh=48",
    "truth.force_mesh=96",
    "truth.steps=2",
    "bins.width=0.02",
    "bins.k_max=0.1",
    "model.smoothing=19",
    'cosmology.free=["sigma8", "growth_rate"]',
    'parameters.fit=["bias", "bias2", "bias_tidal", "bias_laplacian", "stochasticity", "stochasticity_k2"]',
    "priors.bias_laplacian=[0, 30]",
    "estimator.mocks=80",
    "optimizer.tolerance=0.1",
]


class Universes:
    def __init__(self, cosmology: Cosmology) -> None:
        self.cosmology = c = cosmology
        settings = camb.set_params(
            H0=100 * c.h, ombh2=c.omega_b * c.h**2, omch2=(c.omega_m - c.omega_b) * c.h**2, ns=c.n_s, mnu=0,
            w=c.w0, wa=c.wa, dark_energy_model="ppf", redshifts=np.linspace(0.3, 0, 7), kmax=2, WantCls=False,
        )  # fmt: skip
        self.camb = camb.get_results(settings)
        self.scale = c.sigma8 / self.camb.get_sigma8_0()
        self.mesh = create_mesh(Box((SIZE,) * 3, (PARTICLES,) * 3), MPI.COMM_SELF, "slab", "single")
        self.solver = ParticleMesh(3, 0.1, (3 * PARTICLES // 2,) * 3)

    def catalogue(self, number: int) -> Table:
        c, mesh, rng, redshift = self.cosmology, self.mesh, np.random.default_rng(number), 0.15
        table, z = self.camb.get_matter_power_interpolator(nonlinear=False), np.linspace(0, 0.5, 2000)
        distances = c.h * self.camb.comoving_radial_distance(z)
        spread = radial(
            mesh, lambda k: self.scale * np.sqrt(np.interp(k, K, table.P(redshift, K), 0) / SIZE**3)
        )
        linear, a = white_modes(mesh, (27, number)) * spread, 1 / (1 + redshift)
        cone = Cone((-SIZE / 2,) * 3, c, *np.interp(REDSHIFTS, z, distances))
        motion = self.solver(mesh, linear, Epoch(c, a, None, cone))[0]
        assert motion.velocities
        moved = to_redshift_space(cone, mesh, motion.displacement, motion.velocities, c.growth_rate(a))[0]
        weight, spacing = np.exp(0.5 * mesh.c2r(linear)), SIZE / PARTICLES
        # The same candidates in any cosmology.
        hosts = rng.integers(weight.size, size=round(_CANDIDATES * DENSITY * SIZE**3))
        chosen = rng.random(len(hosts)) * _CANDIDATES < weight.ravel()[hosts] / weight.mean()
        # The lattice must not show in the catalogue.
        hosts, within = hosts[chosen], rng.random((len(hosts), 3), "f4")[chosen] - 0.5
        start = (np.transpose(np.unravel_index(hosts, weight.shape)) + within) * spacing
        positions = start + cone.origin + np.transpose([each.ravel()[hosts] for each in moved])
        listed = np.interp(np.linalg.norm(positions, axis=1), distances, z)
        seen = (listed > REDSHIFTS[0]) & (listed < REDSHIFTS[1])
        return Table([*angles(positions[seen]), listed[seen]], names=("RA", "DEC", "Z"))

    def values(self, redshift: float) -> np.ndarray:
        """D_M / r_d, D_H / r_d and fσ8."""
        found, ruler = self.camb, self.camb.get_derived_params()["rdrag"]
        growth = np.interp(redshift, np.linspace(0, 0.3, 7), found.get_fsigma8()[::-1]) * self.scale
        return np.array(
            [found.comoving_radial_distance(redshift) / ruler, 1 / found.h_of_z(redshift) / ruler, growth]
        )


def mean(values: np.ndarray) -> str:
    return f"{values.mean():.3f} ± {values.std(ddof=1) / np.sqrt(len(values)):.3f}"


def by_bao(out: Path, count: int) -> None:
    """The first cone is run whole, and the others take its bias and its response to the wiggles."""
    universes = Universes(TRUTH)

    def measure(number: int, like: dict[str, Any] | None) -> dict[str, Any]:
        catalogue, config = out / f"bao-{number}.fits", out / f"bao-{number}.toml"
        universes.catalogue(number).write(catalogue, overwrite=True)
        config.write_text(config_for(catalogue, [*SETTINGS[:2], "box.mesh=96", *held_at(like)], "bao"))
        return plain(run_without_mocks(config, like) if like else run_whole(config))

    first = kept(out / "bao-1.json", partial(measure, 1, None))
    found = [kept(out / f"bao-{n}.json", partial(measure, n, first)) for n in range(1, count + 1)]
    truths = universes.values(first["redshift"]) / Universes(ASSUMED).values(first["redshift"])
    rows = []
    for name, truth in zip(("alpha_perpendicular", "alpha_parallel"), truths[:2], strict=True):
        entries = [each["methods"]["field"]["dilation"][name] for each in found]
        values, errors = (np.array([entry[key] for entry in entries]) for key in ("value", "error"))
        rows.append([name, f"{truth:.3f}", mean(values), f"{np.median(errors):.3f}"])
    print_table([f"z = {first['redshift']}", "truth", "mean estimate", "error of one"], rows)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("out", type=lambda path: Path(path).absolute())
    parser.add_argument("--truths", type=int, default=24)
    parser.add_argument("--for", dest="goal", default="cosmology", choices=["cosmology", "bao"])
    options = parser.parse_args()
    (out := options.out).mkdir(parents=True, exist_ok=True)
    if options.goal == "bao":
        return by_bao(out, options.truths)
    universes = {"w0wa": Universes(TRUTH), "lambda": Universes(ASSUMED)}
    if not (out / "run" / "result.json").exists():
        universes["w0wa"].catalogue(0).write(out / "0.fits", overwrite=True)
        (out / "a.toml").write_text(config_for(out / "0.fits", [*SETTINGS, *EVERY_MOCK_FITTED], "cosmology"))
        unevolve.run(out / "a.toml", out / "run")
    trials = Trials(out / "run")

    def trial(kind: str, number: int) -> dict[str, Any]:
        universes[kind].catalogue(number).write(out / "trial.fits", overwrite=True)
        return trials(out / "trial.fits", {})

    found = [
        {kind: kept(out / f"{kind}-{number}.json", partial(trial, kind, number)) for kind in universes}
        for number in range(1, options.truths + 1)
    ]
    truths = np.array([each.values(trials.config.cosmology.redshift) for each in universes.values()])

    def rows(name: str, truth: np.ndarray) -> Iterator[list[object]]:
        entries = [[pair[kind]["cosmology"][f"distances.{name}"] for pair in found] for kind in universes]
        values, errors = (np.array([[e[key] for e in own] for own in entries]) for key in ("value", "error"))
        for kind, true, value, error in zip(universes, truth, values, errors, strict=True):
            pulls = (value - true) / error
            spread = f"{np.median(error):.3f}", f"{pulls.mean():+.2f}", f"{np.sqrt(np.mean(pulls**2)):.2f}"
            yield [name, kind, f"{true:.3f}", mean(value), *spread]
        yield [name, "difference", f"{truth[0] - truth[1]:.3f}", mean(values[0] - values[1]), "", "", ""]

    head = [f"z = {trials.config.cosmology.redshift}", "", "truth", "mean estimate", "error of one"]
    names = zip(("DM_over_rd", "DH_over_rd", "f_sigma8"), truths.T, strict=True)
    print_table([*head, "mean pull", "pull rms"], (row for each in names for row in rows(*each)))


if __name__ == "__main__":
    main()
