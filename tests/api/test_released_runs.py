"""A run of an earlier release, away from its input files, still shows its answer and its main figure."""

import shutil
from pathlib import Path

import numpy as np
import pytest

import unevolve

ARCHIVES = sorted((Path(__file__).parents[1] / "store" / "runs").iterdir())


@pytest.mark.parametrize("archive", ARCHIVES, ids=lambda path: path.name)
def test_it_prints_and_plots(archive, tmp_path):
    shutil.unpack_archive(archive, tmp_path)
    result = unevolve.load_result(tmp_path / "run")
    assert f"at z = {result.provenance['config']['cosmology']['redshift']:g}" in repr(result)
    assert result._repr_html_().count('class="verdict') == 1
    np.testing.assert_allclose(result.plot("bandpowers").axes[0].lines[0].get_ydata(), result.fiducial)
