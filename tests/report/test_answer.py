"""The opening of a report: the answer, and one verdict on it."""

import re
from pathlib import Path

import pytest

import unevolve
from score_models import CoupledBins
from unevolve.api.result import result_of
from unevolve.config.parameters import PARAMETERS
from unevolve.report.answer import answer_of
from unevolve.report.contents import Contents
from unevolve.report.names import meaning
from unevolve.report.page import _parameters
from unevolve.report.verdict import GRAVE
from unevolve.results.cosmology import Estimate
from unevolve.results.findings import note, warning
from unevolve.results.run import Result
from unevolve.results.sections import TracerModel


@pytest.fixture(scope="module")
def clean():
    model = CoupledBins(4)
    return Result.from_json(model.noiseless(model.layout.fiducial)[0]).replace(findings=[])


@pytest.mark.parametrize(
    ("findings", "level"),
    [
        ([], "pass"),
        ([note("amplitude", "")], "pass"),
        ([warning("blinded", "")], "pass"),
        ([warning("few_mocks", "")], "care"),
        ([warning("one that a later version adds", "")], "care"),
        ([warning("few_mocks", ""), warning("chi2_far", "")], "fail"),
    ],
)
def test_the_verdict_follows_the_worst_warning(clean, findings, level):
    assert answer_of(clean.having(*findings)).verdict.level == level


def test_bins_and_a_chi2_that_draw_no_warning_still_limit_the_verdict(clean):
    doubted = clean.replace(k_trusted=0.3, trust=["trusted"] * 3 + ["undetermined"])
    assert "only up to k = 0.3" in answer_of(doubted).verdict.reason
    high = clean.reconstruction.replace(chi2=clean.mocks.chi2 + 4 * clean.mocks.chi2_error)
    assert answer_of(clean.replace(reconstruction=high)).verdict.level == "care"


def test_every_grave_code_is_one_that_is_given():
    files = [path for path in Path(unevolve.__file__).parent.rglob("*.py") if path.parent.name != "report"]
    words = set(re.findall(r'"(\w+)"', "".join(path.read_text("utf-8") for path in files)))
    assert [code for codes in GRAVE.values() for code in codes if code not in words] == []


def test_every_parameter_has_a_meaning():
    assert [name for name in PARAMETERS if not meaning(f"red.{name}")] == []


def test_the_table_gives_the_bias_that_the_data_have_and_not_that_of_the_mocks(clean):
    fitted = {"bias": Estimate(value=2.2, last_step=-0.3, error=0.11)}
    model = TracerModel.from_json({}).replace(parameters=fitted)
    (table,) = _parameters(Contents(clean.replace(tracer_model=model), *[None] * 10)).tables
    shown = dict(zip(table.head, table.rows[0], strict=True))
    assert (shown["estimate"], shown["expansion point"]) == ("1.90 ± 0.11", "2.2")


def test_a_result_shows_a_short_table_in_which_a_users_text_stays_text(clean, tmp_path):
    hostile = "<script>&"
    found = clean.having(warning("samples", "{text}", text=hostile))
    found = found.replace(parameters={f"{hostile}.bias": Estimate(value=1.5, error=0.25)})
    result = result_of(found.to_json(), tmp_path)
    text, html = repr(result), result._repr_html_()
    assert "1.50 ± 0.25" in text and "with care" in text and len(text.splitlines()) < 25
    assert "<script" not in html and html.count("&lt;script&gt;&amp;") == 2
