"""A map file answers `query` by itself, and `query` writes what a supernova fit reads."""

import os
import subprocess
import sys

import h5py
import numpy as np
import pytest
from astropy.table import Table

import unevolve
from made_up_map import COSMOLOGY, flow_at, made_up_distances, made_up_map
from stack_support import common_folder
from unevolve.cli.main import main
from unevolve.cosmology.model import LIGHT_SPEED
from unevolve.io.sky.coordinates import directions
from unevolve.store.rundir import RunDirectory
from unevolve.workflow.maps.survey_map import read_map, write_map

ROWS = made_up_distances()


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    write_map(made_up_map(), tmp_path / "map.h5")
    Table(ROWS).write("rows.csv")
    return tmp_path


def test_velocities_are_the_flows_and_the_cosmological_redshift_is_without_them():
    found, sight = unevolve.query("map.h5", ROWS), directions(ROWS["ra"], ROWS["dec"])
    flow = flow_at(sight * COSMOLOGY.comoving_distance(ROWS["z_cmb"])[:, None])
    np.testing.assert_allclose(found.vpec, np.sum(flow * sight, 1), atol=7)  # the error of interpolation
    np.testing.assert_allclose(found.vpec_error, np.linalg.norm([90, 60, 50, 40]), rtol=1e-3)
    np.testing.assert_allclose((1 + found.z_cos) * (1 + found.vpec / LIGHT_SPEED), 1 + ROWS["z_cmb"])
    faster = (1 + found.z_cmb) / (1 + (found.vpec + found.vpec_error) / LIGHT_SPEED) - 1
    np.testing.assert_allclose(found.z_cos_error, found.z_cos - faster, rtol=1e-3)


@pytest.mark.mpi
def test_ranks_read_and_write_the_same_map(comm, tmp_path_factory):
    path = common_folder(comm, tmp_path_factory) / "map.h5"
    write_map(made_up_map(comm), path)
    places = np.random.default_rng(0).uniform(-50, 500, (200, 3))
    shared, alone, stored = (each.read(places) for each in (made_up_map(comm), made_up_map(), read_map(path)))
    for name, values in alone.items():
        np.testing.assert_allclose(shared[name], values, atol=1e-9)
        np.testing.assert_allclose(stored[name], values, atol=5e-4 * np.abs(values).max())


def test_both_commands_and_python_work_where_mpi4py_cannot_be_imported(folder):
    (folder / "mpi4py.py").write_text("raise ImportError('there is no MPI here')")
    script = """
import unevolve
from unevolve.cli.main import main
assert main("query map.h5 --at rows.csv --to out.csv --covariance out.cov".split()) == 0
assert main("compare map.h5 --at rows.csv".split()) == 0
assert unevolve.query("map.h5", "rows.csv").covariance().shape == (60, 60)
assert main("query . --at rows.csv --to out.csv".split()) == 1
"""
    path = os.pathsep.join([str(folder), os.environ.get("PYTHONPATH", "")])
    done = subprocess.run(
        [sys.executable, "-c", script], env=os.environ | {"PYTHONPATH": path}, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr
    assert "no MPI library" in done.stderr.splitlines()[-1]


def test_a_later_damaged_or_other_file_is_refused(folder, capsys):
    raw = (folder / "map.h5").read_bytes()
    with h5py.File("map.h5", "r+", locking=False) as file:
        at = file["flow_y"].id.get_chunk_info(3).byte_offset + 20
        file.attrs["unevolve.velocities"] += 1
    (folder / "flipped.h5").write_bytes(raw[:at] + bytes([raw[at] ^ 1]) + raw[at + 1 :])
    (folder / "short.h5").write_bytes(raw[: len(raw) // 2])
    h5py.File("other.h5", "w", locking=False).close()
    causes = {
        "map.h5": "upgrade", "flipped.h5": "copy or write it again", "short.h5": "copy or write it again",
        "other.h5": "not a map of velocities", "rows.csv": "or a map file", "absent": "or a map file",
    }  # fmt: skip
    for name, cause in causes.items():
        assert main(["query", name, "--at", "rows.csv", "--to", "out.csv"]) == 2
        assert cause in capsys.readouterr().err
    assert main(["query", "map.h5", "--at", "rows.csv", "--to", "map.h5"]) == 2
    assert "would be overwritten" in capsys.readouterr().err


def test_a_blinded_run_gives_no_map_file_and_no_comparison(folder, monkeypatch, capsys):
    config = unevolve.config.load.as_config({"box": {"size": 200.0, "mesh": 8}}, ())
    (folder / "run").mkdir()
    (folder / "run" / ".blinded").touch()
    monkeypatch.setattr(RunDirectory, "config", lambda _: config)
    for command in ("export run velocities --to out.h5", "compare run --at rows.csv"):
        assert main(command.split()) == 2
        assert "`unevolve unblind` it first" in capsys.readouterr().err
    assert not (folder / "out.h5").exists()


def test_the_inputs_columns_are_kept_as_they_were(folder, capsys):
    (folder / "in.csv").write_text(
        "name;ra;dec;z_cmb;objid;plate;vpec;mjd;note\n"
        "=cmd();-10,5;20;0,02;1237648720693755918;0266;12;59000,123456789;\n"
        "SN 2011fe;;;0,03;1237648720693755919;0267;;59001,5;a, b\n"
    )
    assert main(["query", "map.h5", "--at", "in.csv", "--to", "out.csv"]) == 0
    assert "The input's vpec is kept as input_vpec." in capsys.readouterr().err
    header, first, second = (folder / "out.csv").read_text().splitlines()
    assert header == (
        "ra,dec,z_cmb,vpec,vpec_error,delta,delta_error,distance,distance_error,outside,z_cos,z_cos_error,"
        "name,input_ra,input_z_cmb,objid,plate,input_vpec,mjd,note"
    )
    assert first.endswith(",'=cmd(),-10.5,0.02,1237648720693755918,0266,12.0,59000.123456789,")
    assert second.endswith(',1,nan,nan,SN 2011fe,nan,0.03,1237648720693755919,0267,nan,59001.5,"a, b"')


@pytest.mark.parametrize("suffix", [".fits", ".ecsv"])
def test_the_columns_of_other_formats_are_kept_with_their_units(suffix):
    table = Table(ROWS | {"name": [f"SN {i}" for i in range(60)], "pgc": np.arange(60)}, units={"mu": "mag"})
    table.write(f"in{suffix}")
    assert main(f"query map.h5 --at in{suffix} --to out.ecsv".split()) == 0
    found = Table.read("out.ecsv")
    assert found.colnames[12:] == ["mu", "mu_err", "name", "pgc"]
    assert all(found[name].tolist() == table[name].tolist() for name in found.colnames[12:])
    assert found["mu"].unit == "mag"


def test_the_covariance_in_magnitudes_has_the_format_of_pantheon_plus(folder):
    rows = {name: values[[0, 1, 0, *range(2, 60)]] for name, values in ROWS.items()}
    rows["ra"][2] += 0.003  # another telescope's position of the first supernova
    Table(rows).write("twice.csv")
    assert main(["query", "map.h5", "--at", "twice.csv", "--to", "out.txt", "--covariance", "out.cov"]) == 0
    count, *lines = (folder / "out.cov").read_text().splitlines()
    matrix, found = np.reshape(list(map(float, lines)), (int(count),) * 2), unevolve.query("map.h5", rows)

    # The approximation for low redshifts is within 1% here.
    per_speed = 5 / np.log(10) / (LIGHT_SPEED * found.z_cos)
    np.testing.assert_allclose(matrix, found.covariance() * np.outer(per_speed, per_speed), rtol=0.025)
    assert matrix[0, 2] == pytest.approx(np.sqrt(matrix[0, 0] * matrix[2, 2]))
    assert np.linalg.eigvalsh(matrix).min() > -1e-11
