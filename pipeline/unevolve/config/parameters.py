"""The model parameters that can be set and estimated."""

import math
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from unevolve.config.keys import checked, flatten, number, positive
from unevolve.errors import InputError, suggest


@dataclass(frozen=True)
class Parameter:
    #: None where the value follows from the cosmology.
    default: float | None
    #: The change used for derivatives: well above round-off, and small enough to be linear.
    step: float
    low: float
    high: float
    #: Whether each tracer may have its own value, named TRACER.NAME.
    per_tracer: bool = False
    #: For those that `parameters.fit` can hold: the mean and standard deviation of the default prior.
    prior: tuple[float, float] | None = None
    #: The data measure it times this power of σ8, as it multiplies so many linear fields.
    order: int = 0

    def inside(self, value: float) -> float:
        """The nearest value at which derivatives stay within the limits."""
        return min(max(value, self.low + self.step), self.high - self.step)


PARAMETERS = {
    "bias": Parameter(1.0, 0.03, -100, 100, True, (2.0, 3.0), 1),
    "bias2": Parameter(0.0, 0.02, -100, 100, True, (0.0, 2.0), 2),
    "bias_tidal": Parameter(0.0, 0.02, -100, 100, True, (0.0, 1.0), 2),
    "bias3": Parameter(0.0, 0.05, -100, 100, True, (0.0, 5.0), 3),
    "bias_laplacian": Parameter(0.0, 0.2, -1e4, 1e4, True, (0.0, 0.5), 1),
    "bias_slope": Parameter(0.0, 0.05, -5, 5, True, (0.0, 0.5)),
    # b_φ = 2 δ_c (b − p), and p runs from about 0.5, for a cut in stellar mass, to 1.6 for recent mergers.
    "bias_phi_excess": Parameter(0.0, 0.3, -100, 100, True, (0.0, 1.7)),
    "bias_phi_delta_excess": Parameter(0.0, 1.0, -1e3, 1e3, True, (0.0, 5.0), 1),
    "stochasticity": Parameter(1.0, 0.02, 0, 100, True, (1.0, 0.5)),
    "stochasticity_k2": Parameter(0.0, 0.1, -1e4, 1e4, True, (0.0, 2.0)),
    "fingers_of_god": Parameter(0.0, 0.5, -1e4, 1e4, True, (0.0, 20.0)),
    "satellite_fraction": Parameter(1.0, 0.02, 0.01, 1.02, True, (0.3, 0.3)),
    "stochasticity_mu2": Parameter(0.0, 0.05, -10, 10, True, (0.0, 0.5)),
    "noise_tracking": Parameter(1.0, 0.05, -0.05, 3, True, (1.0, 0.5)),
    "noise_skewness": Parameter(1.0, 0.05, 0, 2, True, (1.0, 0.5)),
    "noise_correlation": Parameter(0.0, 0.03, -1, 1, True, (0.0, 0.5)),
    "noise_amplitude": Parameter(1.0, 0.02, 1e-30, math.inf, True),
    "growth_rate": Parameter(None, 0.03, 0, 3, order=1),
    "omega_m": Parameter(None, 0.02, 0.05, 1),
    "sigma8": Parameter(None, 0.08, 0.2, 2),
    "h": Parameter(None, 0.03, 0.3, 1.2),
    "n_s": Parameter(None, 0.03, 0.5, 1.5),
    "omega_b": Parameter(None, 0.004, 0.005, 0.1),
    "alpha_parallel": Parameter(1.0, 0.01, 0.7, 1.3),
    "alpha_perpendicular": Parameter(1.0, 0.01, 0.7, 1.3),
    "w0": Parameter(None, 0.15, -3, -0.2),
    "wa": Parameter(None, 0.4, -4, 2),
    # An estimate near 0 scatters to both sides, so the mass is continued below it.
    "m_nu": Parameter(None, 0.2, -2, 2),
    "anisotropy": Parameter(0.0, 0.03, -0.3, 0.3),
    "f_nl": Parameter(0.0, 100.0, -1e5, 1e5),
}
#: These shape the noise of the mocks. The likelihood does not hold them, so they have no score.
OF_NOISE = (
    "stochasticity", "stochasticity_k2", "stochasticity_mu2", "noise_tracking", "noise_skewness",
    "noise_correlation",
)  # fmt: skip
#: These act only where f_NL is not 0.
OF_POTENTIAL = ("bias_phi_excess", "bias_phi_delta_excess")
#: These act only in redshift space, and in a periodic box.
OF_SATELLITES = ("satellite_fraction", "stochasticity_mu2")
#: In a survey: D_H and D_M at its redshift, over those of the universe's own cosmology.
DILATIONS = ("alpha_parallel", "alpha_perpendicular")
#: Where the dark energy is estimated, w0 + wa stays below this, so that derivatives keep an era of matter.
EARLIEST_W = -0.5


def with_matter_era(values: Mapping[str, float], w0: float, wa: float) -> dict[str, float]:
    """An estimate's `values`, brought back to `EARLIEST_W` if need be. It may lack `w0` or `wa`."""
    excess = values.get("w0", w0) + values.get("wa", wa) - EARLIEST_W
    moved = [name for name in ("wa", "w0") if name in values and excess > 0]
    return {**values, **{name: values[name] - excess for name in moved[:1]}}


def kind_of(name: str) -> str:
    """A parameter's name without its tracer's."""
    return name.rpartition(".")[2]


def describe(name: str) -> Parameter:
    return PARAMETERS[kind_of(name)]


def known_names(tracers: Sequence[str]) -> list[str]:
    own = [f"{t}.{name}" for t in tracers if t for name, kind in PARAMETERS.items() if kind.per_tracer]
    return [*PARAMETERS, *own]


def read_values(section: str, table: Mapping[str, Any], known: Sequence[str]) -> dict[str, float]:
    values = {}
    for name, value in flatten(table):
        if name not in known:
            others = ["estimate", "fit", "fix_bandpowers"] if section == "parameters" else []
            raise InputError(f"unknown key {section}.{name}: {suggest(name, [*known, *others])}")
        low, high = describe(name).low, describe(name).high
        check = positive() if high == math.inf else number(low, high)
        values[name] = checked(f"{section}.{name}", value, check, Path())
    return dict(sorted(values.items()))


def read_priors(table: Mapping[str, Any], known: Sequence[str]) -> dict[str, tuple[float, float]]:
    def gaussian(value: Any, folder: Path) -> tuple[float, float]:
        with suppress(ValueError, TypeError):
            mean, deviation = value
            return number()(mean, folder), positive()(deviation, folder)
        raise ValueError("a mean and a positive standard deviation, such as [0.0, 1.0]")

    priors = {}
    for name, value in flatten(table):
        if name not in known:
            raise InputError(f"unknown key priors.{name}: {suggest(name, known)}")
        priors[name] = checked(f"priors.{name}", value, gaussian, Path())
    return dict(sorted(priors.items()))
