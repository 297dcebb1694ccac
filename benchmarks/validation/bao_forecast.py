"""The error on the BAO scale that a reconstructed field allows, beside that of pyrecon's fields.

    python benchmarks/validation/bao_forecast.py OUT GALAXIES.npy LINEAR.npy --size L --bias B --growth-rate F

A field whose correlation with the true linear one is r(k, μ) has the BAO in a fraction r² of its power. So

    1 / σ_α² = ½ Σ_k [r² ∂ ln O / ∂ ln k]²

over the modes of 0.03 < k < 0.3 h/Mpc, with O the linear power over its no-wiggle form. The galaxies are in
a periodic box, in redshift space along z. They go through `init --for bao` and `run`, which are told only the
box's size and redshift. pyrecon, from github.com/cosmodesi/pyrecon, is given the true bias and growth rate.
The manual's picture of the gain is written to OUT/bao_gain.png.
"""

import argparse
import resource
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from mpi4py import MPI
from pyrecon import IterativeFFTReconstruction, RealMesh

import unevolve
from common import command, print_table
from unevolve.cosmology.model import Cosmology
from unevolve.cosmology.power import PowerSpectrum
from unevolve.mesh.box import Block
from unevolve.report.style import BLUE, GREY, K_LABEL, ORANGE, RED, picture
from unevolve.store.rundir import RunDirectory

#: In Mpc/h: DESI's smoothing, and then the others that pyrecon may choose from.
RADII = (15, 10, 8, 7, 6, 5)
_MESH = 128


class Forecast:
    """σ_α of any field in a box of this `size`, whose true field is `linear`."""

    def __init__(self, linear: np.ndarray, size: float, power: PowerSpectrum) -> None:
        most = int(0.3 * size / (2 * np.pi))
        self.indices = np.ix_(*[np.arange(-most, most + 1)] * 2, np.arange(most + 1))
        x, y, z = (2 * np.pi / size * index for index in self.indices)
        k = np.sqrt(x**2 + y**2 + z**2)
        # Of the plane k_z = 0, one half is the conjugate of the other.
        self.used = (k > 0.03) & (k < 0.3) & ((z > 0) | (y > 0) | ((y == 0) & (x > 0)))
        mu = (z / np.maximum(k, 1e-9))[self.used]
        self.k = k = k[self.used]
        self.bins = 5 * ((k - 0.03) / 0.015).astype(int) + np.minimum(5 * mu, 4).astype(int)
        smooth = Cosmology().no_wiggle(power)
        above, below = (np.log(power(k * step) / smooth(k * step)) for step in np.exp([0.005, -0.005]))
        self.slope = (above - below) / 0.01
        self.true = self.modes(linear)

    def modes(self, field: np.ndarray) -> np.ndarray:
        return np.fft.rfftn(field)[self.indices][self.used]

    def correlation(self, field: np.ndarray) -> np.ndarray:
        """r of each mode's bin in k and μ."""
        found, true = self.modes(field), self.true
        cross, first, second = (
            np.bincount(self.bins, (a * b.conj()).real)[self.bins]
            for a, b in ((found, true), (found, found), (true, true))
        )
        return cross / np.sqrt(first * second)

    def __call__(self, field: np.ndarray) -> tuple[float, float]:
        """r at k = 0.2 h/Mpc, and σ_α."""
        r = self.correlation(field)
        return r[np.abs(self.k - 0.2) < 0.01].mean(), np.sum((r**2 * self.slope) ** 2) ** -0.5


def contrast(points: np.ndarray, size: float) -> np.ndarray:
    mesh = RealMesh(boxsize=size, boxcenter=size / 2, nmesh=_MESH, dtype="f8", nthreads=1)
    mesh.assign_cic(points % size, wrap=True)
    return mesh.value / mesh.value.mean() - 1


def by_pyrecon(points: np.ndarray, size: float, bias: float, growth_rate: float, radius: float) -> np.ndarray:
    """Shifted galaxies less shifted randoms, by the iterative FFT and RecSym. The randoms are a lattice."""
    box = {"boxsize": size, "boxcenter": size / 2, "nmesh": _MESH, "wrap": True}
    solver = IterativeFFTReconstruction(f=growth_rate, bias=bias, los="z", dtype="f8", nthreads=1, **box)
    solver.assign_data(points)
    solver.set_density_contrast(smoothing_radius=radius)
    solver.run()
    lattice = (np.indices((_MESH,) * 3).reshape(3, -1).T + 0.5) * (size / _MESH)
    data, randoms = (solver.read_shifted_positions(each, field="disp+rsd") for each in (points, lattice))
    return contrast(data, size) - contrast(randoms, size)


def by_unevolve(out: Path, galaxies: Path, size: float, redshift: float) -> np.ndarray:
    known = [f"box.size={size}", f"cosmology.redshift={redshift}", "model.redshift_space=true"]
    if not (out / "run" / "result.json").exists():
        (out / "a.toml").write_text(
            command("init", "--from", galaxies, "--for", "bao", settings=known).output
        )
        command("run", out / "a.toml", "--out", out / "run")
        usage = resource.getrusage(resource.RUSAGE_CHILDREN)
        print(f"init and run took {usage.ru_utime + usage.ru_stime:.0f} core-seconds.")
    whole = Block((0, 0, 0), tuple(unevolve.load_result(out / "run").geometry["mesh"]))
    return RunDirectory(out / "run").latest("reconstruct").read_block("linear_map", whole, MPI.COMM_SELF)


def draw_gain(figure: Figure, forecast: Forecast, fields: dict[str, np.ndarray]) -> str:
    """r(k) of four fields, from the worst to the best, beside the errors that they allow."""
    curves, bars = figure.subplots(1, 2, width_ratios=(1, 1.1))
    shells = forecast.bins // 5
    counts = np.bincount(shells)
    k = np.bincount(shells, forecast.k) / counts
    styles = zip((GREY, ORANGE, RED, BLUE), (":", "--", "-.", "-"), strict=True)
    for (name, field), (colour, line) in zip(fields.items(), styles, strict=True):
        r = np.bincount(shells, forecast.correlation(field)) / counts
        curves.plot(k, r, line, color=colour, label=name)
        bar = bars.barh(name, 100 * forecast(field)[1], color=colour)
        bars.bar_label(bar, fmt="%.2f%%", padding=3)
    curves.set(xlabel=K_LABEL, ylabel="correlation with the initial field", ylim=(0, 1))
    curves.legend(loc="lower left")
    bars.set(xlabel="forecast error of the BAO scale [%]", xmargin=0.15)
    bars.invert_yaxis()
    return ""


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    for name in ("out", "galaxies", "linear"):
        parser.add_argument(name, type=lambda path: Path(path).absolute())
    for name in ("--size", "--bias", "--growth-rate"):
        parser.add_argument(name, type=float, required=True)
    parser.add_argument("--redshift", type=float, default=0.5)
    parser.add_argument("--power", type=Path, help="the true linear spectrum; by default Planck's")
    options = parser.parse_args()
    options.out.mkdir(parents=True, exist_ok=True)
    points, linear, size = np.load(options.galaxies).astype(float), np.load(options.linear), options.size
    power = PowerSpectrum(*np.loadtxt(options.power).T) if options.power else Cosmology().power(0.0)
    forecast = Forecast(linear, size, power)
    standard = {r: by_pyrecon(points, size, options.bias, options.growth_rate, r) for r in RADII}
    fields = {
        "no reconstruction": contrast(points, size),
        **{f"pyrecon, {radius} Mpc/h": field for radius, field in standard.items()},
        "unevolve": by_unevolve(options.out, options.galaxies, size, options.redshift),
        "the true linear field": linear,
    }
    found = {name: forecast(field) for name, field in fields.items()}
    errors = {radius: found[f"pyrecon, {radius} Mpc/h"][1] for radius in RADII}
    tuned = min(errors, key=errors.__getitem__)
    desi, best = errors[15], errors[tuned]
    shown = {
        "no reconstruction": fields["no reconstruction"],
        "pyrecon, as in DESI": standard[15],
        "pyrecon, tuned": standard[tuned],
        "unevolve": fields["unevolve"],
    }
    gain = picture("bao_gain", "", lambda figure: draw_gain(figure, forecast, shown), height=3.2)
    (options.out / "bao_gain.png").write_bytes(gain.png)
    print_table(
        ["field", "r at k = 0.2", "σ_α", "over pyrecon's at 15 Mpc/h", "over its best"],
        (
            [name, f"{r:.2f}", f"{e:.2%}", f"{e / desi:.3f}", f"{e / best:.3f}"]
            for name, (r, e) in found.items()
        ),
    )


if __name__ == "__main__":
    main()
