"""Writes the same points in each format of catalogue, by that format's own library or specification."""

import struct

import h5py
import numpy as np
from astropy.table import Table

from unevolve.io.formats import bigfile

SIZE, COUNT, REDSHIFT = 100.0, 600, 1.0
_rng = np.random.default_rng(3)
POSITIONS = _rng.uniform(0, SIZE, (COUNT, 3))
#: Peculiar, in km/s.
VELOCITIES = _rng.normal(0, 300, (COUNT, 3))
WEIGHTS = _rng.uniform(0.5, 2, COUNT)
ALL = np.column_stack([POSITIONS, VELOCITIES, WEIGHTS])
NAMES = ["x", "y", "z", "vx", "vy", "vz", "weight"]
_A = 1 / (1 + REDSHIFT)
_MASS = 27.75 * 0.3 * SIZE**3 / COUNT
_PARTS = (slice(0, 250), slice(250, 250), slice(250, COUNT))


def write_bigfile(path, columns, header, block="Header"):
    for name, values in {**columns, block: None}.items():
        (path / name).mkdir(parents=True)
        text = "DTYPE: <i8\nNMEMB: 0\nNFILE: 0\n"
        if values is not None:
            raw = np.ascontiguousarray(values).tobytes()
            (path / name / "000000").write_bytes(raw)
            text = f"DTYPE: {values.dtype.str}\nNMEMB: {values[0].size}\nNFILE: 1\n"
            text += f"000000: {len(values)} : {sum(raw) % 2**32} : 0\n"
        (path / name / "header").write_text(text)
    bigfile.write_attributes(path / block, header)


def write_gadget(path, version=2, order="<", real="f4", total=COUNT):
    """Three parts, each with some gas before its dark matter; in kpc/h."""

    def record(label, data):
        size = struct.pack(f"{order}I", len(data))
        return struct.pack(f"{order}I4sII", 8, label, len(data) + 8, 8) * (version == 2) + size + data + size

    gas = np.ones((5, 3))
    for number, part in enumerate(_PARTS):
        here = len(POSITIONS[part])
        header = struct.pack(f"{order}6I6d2d", 5, here, *[0] * 4, 0, _MASS, *[0] * 4, _A, REDSHIFT)
        header += struct.pack(f"{order}2i6I2i4d", 0, 0, 15, total, *[0] * 5, 3, SIZE * 1e3, 0.3, 0.7, 0.7)
        blocks = {
            b"HEAD": header.ljust(256, b"\0"),
            b"POS ": np.vstack([gas, POSITIONS[part] * 1e3]).astype(order + real).tobytes(),
            b"VEL ": np.vstack([gas, VELOCITIES[part] / _A**0.5]).astype(order + real).tobytes(),
            b"ID  ": np.arange(5 + here, dtype=f"{order}u4").tobytes(),
            b"MASS": np.full(5, 2.0, order + real).tobytes(),
        }
        path.with_name(f"{path.name}.{number}").write_bytes(b"".join(map(record, blocks, blocks.values())))


def _gadget_hdf5(path):
    for number, part in enumerate(_PARTS):
        with h5py.File(path.with_name(f"{path.name}.{number}.hdf5"), "w") as file:
            header = file.create_group("Header").attrs
            header.update(BoxSize=SIZE * 1e3, Redshift=REDSHIFT, NumFilesPerSnapshot=3)
            header.update(NumPart_Total=[0, COUNT, 0, 0, 0, 0], UnitLength_in_cm=3.085678e21)
            if part.stop > part.start:
                file["PartType1/Coordinates"] = POSITIONS[part] * 1e3
                file["PartType1/Velocities"] = VELOCITIES[part] / _A**0.5


def _fastpm(path):
    factor = 1 / (100 * _A * (0.3 / _A**3 + 0.7) ** 0.5)
    header = {"BoxSize": SIZE, "ScalingFactor": _A, "RSDFactor": factor, "UsePeculiarVelocity": 1}
    columns = {
        "1/Position": POSITIONS.astype("f4"),
        "1/Velocity": VELOCITIES,
        "LL-0.200/Position": ALL[:9, :3],
    }
    write_bigfile(path, columns, header)


def _mp_gadget(path):
    header = {"BoxSize": SIZE * 1e3, "Time": _A, "UsePeculiarVelocity": 0, "Omega0": 0.3}
    header |= {"TotNumPart": [0, COUNT, 0, 0, 0, 0], "MassTable": [0, _MASS, 0, 0, 0, 0]}
    write_bigfile(path, {"1/Position": POSITIONS * 1e3, "1/Velocity": VELOCITIES * _A}, header)


def _fits_vectors(path):
    table = Table({"NAME": ["a"] * COUNT, "POS": POSITIONS * 1e3 / 0.7, "VEL": VELOCITIES, "W": WEIGHTS})
    table["POS"].unit, table.meta = "kpc", {"BOXSIZE": SIZE * 1e3 / 0.7, "H": 0.7}
    table.write(path)


def _text(path, header="", separator=" ", form="%.17g", encoding="utf-8", edit=str, values=ALL):
    rows = "".join(separator.join(form % value for value in row) + "\n" for row in values)
    path.write_bytes(edit(header + rows).encode(encoding))


def _split_text(path):
    for number, part in enumerate(_PARTS[::2]):
        _text(
            path.with_name(path.name.replace("*", str(number))),
            "# " + " ".join(NAMES) + "\n",
            values=ALL[part],
        )


_NUMBERS = {"velocity": 4, "weight": 7}
_RECORDS = np.rec.fromarrays(ALL.T, names=NAMES)
_ROCKSTAR = "#ID Mvir X Y Z VX VY VZ\n#a = 0.500000\n#Om = 0.3; Ol = 0.7; h = 0.7\n#Box size: 100.0 Mpc/h\n"
#: By file name: how to write it, the keys that it needs, and whether it has the weights.
FORMATS = {
    "fastpm": (_fastpm, {}, False),
    "mp-gadget": (_mp_gadget, {}, False),
    "nbodykit": (
        lambda path: write_bigfile(
            path, {"Position": POSITIONS, "Velocity": VELOCITIES, "Weight": WEIGHTS}, {}
        ),
        {},
        True,
    ),
    "gadget2": (write_gadget, {}, False),
    "gadget1": (lambda path: write_gadget(path, 1), {}, False),
    "gadget1-big-endian-double": (lambda path: write_gadget(path, 1, ">", "f8"), {}, False),
    "gadget-hdf5": (_gadget_hdf5, {}, False),
    "table.h5": (lambda path: Table(_RECORDS).write(path, path="halos/all"), {}, True),
    "table.fits": (lambda path: Table(_RECORDS).write(path), {}, True),
    "vectors.fits": (_fits_vectors, {}, True),
    "matrix.npy": (lambda path: np.save(path, np.asfortranarray(ALL, ">f8")), _NUMBERS, True),
    "records.npy": (lambda path: np.save(path, _RECORDS), {}, True),
    "rows.npz": (
        lambda path: np.savez_compressed(path, pos=POSITIONS.T, vel=VELOCITIES, w=WEIGHTS),
        {},
        True,
    ),
    "bare.txt": (_text, _NUMBERS, True),
    "titled.txt": (lambda path: _text(path, "Mock halos made for the 2024 test\n\n"), _NUMBERS, True),
    "reversed.csv": (
        lambda path: _text(path, ",".join(NAMES[::-1]) + "\n", ",", values=ALL[:, ::-1]),
        {},
        True,
    ),
    "excel.txt": (
        lambda path: _text(
            path,
            ";".join(NAMES) + "\n",
            ";",
            "%.12f",
            "utf-16",
            lambda t: t.replace(".", ",").replace("\n", "\r\n"),
        ),
        {},
        True,
    ),
    "fortran.dat": (
        lambda path: _text(path, form="%.15E", edit=lambda t: t.replace("E", "D").replace("\n", "\r")),
        _NUMBERS,
        True,
    ),
    "rockstar.list": (
        lambda path: _text(path, _ROCKSTAR, values=ALL[:, [6, 6, 0, 1, 2, 3, 4, 5]]),
        {},
        False,
    ),
    "part*.txt": (_split_text, {}, True),
}
