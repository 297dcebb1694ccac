"""Scores of mocks that came as files: drawn from their own spectrum, and maybe without linear fields."""

import numpy as np
import pytest

from score_models import CoupledBins


@pytest.mark.parametrize("with_linear", [False, True])
@pytest.mark.slow
def test_the_errors_cover(with_linear):
    model, rng, pulls = CoupledBins(bins=15, coupling=0.2, correlation=0.2), np.random.default_rng(0), []
    ensemble = model.layout.bandpowers * (1 + 0.05 * np.sin(np.arange(16)))
    for _ in range(80):
        files = [
            {name: value for name, value in mock.items() if with_linear or name != "realised"}
            | {"ensemble": ensemble}
            for mock in model.draw(rng, 20, ensemble)
        ]
        result, _ = model.assemble(model.draw(rng, 1)[0]["scores"], files, injected=model.draw(rng, 1))
        pulls.append(np.subtract(result["power"], result["fiducial"]) / result["error"])
    assert np.sqrt(np.mean(np.square(pulls))) == pytest.approx(1, abs=0.08)
    assert np.abs(np.mean(pulls, 0)).max() < 0.4
