"""docs/development.md describes the package as it is."""

import re
import tomllib
from pathlib import Path

ROOT = Path(__file__).parents[1]
PAGE = (ROOT / "docs" / "development.md").read_text("utf-8").partition("## Layers")[2]


def test_its_layers_are_those_that_are_enforced():
    (contract,) = tomllib.loads((ROOT / "pyproject.toml").read_text())["tool"]["importlinter"]["contracts"]
    cells = re.findall(r"^\| (`.*?`) \|", PAGE.partition("\n## ")[0], re.M)
    assert re.findall(r"`(\w+)`", " ".join(cells)) == contract["layers"]


def test_the_files_that_it_names_exist():
    paths = re.findall(r"`(\w+/[\w/.]*)`", PAGE)
    folders = ROOT, ROOT / "pipeline" / "unevolve"
    assert paths and [path for path in paths if not any((each / path).exists() for each in folders)] == []
