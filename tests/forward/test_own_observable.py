"""The worked example of docs/extending.md."""

import re
from pathlib import Path

import pytest

from problems import analysis_of, finish, problem, start_search
from unevolve.config import config_from_dict
from unevolve.errors import InputError
from unevolve.forward.observables.registry import observable_of
from unevolve.mesh.random import white_modes
from unevolve.workflow.graph import build_graph

PAGE = (Path(__file__).parents[2] / "docs" / "extending.md").read_text("utf-8")
(CODE,) = re.findall(r"```python\n(.*?)```", PAGE, re.DOTALL)


def config_with(observable, folder):
    return config_from_dict({"box": {"size": 100.0, "mesh": 8}, "data": {"observable": observable}}, folder)


@pytest.mark.mpi
def test_the_example_has_the_right_gradient_and_can_be_fitted(comm, engine, tmp_path):
    (tmp_path / "flux.py").write_text(CODE)
    analysis = analysis_of(comm, "data.observable=flux.py:Flux", folder=tmp_path, engine=engine)
    objective, _ = problem(analysis)
    point, direction = (white_modes(analysis.mesh, [seed]) for seed in (1, 2))
    above, below = (objective(point + step * direction).chi2 for step in (1e-6, -1e-6))
    assert objective.dot(objective(point).gradient, direction) == pytest.approx((above - below) / 2e-6)
    assert finish(start_search(analysis, objective)).converged


def test_an_installed_package_is_found_and_its_code_and_version_are_in_the_fingerprints(
    tmp_path, monkeypatch
):
    info = tmp_path / "forest-1.0.dist-info"
    info.mkdir()
    (info / "entry_points.txt").write_text("[unevolve.observables]\nflux = forest:Flux\n")
    (info / "top_level.txt").write_text("forest\n")
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr("unevolve.config.plugins._distributions", lambda: {"forest": ["forest"]})

    def fingerprints(code, version):
        (tmp_path / "forest.py").write_text(code)
        (info / "METADATA").write_text(f"Name: forest\nVersion: {version}\n")
        return {task.stage: task.fingerprint for task in build_graph(config_with("flux", tmp_path), {})}

    first = fingerprints(CODE, "1.0")
    assert observable_of(config_with("flux", tmp_path).tracers[0]).__name__ == "Flux"
    for later in (fingerprints(CODE, "1.1"), fingerprints(CODE.replace("0.3", "0.4"), "1.0")):
        assert [stage for stage in first if first[stage] == later[stage]] == ["calibrate"]


def test_a_class_that_is_no_observable_is_refused(tmp_path):
    with pytest.raises(InputError, match="must be a subclass"):
        observable_of(config_with("pathlib:Path", tmp_path).tracers[0])
