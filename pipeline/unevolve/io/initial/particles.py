"""Writes initial conditions as simulation codes take them. All ranks write their own slabs at once."""

import math
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from unevolve.cosmology.mass_function import CRITICAL_DENSITY
from unevolve.cosmology.model import Cosmology
from unevolve.errors import InputError
from unevolve.io.arrays import FORMAT_VERSION, HDF5_SUFFIXES, Attributes
from unevolve.io.drafts import check_target, drafting, replacing
from unevolve.io.file_sets import related_files
from unevolve.io.formats import bigfile
from unevolve.io.header import MPC_IN_CM
from unevolve.io.meshes.writers import SUFFIXES, allocate, write_rows
from unevolve.mesh.box import split
from unevolve.mesh.protocol import Mesh
from unevolve.parallel import on_root, together

#: Gadget's usual units: kpc/h, 10¹⁰ M☉/h and km/s.
UNITS = {"UnitLength_in_cm": MPC_IN_CM / 1000, "UnitMass_in_g": 1.989e43, "UnitVelocity_in_cm_per_s": 1e5}
#: Gadget and AREPO count one file's particles in a signed 32-bit number.
MOST_IN_FILE = 2**31 - 1
_FLAGS = ("Sfr", "Cooling", "StellarAge", "Metals", "Feedback", "DoublePrecision", "Entropy_ICs")
_MARK = "unevolve.format"


@dataclass(frozen=True)
class Start:
    """A simulation's initial conditions, apart from their values."""

    #: One of the words of `ics --format`.
    code: str
    path: Path
    cosmology: Cosmology
    a: float
    #: The box's side in Mpc/h, and the number of particles along it.
    size: float
    side: int
    asked_files: int | None = None

    @property
    def count(self) -> int:
        return self.side**3

    @property
    def mass(self) -> float:
        """Of a particle, in 10¹⁰ M☉/h."""
        return CRITICAL_DENSITY / 1e10 * self.cosmology.omega_m * self.size**3 / self.count

    @property
    def splits(self) -> bool:
        return self.code in ("gadget", "arepo")

    @property
    def stem(self) -> Path:
        """The name to which Gadget and AREPO add .hdf5, or .0.hdf5 and so on."""
        return self.path.with_suffix("") if self.path.suffix.lower() in HDF5_SUFFIXES else self.path

    @property
    def files(self) -> list[Path]:
        count = self.asked_files or (-(-self.count // MOST_IN_FILE) if self.splits else 1)
        return [self.path] if count == 1 else [Path(f"{self.stem}.{i}.hdf5") for i in range(count)]

    @property
    def superseded(self) -> list[Path]:
        """Files of this name in another number of parts, which the codes could read in the place of ours."""
        found = [self.path, *related_files(f"{self.stem}.0.hdf5")] if self.splits else []
        return [path for path in found if path.is_file() and path not in self.files]

    def check(self) -> None:
        """Refuse a destination before any work is done."""
        suffix, folder = self.path.suffix.lower(), self.code == "mp-gadget"
        if suffix in SUFFIXES and (folder or suffix not in HDF5_SUFFIXES):
            raise InputError(
                f"{self.path}: initial conditions are written as .hdf5 or, for MP-Gadget, as a folder "
                "without a suffix: change --to or --format; `unevolve export` writes fields in other formats"
            )
        if self.asked_files and self.asked_files > 1 and not self.splits:
            raise InputError(f"--files is for gadget and arepo, not for {self.code}: remove it")
        fewest, most = -(-self.count // MOST_IN_FILE), min(self.count, 10**4)
        if self.splits and not fewest <= len(self.files) <= most:
            raise InputError(f"--files must be from {fewest} to {most} for {self.side}³ particles")
        for path in self.files:
            check_target(path, _is_our_bigfile if folder else None)
        for path in self.superseded:
            if not _is_our_hdf5(path):
                raise InputError(f"{path} would be taken for part of {self.path}: move it, or change --to")


def _is_our_bigfile(path: Path) -> bool:
    whole = {entry.name for entry in path.iterdir()} == {"1", "Header"}
    return whole and _MARK in bigfile.read_attributes(path / "Header")


def _is_our_hdf5(path: Path) -> bool:
    import h5py

    with suppress(OSError, KeyError), h5py.File(path, "r", locking=False) as file:
        return _MARK in file["Header"].attrs
    return False


def _by_type(value: float, dtype: str) -> np.ndarray:
    return np.array([0, value, 0, 0, 0, 0], dtype)


def counts(start: Start, in_file: int) -> Attributes:
    """Gadget-4 reads the total as 64 bits and ignores the high word; AREPO and SWIFT join two words."""
    high, low = (0, start.count) if start.code == "gadget" else divmod(start.count, 2**32)
    return {
        "NumPart_ThisFile": _by_type(in_file, "u8"),
        "NumPart_Total": _by_type(low, "u8"),
        "NumPart_Total_HighWord": _by_type(high, "u8"),
        "NumFilesPerSnapshot": len(start.files),
    }


def write_particles(start: Start, mesh: Mesh, position: np.ndarray, velocity: np.ndarray) -> None:
    """From Mpc/h and peculiar km/s, as [particles, 3]. Both arrays are converted in place. Collective."""
    cosmology, swift = start.cosmology, start.code == "swift"
    length, mass = (1 / cosmology.h, start.mass / cosmology.h) if swift else (1000, start.mass)
    position *= length
    velocity /= math.sqrt(start.a) if start.splits else 1
    first = mesh.cells.start[0] * start.side**2
    ids = np.arange(first + 1, first + 1 + len(position), dtype=np.uint64)
    header = {
        "BoxSize": length * start.size,
        "MassTable": _by_type(mass, "f8"),
        "Time": start.a,
        "Redshift": 1 / start.a - 1,
        "Omega0": cosmology.omega_m,
        "OmegaBaryon": cosmology.omega_b,
        "OmegaLambda": 1 - cosmology.omega_m,
        "HubbleParam": cosmology.h,
        _MARK: FORMAT_VERSION,
    }
    if start.code == "mp-gadget":
        header |= UNITS | {"TotNumPart": _by_type(start.count, "u8"), "UsePeculiarVelocity": np.int32(1)}
        if not cosmology.has_lambda:
            # MP-Gadget takes OmegaLambda from here, whatever its parameter file says, and checks the rest.
            header["OmegaLambda"] = 0.0
            header |= {"OmegaFld": 1 - cosmology.omega_m, "W0_Fld": cosmology.w0, "WA_Fld": cosmology.wa}
        with replacing(start.path, mesh.comm, _is_our_bigfile) as draft:
            for name, rows in {"Position": position, "Velocity": velocity, "ID": ids}.items():
                bigfile.write_column(draft / "1" / name, rows, first, start.count, mesh.comm, {})
            on_root(mesh.comm, lambda: bigfile.write_header(draft / "Header", header))
        return
    columns = {"Coordinates": position, "Velocities": velocity, "ParticleIDs": ids}
    groups = {"Header": header | {f"Flag_{name}": np.int32(0) for name in _FLAGS}}
    if swift:
        columns["Masses"] = np.broadcast_to(np.float32(mass), len(ids))
        groups["Header"]["Dimension"] = np.int32(3)
        groups["Units"] = {
            "Unit length in cgs (U_L)": MPC_IN_CM,
            "Unit mass in cgs (U_M)": UNITS["UnitMass_in_g"],
            "Unit time in cgs (U_t)": MPC_IN_CM / 1e5,
            "Unit current in cgs (U_I)": 1.0,
            "Unit temperature in cgs (U_T)": 1.0,
        }
    else:
        groups["Header"] |= UNITS
    _write_hdf5(start, mesh, {f"PartType1/{n}": v for n, v in columns.items()}, first, start.count, groups)


def write_white_noise(start: Start, mesh: Mesh, field: np.ndarray) -> None:
    """For monofonIC's ConstraintFieldFile: a variance of 1 in each cell. Collective."""
    groups = {"Header": {"BoxSize": start.size, _MARK: FORMAT_VERSION}}
    _write_hdf5(start, mesh, {"ic_white_noise": field}, mesh.cells.start[0], start.side, groups)


def _write_hdf5(
    start: Start,
    mesh: Mesh,
    arrays: Mapping[str, np.ndarray],
    first: int,
    rows: int,
    groups: Mapping[str, Attributes],
) -> None:
    """Of `rows` in all, this rank has those from `first` on. Rank 0 only lays the files out."""
    import h5py

    comm, files = mesh.comm, start.files
    edges = split(rows, len(files)).tolist()

    def lay_out(path: Path, held: int) -> dict[str, int]:
        path.parent.mkdir(exist_ok=True)
        with h5py.File(path, "w", locking=False) as file:
            for name, attrs in groups.items():
                file.create_group(name).attrs.update(attrs)
            file["Header"].attrs.update({} if start.code == "monofonic" else counts(start, held))
            return {
                name: allocate(file, name, (held, *values.shape[1:]), values.dtype).id.get_offset()
                for name, values in arrays.items()
            }

    def publish() -> None:
        # An interruption must leave parts missing, and not parts of two different sets.
        for path in (*start.superseded, *files[1:]):
            path.unlink(missing_ok=True)
        for path in files:
            (draft / path.name).replace(path)

    with drafting(start.path, comm) as draft:
        offsets = on_root(
            comm, lambda: [lay_out(draft / f.name, edges[i + 1] - edges[i]) for i, f in enumerate(files)]
        )
        with together(comm):
            for path, low, high, places in zip(files, edges, edges[1:], offsets, strict=False):
                for name, values in arrays.items():
                    if len(own := values[max(low - first, 0) : max(high - first, 0)]):
                        write_rows(draft / path.name, places[name], max(first - low, 0), own, values.dtype)
        on_root(comm, publish)
