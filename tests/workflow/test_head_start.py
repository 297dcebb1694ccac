"""A mock may start from its own linear field only where that leads to the data's minimum."""

import numpy as np
import pytest

from problems import POWER, analysis_of, inference_of, problem, survey_files
from unevolve.mocks.universe import Universe


def fits(analysis):
    data = problem(analysis)[1]
    truth = Universe((0,), POWER, analysis.values)
    return [inference_of(analysis).find_map(data, None, truth=given) for given in (None, truth)]


@pytest.mark.mpi
def test_it_ends_at_the_same_scores_sooner(comm):
    cold, warm = fits(analysis_of(comm, shape=(16, 16, 16), size=(140.0,) * 3))
    shifts = (warm.scores() / cold.scores() - 1) * np.sqrt(cold.objective.posterior.modes / 2)
    assert np.abs(shifts).max() < 0.03 and warm.objective.evaluations < cold.objective.evaluations


@pytest.mark.parametrize(
    "key", ["data.mask=mask.npy", "model.redshift_space=true", "data.number_density=1e-3"]
)
def test_where_there_are_several_minima_it_takes_the_datas_path(comm, tmp_path, key):
    cold, warm = fits(
        analysis_of(comm, key, "optimizer.max_evaluations=4", folder=survey_files(comm, tmp_path))
    )
    assert warm.history == cold.history


@pytest.mark.mpi
def test_a_start_from_the_datas_long_waves_ends_within_its_tolerance_sooner(comm):
    def fit(*keys):
        analysis = analysis_of(
            comm, "parameters.bias=1.5", *keys, shape=(16, 16, 96), size=(100.0, 100.0, 600.0)
        )
        return inference_of(analysis).find_map(problem(analysis)[1], None)

    cold, warm = fit(), fit("optimizer.start=data")
    shifts = (warm.scores() / cold.scores() - 1) * np.sqrt(cold.objective.posterior.modes / 2)
    assert np.abs(shifts).max() < 0.15 and warm.objective.evaluations < 0.7 * cold.objective.evaluations
