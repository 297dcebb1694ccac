"""What mocks have measured of a vector of named statistics x, near an expansion point θ₀:

    x = mean + H (θ − θ₀) + noise

The response H comes from finite differences at fixed phases. Most of a mock's noise is the cosmic variance of
its own linear bandpowers Θ, which are known. So they serve as control variates: x − H (Θ − Θ₀) has the same
mean as x, and far less scatter.
"""

from __future__ import annotations

from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from unevolve.config.parameters import Parameter, describe
from unevolve.estimator.hod_prior import HodPrior
from unevolve.store.schemas import Fit, MockFit, Occupied, Row

#: The label of each statistic: its block's name, and its place in that block.
Vector = tuple[tuple[str, int], ...]


def _blocks(record: Fit | Row) -> Mapping[str, Sequence[float]]:
    """A row holds the changes of a fit's."""
    own: Mapping = record
    return {"scores": own["scores" if "scores" in own else "change"], **own.get("blocks", {})}


def vector_of(fit: Fit, names: Iterable[str]) -> Vector:
    """All the statistics of the blocks with these `names`."""
    return tuple((name, place) for name in names for place in range(len(_blocks(fit)[name])))


def values_of(vector: Vector, records: Sequence[Fit | Row]) -> np.ndarray:
    """x, as [record, statistic]."""
    values = [[blocks[name][place] for name, place in vector] for blocks in map(_blocks, records)]
    return np.array(values, float).reshape(len(records), len(vector))


def differences(vector: Vector, rows: Iterable[Row], column: int) -> tuple[np.ndarray, np.ndarray]:
    """Δx, as [mock, statistic], and Δθ, as [mock, 1], of the `rows` that changed one bin or parameter."""
    own = [row for row in rows if row["column"] == column]
    return values_of(vector, own), np.reshape([row["injected"] for row in own], (-1, 1))


def is_template(name: str) -> bool:
    """Whether a parameter is a template's amplitude, named OWNER:NAME, and not a parameter of the mocks."""
    return ":" in name


def kind(name: str) -> Parameter:
    """`describe`, for templates too."""
    return Parameter(0.0, 0.1, -np.inf, np.inf) if is_template(name) else describe(name)


@dataclass(frozen=True, eq=False)
class Ensemble:
    """The mean, residuals and derivatives of some mocks. Every estimate is made from one.

    Attributes:
        bandpowers: Θ₀.
        by_band: ∂x/∂Θ, as [statistic, bin].
        point: The other parameters of θ₀.
        derivatives: For each of those, as [mock, statistic]: measurements of its column of H.
        anchors: The number of mocks behind `mean`, each of which has noise like `residuals`.
        residuals: Draws of the noise at fixed bandpowers, as [mock, statistic], with a mean of zero.
        known: The covariance of the noise that is not in `residuals`.
        templates: For the parameters that are templates' amplitudes: the standard deviations of their priors.
    """

    vector: Vector
    bandpowers: np.ndarray
    by_band: np.ndarray
    point: Mapping[str, float]
    derivatives: Mapping[str, np.ndarray]
    mean: np.ndarray
    anchors: int
    residuals: np.ndarray
    known: np.ndarray
    templates: Mapping[str, float] = field(default_factory=dict)
    hod_prior: HodPrior | None = None

    @classmethod
    def of(
        cls,
        vector: Vector,
        mocks: Sequence[MockFit],
        rows: Sequence[Row],
        bandpowers: np.ndarray,
        by_band: np.ndarray,
        point: Mapping[str, float],
    ) -> Ensemble:
        """From `mocks` at the `point`. The columns of its parameters follow the bins' among the `rows`."""
        columns = enumerate(point, len(bandpowers))
        derivatives = {name: np.divide(*differences(vector, rows, column)) for column, name in columns}
        carried = _carried(vector, by_band, bandpowers, mocks)
        mean, known = carried.mean(0), np.zeros((len(vector),) * 2)
        return cls(vector, bandpowers, by_band, point, derivatives, mean, len(mocks), carried - mean, known)

    @classmethod
    def restored(cls, record: Mapping) -> Ensemble:
        """The inverse of `dataclasses.asdict`, once that has been through JSON."""
        arrays = {
            name: np.array(record[name]) for name in ("bandpowers", "by_band", "mean", "residuals", "known")
        }
        return replace(
            cls(**{**record, **arrays}),
            vector=tuple(map(tuple, record["vector"])),
            derivatives={name: np.array(record["derivatives"][name]) for name in record["point"]},
            hod_prior=record["hod_prior"] and HodPrior(**record["hod_prior"]),
        )

    @property
    def fiducial(self) -> np.ndarray:
        """`point`, as a vector."""
        return np.array(list(self.point.values()), float)

    @property
    def response(self) -> np.ndarray:
        """The columns of H for the parameters of `point`."""
        columns = [self.derivatives[name].mean(0) for name in self.point]
        return np.reshape(columns, (len(self.point), len(self.vector))).T

    def values_of(self, fit: Fit) -> np.ndarray:
        return values_of(self.vector, [fit])[0]

    def carried(self, mocks: Sequence[MockFit]) -> np.ndarray:
        """x − H (Θ − Θ₀) of other mocks of this box: their statistics, had they had the bandpowers Θ₀."""
        return _carried(self.vector, self.by_band, self.bandpowers, mocks)

    def anchored(self, mocks: Sequence[MockFit]) -> Ensemble:
        """With the mean of these mocks."""
        return replace(self, mean=self.carried(mocks).mean(0), anchors=len(mocks))

    def hod_steps(self, boxes: Sequence[Occupied]) -> np.ndarray:
        """How far each HOD sample is from the mean, as [box, HOD, statistic]."""
        samples = [[MockFit(**fit, realised=box["realised"]) for fit in box["occupations"]] for box in boxes]
        return np.array([self.carried(each) for each in samples]) - self.mean

    def only(self, wanted: Callable[[str, int], bool]) -> Ensemble:
        """With the statistics that are `wanted`, by their block and place."""
        kept = np.flatnonzero([wanted(*label) for label in self.vector])
        return replace(
            self,
            vector=tuple(self.vector[i] for i in kept),
            by_band=self.by_band[kept],
            derivatives={name: each[:, kept] for name, each in self.derivatives.items()},
            mean=self.mean[kept],
            residuals=self.residuals[:, kept],
            known=self.known[np.ix_(kept, kept)],
        )

    def holding(self, names: Collection[str]) -> Ensemble:
        """With these parameters fixed at the expansion point."""
        point = {name: value for name, value in self.point.items() if name not in names}
        return replace(self, point=point, derivatives={name: self.derivatives[name] for name in point})

    def with_templates(self, templates: Mapping[str, tuple[np.ndarray, float]]) -> Ensemble:
        """With further nuisance parameters: each has its derivatives, and a prior's width about zero."""
        return replace(
            self,
            point={**self.point, **dict.fromkeys(templates, 0.0)},
            derivatives={**self.derivatives, **{name: own[0] for name, own in templates.items()}},
            templates={**self.templates, **{name: own[1] for name, own in templates.items()}},
        )


def _carried(
    vector: Vector, by_band: np.ndarray, bandpowers: np.ndarray, mocks: Sequence[MockFit]
) -> np.ndarray:
    # Of a mock that came without its linear field, only the spectrum that it was drawn from is known.
    realised = [mock["realised"] if "realised" in mock else mock["ensemble"] for mock in mocks]
    return values_of(vector, mocks) - (realised - bandpowers) @ by_band.T
