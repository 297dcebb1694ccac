import json
import tarfile
from pathlib import Path

import pytest

from support import leaves
from unevolve.results.findings import Reported, warning
from unevolve.results.record import Moved, Record, Shown, Withheld
from unevolve.results.run import Result
from unevolve.results.validation import Validation


class Inner(Record):
    count: Shown[int]
    point: Withheld[float]


class Outer(Record):
    value: Moved[float]
    inner: Shown[dict[str, list[Inner]]]


def test_a_field_must_say_how_it_is_blinded():
    with pytest.raises(TypeError, match="sigma8 must be"):
        type("New", (Record,), {"__annotations__": {"sigma8": float}})


def test_blinding_withholds_at_any_depth_and_lets_no_estimate_through():
    true = Outer.from_json({"value": 0.8, "inner": {"a": [{"count": 2, "point": 0.8}]}})
    assert true.with_blinded(value=0.9).to_json() == {"value": 0.9, "inner": {"a": [{"count": 2}]}}
    with pytest.raises(TypeError, match="value is moved"):
        true.with_blinded()


def test_a_finding_hides_its_secret_values_however_it_is_worded():
    said = warning("code", "{file} gives {x:+.0e} at {k:.2f}.", secret={"x": 1234}, k=0.1, file="{k}.fits")
    stored = json.loads(json.dumps(Reported(findings=[said]).to_json()))
    assert (
        stored["warnings"] == ["{k}.fits gives +1e+03 at 0.10."] and stored["findings"][0]["code"] == "code"
    )
    hidden = Reported.from_json(stored).findings[0].with_blinded()
    assert str(hidden) == "{k}.fits gives (blinded) at 0.10." and "1234" not in json.dumps(hidden.to_json())
    (released,) = Reported.from_json({"warnings": ["σ8 is 0.81."]}).findings
    assert (str(released), str(released.with_blinded())) == ("σ8 is 0.81.", "(blinded)")


@pytest.mark.parametrize(
    "archive", sorted(Path(__file__).parents[1].glob("store/runs/*.tar.*")), ids=lambda p: p.name
)
def test_the_records_hold_all_of_a_released_result(archive):
    with tarfile.open(archive) as files:
        kinds = {"result.json": Result, "validation.json": Validation}
        found = [
            (kinds[Path(m.name).name], json.load(files.extractfile(m)))
            for m in files
            if Path(m.name).name in kinds
        ]
    assert found
    for kind, content in (each for each in found if "parts" not in each[1]):
        before = {path: value for path, value in leaves(content).items() if value is not None}
        assert before.items() <= leaves(kind.from_json(content).to_json()).items()
