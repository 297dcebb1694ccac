"""The acoustic peak in the files that `unevolve shift` writes, by Corrfunc's pair counts.

    python benchmarks/validation/shifted_peak.py RUN GALAXIES.npy OUT [--linear LINEAR.npy --power POWER.txt]

RUN is a finished run of `init --for bao` on GALAXIES.npy, in a periodic box. The correlation function is
Landy and Szalay's, (DD − 2DS + SS) / RR, with D and S the shifted galaxies and randoms. Prints the contrast
of the peak and writes OUT/shifted_peak.png. Given the true linear field of a cubic box and its spectrum, it
also prints the error on α that the shifted catalogues allow, by the forecast of bao_forecast.py.
"""

import argparse
from pathlib import Path

import numpy as np
from Corrfunc.theory import DD
from matplotlib.figure import Figure

import unevolve
from common import command, print_table
from unevolve.cosmology.power import PowerSpectrum
from unevolve.report.style import BLUE, GREY

EDGES = np.arange(50.0, 151.0, 5.0)
MIDDLES = (EDGES[1:] + EDGES[:-1]) / 2


def pair_fraction(first: np.ndarray, second: np.ndarray, size: np.ndarray) -> np.ndarray:
    """The pairs in each bin, over those of uniform points."""
    other = {} if second is first else dict(zip(("X2", "Y2", "Z2"), second.T, strict=True))
    counts = DD(second is first, 1, EDGES, *first.T, periodic=True, boxsize=tuple(size), **other)["npairs"]
    return counts / (len(first) * len(second) * 4 * np.pi / 3 * np.diff(EDGES**3) / size.prod())


def contrast_of_peak(xi: np.ndarray) -> float:
    """The mean of ξ from 95 to 115 Mpc/h, less its mean from 75 to 90 and from 120 to 135."""
    peak, sides = np.abs(MIDDLES - 105) < 10, np.abs(np.abs(MIDDLES - 105) - 22.5) < 7.5
    return xi[peak].mean() - xi[sides].mean()


def allowed_error(options: argparse.Namespace, data: np.ndarray, size: float) -> float:
    """The randoms are a lattice, which has no shot noise."""
    from bao_forecast import Forecast, contrast

    lattice, shifted = options.out / "lattice.npy", options.out / "lattice_shifted.npy"
    np.save(lattice, (np.indices((128,) * 3).reshape(3, -1).T + 0.5) * (size / 128))
    command("shift", options.run, "--at", lattice, "--to", shifted, "--randoms")
    forecast = Forecast(np.load(options.linear), size, PowerSpectrum(*np.loadtxt(options.power).T))
    return forecast(contrast(data.astype(float), size) - contrast(np.load(shifted), size))[1]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    for name in ("run", "galaxies", "out"):
        parser.add_argument(name, type=lambda path: Path(path).absolute())
    parser.add_argument("--randoms", type=int, default=3, help="how many for each galaxy")
    parser.add_argument("--linear", type=Path)
    parser.add_argument("--power", type=Path)
    options = parser.parse_args()
    out = options.out
    out.mkdir(parents=True, exist_ok=True)
    size = np.array(unevolve.load_result(options.run).provenance["config"]["box"]["size"])
    before = (np.load(options.galaxies) % size).astype("f4")
    randoms = np.random.default_rng(1).random((options.randoms * len(before), 3)) * size
    np.save(out / "randoms.npy", randoms.astype("f4"))
    command("shift", options.run, "--at", options.galaxies, "--to", out / "D.npy")
    command("shift", options.run, "--at", out / "randoms.npy", "--to", out / "S.npy", "--randoms")
    data, shifted = (np.load(out / name).astype("f4") for name in ("D.npy", "S.npy"))

    if options.linear:
        print(f"The shifted catalogues allow σ_α = {allowed_error(options, data, size[0]):.2%}.")

    after = pair_fraction(data, data, size) - 2 * pair_fraction(data, shifted, size)
    after += pair_fraction(shifted, shifted, size)
    found = {"as they are": pair_fraction(before, before, size) - 1, "shifted": after}
    print_table(
        ["galaxies", "the peak's contrast in ξ"],
        ([n, f"{contrast_of_peak(x):.4f}"] for n, x in found.items()),
    )

    figure = Figure((6, 3.6), layout="constrained")
    axes = figure.subplots()
    for (name, xi), style, colour in zip(found.items(), ("s:", "o-"), (GREY, BLUE), strict=True):
        axes.plot(MIDDLES, MIDDLES**2 * xi, style, color=colour, ms=4, label=f"the galaxies {name}")
    axes.set(xlabel="$s$ [Mpc/$h$]", ylabel=r"$s^2 \xi_0(s)$ [(Mpc/$h$)²]")
    axes.legend(frameon=False)
    figure.savefig(out / "shifted_peak.png", dpi=130)


if __name__ == "__main__":
    main()
