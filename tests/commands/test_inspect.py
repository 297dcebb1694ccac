"""What `inspect` says of a file, and that `init --from` writes a config which reads it."""

import tomllib

import numpy as np
import pytest
from scipy.ndimage import gaussian_filter

from catalog_files import COUNT, FORMATS, POSITIONS, SIZE
from unevolve.commands.inspect import config_for, describe
from unevolve.config import config_from_dict
from unevolve.errors import InputError
from unevolve.io.catalogs.catalog import open_catalog
from unevolve.io.formats.nbodykit import inherited
from unevolve.io.header import read_header
from unevolve.io.power import read_power
from unevolve.mesh.box import Box


def config_of(path, *overrides):
    return config_from_dict(tomllib.loads(config_for(path, overrides)))


@pytest.mark.parametrize("name", FORMATS)
def test_the_config_for_a_catalogue_reads_it(tmp_path, name):
    FORMATS[name][0](tmp_path / name)
    assert f"points     {COUNT}" in describe(tmp_path / name)
    config = config_of(tmp_path / name)
    data = config.tracers[0]
    assert config.box.size == pytest.approx((SIZE,) * 3) and data.shot_noise
    catalog = open_catalog(data.catalog, data, config.cosmology.h).in_box(config.box.size)
    catalog.header.check_redshift(name, config.cosmology)
    np.testing.assert_allclose(catalog.pieces(10)[0]()[0][:10], POSITIONS[:10], rtol=1e-6)


def test_points_without_a_header_give_their_box_and_unit(tmp_path):
    points = np.random.default_rng(0).uniform(0, [375e3, 250e3, 500e3], (12**3, 3))
    np.savetxt(tmp_path / "a.txt", points[np.argsort(points[:, 0])])  # in order, as a power table's k is
    config = config_of(tmp_path / "a.txt")
    assert config.box.size == (375, 250, 500) and config.tracers[0].length_unit == "kpc/h"
    assert config.tracers[0].shot_noise is False and config.truth.particles == (12, 12, 12)


def test_meshes_are_told_apart(tmp_path):
    rng = np.random.default_rng(0)
    clean = gaussian_filter(rng.normal(size=(32, 32, 32)), 1.0, mode="wrap")
    cases = {
        "clean": (clean, "delta", True),
        "noisy": (1 + clean + rng.normal(0, 0.3, clean.shape), "density", False),
        "counts": (rng.poisson(1.0, clean.shape), "counts", True),
    }
    for name, (values, quantity, raw) in cases.items():
        np.savez(tmp_path / name, values, BoxSize=64.0, Redshift=0.5)
        config = config_of(tmp_path / f"{name}.npz")
        data = config.tracers[0]
        assert (data.quantity, data.raw) == (quantity, raw)
        assert config.box.size == (64,) * 3 and config.cosmology.redshift == 0.5
        assert config.box.mesh == (16 if raw else 32,) * 3
        assert raw or data.noise_power == pytest.approx(0.3**2 * 2**3, rel=0.1)
    np.save(tmp_path / "mask.npy", clean > 0)
    assert "a mask" in describe(tmp_path / "mask.npy") and config_of(tmp_path / "mask.npy").tracers[0].mask
    np.save(tmp_path / "map.npy", clean[0])
    assert config_of(tmp_path / "map.npy").tracers[0].observable == "projection"


@pytest.fixture
def clean(tmp_path):
    np.save(
        tmp_path / "a.npy", gaussian_filter(np.random.default_rng(0).normal(size=(32,) * 3), 1, mode="wrap")
    )
    return tmp_path / "a.npy"


def test_clean_data_get_a_weight_in_place_of_noise_and_mocks_that_converge(clean):
    config = config_of(clean)
    assert config.tracers[0].noise_power == 0 < config.model.error_power and config.truth.converge


def test_what_is_set_steers_the_other_choices(clean):
    plain = config_of(clean, "box.size=150")
    early, distorted, large = (
        config_of(clean, "box.size=150", each)
        for each in ("cosmology.redshift=2", "model.redshift_space=true", "box.size=640")
    )
    assert plain.box.size == (150,) * 3 and early.cosmology.redshift == 2 and distorted.model.redshift_space
    assert large.bins.k_max < distorted.bins.k_max < plain.bins.k_max < early.bins.k_max
    assert large.model.smoothing > distorted.model.smoothing > plain.model.smoothing > early.model.smoothing
    assert not config_of(clean, "truth.particles=32").truth.converge
    assert config_of(clean, "data.noise_variance=0.1").tracers[0].noise_power is None
    assert config_of(clean, "truth.parameters.bias=2", "estimator.mocks=").truth.parameters == {"bias": 2}
    with pytest.raises(InputError, match=r"unknown key box\.sise"):
        config_of(clean, "box.sise=150")


def test_a_saved_mesh_gives_the_header_of_its_source(tmp_path):
    source = {
        "Time": 0.5,
        "MassTable": [0, 1.0],
        "Omega0": 0.25,
        "UnitLength_in_cm": 3.085678e21,
        "BoxSize": 9e4,
    }
    attrs = {"BoxSize": [9e4] * 3, **{f"MeshSource_{name}": value for name, value in source.items()}}
    attrs["MeshSource_BoxSize"] = attrs["BoxSize"]
    assert read_header(inherited(attrs)).length == 1e-3
    header = read_header(inherited(attrs | {"BoxSize": [90.0] * 3}))
    assert (header.redshift, header.omega_m, header.length) == (1, 0.25, None)


def test_names_stay_text(tmp_path):
    path = tmp_path / 'a"\n[run]\x1b\\ é.npz'
    values = np.random.default_rng(0).normal(size=(4, 4, 4))
    np.savez(path, **{"x\n[run]\nengine": values, "y\x1b[2J": values})
    assert "\x1b" not in describe(path)
    assert "run" not in tomllib.loads(config_for(path))
    data = config_of(path).tracers[0]
    assert (data.field, data.dataset) == (str(path), "x\n[run]\nengine")


def test_a_file_of_no_known_kind_gets_a_message(tmp_path):
    (tmp_path / "notes.txt").write_text("Nothing but words.\n")
    (tmp_path / "blob").write_bytes(bytes(range(256)))
    np.save(tmp_path / "list.npy", np.arange(5.0))
    for name in ("notes.txt", "blob", "list.npy", "missing", "."):
        with pytest.raises(InputError, match=str(tmp_path)):
            describe(tmp_path / name)


@pytest.mark.parametrize(
    ("name", "facts"),
    [
        ("power/planck_camb_z0.txt", ["0.8159", "5508.4"]),
        ("power/class_z0_pk.dat", ["0.8250", "5626.9"]),
        ("power/class_pk_z99.dat", ["0.01097", "0.99791", "power_redshift"]),
        ("power/wmap9_log10.txt", ["0.006763", "0.37970", "power_log10 = true"]),
        (
            "snapshots/gadget2_snap.1",
            ["4039", "4096", ": 57", "0.2669", "(1482.803, 1405.124, 1424.206) kpc/h"],
        ),
        ("snapshots/mpgadget_ic", ["32768", "159", "0.2814", "(16233.398, 15802.734, 15855.469) kpc/h"]),
        ("nbody/observed", ["64 × 64 × 64", "1 + δ", "raw = false", "noise_power = 20.0"]),
        ("mpgadget/matter", ["redshift   0.6", "0.307494", "noise_power = 0.0"]),
        ("nbody/tracers", ["131047", "375", "shot_noise = true"]),
    ],
)
def test_files_of_other_codes(outside_data, name, facts):
    text = describe(outside_data / name)
    assert [fact for fact in facts if fact not in text] == []
    config = config_of(outside_data / name)
    if name.startswith("power"):
        cosmology, k_range = config.cosmology, Box(config.box.size, config.box.mesh).k_range
        assert read_power(cosmology.power, cosmology, cosmology, k_range).sigma8() == pytest.approx(
            0.82, abs=0.01
        )
