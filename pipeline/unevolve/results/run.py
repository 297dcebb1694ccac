"""The content of a run's result.json."""

from typing import Any, Self

from unevolve.results import sections
from unevolve.results.cosmology import CosmologyResult, Estimate, Estimates
from unevolve.results.distances import Bao, Dilation, Method, Multipoles
from unevolve.results.record import ABSENT, Array, Derived, Moved, Shown, Withheld, default
from unevolve.results.trust import EMPTY, Binned


class Result(Binned):
    """Every goal gives one. A run without bandpowers has empty arrays, and lacks their other keys."""

    redshift: Shown[float]
    geometry: Shown[dict[str, list[float]] | None] = None
    reconstruction: Shown[sections.Reconstruction]

    modes: Shown[Array] = default(EMPTY)
    fiducial: Moved[Array] = default(EMPTY)
    power: Moved[Array] = default(EMPTY)
    error: Derived[Array] = default(EMPTY)
    covariance: Derived[Array] = default(EMPTY)
    window: Derived[Array] = default(EMPTY)
    score: Derived[Array] = default(EMPTY)
    noise_bias: Derived[Array] = default(EMPTY)
    response: Derived[Array] = default(EMPTY)
    parameters: Moved[dict[str, Estimate]] = default({})
    window_kind: Shown[str] = ABSENT
    window_fallback: Shown[Array] = ABSENT
    monte_carlo_error: Derived[Array] = ABSENT
    fisher_error: Derived[Array] = ABSENT
    fisher_covariance: Withheld[Array] = ABSENT
    joint: Moved[sections.LinearMap] = ABSENT
    quadrature: Shown[sections.Quadrature] = ABSENT
    observed_fraction: Shown[float] = ABSENT
    mocks: Shown[sections.MockSummary] = ABSENT
    rows: Shown[sections.Injections] = ABSENT

    amplitude: Shown[sections.Amplitude | None] = None
    comparison: Shown[dict[str, sections.Comparison]] = default({})
    templates: Shown[dict[str, dict[str, sections.TemplateAmplitude]]] = default({})
    tracer_model: Moved[sections.TracerModel | None] = None
    convergence: Shown[sections.Convergence | None] = None
    calibration: Shown[sections.CalibrationBox | None] = None
    bao: Derived[Bao | None] = default(None)
    dilation: Derived[Dilation | None] = default(None)
    multipoles: Moved[Multipoles] = ABSENT
    methods: Moved[dict[str, Method]] = ABSENT
    cosmology: Moved[CosmologyResult | None] = None
    maps: Shown[sections.MapSummary | None] = None
    provenance: Shown[sections.Provenance] = ABSENT
    blinded: Shown[bool] = ABSENT

    @classmethod
    def from_json(cls, content: Any) -> Self:
        if "redshift" not in content and "provenance" in content:  # as in the first release
            content = {**content, "redshift": content["provenance"]["config"]["cosmology"]["redshift"]}
        return super().from_json(content)

    @property
    def has_bandpowers(self) -> bool:
        """Not so in a run for maps, nor with `parameters.fix_bandpowers`."""
        return bool(self.window.any())

    @property
    def has_amplitude(self) -> bool:
        """Not so where the linear bias was fitted, and the bandpowers measure only a shape."""
        return not (self.amplitude and self.amplitude.free)

    def has_estimate(self, name: str) -> bool:
        return name in self.parameters and self.parameters[name].error > 0

    def distances(self) -> Estimates | None:
        """A survey's: from all its statistics, or else from its BAO."""
        if self.cosmology and self.cosmology.distances:
            return self.cosmology.distances
        return self.dilation.distances() if self.dilation else None
