import codecs
import dataclasses
import re
from pathlib import Path

import pytest

from unevolve.config import config_from_dict, load_config
from unevolve.config.data import DataSection
from unevolve.config.parameters import PARAMETERS
from unevolve.config.rules.resolution import resolution_doubts
from unevolve.errors import InputError
from unevolve.launch import shipped
from unevolve.launch.slurm.site import Site

BOX = {"box": {"size": 100.0, "mesh": 8}}
DOCS = Path(__file__).parents[2] / "docs"


@pytest.mark.parametrize(
    ("override", "message"),
    [
        ("model.smothing=3", "unknown key model.smothing: did you mean 'smoothing'"),
        ("modle.smoothing=3", "did you mean 'model'"),
        ("box.mesh=", "box.mesh is missing"),
        ("box.mesh=[8,8]", "one number or a list of three"),
        ("box.mesh=8.5", "a whole number"),
        ("box.mesh=true", "a whole number"),
        ("box.size=nan", "box.size = nan is not valid"),
        ("data.noise_variance=0", "above 0"),
        ("model.dynamics=3lpt", '"2lpt"'),
        ("bins.width=1e-9", "1 to 2000 bins"),
        ("cosmology.redshift=20", "truth.start"),
        ("parameters.estimate=fnl", "did you mean 'f_nl'"),
        ("parameters.estimate=growth_rate", "model.redshift_space"),
        ("parameters.fix_bandpowers=true", "nothing to estimate"),
        ("truth.parameters.bais=2", "did you mean 'bias'"),
        ("truth.converge=true halos.particles=32", "both ask for finer mocks"),
        ("smoothing", "section.key=value"),
    ],
)
def test_a_bad_setting_is_named_with_its_fix(override, message):
    with pytest.raises(InputError, match=re.escape(message)):
        config_from_dict(BOX, overrides=override.split())


@pytest.mark.parametrize("name", shipped.names(shipped.CONFIGS))
def test_a_config_survives_its_own_record(name):
    config = load_config(shipped.CONFIGS / f"{name}.toml")
    assert config_from_dict(config.to_dict()) == config


@pytest.mark.parametrize(("mark", "encoding"), [(codecs.BOM_UTF8, "utf-8"), (b"", "utf-16"), (b"", "cp1252")])
def test_a_config_saved_on_windows(tmp_path, mark, encoding):
    text = '# 64³ cells\n[box]\nsize = 100.0\nmesh = 8\n[data]\nmask = "survey\\north.npy"\n'
    (tmp_path / "a.toml").write_bytes(mark + text.replace("\n", "\r\n").encode(encoding))
    expected = config_from_dict(BOX | {"data": {"mask": "survey/north.npy"}}, tmp_path)
    assert load_config(tmp_path / "a.toml") == expected


def test_the_manual_lists_every_key():
    config, manual = config_from_dict(BOX), (DOCS / "config.md").read_text("utf-8")
    sections = [config.tracers[0], *filter(dataclasses.is_dataclass, vars(config).values())]
    keys = {f.name for section in sections for f in dataclasses.fields(section) if "check" in f.metadata}
    assert {key for key in keys | PARAMETERS.keys() if f"`{key}`" not in manual} == set()
    cluster = (DOCS / "cluster.md").read_text("utf-8")
    words = ["environment", "stages", *(f.name for f in dataclasses.fields(Site) if "check" in f.metadata)]
    assert [word for word in words if not re.search(rf"`\[?{word}\b", cluster)] == []


@pytest.mark.parametrize(
    ("forces", "beats"), [(72, False), (144, False), (96, True), (128, True), (108, False)]
)
def test_lattices_that_beat_within_the_mesh_draw_a_warning(forces, beats):
    tables = {"box": {"size": 1300.0, "mesh": 48}, "bins": {"k_max": 0.1}}
    config = config_from_dict(tables | {"truth": {"particles": 72, "force_mesh": forces}})
    assert ["beat" in doubt for doubt in resolution_doubts(config)] == [True] * beats


def test_a_footprint_without_a_file_has_a_name():
    assert DataSection(latitude_cut=0.0).footprint_name == "the sky beyond data.latitude_cut"
    assert DataSection(mask="m.fits").footprint_name == "the mask m.fits"
