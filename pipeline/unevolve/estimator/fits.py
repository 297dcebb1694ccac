"""What the estimator is given."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

from unevolve.estimator.expansion import Move
from unevolve.estimator.layout import Layout
from unevolve.estimator.settings import EstimatorSettings
from unevolve.estimator.suite_covariance import SuiteStatistics
from unevolve.store.schemas import Bins, Calibration, DataFit, MockFit, Occupied, Row


@dataclass(frozen=True)
class Fits:
    """All that one pass has fitted.

    Attributes:
        finer: The mocks of each higher fidelity, by its name.
        injected: Where `mocks` are the user's files, the mocks that the rows were made from.
        small: The mocks of a calibration box, from which `rows` and `finer` were then made.
        occupied: The boxes whose halos were filled by many HOD samples.
        moved: The first of `mocks` again, at a later expansion point.
        suite: Other catalogues like the data, if their scatter is to be the covariance.
    """

    calibration: Calibration
    data: DataFit
    mocks: Sequence[MockFit]
    rows: Sequence[Row]
    finer: Mapping[str, Sequence[MockFit]] = field(default_factory=dict)
    injected: Sequence[MockFit] = ()
    small: Sequence[MockFit] = ()
    occupied: Sequence[Occupied] = ()
    moved: Sequence[MockFit] = ()
    suite: SuiteStatistics | None = None

    @property
    def move(self) -> Move:
        return Move(self.mocks, self.moved)

    @property
    def bins(self) -> Bins:
        """Those of the `ensemble`'s box."""
        return self.small[0]["bins"] if self.small else self.data["bins"]

    @property
    def ensemble(self) -> Sequence[MockFit]:
        """The mocks that the covariance comes from."""
        return self.small or self.mocks

    @property
    def values(self) -> dict[str, float]:
        """The parameters of the mocks."""
        pivot = self.calibration.get("pivot")
        return self.calibration["values"] | (pivot["values"] if pivot else {})

    def fitted(self) -> "Fits":
        """Those that have a MAP. The bandpowers come from them alone."""
        return replace(
            self,
            mocks=[mock for mock in self.mocks if len(mock["scores"])],
            small=[mock for mock in self.small if len(mock["scores"])],
            rows=[row for row in self.rows if len(row["change"])],
            occupied=[box for box in self.occupied if len(box["occupations"][0]["scores"])],
        )

    def with_zero_scores(self) -> "Fits":
        """With scores of zero in every record, so that all have the same vector whether fitted or not."""

        def zeroed(records: Sequence[Any], key: str = "scores") -> list[Any]:
            return [record | {key: [0.0] * len(self.bins["k"])} for record in records]

        return replace(
            self,
            mocks=[mock | {"scores": [0.0] * len(self.data["scores"])} for mock in self.mocks],
            small=zeroed(self.small),
            rows=zeroed(self.rows, "change"),
            occupied=[box | {"occupations": zeroed(box["occupations"])} for box in self.occupied],
        )

    def layout(self, settings: EstimatorSettings) -> Layout:
        layout = Layout.of(self.data, {prior.name: self.values[prior.name] for prior in settings.fitted})
        moved = zip(layout.parameters, layout.values, strict=True)
        return replace(layout, values=tuple(self.values.get(name, value) for name, value in moved))
