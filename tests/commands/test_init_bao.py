"""What `init --for bao` makes of a catalogue's density and columns."""

import tomllib

import numpy as np
import pytest
from astropy.table import Table

from unevolve.cli.main import main

COUNT = 4000
LOGS = np.random.default_rng(1).normal(0, 0.2, COUNT)


def written(tmp_path, capsys, size, **columns):
    x, y, z = np.random.default_rng(0).uniform(0, size, (3, COUNT))
    Table({"x": x, "y": y, "z": z, **columns}).write(tmp_path / "a.fits")
    assert not main(["init", "--from", str(tmp_path / "a.fits"), "--for", "bao", "--set", f"box.size={size}"])
    text = capsys.readouterr().out
    return tomllib.loads(text), text


@pytest.mark.parametrize(("size", "weight", "cell"), [(400, 0.5, 7.8), (120, None, 5.0)])
def test_only_a_sparse_sample_is_weighted_by_its_neighbours(tmp_path, capsys, size, weight, cell):
    config, _ = written(tmp_path, capsys, size)
    assert config["data"].get("neighbour_weight") == weight
    assert size / config["box"]["mesh"] == pytest.approx(cell, rel=0.05)


@pytest.mark.parametrize(("name", "values"), [("LOGMSTAR", 11 + LOGS), ("luminosity", 10 ** (10 + LOGS))])
def test_brightness_is_a_weight_and_adds_no_noise_to_the_mocks(tmp_path, capsys, name, values):
    config, _ = written(tmp_path, capsys, 400, **{name: values})
    assert (config["data"]["mass"], config["data"]["mass_power"]) == (name, 0.5)
    lognormal = np.exp((0.5 * 0.2 * np.log(10)) ** 2)
    assert config["parameters"]["stochasticity"] == pytest.approx(0.8125 / lognormal, abs=0.01)


@pytest.mark.parametrize("missing", [np.nan, -99.0])
def test_a_column_with_missing_values_is_only_pointed_out(tmp_path, capsys, missing):
    config, text = written(tmp_path, capsys, 400, LOGMSTAR=np.append(11 + LOGS[1:], missing))
    assert "mass" not in config["data"] and '# mass = "LOGMSTAR"' in text
