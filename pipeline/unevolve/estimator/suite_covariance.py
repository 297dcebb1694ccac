"""The scatter of a suite of catalogues, in the place of the scatter that a run's own mocks give.

The mocks still give the mean and the response. So the Monte Carlo error of the mean stays, and so do the
allowances for the model's error, which no suite can measure.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from unevolve.bao.sample_covariance import KEY, SampleCovariance
from unevolve.errors import InputError
from unevolve.estimator.covariance.pooled import MODEL_ERROR
from unevolve.estimator.ensemble import Ensemble, Vector
from unevolve.estimator.layout import Layout
from unevolve.estimator.linear import LinearModel
from unevolve.results.findings import Finding, note
from unevolve.store.schemas import Fit

#: The suite is refused if its typical statistic scatters more or less than the mocks' by this factor.
_ALIKE = 2.5
#: An `Ensemble` with this many anchors adds nothing for the error of its mean.
_EXACT = 10**9


@dataclass(frozen=True, eq=False)
class SuiteStatistics:
    """The file at `path`, whose `blocks` are each [catalogue, value]."""

    path: str
    blocks: Mapping[str, np.ndarray]

    @classmethod
    def of(cls, path: str, arrays: Mapping[str, np.ndarray], data: Fit) -> "SuiteStatistics":
        """Each block that was measured of the `data` must be among the file's `arrays`."""
        own = {"scores": data["scores"], **data["blocks"]}
        for name, values in own.items():
            if name not in arrays or arrays[name].shape[1:] != (len(values),):
                raise InputError(
                    f"{KEY}: {path} does not have the statistic {name} in this run's bins: give the "
                    "statistics that `apply` wrote for this run"
                )
        return cls(path, {name: arrays[name] for name in own})

    def note(self) -> Finding:
        template = "The covariance is that of {count} catalogues, corrected for the noise of so few."
        return note("suite_covariance", template, count=len(self.blocks["scores"]))

    def in_model(self, model: LinearModel, layout: Layout) -> LinearModel:
        """For the bandpowers: the sample covariance, times the Hartlap and Percival factors."""
        variance = np.diag(model.scatter)
        sample = SampleCovariance.of(self._residuals(layout.vector, variance), self.path)
        # A statistic that never varies, such as the score of a parameter that has no effect, has no weight.
        varies = np.diag(sample.matrix) > 0
        factor = sample.factor(np.eye(len(varies))[varies], min(len(model.parameters), int(varies.sum())))
        floor = np.where(np.arange(len(varies)) < layout.size, 0, MODEL_ERROR**2)
        return replace(model, scatter=factor * sample.matrix + np.diag(np.where(varies, floor, variance)))

    def in_ensemble(self, ensemble: Ensemble, random: np.ndarray) -> Ensemble:
        """For the cosmology, whose cross-validation allows for the noise of the sample covariance.

        Args:
            random: The part of `ensemble.known` that differs from catalogue to catalogue.
        """
        own = np.cov(ensemble.residuals, rowvar=False)
        return replace(
            ensemble,
            residuals=self._residuals(ensemble.vector, np.diag(own + random)),
            known=ensemble.known - random + own / ensemble.anchors,
            anchors=_EXACT,
        )

    def _residuals(self, vector: Vector, variance: np.ndarray) -> np.ndarray:
        """[catalogue, statistic], about their mean. `variance` is what the run's mocks expect of each."""
        values = np.transpose([self.blocks[name][:, place] for name, place in vector])
        ratio = np.median(values.std(0)[variance > 0] / np.sqrt(variance[variance > 0]))
        if len(values) > 1 and not 1 / _ALIKE < ratio < _ALIKE:
            raise InputError(
                f"{KEY}: the catalogues of {self.path} scatter {ratio:.2g} times as much as the run's own "
                "mocks: use independent mocks that are like the data, and apply this run to them"
            )
        return values - values.mean(0)
