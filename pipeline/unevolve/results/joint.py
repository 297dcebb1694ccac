"""The content of the result.json of a config with parts. It is made from their results as they are shown."""

from unevolve.results.cosmology import Estimates
from unevolve.results.findings import Reported
from unevolve.results.record import Array, Derived, Record, Shown


class PartCosmology(Estimates):
    chi2: Shown[float]
    degrees_of_freedom: Shown[int]


class Part(Record):
    redshift: Shown[float]
    k_max: Shown[float]
    k_trusted: Shown[float | None]
    bao_significance: Derived[float | None]
    cosmology: Derived[PartCosmology | None]
    distances: Derived[Estimates | None]
    warnings: Derived[list[str]]


class RedshiftBin(Estimates):
    parts: Shown[list[str]]


class JointDistances(Record):
    """The `covariance` is that of each bin's names in turn."""

    bins: Derived[list[RedshiftBin]]
    covariance: Derived[Array]


class Tension(Record):
    chi2: Derived[float]
    degrees_of_freedom: Shown[int]
    probability: Derived[float]


class Agreement(Record):
    agree: Derived[bool | None]
    tests: Derived[dict[str, Tension]]

    def __str__(self) -> str:
        if self.agree is None:
            return "The parts measure nothing in common, so their agreement is not tested."
        tests = (
            f"{name}: chi2 = {test.chi2:.1f} for {test.degrees_of_freedom} degrees of freedom "
            f"(p = {test.probability:.2g})"
            for name, test in self.tests.items()
        )
        return f"The parts {'agree' if self.agree else 'do NOT agree'}. In their {'; '.join(tests)}."


class JointResult(Reported):
    parts: Derived[dict[str, Part]]
    cosmology: Derived[Estimates | None] = None
    distances: Derived[JointDistances | None] = None
    agreement: Derived[Agreement]
