import pytest

from schema import BASES
from unevolve.config import config_from_dict
from unevolve.workflow.graph import build_graph, input_files

FITS = {"reconstruct", "mock", "fisher", "assemble", "report"}


def checkpoints(*overrides):
    config = config_from_dict({"box": {"size": 200.0, "mesh": 16}}, overrides=overrides)
    return {task.checkpoint: task.stage for task in build_graph(config, {})}


@pytest.mark.parametrize(
    ("override", "stages"),
    [
        ("run.engine=pmesh", set()),
        ("run.checkpoint_minutes=1", set()),
        ("truth.particles=16", set()),
        ("model.steps=3", set()),
        ("estimator.window=decorrelated", {"assemble", "report"}),
        ("estimator.mocks=17", {"mock", "assemble", "report"}),
        ("estimator.injection=0.05", {"fisher", "assemble", "report"}),
        ("truth.seed=2", {"simulate", "reconstruct", "assemble", "report"}),
        ("truth.parameters.bias=2", {"simulate", "reconstruct", "assemble", "report"}),
        ("bins.width=0.04", FITS),
        ("model.error_power=5", FITS),
        ("data.templates=mean", FITS),
        ("data.noise_power=30", FITS | {"simulate"}),
        ("model.smoothing=8", FITS | {"simulate"}),
        ("model.dynamics=zeldovich", FITS | {"calibrate"}),
        ("fiducial.amplitude=0.9", FITS | {"calibrate"}),
        ("truth.steps=5", FITS | {"simulate", "calibrate"}),
        ("parameters.f_nl=5", FITS | {"simulate", "calibrate"}),
    ],
)
def test_a_setting_renews_just_the_tasks_that_depend_on_it(override, stages):
    before = checkpoints()
    assert {stage for name, stage in checkpoints(override).items() if name not in before} == stages


@pytest.mark.parametrize("base", BASES)
@pytest.mark.parametrize("key", ["estimator.iterations=1", "cosmology.free=['sigma8']"])
def test_every_task_has_a_name_of_its_own_and_follows_its_needs(base, key):
    """The runner would wait for ever on a task that seems to need itself."""
    keys = ["estimator.mocks=32"] if base == "survey" else ["calibration.size=110", "calibration.mocks=32"]
    config = config_from_dict(BASES[base], ".", [*keys, "cosmology.power=camb", "estimator.row_mocks=4", key])
    tasks = build_graph(config, dict.fromkeys(input_files(config), ""))
    names = [task.name for task in tasks]
    assert all(names.index(need.name) < i for i, task in enumerate(tasks) for need in task.needs.values())
    assert len(set(names)) == len(names)
