"""Runs the tutorial, and each recipe of the cookbook, as a reader would but in a small box."""

import json
import os
import re
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from astropy.table import Table

pytestmark = pytest.mark.usefixtures("blank_figures")

ROOT = Path(__file__).parents[1]
_, BAO, SNAPSHOT, GALAXIES = (ROOT / "docs" / "tutorial.md").read_text("utf-8").split("\n## ")
RECIPES = {"tutorial": SNAPSHOT}
for recipe in (ROOT / "docs" / "cookbook.md").read_text("utf-8").split("\n## ")[1:]:
    RECIPES[re.sub(r"\W+", "-", recipe.partition("\n")[0].lower())] = recipe


def own_bandpowers(field, edges):
    """Of a field with cells of 6 Mpc/h."""
    k = np.linalg.norm(np.meshgrid(*[2 * np.pi * np.fft.fftfreq(len(field), 6.0)] * 3), axis=0)
    power = np.abs(np.fft.fftn(field, norm="forward")) ** 2 * (6.0 * len(field)) ** 3
    return np.histogram(k[k > 0], edges, weights=power[k > 0])[0] / np.histogram(k[k > 0], edges)[0]


def chi2(result, estimate, truth):
    precision = np.linalg.inv(result["covariance"])
    if result["amplitude"]["free"]:
        truth = truth * (truth @ precision @ estimate) / (truth @ precision @ truth)
    return (estimate - truth) @ precision @ (estimate - truth)


def follow(text, folder, step=0):
    for name in ("examples", "configs"):
        (folder / name).symlink_to(ROOT / name)
    path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    environment = os.environ | {"PRACTICE_SIDE": "16", "PRACTICE_STEP": str(step), "PATH": path}
    for language, code in re.findall(r"```(sh|python)\n(.*?)```", text, re.DOTALL):
        program = ["bash", "-e"] if language == "sh" else [sys.executable]
        done = subprocess.run(
            [*program, "-c", code], cwd=folder, env=environment, capture_output=True, text=True
        )
        assert done.returncode == 0, f"{code}\n{done.stdout}\n{done.stderr}"


@pytest.mark.slow
def test_the_tutorials_bao(tmp_path):
    """So small a box cannot detect them, and must say so."""
    follow(BAO.replace("-n all", "-n 1"), tmp_path)
    bao = json.loads((tmp_path / "bao" / "result.json").read_text())["bao"]
    assert not bao["detected"] and bao["chi2"] < 1.5 * bao["degrees_of_freedom"]
    before, after = (Table.read(tmp_path / name) for name in ("lrg.fits", "lrg_shifted.fits"))
    across, along = (np.median(np.abs(after[axis] - before[axis])) for axis in "XZ")
    assert 1 < across < along < 8


@pytest.mark.slow
@pytest.mark.long
def test_the_tutorials_galaxies_give_their_cosmology(tmp_path):
    """So small a box measures little. Fewer mocks than `init` writes keep it quick."""
    fewer = (
        "--set calibration.mocks=48 --set estimator.row_mocks=4 --set halos.mocks=2 --set halos.occupations=8"
    )
    follow(GALAXIES.replace("-n all", f"-n 1 {fewer}"), tmp_path)
    found = json.loads((tmp_path / "galaxies" / "result.json").read_text())["cosmology"]
    for name, truth in (("sigma8", 0.92), ("omega_m", 0.28)):
        own = found["parameters"][name]
        assert abs(own["value"] - truth) < 3 * own["error"] < 3 * truth
    # The truth is only 0.3σ from the start, so the estimate may move either way. test_recovery.py is sharper.
    sigma8 = found["parameters"]["sigma8"]
    assert abs(sigma8["value"] - 0.8159) > 1e-4 * sigma8["error"]
    assert found["learnt"]["used"] and found["chi2"] < 2 * found["degrees_of_freedom"]


@pytest.mark.slow
@pytest.mark.parametrize(
    "name", [name if name == "tutorial" else pytest.param(name, marks=pytest.mark.long) for name in RECIPES]
)
def test_a_recipe_runs_and_recovers_the_spectrum(name, tmp_path):
    # The data get a step in their spectrum that the fiducial lacks. So few tracers could not show one.
    step = 0 if re.search("practice_data.py (halos|survey)", RECIPES[name]) else 0.4
    follow(RECIPES[name], tmp_path, step)
    results = [json.loads(file.read_text()) for file in tmp_path.glob("*/result.json")]
    assert results or "assert " in RECIPES[name]
    for result in results:
        power, fiducial = np.array(result["power"]), np.array(result["fiducial"])
        truth = own_bandpowers(np.load(tmp_path / "truth.npy"), result["k_edges"])
        assert chi2(result, power, truth) < 2 * len(truth)
        if step:
            assert chi2(result, fiducial, truth) > 4 * len(truth)  # so the fiducial would fail
        else:
            assert chi2(result, power, fiducial) > 0.02  # noise alone moves an estimate further
        assert min(np.divide(result["error"], result["fiducial"])) < 0.5
