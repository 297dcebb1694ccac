"""The posterior of Ω_m and σ8 that cobaya's own BAO likelihood gives from the distances of a run.

    cobaya-install bao.generic -p PACKAGES
    python examples/desi_posterior.py RUN PACKAGES

Two parameters need no chain, so it is summed on a grid. h, Ω_b and n_s are Planck's, as in the stand-in.
"""

import sys

import numpy as np
from cobaya import get_model
from scipy.interpolate import CubicSpline

H, OMEGA_B = 0.6774, 0.0486
OMEGA_M, SIGMA8 = np.linspace(0.1, 0.7, 13), np.linspace(0.1, 2.0, 20)

run, packages = sys.argv[1:]
model = get_model(
    {
        "likelihood": {
            "bao.generic": {"path": run, "measurements_file": "bao_mean.txt", "cov_file": "bao_cov.txt"}
        },
        "theory": {"camb": {"path": "global"}},
        "params": {
            "omega_m": {"prior": {"min": 0.05, "max": 1}, "drop": True},
            "sigma8": {"prior": {"min": 0.05, "max": 3}},
            "omch2": {"value": lambda omega_m: (omega_m - OMEGA_B) * H**2, "derived": False},
            **{"H0": 100 * H, "ombh2": OMEGA_B * H**2, "ns": 0.9667, "mnu": 0},
        },
    },
    packages_path=packages,
)
log = [[model.loglike({"omega_m": m, "sigma8": s}, return_derived=False) for s in SIGMA8] for m in OMEGA_M]
fine = np.linspace(OMEGA_M[0], OMEGA_M[-1], 301)
log = CubicSpline(OMEGA_M, log)(fine)
posterior = np.exp(log - log.max())
for name, values, weights in (("omega_m", fine, posterior.sum(1)), ("sigma8", SIGMA8, posterior.sum(0))):
    mean = np.average(values, weights=weights)
    print(f"{name} = {mean:.3f} +/- {np.average((values - mean) ** 2, weights=weights) ** 0.5:.3f}")
print(f"The least chi2 is {-2 * log.max():.1f}.")
