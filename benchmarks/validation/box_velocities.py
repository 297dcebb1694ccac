"""Runs `init --for maps`, `run` and `query` on a box's halos in redshift space, against the truth.

    python benchmarks/validation/box_velocities.py OUT HALOS.npz --size 375 [--satellites] [--set KEY=VALUE]

HALOS.npz is at z = 0, with Position in Mpc/h, Velocity in km/s and Mass in M☉/h. The fit is given no
velocities. The rival is linear theory on the same weighted counts, at its best smoothing and its best f / b.
"""

import argparse
from pathlib import Path

import numpy as np
from scipy.ndimage import map_coordinates

import unevolve
from common import command, print_table
from local_universe import populate

SIDE = 96


def linear_correlation(seen: np.ndarray, weights: np.ndarray, size: float, true: np.ndarray) -> float:
    """The best of v ∝ i k_z δ exp(−k²R² / 2) / (k² + β k_z²), over R and β."""
    counts = np.histogramdd((seen + size / SIDE / 2) % size, SIDE, [(0, size)] * 3, weights=weights)[0]
    k = 2 * np.pi * np.fft.fftfreq(SIDE, size / SIDE)
    kx, ky, kz = np.meshgrid(k, k, np.abs(k[: SIDE // 2 + 1]), indexing="ij", sparse=True)
    k2, modes, best = kx**2 + ky**2 + kz**2 + 1e-12, np.fft.rfftn(counts), 0.0
    for radius in (4, 6, 8, 11, 15):
        for beta in (0.0, 0.3, 0.6):
            field = np.fft.irfftn(1j * kz * modes * np.exp(-k2 * radius**2 / 2) / (k2 + beta * kz**2))
            speeds = map_coordinates(field, seen.T * SIDE / size, order=1, mode="grid-wrap")
            best = max(best, np.corrcoef(speeds, true)[0, 1])
    return best


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("out", type=Path)
    parser.add_argument("halos", type=Path)
    parser.add_argument("--size", type=float, required=True, help="of their box, in Mpc/h")
    parser.add_argument("--satellites", action="store_true", help="galaxies of an HOD, in place of the halos")
    parser.add_argument("--set", action="append", default=[])
    options = parser.parse_args()
    out, size, halos = options.out, options.size, dict(np.load(options.halos))
    out.mkdir(parents=True, exist_ok=True)
    # Without satellites, its galaxies are the halos.
    tracers = populate(halos, size, options.satellites)
    true = tracers["velocity"][:, 2].astype(float)
    seen = (tracers["position"] + np.outer(true / 100, [0, 0, 1])) % size
    masses = {} if options.satellites else {"Mass": halos["Mass"]}
    np.savez(out / "seen.npz", Position=seen, **masses)

    settings = [f"box.size={size}", "cosmology.redshift=0", "model.redshift_space=true", *options.set]
    config = command("init", "--from", out / "seen.npz", "--for", "maps", settings=settings).output
    (out / "a.toml").write_text(config)
    command("run", out / "a.toml", "--out", out / "run")
    found = unevolve.query(out / "run", out / "seen.npz")
    weights = masses.get("Mass", np.ones(len(true))) ** 0.8
    row = {
        "rows": len(true),
        "r that `query` gives": f"{found['correlation'][0]:.3f}",
        "true r": f"{np.corrcoef(found.vpec, true)[0, 1]:.3f}",
        "linear theory's r": f"{linear_correlation(seen, weights, size, true):.3f}",
        "slope of the truth on `vpec`": f"{true @ found.vpec / (found.vpec @ found.vpec):.2f}",
        "pull rms": f"{np.sqrt(np.mean(((true - found.vpec) / found.vpec_error) ** 2)):.2f}",
    }
    print_table(list(row), [list(row.values())])


if __name__ == "__main__":
    main()
