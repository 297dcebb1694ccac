"""The summary of a suite tells honest errors from wrong ones, and knows its own noise."""

import numpy as np
import pytest
from matplotlib.figure import Figure

from unevolve.estimator.checks.scatter import scatter_of, scatter_text
from unevolve.report.style import Picture
from unevolve.report.suite import pulls_picture


@pytest.mark.parametrize("count", [4, 100])
def test_its_own_errors_cover_the_truth(count):
    rng = np.random.default_rng(0)
    suites = [scatter_of(rng.normal(3, 0.2, count), np.full(count, 0.1)) for _ in range(1000)]
    own = {name: np.array([each[name] for each in suites]) for name in suites[0]}
    assert np.mean(own["ratio"] ** 2) == pytest.approx(4, rel=0.08)
    assert np.mean(own["pull_rms"] ** 2) == pytest.approx(4, rel=0.08)
    assert np.std(own["ratio"]) == pytest.approx(np.mean(own["ratio_error"]), rel=0.1)
    assert np.var(own["mean"]) == pytest.approx(np.mean(own["mean_error"] ** 2), rel=0.15)


def test_the_table_and_the_histogram_hold_every_pull(monkeypatch):
    found = scatter_of(np.array([1.0, 1.2, np.nan, 2.6]), np.array([0.1, 0.1, np.nan, 0.1]), truth=1.1)
    assert found["pulls"] == pytest.approx([-1, 1, 15])
    line = scatter_text({"alpha": found}).splitlines()[1]
    assert line.split()[:5] == ["alpha", "3", "1.60", "±", "0.50"] and line.endswith("+0.50 ± 0.50")
    figure = Figure()
    monkeypatch.setattr(
        "unevolve.report.suite.picture", lambda *given: Picture("", "", given[2](figure), b"")
    )
    pulls_picture({"alpha": found, "power_0": found, "power_1": found})
    assert [sum(bar.get_height() for bar in axes.patches) for axes in figure.axes] == [3, 6]
