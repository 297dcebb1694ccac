"""The worked example of docs/observables.md."""

import re
from pathlib import Path

import pytest

from problems import analysis_of, finish, problem, start_search
from unevolve.forward.observables.registry import OBSERVABLES
from unevolve.mesh.random import white_modes


@pytest.mark.mpi
def test_the_example_has_the_right_gradient_and_can_be_fitted(comm, engine, monkeypatch):
    page, names = (Path(__file__).parents[2] / "docs" / "observables.md").read_text("utf-8"), {}
    (code,) = re.findall(r"```python\n(.*?)```", page, re.DOTALL)
    assert len(code.splitlines()) < 50
    exec(code, names)
    monkeypatch.setitem(OBSERVABLES, "flux", names["Flux"])
    analysis = analysis_of(comm, "data.observable=flux", engine=engine)
    objective, _ = problem(analysis)
    point, direction = (white_modes(analysis.mesh, [seed]) for seed in (1, 2))
    above, below = (objective(point + step * direction).chi2 for step in (1e-6, -1e-6))
    assert objective.dot(objective(point).gradient, direction) == pytest.approx((above - below) / 2e-6)
    assert finish(start_search(analysis, objective)).converged
