"""The smaller keys of result.json."""

from collections.abc import Callable
from typing import Any

import numpy as np

from unevolve.results.cosmology import Estimate, HodVerdict
from unevolve.results.record import ABSENT, Array, Derived, Json, Moved, Record, Shown, Withheld


class Provenance(Record):
    versions: Shown[dict[str, str]]
    config: Shown[Json]
    checksums: Shown[dict[str, str]]
    ranks: Shown[int]

    @property
    def estimated(self) -> list[str]:
        """The cosmological parameters that were."""
        return list(self.config["cosmology"].get("free", ()))


class Reconstruction(Record):
    chi2: Shown[float]
    evaluations: Shown[int]
    converged: Shown[bool]


class Quadrature(Record):
    """[bin, node]."""

    k: Shown[Array]
    weight: Shown[Array]

    def average(self, spectrum: Callable[[Array], Any]) -> Array:
        """Over the modes of each bin."""
        return np.sum(spectrum(self.k) * self.weight, 1)


class LinearMap(Record):
    """Bandpowers and parameters: estimate = fiducial + prior_offset + weights @ (score − noise_bias)."""

    labels: Shown[list[str]]
    estimate: Moved[Array]
    covariance: Derived[Array]
    prior_covariance: Derived[Array]
    fiducial: Withheld[Array]
    monte_carlo_error: Withheld[Array]
    score: Withheld[Array]
    noise_bias: Withheld[Array]
    response: Withheld[Array]
    score_covariance: Withheld[Array]
    weights: Withheld[Array]
    prior_offset: Withheld[Array]


class Amplitude(Record):
    free: Shown[bool]
    fixed_by: Shown[str]
    note: Shown[str]


class TemplateAmplitude(Record):
    value: Shown[float]
    error: Shown[float]


class MockSummary(Record):
    count: Shown[int]
    chi2: Shown[float]
    chi2_error: Shown[float]
    evaluations: Shown[float]
    transfer: Shown[Array]
    correlation: Shown[Array]


class Injections(Record):
    columns: Shown[list[int]]
    evaluations: Shown[float | None]


class Clustering(Record):
    monopole: Shown[Array]
    quadrupole: Shown[Array]
    hexadecapole: Shown[Array]
    cells: Shown[Array]
    #: The fraction of the volume that is; and the density, the axis and the place of the thinnest plane.
    empty: Shown[float] = ABSENT
    thinnest: Shown[list[Any]] = ABSENT


class Comparison(Record):
    """One tracer's data, and the mean and the standard deviation of its mocks."""

    k: Shown[Array]
    modes: Shown[Array]
    radius: Shown[float]
    density_edges: Shown[Array]
    data: Shown[Clustering]
    mocks: Shown[Clustering]
    scatter: Shown[Clustering]


class Convergence(Record):
    """How far finer mocks move the estimates, in σ."""

    correction: Shown[Array]
    last_step: Shown[Array]
    step_noise: Shown[Array]
    parameter_last_step: Shown[dict[str, float]]
    limit: Shown[float]
    pairs: Shown[dict[str, int]]
    fidelities: Shown[dict[str, dict[str, int | list[int]]]]


class CalibrationBox(Record):
    size: Shown[list[float]]
    mesh: Shown[list[int]]
    volume_ratio: Shown[float]
    mocks: Shown[int]
    pivot: Withheld[Array]
    transfer_error: Withheld[Array]


class Halos(Record):
    """How far halo mocks move the bandpowers, in σ. There is no `shift` if they were not used."""

    count: Shown[int]
    relative_bias: Shown[float | None]
    shift: Shown[Array | None]
    noise: Shown[Array] = ABSENT


class TracerModel(Record):
    parameters: Moved[dict[str, Estimate]]
    prior_shares: Shown[dict[str, float]]
    learnt: Shown[HodVerdict | None]
    chi2: Shown[float]
    summaries: Shown[int]
    correction: Withheld[dict[str, Array]]
    halos: Shown[Halos | None]


class MapSummary(Record):
    samples: Shown[int]
    parameters: Withheld[dict[str, float]]
    f_sigma8: Withheld[float]
    observer_velocity: Shown[Array] = ABSENT
