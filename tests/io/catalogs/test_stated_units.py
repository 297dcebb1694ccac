"""Halo catalogues whose columns state their own units, and keep their velocities in another group."""

import tomllib

import h5py
import numpy as np
import pytest
from astropy.table import Table

from unevolve.commands.inspect import config_for
from unevolve.config.data import DataSection
from unevolve.config.spectra import CosmologySection
from unevolve.cosmology.model import Cosmology
from unevolve.errors import InputError
from unevolve.io.catalogs.catalog import open_catalog

H, A, MPC = 0.68, 0.5, 3.08567758e24
RNG = np.random.default_rng(0)
#: In comoving Mpc/h, and peculiar in km/s.
POSITION, VELOCITY = RNG.uniform(0, 680, (600, 3)), RNG.normal(0, 400, (600, 3))
HEADER = {"Redshift": 1 / A - 1, "h": H}


def swift(cgs, a_power, physical=0):
    factor = "Conversion factor to CGS (not including cosmological corrections)"
    words = {
        factor: cgs,
        "a-scale exponent": a_power,
        "h-scale exponent": 0,
        "Value stored as physical": physical,
    }
    return {word: [value] for word, value in words.items()}


def saved(folder, header, **arrays):
    with h5py.File(folder / "a.hdf5", "w") as file:
        file.create_group("Header").attrs.update(header)
        for name, (values, attrs) in arrays.items():
            file.create_dataset(name.replace("__", "/"), data=values).attrs.update(attrs)
    return str(folder / "a.hdf5")


def read(path, moved=False, **keys):
    catalog = open_catalog(path, DataSection(catalog=path, **keys), H)
    shift = (2, catalog.shift_per_velocity(CosmologySection(redshift=1 / A - 1))) if moved else None
    return catalog.pieces(1000, shift)[0]()[0]


def in_redshift_space():
    omega_m = Cosmology().omega_m
    return POSITION + [0, 0, 1] * VELOCITY / (100 * A * np.sqrt(omega_m / A**3 + 1 - omega_m))


@pytest.mark.parametrize(
    ("attrs", "per_mpc_h"),
    [
        (swift(MPC, 1), 1 / H),
        (swift(MPC / 1000, 1, physical=1), 1000 * A / H),
        ({"CGSConversionFactor": MPC, "h-scale-exponent": -1.0, "aexp-scale-exponent": 1.0}, 1),
        ({"to_cgs": MPC / 1000, "h_scaling": -1.0, "a_scaling": 1.0}, 1000),
        *(({"units": text}, 1 / H) for text in ("cMpc", "comoving Mpc", "Mpccm", "a*Mpc", "megaparsec")),
        *(
            ({"Unit": text}, 1)
            for text in ("h^-1 Mpc", "Mpc / littleh", "cMpc/h", "Mpccm/h", "Mpch", "Mpc h-1")
        ),
        *(({"unit": text}, 1000 * A / H) for text in ("pkpc", "physical kpc", "kpc (proper)")),
        ({"unit": "Gpc/h"}, 1e-3),
    ],
)
def test_a_columns_own_unit_of_length_is_used(tmp_path, attrs, per_mpc_h):
    path = saved(tmp_path, HEADER, Position=(POSITION * per_mpc_h, attrs))
    np.testing.assert_allclose(read(path), POSITION, rtol=1e-6)


def test_the_box_keeps_the_files_unit_where_the_positions_have_another(tmp_path):
    header = HEADER | {"BoxSize": 1000.0, "Unit length in cgs (U_L)": MPC}
    path = saved(tmp_path, header, Position=(POSITION * 1000 * A / H, swift(MPC / 1000, 1, physical=1)))
    assert open_catalog(path, DataSection(), 0.5).box == pytest.approx([680] * 3)


def test_init_names_a_unit_without_h_and_takes_the_h_that_is_set(tmp_path):
    path = saved(tmp_path, {}, InputHalos__HaloCentre=(POSITION / H, swift(MPC, 1)))
    config = tomllib.loads(config_for(path, ["cosmology.h=0.7", "box.mesh=16"]))
    assert (config["data"]["length_unit"], config["box"]["size"]) == ("Mpc", 700)


def test_a_text_tables_units_count_unless_the_key_says_otherwise(tmp_path):
    path = str(tmp_path / "a.ecsv")
    names, units = ["x", "y", "z", "vx", "vy", "vz"], ["kpc"] * 3 + ["m/s"] * 3
    Table(np.c_[POSITION * 1000 / H, VELOCITY * 1000], names=names, units=units).write(path)
    np.testing.assert_allclose(read(path, moved=True), in_redshift_space(), atol=0.01)
    np.testing.assert_allclose(read(path, length_unit="kpc/h"), POSITION / H)


def test_physical_positions_without_a_redshift_are_refused(tmp_path):
    with pytest.raises(InputError, match="physical positions and no redshift"):
        read(saved(tmp_path, {}, Position=(POSITION, {"unit": "physical Mpc"})))


@pytest.mark.parametrize(
    ("attrs", "factor"), [(swift(1e5, 1, physical=1), 1), (swift(1e5, 1), 1 / A), (swift(100, 0), 1000)]
)
def test_soaps_velocities_are_found_and_scaled(tmp_path, attrs, factor):
    centres = POSITION / H, swift(MPC, 1)
    path = saved(
        tmp_path,
        HEADER,
        Cells__Centres=(POSITION[:64], {}),
        InputHalos__HaloCentre=centres,
        BoundSubhalo__CentreOfMass=centres,
        BoundSubhalo__CentreOfMassVelocity=(VELOCITY * factor, attrs),
        SO__200_crit__CentreOfMassVelocity=(0 * VELOCITY, attrs),
    )
    for keys in ({}, {"dataset": "BoundSubhalo"}):
        np.testing.assert_allclose(read(path, moved=True, **keys), in_redshift_space(), atol=0.01)
    still = read(path, moved=True, velocity="SO/200_crit/CentreOfMassVelocity")
    np.testing.assert_allclose(still, POSITION, rtol=1e-6)


def test_init_says_when_redshift_space_has_no_velocities_and_names_what_may_be_them(tmp_path):
    path = saved(tmp_path, HEADER, Halos__Position=(POSITION, {}), Motion__BulkVel=(VELOCITY, {}))
    keys = ["model.redshift_space=true", "box.mesh=16"]
    assert "CHECK: No velocities" in (text := config_for(path, keys)) and "Motion/BulkVel" in text
    assert "No velocities" not in config_for(path, [*keys, "data.velocity=Motion/BulkVel"])
