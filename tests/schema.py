"""Three tiny analyses with their files, and a change to every key of the config."""

import dataclasses

import numpy as np
from astropy.table import Table

from score_models import K_TABLE, smooth_power
from unevolve.config import Config
from unevolve.config.data import DataSection
from unevolve.config.parameters import DILATIONS, PARAMETERS

_COMMON = {
    "cosmology": {"power": "power.txt", "power_redshift": 0},
    "truth": {"steps": 2},
    "bins": {"width": 0.1, "k_max": 0.1},
    "optimizer": {"max_evaluations": 3},
    "validation": {"trials": 1, "resolution_pairs": 1},
    "sampling": {"count": 1},
}
_COUNTS = {"likelihood": "poisson", "smoothing": 0.0, "redshift_space": True}
_BOX = {"size": 160.0, "mesh": 6}
BASES = {
    "simulated": _COMMON | {"box": _BOX, "estimator": {"mocks": 1}},
    "mesh": _COMMON
    | {"box": _BOX, "estimator": {"mocks": 1}, "data": {"field": "field.npz", "dataset": "a"}},
    "tracers": _COMMON
    | {
        "box": _BOX,
        "model": _COUNTS,
        "estimator": {"mocks": 1},
        "data": {"catalog": "points.npz", "number_density": 1e-3, "noise_power": 0.0},
    },
    "survey": _COMMON
    | {
        "box": {"size": 400.0, "mesh": 8, "origin": [-90.0, -150.0, -140.0]},
        "model": _COUNTS,
        "estimator": {"mocks": 1},
        "data": {"catalog": "sky.fits", "mask": "cells.txt", "noise_power": 0.0},
    },
}

_FIT = "estimator.mocks=8; parameters.fit=['bias']"
_HALOS = f"{_FIT}; data.number_density=1e-6; halos.particles=24"
_FILES = "validation.trials=0; data.mocks=['field.npz', 'other.npz', 'third.npz']"
_LINEAR = f"{_FILES}; estimator.mock_linear=['field.npy', 'other.npy', 'third.npy']"
_FREE = "cosmology.power=camb; calibration.size=110; calibration.mocks=32; estimator.row_mocks=4"
_FULL = "cosmology.power=camb; estimator.mocks=32; estimator.row_mocks=4"
#: These are set under [cosmology], and not under [parameters].
_OF_SPECTRUM = {"sigma8": 0.9, "h": 0.7, "n_s": 1.0, "omega_b": 0.04, "w0": -0.9, "wa": -0.3, "m_nu": 0.1}
_TABLES = {"cosmology": "power", "fiducial": "power", "validation": "truth_power"}
_BAO = (
    "validation.trials=0; sampling.count=0; cosmology.power=camb; cosmology.power_redshift=; box.mesh=10; "
    "bao.pairs=1; bao.k_max=0.19; bao.broadband=1"
)
_OF_BAO = (
    "pairs=2", "k_min=0.05", "k_max=0.18", "broadband=0.1", "template=power.txt", "power_log10=false",
    "power_k_unit='h/Mpc'", "power_redshift=0", "power_columns=[1, 3]",
)  # fmt: skip
#: Each ends with the change. What comes before a semicolon is what that key needs in order to act.
CHANGES = [
    "box.size=410",
    "box.mesh=10",
    "box.origin=[-92, -150, -140]",
    "box.rotation=[2, 1, 3]",
    *(f"{_BAO}; bao.{change}" for change in _OF_BAO),
    "data.neighbour_weight=0.5",
    "data.randoms=points.npz; data.randoms_smoothing=30",
    "blinding.secret=nz.txt",
    "blinding.secret=nz.txt; blinding.scale=2",
    "data.redshift_error=400",
    "cosmology.omega_m=0.28",
    "cosmology.omega_b=0.04",
    "cosmology.h=0.7",
    "cosmology.n_s=1",
    "cosmology.sigma8=0.85",
    "cosmology.w0=-0.8",
    "cosmology.wa=-0.5",
    "cosmology.m_nu=0.3",
    "cosmology.redshift=0.05",
    "cosmology.power=steeper.txt",
    "fiducial.power=same",
    "fiducial.amplitude=0.9",
    "validation.truth_power=steeper.txt",
    *(
        f"{section}.{table}=power.txt; {section}.{change}"
        for section, table in _TABLES.items()
        for change in (
            "power_log10=false",
            "power_k_unit=h/Mpc",
            "power_redshift=0.1",
            "power_columns=[1, 3]",
        )
    ),
    "model.dynamics=zeldovich",
    "model.assignment=cic",
    "model.smoothing=9",
    "model.error_power=50; model.likelihood=gaussian",
    "model.error_power=50",
    "model.prior_k_min=0.03",
    "model.steps=3",
    "model.dynamics=pm; model.steps=2",
    "model.dynamics=pm; model.steps=2; model.force_mesh=8",
    "model.redshift_space=false",
    "model.redshift_space=true",
    "model.line_of_sight=x",
    "truth.solver=model",
    "truth.steps=3",
    "truth.start=0.2",
    "truth.particles=8",
    "truth.force_mesh=10",
    "truth.particles=6; truth.converge=true",
    "truth.particles=6; truth.converge=true; truth.finest_particles=16",
    "truth.seed=2",
    "data.field=other.npz",
    "data.catalog=fewer.npz",
    "data.dataset=b",
    "data.raw=true",
    f"{_FILES}; data.mocks=['third.npz', 'other.npz', 'field.npz']",
    "data.quantity=delta",
    "data.assignment=ngp",
    "data.position=Other",
    "data.velocity=none",
    "data.coordinates=equatorial",
    "data.redshift_range=[0.025, 0.055]",
    "data.nz=nz.txt",
    "data.weight=Other0",
    "data.angle_unit=degrees",
    "data.frame=heliocentric",
    "data.latitude_cut=30",
    "data.groups=find",
    "data.magnitude=Other0",
    "data.magnitude=Other0; data.luminosity_power=0.9",
    "data.keep=['Other0 < 1.8']",
    "data.mask=; data.randoms=sky.fits; data.randoms_weight=Other0",
    "data.mass=Mass",
    "data.mass=Mass; data.mass_power=0.5",
    "data.length_unit=Mpc",
    "data.velocity_unit=Mpc/h",
    "data.noise_power=30",
    "data.noise_variance=0.01",
    "data.noise_variance=cells.npz; data.noise_variance_dataset=a; data.noise_variance_dataset=b",
    "data.shot_noise=true",
    "data.number_density=2e-3",
    "data.mask=mask.npy",
    "data.mask=masks.npz; data.mask_dataset=a; data.mask_dataset=b",
    "data.randoms=fewer.npz",
    "data.selection_dataset=a; data.selection=cells.npz",
    "data.selection=cells.npz; data.selection_dataset=a; data.selection_dataset=b",
    "data.dataset=; data.field=tainted.npy; data.templates=['taint.npy']",
    "data.observable=plugins.py:Doubled",
    "data.kernel=kernel.txt",
    f"{_HALOS}; halos.particles=26",
    f"{_HALOS}; halos.mocks=2",
    f"{_HALOS}; halos.scatter=0.3",
    f"{_HALOS}; halos.hod=[13, 0.4, 13, 14, 1]",
    f"{_HALOS}; validation.hod=[13, 0.4, 13, 14, 1]",
    "bins.width=0.05",
    "bins.k_max=0.2",
    "estimator.mocks=2",
    "estimator.mock_kind=fixed",
    "estimator.mock_solver=model",
    "estimator.seed=1",
    "estimator.response=diagonal",
    "estimator.injection=0.2",
    "estimator.row_stride=2",
    "estimator.mocks=2; estimator.row_mocks=2",
    "estimator.window=decorrelated",
    "estimator.iterations=1",
    "estimator.covariance=points.npz",
    f"{_FULL}; cosmology.free=['sigma8']; estimator.statistics=['scores', 'monopole']",
    f"{_FULL}; cosmology.free=['sigma8']; estimator.fitted_mocks=8",
    f"{_FULL}; cosmology.free=['sigma8']; estimator.errors=calibrated",
    "estimator.mock_function=plugins.py:make",
    "estimator.mock_function=plugins.py:make; estimator.row_solver=truth",
    _LINEAR,
    f"{_LINEAR}; estimator.mock_linear_redshift=1",
    "optimizer.start=data",
    f"{_FREE}; cosmology.free=['omega_m']",
    "calibration.size=110",
    "calibration.size=110; calibration.mocks=2; calibration.mocks=3",
    "optimizer.method=conjugate_gradient",
    "optimizer.tolerance=0.5",
    "optimizer.row_tolerance=0.5",
    "optimizer.max_evaluations=5",
    "optimizer.history=1",
    "estimator.mocks=4; parameters.estimate=['bias2']",
    _FIT,
    "estimator.mocks=4; parameters.estimate=['bias2']; parameters.fix_bandpowers=true",
    f"{_FIT}; priors.bias=[1.5, 0.1]",
    *(
        f"{section}.{name}={(0.4 if kind.default is None else kind.default) + kind.step / 2}"
        for section in ("parameters", "truth.parameters")
        for name, kind in PARAMETERS.items()
        if name not in (*_OF_SPECTRUM, *DILATIONS)
    ),
    *(f"{_FULL}; cosmology.free=['sigma8']; truth.parameters.{name}=1.02" for name in DILATIONS),
    *(
        f"{_FREE}; cosmology.free=['{name}']; truth.parameters.{name}={value}"
        for name, value in _OF_SPECTRUM.items()
    ),
    "validation.trials=2",
    "validation.vary=true",
    f"{_HALOS}; halos.occupations=8",
    "validation.resolution_pairs=0",
    "validation.refinement=1.5",
    "sampling.count=2",
    "validation.trials=0; sampling.only=true",
    "sampling.method=optimisation",
    "sampling.seed=1",
    "sampling.method=mclmc; sampling.steps=30; sampling.steps=31",
    "run.engine=slab",
    "run.kernels=pmesh",
    "run.precision=double",
    "run.ranks_per_task=2",
    "run.checkpoint_minutes=1",
]


def keys_of_the_schema():
    sections = {f.name: DataSection if f.name == "tracers" else f.type for f in dataclasses.fields(Config)}
    del sections["bao_fit"]  # its keys are those of the other sections
    keys = {
        f"{'data' if name == 'tracers' else name}.{field.name}"
        for name, section in sections.items()
        for field in dataclasses.fields(section)
        if "check" in field.metadata
    }
    values = {f"{section}.{name}" for section in ("parameters", "truth.parameters") for name in PARAMETERS}
    return (keys | values | {"priors.bias"}) - {f"parameters.{name}" for name in (*_OF_SPECTRUM, *DILATIONS)}


_PLUGINS = """\
import unevolve

def make(linear):
    return 1 + 0.1 * linear.delta

class Doubled(unevolve.Observable):
    def __call__(self, density):
        return 2 * density, lambda bar: 2 * bar
"""


def write_files(folder):
    rng, shape = np.random.default_rng(0), (6, 6, 6)
    power = smooth_power(K_TABLE)
    np.savetxt(folder / "power.txt", np.c_[K_TABLE, power, 0.9 * power])
    np.savetxt(folder / "steeper.txt", np.c_[K_TABLE, power * (K_TABLE / 0.1) ** -0.05])
    for name in ("field", "other", "third"):
        a, b = 0.2 * rng.standard_normal((2, *shape))
        np.savez(folder / f"{name}.npz", a=a - a.mean(), b=b - b.mean())
        np.save(folder / f"{name}.npy", a)
    np.save(folder / "taint.npy", 1 + b)
    np.save(folder / "tainted.npy", a + 1 + b)  # without its template, this is taken for 1 + δ
    np.save(folder / "mask.npy", rng.random(shape) > 0.2)
    np.savez(folder / "masks.npz", a=rng.random(shape) > 0.2, b=rng.random(shape) > 0.2)
    np.savez(folder / "cells.npz", a=rng.uniform(0.5, 1, shape), b=rng.uniform(0.5, 1, shape))
    for name, count in (("points", 3000), ("fewer", 2000)):
        position, other, velocity = 160 * rng.random((3, count, 3))
        columns = {"Position": position, "Other": other, "Other0": other[:, 0], "Velocity": velocity - 80}
        np.savez(folder / f"{name}.npz", **columns, Mass=10 ** rng.uniform(13, 14, count))
    sky = rng.uniform([0, 0, 0.02], [30, 40, 0.06], (2000, 3))
    Table([*sky.T, rng.uniform(1, 2, 2000)], names=("RA", "DEC", "Z", "Other0")).write(folder / "sky.fits")
    np.savetxt(folder / "cells.txt", [(ra, dec) for ra in range(0, 30, 5) for dec in range(0, 40, 5)])
    np.savetxt(folder / "nz.txt", [[0.02, 2e-3], [0.06, 1e-3]])
    np.savetxt(folder / "kernel.txt", [[0, 0.0], [40, 0.02], [160, 0.005]])
    (folder / "plugins.py").write_text(_PLUGINS)
