"""Initial conditions, read back by the conventions of the codes that they are for."""

import configparser
import os
import signal
import subprocess
import sys
from dataclasses import replace
from types import SimpleNamespace

import h5py
import numpy as np
import pytest
from mpi4py import MPI

from stack_support import common_folder
from unevolve.commands import ics
from unevolve.config import config_from_dict
from unevolve.config.data import DataSection
from unevolve.config.spectra import CosmologySection
from unevolve.cosmology.model import Cosmology
from unevolve.errors import InputError
from unevolve.forward.primordial import density_per_potential
from unevolve.io.catalogs.catalog import open_catalog
from unevolve.io.drafts import replacing
from unevolve.io.formats.bigfile import read_attributes
from unevolve.io.initial.parameters import parameter_lines
from unevolve.io.initial.particles import Start, counts, write_particles
from unevolve.mesh.box import Box
from unevolve.mesh.engines.choice import create_mesh

COSMOLOGY, SIDE = Cosmology(0.3, 0.05, 0.7), 5
POSITION, VELOCITY = np.random.default_rng(0).uniform(0, 100, (2, SIDE**3, 3))


def start_of(code, path, side=SIDE, files=None):
    return Start(code, path, COSMOLOGY, 0.04, 100.0, side, files)


def write(comm, code, path, files=None):
    start, mesh = start_of(code, path, files=files), create_mesh(Box((100.0,) * 3, (SIDE,) * 3), comm, "slab")
    own = slice(mesh.cells.start[0] * SIDE**2, (mesh.cells.start[0] + mesh.cells.shape[0]) * SIDE**2)
    start.check()
    write_particles(start, mesh, POSITION[own].copy(), VELOCITY[own].astype("f4"))
    return start


@pytest.mark.mpi
@pytest.mark.parametrize(
    ("code", "files"), [("gadget", None), ("arepo", 4), ("swift", None), ("mp-gadget", None)]
)
def test_every_format_holds_the_particles_and_can_be_written_again(comm, tmp_path_factory, code, files):
    path = common_folder(comm, tmp_path_factory) / ("IC" if code == "mp-gadget" else "ics.hdf5")
    write(comm, code, path, 7 if code in ("gadget", "arepo") else None)
    start = write(comm, code, path, files)
    comm.barrier()
    assert sorted(path.parent.iterdir()) == [*start.files, path.with_name("power.txt")]
    catalog = open_catalog(start.files[0], DataSection(), 0.5)
    stored = catalog.rows.pieces(catalog.columns.position + catalog.columns.velocity, 1000)[0]()
    np.testing.assert_allclose(stored[:, :3] * catalog.length, POSITION)
    np.testing.assert_allclose(stored[:, 3:], VELOCITY * (5 if start.splits else 1), rtol=1e-6)
    np.testing.assert_allclose(catalog.box, 100)


def test_swift_has_masses_without_h_and_arepo_its_flags(tmp_path):
    for code in ("swift", "arepo"):
        write(MPI.COMM_SELF, code, tmp_path / f"{code}.hdf5")
    with h5py.File(tmp_path / "swift.hdf5") as file:
        units = file["Units"].attrs
        grams = file["PartType1/Masses"][:].sum(dtype=float) * units["Unit mass in cgs (U_M)"]
        volume = (file["Header"].attrs["BoxSize"] * units["Unit length in cgs (U_L)"]) ** 3
        assert grams / volume / (1.8783e-29 * 0.7**2) == pytest.approx(0.3, rel=1e-3)
        assert file["PartType1/ParticleIDs"][:].tolist() == list(range(1, SIDE**3 + 1))
    with h5py.File(tmp_path / "arepo.hdf5") as file:
        for flag in ("Sfr", "Cooling", "StellarAge", "Metals", "Feedback", "DoublePrecision"):
            assert file["Header"].attrs[f"Flag_{flag}"] == 0


def test_counts_fit_each_codes_words(tmp_path):
    path = tmp_path / "a.hdf5"
    assert [len(start_of("gadget", path, side).files) for side in (1290, 1291, 2048)] == [1, 2, 5]
    for code, words in {"gadget": (2**33, 0), "arepo": (0, 2), "swift": (0, 2)}.items():
        header = counts(start_of(code, path, 2048), 1)
        assert (header["NumPart_Total"][1], header["NumPart_Total_HighWord"][1]) == words


def test_gadgets_lines_give_the_files_units(tmp_path):
    lines = parameter_lines(start_of("gadget", tmp_path / "a.hdf5", files=2)).splitlines()
    values = dict(line.split() for line in lines if not line.startswith("%"))
    assert values.pop("InitCondFile") == str(tmp_path / "a")
    length, box, hubble = (float(values[name]) for name in ("UnitLength_in_cm", "BoxSize", "Hubble"))
    assert (box * length / 3.085678e24, hubble * 3.085678e24 / length) == pytest.approx((100, 100))


@pytest.mark.parametrize(
    ("code", "name", "files", "message"),
    [
        ("mp-gadget", "x.npy", None, "without a suffix"),
        ("monofonic", "x.fits", None, "written as .hdf5"),
        ("mp-gadget", "mine", None, "left alone"),
        ("swift", "x.hdf5", 2, "--files"),
        ("gadget", "theirs.hdf5", None, "theirs.0.hdf5 would be taken"),
    ],
)
def test_a_wrong_destination_is_refused(tmp_path, code, name, files, message):
    (tmp_path / "mine" / "1").mkdir(parents=True)
    (tmp_path / "theirs.0.hdf5").write_text("a")
    with pytest.raises(InputError, match=message):
        start_of(code, tmp_path / name, files=files).check()


def test_too_many_particles_are_refused_beforehand(tmp_path):
    with pytest.raises(InputError, match=r"TB of memory.*--particles"):
        ics._require_room(start_of("gadget", tmp_path / "a.hdf5", 8192), "single", MPI.COMM_SELF)


_KILLED = """
import os, pathlib, sys, types
from unevolve.io.drafts import replacing
alone = types.SimpleNamespace(rank=0, allgather=lambda x: [x], bcast=lambda x: x)
with replacing(pathlib.Path(sys.argv[1]), alone) as draft:
    draft.write_text("half")
    os.kill(os.getpid(), int(sys.argv[2]))
"""


@pytest.mark.parametrize(("number", "left"), [(signal.SIGTERM, 0), (signal.SIGKILL, 1)])
def test_a_killed_writers_draft_does_not_stay(tmp_path, number, left):
    ended = subprocess.run([sys.executable, "-c", _KILLED, tmp_path / "a", str(int(number))])
    assert ended.returncode == -number and len(os.listdir(tmp_path)) == left
    with replacing(tmp_path / "b", MPI.COMM_SELF) as living:
        living.write_text("b")
        with replacing(tmp_path / "c", MPI.COMM_SELF) as draft:
            draft.write_text("c")
    assert sorted(os.listdir(tmp_path)) == ["b", "c"]


def test_mp_gadgets_header_and_lines_have_one_dark_energy(tmp_path):
    start = replace(start_of("mp-gadget", tmp_path / "IC"), cosmology=replace(COSMOLOGY, w0=-0.7, wa=-1.0))
    mesh = create_mesh(Box((100.0,) * 3, (SIDE,) * 3), MPI.COMM_SELF, "slab")
    write_particles(start, mesh, POSITION.copy(), VELOCITY.astype("f4"))
    header = read_attributes(start.path / "Header")
    lines = dict(line.split(" = ") for line in parameter_lines(start).splitlines()[1:])
    names = {"OmegaLambda": "OmegaLambda", "OmegaFld": "Omega_fld", "W0_Fld": "w0_fld", "WA_Fld": "wa_fld"}
    assert [np.ravel(header[name])[0] for name in names] == pytest.approx([0, 0.7, -0.7, -1])
    assert [float(lines[name]) for name in names.values()] == pytest.approx([0, 0.7, -0.7, -1])


def test_monofonic_scales_back_without_radiation(tmp_path):
    parser = configparser.ConfigParser()
    parser.read_string(parameter_lines(start_of("monofonic", tmp_path / "a.hdf5")))
    assert parser["cosmology"].getboolean("ZeroRadiation")


def test_the_initial_field_has_the_runs_f_nl(tmp_path, monkeypatch):
    """Φ = φ + f_NL φ², with numpy's transforms."""
    power, side = COSMOLOGY.rough_power(), 8

    def noise(f_nl):
        config = config_from_dict({"box": {"size": 400.0, "mesh": 4}})
        meta = {"cosmology": vars(power), "values": {"f_nl": f_nl}}
        monkeypatch.setattr(ics.RunDirectory, "config", lambda _: config)
        monkeypatch.setattr(ics.RunDirectory, "latest", lambda *_: SimpleNamespace(meta=meta))
        sample = SimpleNamespace(
            read=lambda *_: np.random.default_rng(0).normal(0, 0.1, (4, 4, 4)).astype("f4")
        )
        monkeypatch.setattr(ics, "sample_of", lambda *_: sample)
        ics.write_initial_conditions("run", tmp_path / "a.hdf5", MPI.COMM_SELF, 0, side, 49, "monofonic")
        with h5py.File(tmp_path / "a.hdf5") as file:
            return np.fft.fftn(file["ic_white_noise"][:].astype(float)).ravel()[1:]

    k = np.linalg.norm(np.meshgrid(*[2 * np.pi * np.fft.fftfreq(side, 50)] * 3), axis=0).ravel()[1:]
    to_potential = np.sqrt(power(k) / 50**3) / density_per_potential(k, CosmologySection())
    phi = np.fft.ifftn(np.append(0, noise(0) * to_potential).reshape([side] * 3)).real
    wanted = 3000 * np.fft.fftn(phi**2).ravel()[1:] / to_potential
    np.testing.assert_allclose(noise(3000) - noise(0), wanted, atol=1e-3 * np.abs(wanted).max())
