"""The errors of a fit cover the truth though its covariance is a small sample's."""

import numpy as np
import pytest

from unevolve.bao.sample_covariance import SampleCovariance
from unevolve.errors import InputError

SIZE = 40


def test_the_corrections_make_the_pulls_of_a_linear_fit_unit():
    rng = np.random.default_rng(0)
    root, design, pulls, plain = rng.normal(size=(SIZE, SIZE)), rng.normal(size=(SIZE, 2)), [], []

    def squared_pulls(whitening):
        """Their exact mean over the data, whose covariance is root rootᵀ."""
        weights = np.linalg.pinv(whitening @ design)
        return np.sum((weights @ whitening @ root) ** 2, 1), np.sum(weights**2, 1)

    for _ in range(200):
        sample = SampleCovariance.of(rng.normal(size=(70, SIZE)) @ root.T + 5, "suite")
        pulls.append(squared_pulls(sample.whitening(np.eye(SIZE), 2)))
        plain.append(squared_pulls(np.linalg.inv(np.linalg.cholesky(sample.matrix))))
    true, quoted = np.mean(pulls, 0)
    np.testing.assert_allclose(true / quoted, 1, atol=0.1)
    assert (np.divide(*np.mean(plain, 0)) > 4).all()


@pytest.mark.parametrize(
    ("count", "copies", "message"), [(60, 1, "needs 65 or more"), (35, 3, "not independent")]
)
def test_too_few_catalogues_are_refused(count, copies, message):
    samples = np.tile(np.random.default_rng(0).normal(size=(count, SIZE)), (copies, 1))
    with pytest.raises(InputError, match=message):
        SampleCovariance.of(samples, "suite").whitening(np.eye(SIZE), 2)
