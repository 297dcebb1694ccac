import re

import numpy as np
import pytest

from unevolve.config import config_from_dict
from unevolve.config.joint_config import parts_from_dict
from unevolve.errors import InputError
from unevolve.launch.joint_run import Whole

TABLES = {
    "box": {"size": 300.0, "mesh": 8, "origin": 0.0},
    "data": {"catalog": "a.fits", "randoms": "r.fits", "noise_power": 5.0},
    "parts": {
        "near": {"data": {"redshift_range": [0.1, 0.2]}, "box": {"mesh": 12}},
        "far": {
            "data": {"redshift_range": [0.2, 0.3], "noise_variance": 0.1},
            "cosmology": {"redshift": 0.25},
        },
    },
}


def test_a_part_is_the_shared_keys_with_its_own_and_then_the_overrides():
    near, far = parts_from_dict(TABLES, ".", ["bins.width=0.05", "parts.far.bins.width=0.1"]).values()
    assert (near.box.mesh[0], far.box.mesh[0], near.box.size) == (12, 8, far.box.size)
    assert (near.bins.width, far.bins.width) == (0.05, 0.1)
    assert (near.tracers[0].noise_power, far.tracers[0].noise_power) == (5, None)
    assert {part.box.mesh[0] for part in parts_from_dict(TABLES, ".", ["box.mesh=10"]).values()} == {10}
    assert config_from_dict(far.to_dict()) == far


def test_each_part_has_mocks_of_its_own_whatever_the_others_are():
    near, far = parts_from_dict(TABLES).values()
    alone = parts_from_dict(TABLES | {"parts": {"far": TABLES["parts"]["far"]}})["far"]
    assert near.estimator.seed != far.estimator.seed == alone.estimator.seed


@pytest.mark.parametrize(
    ("override", "message"),
    [
        ("parts.far.cosmology.h=0.7", "differ in cosmology.h"),
        ("parts.far.blinding.secret=a.txt", "differ in blinding.secret"),
        ("parts.far.data.redshift_range=[0.15, 0.3]", "count twice"),
        ("parts.fra.box.mesh=8", "did you mean 'far'"),
        ("parts.far.box.mesh=1", "[parts.far]: box.mesh = 1"),
    ],
)
def test_parts_that_cannot_be_joined_are_refused(override, message):
    with pytest.raises(InputError, match=re.escape(message)):
        parts_from_dict(TABLES, ".", [override])


@pytest.mark.parametrize("parts", [{"../up": {}}, {"a": {}, "A": {}}, {"a": 1}, {}])
def test_a_part_is_a_section_whose_name_suits_a_folder(parts):
    with pytest.raises(InputError, match=r"part name|must be sections"):
        parts_from_dict({"box": {"size": 100.0, "mesh": 8}, "parts": parts})


@pytest.mark.parametrize("second", ["symbolic.npy", "hard.npy", "copy.npy", "{other,copy}.npy"])
def test_a_link_to_another_parts_file_or_a_copy_is_refused(tmp_path, second):
    for name, seed in {"a": 0, "copy": 0, "other": 1}.items():
        np.save(tmp_path / f"{name}.npy", 100 * np.random.default_rng(seed).random((50, 3)))
    (tmp_path / "symbolic.npy").symlink_to(tmp_path / "a.npy")
    (tmp_path / "hard.npy").hardlink_to(tmp_path / "a.npy")

    def whole(name):
        parts = {"one": {"data": {"catalog": "a.npy"}}, "two": {"data": {"catalog": name}}}
        tables = {"box": {"size": 100.0, "mesh": 8}, "parts": parts}
        return Whole.of(parts_from_dict(tables, tmp_path), tmp_path / "out")

    assert list(whole("other.npy").runs) == ["one", "two"]
    with pytest.raises(InputError, match="count twice"):
        whole(second)
