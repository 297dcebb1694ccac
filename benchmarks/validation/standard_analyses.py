"""One-loop multipoles and standard reconstruction on the catalogues of galaxy_truths.py, beside unevolve.

    pip install velocileptors
    python benchmarks/validation/standard_analyses.py OUT [--sample dense --boxes 1 --each 1]

Each error is the median over the catalogues that unevolve has analysed in OUT. Prints the comparison of
docs/accuracy.md.
"""

import argparse
import functools
import json
from pathlib import Path
from typing import Any

import numpy as np
from mpi4py import MPI
from scipy.interpolate import BarycentricInterpolator
from scipy.linalg import block_diag
from scipy.ndimage import map_coordinates
from scipy.optimize import least_squares
from scipy.special import eval_legendre
from velocileptors.EPT.ept_fullresum_fftw import REPT

from independent_hods import COSMOLOGIES, REDSHIFT, SAMPLES, cosmology_of, galaxies_of, halos_of
from unevolve.cosmology.model import Cosmology
from unevolve.estimator.bandpowers.amplitude import amplitude_weights
from unevolve.estimator.summary.bao import BROADBAND_TERMS
from unevolve.mesh.box import Box
from unevolve.mesh.engines.choice import create_mesh
from unevolve.mesh.paint.points import paint_points

#: The multipoles' bins, in h/Mpc; and the smoothings, in Mpc/h, of which reconstruction is given the best.
EDGES, RADII = np.linspace(0.02, 0.2, 19), (5, 7, 10, 15)
#: The one-loop spectra are computed at these σ8 over the truth's, and Ω_m less the truth's.
RATIOS, OFFSETS = np.array([0.6, 1.0, 1.4]), np.array([-0.06, 0.0, 0.06])
#: Of b₂, b_s, b₃ and three counterterms in (Mpc/h)²; then of the noise's terms in 1, k²μ² and k⁴μ⁴, times n̄.
WIDTHS = np.array([3, 2, 3, 50, 50, 50, 1, 50, 1000])


class Grid:
    """Whole meshes, in numpy's own transforms."""

    def __init__(self, size: float, side: int) -> None:
        self.size, self.side = size, side
        self.mesh = create_mesh(Box((size,) * 3, (side,) * 3), MPI.COMM_SELF, "slab", "double", "auto")
        along = 2 * np.pi * np.fft.fftfreq(side, size / side)
        self.vector = np.meshgrid(along, along, np.abs(along[: side // 2 + 1]), indexing="ij")
        self.k = np.linalg.norm(self.vector, axis=0)
        self.k[0, 0, 0] = 1e-9
        self.mu, self.count = self.vector[2] / self.k, np.where(self.vector[2] > 0, 2.0, 1.0)
        self.window = np.prod(np.sinc(np.array(self.vector) * size / side / (2 * np.pi)), 0) ** 2

    def contrast(self, points: np.ndarray) -> np.ndarray:
        modes = np.fft.rfftn(paint_points(self.mesh, points)) / len(points) / self.window
        modes[0, 0, 0] = 0
        return modes

    def binned(self, edges: np.ndarray, values: np.ndarray) -> np.ndarray:
        """The mean over the modes of each bin."""
        return np.histogram(self.k, edges, weights=self.count * values)[0] / self.modes(edges)

    def modes(self, edges: np.ndarray) -> np.ndarray:
        return np.histogram(self.k, edges, weights=self.count)[0]


@functools.cache
def one_loop(number: int) -> list[list[tuple[Any, float]]]:
    """velocileptors' tables and the growth rate, by offset and ratio."""
    truth, k, tables = COSMOLOGIES[number], np.geomspace(1e-4, 20, 800), []
    for offset in OFFSETS:
        cosmology = Cosmology(**truth | {"omega_m": truth["omega_m"] + offset})
        power, rate = cosmology.power(REDSHIFT), cosmology.growth_rate(1 / (1 + REDSHIFT))
        spectra = np.array([power(k), cosmology.no_wiggle(power)(k)])
        limits = {"kmin": 0.01, "kmax": 0.25, "nk": 60, "beyond_gauss": True, "N": 1000, "cutoff": 10}
        tables.append([(REPT(k, *(ratio**2 * spectra), **limits), rate) for ratio in RATIOS])
    return tables


def fit_multipoles(grid: Grid, points: np.ndarray, box: int) -> tuple[np.ndarray, np.ndarray, float]:
    """σ8 and Ω_m less their truths; their errors; and χ² for each degree of freedom."""
    noise, power = grid.size**3 / len(points), np.abs(grid.contrast(points)) ** 2 * grid.size**3
    legendre, orders = [eval_legendre(n, grid.mu) for n in (0, 2, 4)], np.array([1, 5, 9])
    measured = np.array([grid.binned(EDGES, (power - noise) * each) for each in legendre]).T * orders
    k, (nodes, weights) = grid.binned(EDGES, grid.k), np.polynomial.legendre.leggauss(8)
    nodes, weights = nodes[4:], weights[4:]
    projection = np.array([eval_legendre(n, nodes) for n in (0, 2, 4)])
    mixing = np.transpose([[grid.binned(EDGES, a * b) for b in legendre] for a in legendre]).swapaxes(1, 2)

    def multipoles(theta: np.ndarray) -> np.ndarray:
        bias = [theta[2], *theta[3:9], 0, *(theta[9:] * noise)]
        spectra = [
            [[table.compute_redshift_space_power_at_mu(bias, f, mu)[1] for mu in nodes] for table, f in row]
            for row in one_loop(box % len(COSMOLOGIES))
        ]
        spectra = BarycentricInterpolator(OFFSETS, spectra, rng=0)(theta[1])
        # Tree and loop are a parabola in σ8².
        spectra = BarycentricInterpolator(RATIOS**2, spectra, rng=0)(theta[0] ** 2)
        own = orders[:, None] * (projection * weights) @ spectra
        return np.array([np.interp(k, one_loop(box % len(COSMOLOGIES))[0][0][0].kv, each) for each in own]).T

    theta = np.array([1.0, 0.0, 2.0, *0 * WIDTHS])
    for _ in range(2):  # the covariance follows the fit
        total = multipoles(theta) @ projection + noise
        covariance = 2 * np.einsum("am,bm,km,m->kab", *[orders[:, None] * projection] * 2, total**2, weights)
        whiten = block_diag(*np.linalg.inv(np.linalg.cholesky(covariance / grid.modes(EDGES)[:, None, None])))

        def pulls(theta: np.ndarray, whiten: np.ndarray = whiten) -> np.ndarray:
            model = orders * np.einsum("kab,kb->ka", mixing, multipoles(theta))
            return np.append(whiten @ (model - measured).ravel(), theta[3:] / WIDTHS)

        fit = least_squares(pulls, theta, x_scale=[0.1, 0.02, 0.2, *WIDTHS], ftol=1e-3)
        theta = fit.x
    units = np.array([cosmology_of(box)["sigma8"], 1])
    errors = np.sqrt(np.diag(np.linalg.inv(fit.jac.T @ fit.jac)))[:2]
    return (theta[:2] - [1, 0]) * units, errors * units, 2 * fit.cost / (measured.size - 3)


def alpha_error(
    result: dict, cosmology: Cosmology, gain: np.ndarray, level: np.ndarray, covariance: Any
) -> float:
    """Of a linear fit of α, the BAO's height and a broadband. `gain` multiplies the linear wiggles."""
    k, (nodes, weights) = np.array(result["k"]), (np.array(result["quadrature"][n]) for n in ("k", "weight"))
    power = cosmology.power(REDSHIFT)
    smooth = cosmology.no_wiggle(power)
    low, high = (
        ((power(nodes / a) / smooth(nodes / a) - 1) * smooth(nodes) * weights).sum(1) for a in (0.99, 1.01)
    )
    broadband = np.polynomial.legendre.legvander(2 * k / k.max() - 1, BROADBAND_TERMS - 1).T * level
    design = np.vstack([gain * (high - low) / 0.02, gain * (high + low), broadband]).T
    return float(np.linalg.inv(design.T @ np.linalg.solve(covariance, design))[0, 0] ** 0.5)


def reconstructed(grid: Grid, points: np.ndarray, linear: np.ndarray, result: dict, box: int) -> float:
    """The error of α after Zel'dovich reconstruction. It is given the true bias and growth rate."""
    cosmology, edges, side = Cosmology(**cosmology_of(box)), np.array(result["k_edges"]), len(linear)
    true, kept = np.zeros(grid.k.shape, complex), np.r_[: side // 2, 1 - side // 2 : 0]
    true[np.ix_(kept, kept, range(side // 2))] = (
        np.fft.rfftn(linear)[np.ix_(kept, kept, range(side // 2))] / side**3
    )
    contrast, f, own = grid.contrast(points), cosmology.growth_rate(1 / (1 + REDSHIFT)), np.abs(true) ** 2
    long = np.array([0.01, 0.08])
    bias = grid.binned(long, (contrast * true.conj()).real)[0] / grid.binned(long, own)[0] - f / 3
    even, errors = np.indices((grid.side,) * 3).reshape(3, -1).T * (grid.size / grid.side), []
    for radius in RADII:
        potential = contrast * np.exp(-((grid.k * radius) ** 2) / 2) / (bias + f * grid.mu**2) / grid.k**2
        flow = [np.fft.irfftn(1j * k * potential) * grid.side**3 for k in grid.vector]
        cells = points.T * (grid.side / grid.size)
        shift = np.transpose([map_coordinates(each, cells, order=1, mode="grid-wrap") for each in flow])
        field = grid.contrast(points - shift * [1, 1, 1 + f])
        field -= grid.contrast(even - np.reshape(flow, (3, -1)).T * [1, 1, 1 + f])
        auto = grid.binned(edges, np.abs(field) ** 2) * grid.size**3
        gain = (grid.binned(edges, (field * true.conj()).real) / grid.binned(edges, own)) ** 2
        errors.append(alpha_error(result, cosmology, gain, auto, np.diag(2 * auto**2 / grid.modes(edges))))
    return min(errors)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("out", type=lambda path: Path(path).absolute())
    parser.add_argument("--sample", default="sparse", choices=list(SAMPLES))
    parser.add_argument("--boxes", type=int, default=12)
    options, rows = parser.parse_args(), []
    out, sample = options.out, options.sample
    grid = Grid(SAMPLES[sample][1], 96)
    for box in range(options.boxes):
        name = f"{sample}-cosmology-{box % len(COSMOLOGIES)}"
        result = json.loads((out / name / "result.json").read_text())
        # The box's last catalogue that was a trial; or else the run's own.
        trials = sorted(out.glob(f"{name}-trial-{box}-*.json"))
        number = int(trials[-1].stem.rpartition("-")[2]) if trials else 0
        ours = (
            json.loads(trials[-1].read_text())["cosmology"] if trials else result["cosmology"]["parameters"]
        )
        points, truth = galaxies_of(out, sample, box, number), cosmology_of(box)
        misses, errors, chi2 = fit_multipoles(grid, points, box)
        cosmology, power = Cosmology(**truth), np.array(result["fiducial"])
        power *= amplitude_weights(power, np.array(result["covariance"])) @ result["power"]
        level = np.mean(power / cosmology.power(REDSHIFT)(np.array(result["k"])))
        alpha = alpha_error(
            result, cosmology, np.full(len(power), level), power, np.array(result["covariance"])
        )
        standard = reconstructed(grid, points, halos_of(out, sample, box)["linear"], result, box)
        names = "sigma8", "omega_m"
        own = [*(ours[n]["error"] for n in names), alpha, *(ours[n]["value"] - truth[n] for n in names)]
        rows.append([own, [*errors, standard, *misses]])
        print(f"box {box}: χ² per degree of freedom {chi2:.2f};", np.round(rows[-1], 3).tolist(), flush=True)
    print("\n| | σ8's error | Ω_m's | α's | σ8's rms miss | Ω_m's |\n|---|---|---|---|---|---|")
    for name, own in zip(("unevolve", "standard"), np.swapaxes(rows, 0, 1), strict=True):
        cells = [*np.median(own[:, :3], 0), *np.sqrt(np.mean(own[:, 3:] ** 2, 0))]
        print(f"| {name} | {' | '.join(f'{cell:.3f}' for cell in cells)} |")


if __name__ == "__main__":
    main()
