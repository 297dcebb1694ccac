"""The example notebook, and the examples on the manual's page about the API."""

import base64
import json
import re
from pathlib import Path

import nbformat
import pytest
from nbclient import NotebookClient

import unevolve
from pins import PINNED

ROOT = Path(__file__).parents[2]
PAGE = (ROOT / "docs" / "api.md").read_text("utf-8")


def test_the_page_describes_every_public_name():
    assert [name for name in unevolve.__all__ if not re.search(rf"`{name}\b", PAGE)] == []


@pytest.mark.slow
def test_the_pages_examples_run(tmp_path, monkeypatch, no_figures):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("unevolve.report.bao_page.bao_pictures", lambda _: [])
    unevolve.run(PINNED / "maps.toml", "maps")
    names = {}
    for code in re.findall(r"```python\n(.*?)```", PAGE, re.DOTALL):
        exec(code, names)
    assert len(names["shifted"]) == len(names["moved"]) == 3000
    assert (tmp_path / "peak.png").stat().st_size > 10_000


@pytest.mark.slow
def test_the_notebook_goes_from_a_catalogue_to_alpha_and_a_picture(tmp_path):
    """In a box that is too small to detect the BAO."""
    notebook = nbformat.read(ROOT / "examples" / "bao.ipynb", 4)
    first = next(cell for cell in notebook.cells if cell.cell_type == "code")
    first.source += "\nsize, nodes = 200.0, 24"
    NotebookClient(notebook, resources={"metadata": {"path": tmp_path}}).execute()

    shown = [output.get("data", {}) for cell in notebook.cells for output in cell.get("outputs", ())]
    (table,) = (each["text/html"] for each in shown if "text/html" in each)
    (picture,) = (base64.b64decode(each["image/png"]) for each in shown if "image/png" in each)
    alpha = json.loads((tmp_path / "bao" / "result.json").read_text())["bao"]["alpha"]
    value = float(re.search(r"<td>([\d.]+) ±", table)[1])
    assert value == pytest.approx(alpha["value"], abs=0.01)
    assert picture.startswith(b"\x89PNG") and len(picture) > 10_000
