"""A table or an array in memory gives what its file gives on the command line."""

import json
import tomllib

import numpy as np
import pytest
from astropy import units
from astropy.coordinates import SkyCoord
from astropy.table import MaskedColumn, QTable, Table

import unevolve
from pins import PINNED
from unevolve.cli.main import main
from unevolve.config.joint_config import load_parts
from unevolve.config.keys import flatten
from unevolve.io.in_memory import Saved

XYZ = np.repeat(np.random.default_rng(1).uniform(0, 300, (300, 3)), 3, axis=0)
COLUMNS = dict(zip("xyz", XYZ.T, strict=True))
FORMS = {
    "array": XYZ,
    "rows": XYZ.tolist(),
    "columns": tuple(XYZ.T),
    "dictionary": COLUMNS,
    "records": Table(COLUMNS).as_array(),
    "table": Table(COLUMNS | {"name": ["é"] * len(XYZ), "km/s": np.arange(len(XYZ))}),
    "vector": Table({"Position": XYZ}),
}
SMALL = {
    "box": {"size": 300.0, "mesh": 12},
    "cosmology": {"power": str(PINNED / "power.txt"), "power_redshift": 0},
    "fiducial": {"power": "same"},
    "model": {"dynamics": "zeldovich", "smoothing": 20.0},
    "truth": {"solver": "model"},
    "bins": {"width": 0.04, "k_max": 0.08},
    "estimator": {"mocks": 2, "response": "diagonal"},
    "optimizer": {"max_evaluations": 4},
}


def sky(count, seed):
    ra, dec, z = np.random.default_rng(seed).uniform([10, -10, 0.1], [30, 10, 0.16], (count, 3)).T
    return Table({"RA": ra, "DEC": dec, "Z": z})


def chosen(tables):
    """The settings, without those that say where the data are in their file."""
    hidden = ("catalog", "randoms", "dataset")
    return {key: value for key, value in flatten(tables) if not any(f".{word}" in key for word in hidden)}


def by_command(capsys, *arguments):
    assert main(["init", *map(str, arguments)]) == 0
    return tomllib.loads(capsys.readouterr().out)


@pytest.mark.parametrize("form", FORMS)
def test_init_chooses_for_a_box_what_the_command_does(form, tmp_path, capsys):
    np.save(tmp_path / "a.npy", XYZ)
    config = unevolve.init(FORMS[form], goal="bao", overrides="box.size=300")
    expected = by_command(capsys, "--from", tmp_path / "a.npy", "--for", "bao", "--set", "box.size=300")
    assert chosen(config) == chosen(expected)
    assert config["data"]["catalog"] is FORMS[form]
    assert "unevolve-" not in repr(config)


def test_init_chooses_for_a_survey_with_parts_what_the_command_does(tmp_path, capsys):
    galaxies, randoms = sky(2000, 1), sky(20_000, 2)
    galaxies.write(tmp_path / "a.fits")
    randoms.write(tmp_path / "r.fits")
    limits = 0.1, 0.13, 0.16
    config = unevolve.init(galaxies, randoms=randoms, goal="bao", redshifts=limits)
    files = "--from", tmp_path / "a.fits", "--randoms", tmp_path / "r.fits"
    assert chosen(config) == chosen(by_command(capsys, *files, "--for", "bao", "--redshifts", *limits))

    config.save(tmp_path / "a.toml")
    for part in load_parts(tmp_path / "a.toml").values():
        assert part.tracers[0].randoms == str(tmp_path / Saved(randoms, "randoms").name)


def test_units_and_the_header_count():
    table = QTable({"pos": XYZ * units.kpc * 1000}, meta={"BOXSIZE": 3e5, "h": 0.5, "Redshift": 1.0})
    config = unevolve.init(table)
    assert (config["box"]["size"], config["cosmology"]["redshift"]) == (150, 1)


def test_a_changed_config_is_saved_as_it_is_and_loses_the_stale_comment(tmp_path):
    config = unevolve.init(XYZ, goal="bao")
    config["bao"]["pairs"] = np.int64(3)
    del config["bao"]["k_min"]
    config["blinding"] = {"secret": tmp_path / "<b>.txt"}
    config.save(tmp_path / "a.toml")
    text = (tmp_path / "a.toml").read_text("utf-8")
    saved = tomllib.loads(text)
    assert "\npairs = 3\n" in text and saved["bao"] == config["bao"]
    assert saved["blinding"]["secret"] == str(tmp_path / "<b>.txt") and "<b>" not in config._repr_html_()
    np.testing.assert_array_equal(np.load(saved["data"]["catalog"]), XYZ)


@pytest.mark.parametrize(
    ("source", "keys", "message"),
    [
        (XYZ, {"goal": "boa"}, "did you mean 'bao'"),
        (XYZ, {"redshifts": [0.5]}, "rising limits"),
        (None, {}, "needs a catalogue"),
        (object(), {}, "holds no numbers"),
        (np.empty((0, 3)), {}, "holds no numbers"),
        ([[1.0, 2, 3], [1, 2]], {}, "differ in length"),
        ({"a": XYZ[:, 0]}, {}, "^the catalog in memory has no columns that are plainly positions"),
        (COLUMNS | {"z": XYZ[1:, 2]}, {}, "unequal length"),
        (Table(COLUMNS | {"x": MaskedColumn(XYZ[:, 0], mask=XYZ[:, 0] < 9)}), {}, "nan"),
        ({"at": SkyCoord([1], [2], unit="deg")}, {}, "RA and DEC"),
        ([XYZ, XYZ + 0.1], {}, "join them"),
    ],
)
def test_bad_input_is_named(source, keys, message):
    with pytest.raises(unevolve.InputError, match=message):
        unevolve.init(source, **keys)


@pytest.fixture(scope="module")
def result(tmp_path_factory):
    from mpi4py.MPI import COMM_WORLD as comm

    from tiny import without_figures

    with without_figures():
        return unevolve.run(SMALL | {"data": {"catalog": XYZ}}, comm.bcast(tmp_path_factory.mktemp("run")))


def test_a_run_of_an_array_is_that_of_its_file_and_is_not_repeated(result, tmp_path, no_figures, capsys):
    np.save(tmp_path / "a.npy", XYZ)
    for source in (tmp_path / "a.npy", XYZ.copy()):
        again = unevolve.run(SMALL | {"data": {"catalog": source}}, result.directory)
        assert "Nothing to compute" in capsys.readouterr().err
        np.testing.assert_array_equal(again.power, result.power)


def test_a_directory_of_other_files_gets_no_inputs(tmp_path):
    (tmp_path / "thesis.tex").touch()
    with pytest.raises(unevolve.InputError, match="not from a run"):
        unevolve.run(SMALL | {"data": {"catalog": XYZ}}, tmp_path)
    assert [path.name for path in tmp_path.iterdir()] == ["thesis.tex"]


@pytest.mark.mpi
def test_shift_gives_each_form_back_with_the_positions_of_the_command(result, comm, tmp_path):
    folder = comm.bcast(tmp_path)
    expected = np.load(
        unevolve.shift(result, result.provenance["config"]["data"]["catalog"], folder / "a.npy")
    )
    assert np.abs(expected - XYZ).mean() > 0.5
    for name, source in FORMS.items():
        found = unevolve.shift(result, source)
        if name in ("dictionary", "records", "table"):
            assert type(found) is type(source) and np.array_equal(source["x"], XYZ[:, 0])
            found = np.transpose([found[axis] for axis in "xyz"])
        found = found["Position"] if name == "vector" else found.T if name == "columns" else found
        np.testing.assert_allclose(found, expected, err_msg=name)
    h = result.provenance["config"]["cosmology"]["h"]
    in_mpc = unevolve.shift(result, XYZ / h * units.Mpc)
    np.testing.assert_allclose(in_mpc.to_value("Mpc") * h, expected, atol=1e-4)


@pytest.mark.mpi
def test_ranks_with_different_rows_are_refused(comm, tmp_path):
    if comm.size == 1:
        pytest.skip("needs several ranks")
    with pytest.raises(unevolve.InputError, match="different tables"):
        unevolve.run(SMALL | {"data": {"catalog": XYZ[comm.rank :]}}, comm.bcast(tmp_path))


def test_a_result_gives_the_exported_fields_and_figures_of_its_own_numbers(result, tmp_path):
    assert main(["export", str(result.directory), "model_map", "--to", str(tmp_path / "a.npy")]) == 0
    np.testing.assert_array_equal(result.field("model_map"), np.load(tmp_path / "a.npy"))
    np.testing.assert_allclose(result.plot().axes[0].lines[0].get_ydata(), result.fiducial)
    slab = result.plot("linear_slices").axes[0].images[0].get_array()
    np.testing.assert_allclose(slab.T, result.field()[:, :, 0], rtol=1e-5)
    with pytest.raises(unevolve.InputError, match="did you mean 'linear_slices'"):
        result.plot("linear_slice")


def test_a_result_does_not_show_the_fields_of_a_later_run(result, tmp_path):
    (tmp_path / "result.json").write_text(json.dumps(dict(result)))
    old = unevolve.load_result(tmp_path)
    (tmp_path / "result.json").write_text(json.dumps(dict(result) | {"redshift": 1.0}))
    for call in (old.field, old.plot, lambda: unevolve.shift(old, XYZ)):
        with pytest.raises(unevolve.InputError, match="no longer holds this result"):
            call()
