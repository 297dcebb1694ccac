import pytest
from mpi4py import MPI

from unevolve.commands.plan import plan
from unevolve.config import config_from_dict
from unevolve.config.calibration import small_box
from unevolve.errors import InputError
from unevolve.launch.calibration_box import check_calibration_box
from unevolve.mesh.random import white_modes
from unevolve.statistics.base import Fields
from unevolve.statistics.registry import measured, statistics_named
from unevolve.statistics.tracer_summaries import INNER
from unevolve.workflow.analysis import Analysis

TABLES = {
    "box": {"size": 480.0, "mesh": 24},
    "model": {"redshift_space": True},
    "data": {"number_density": 1e-3},
    "parameters": {"fit": ["bias"]},
    "bins": {"width": 0.04, "k_max": 0.12},
    "estimator": {"row_mocks": 4},
    "calibration": {"mocks": 32},
}


def config_of(size, free):
    return config_from_dict(TABLES, ".", [f"calibration.size={size}", f"cosmology.free={free}"])


def bins_of(config):
    analysis = Analysis(config, MPI.COMM_SELF)
    modes = white_modes(analysis.mesh, (0,))
    fields = Fields([(analysis.scene.probes[0], modes)], 0.12, (), analysis.values, None, lambda: modes)
    blocks = measured(statistics_named(analysis.settings.statistics), fields).values()
    inner = fields.linear.log_power(fields.linear.bins(*INNER))
    return [block.k.round(6).tolist() for block in (inner, *blocks)]


@pytest.mark.parametrize("free", [[], ["sigma8"]])
@pytest.mark.parametrize("size", [80, 120, 160, 240, 280, 320, 400])
def test_a_box_is_refused_just_where_its_statistics_are_not_the_datas(size, free):
    config = config_of(size, free)
    if bins_of(config) == bins_of(small_box(config)):
        check_calibration_box(config)
    else:
        with pytest.raises(InputError, match="too small"):
            check_calibration_box(config)


def test_plan_names_a_size_that_serves():
    with pytest.raises(InputError, match="raise it to 160,"):
        plan(config_of(120, []), 1, None, None)
    assert "calibration box" in plan(config_of(160, []), 1, None, None)
