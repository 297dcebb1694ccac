"""Runs the tutorial, and each recipe of the cookbook, as a reader would but in a small box."""

import json
import os
import re
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

ROOT = Path(__file__).parents[1]
RECIPES = {"tutorial": (ROOT / "docs" / "tutorial.md").read_text("utf-8")}
for recipe in (ROOT / "docs" / "cookbook.md").read_text("utf-8").split("\n## ")[1:]:
    RECIPES[re.sub(r"\W+", "-", recipe.partition("\n")[0].lower())] = recipe


@pytest.mark.slow
@pytest.mark.parametrize("name", RECIPES)
def test_a_recipe_runs_and_recovers_the_spectrum(name, tmp_path):
    for folder in ("examples", "configs"):
        (tmp_path / folder).symlink_to(ROOT / folder)
    path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    environment = os.environ | {"PRACTICE_SIDE": "16", "PATH": path}
    for language, code in re.findall(r"```(sh|python)\n(.*?)```", RECIPES[name], re.DOTALL):
        program = ["bash", "-e"] if language == "sh" else [sys.executable]
        done = subprocess.run(
            [*program, "-c", code], cwd=tmp_path, env=environment, capture_output=True, text=True
        )
        assert done.returncode == 0, f"{code}\n{done.stdout}\n{done.stderr}"
    results = [json.loads(file.read_text()) for file in tmp_path.glob("*/result.json")]
    assert results or "assert " in RECIPES[name]
    for result in results:
        pulls = np.subtract(result["power"], result["fiducial"]) / result["error"]
        assert np.abs(pulls).max() < 4 and min(np.divide(result["error"], result["fiducial"])) < 0.5
