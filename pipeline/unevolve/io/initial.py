"""Writes initial conditions for Gadget, MP-Gadget and monofonIC. Each rank writes its own slab."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from unevolve.config.spectra import CosmologySection
from unevolve.cosmology.mass_function import CRITICAL_DENSITY
from unevolve.io.arrays import optional
from unevolve.io.formats import bigfile
from unevolve.io.formats.gadget import MPC_IN_CM
from unevolve.io.writers import FORMAT_VERSION, replacing
from unevolve.mesh.protocol import Mesh
from unevolve.parallel import on_root, together

#: Gadget's usual units: kpc/h, 10¹⁰ M☉/h and km/s.
_UNITS = {"UnitLength_in_cm": MPC_IN_CM / 1000, "UnitMass_in_g": 1.989e43, "UnitVelocity_in_cm_per_s": 1e5}


def _header(mesh: Mesh, cosmology: CosmologySection, a: float) -> dict[str, Any]:
    mass = CRITICAL_DENSITY / 1e10 * cosmology.omega_m * mesh.box.volume / mesh.box.cells
    return _UNITS | {
        "BoxSize": 1000 * mesh.box.size[0],
        "MassTable": np.array([0, mass, 0, 0, 0, 0]),
        "Time": a,
        "Redshift": 1 / a - 1,
        "Omega0": cosmology.omega_m,
        "OmegaBaryon": cosmology.omega_b,
        "OmegaLambda": 1 - cosmology.omega_m,
        "HubbleParam": cosmology.h,
        "unevolve.format": FORMAT_VERSION,
    }


def _rows(mesh: Mesh) -> tuple[int, np.ndarray, np.ndarray]:
    """This rank's first row, its particles' ids, and the count of each particle type."""
    first = mesh.cells.start[0] * mesh.box.shape[1] * mesh.box.shape[2]
    ids = first + 1 + np.arange(np.prod(mesh.cells.shape), dtype=np.uint64)
    return first, ids, np.array([0, mesh.box.cells, 0, 0, 0, 0], np.uint64)


def write_gadget(
    path: Path, mesh: Mesh, position: np.ndarray, velocity: np.ndarray, cosmology: CosmologySection, a: float
) -> None:
    """From Mpc/h and peculiar km/s."""
    first, ids, totals = _rows(mesh)
    counts = {"NumPart_ThisFile": totals, "NumPart_Total": totals, "NumPart_Total_HighWord": 0 * totals}
    header = _header(mesh, cosmology, a) | counts | {"NumFilesPerSnapshot": 1, "Flag_Entropy_ICs": 0}
    columns = {
        "Coordinates": 1000 * position,
        "Velocities": (velocity / np.sqrt(a)).astype("f4"),
        "ParticleIDs": ids,
    }
    _write_hdf5(path, mesh, {f"PartType1/{n}": v for n, v in columns.items()}, first, mesh.box.cells, header)


def write_mp_gadget(
    path: Path, mesh: Mesh, position: np.ndarray, velocity: np.ndarray, cosmology: CosmologySection, a: float
) -> None:
    first, ids, totals = _rows(mesh)
    header = _header(mesh, cosmology, a) | {"TotNumPart": totals, "UsePeculiarVelocity": np.int32(1)}
    with replacing(path, mesh.comm, folder=True) as draft:
        for name, rows in {"Position": 1000 * position, "Velocity": velocity.astype("f4"), "ID": ids}.items():
            bigfile.write_column(draft / "1" / name, rows, first, mesh.box.cells, mesh.comm, {})
        on_root(mesh.comm, lambda: bigfile.write_header(draft / "Header", header))


def write_white_noise(path: Path, mesh: Mesh, field: np.ndarray) -> None:
    """For monofonIC's ConstraintFieldFile: a variance of 1 in each cell."""
    header = {"BoxSize": mesh.box.size[0], "unevolve.format": FORMAT_VERSION}
    _write_hdf5(path, mesh, {"ic_white_noise": field}, mesh.cells.start[0], mesh.box.shape[0], header)


def _write_hdf5(
    path: Path, mesh: Mesh, arrays: Mapping[str, np.ndarray], first: int, rows: int, header: Mapping[str, Any]
) -> None:
    """The ranks take turns, which needs no parallel HDF5."""
    h5py, comm = optional("h5py", "writing HDF5"), mesh.comm
    with replacing(path, comm) as draft:
        for turn in range(comm.size):
            with together(comm):
                if turn != comm.rank:
                    continue
                with h5py.File(draft, "a", locking=False) as file:
                    file.require_group("Header").attrs.update(header)
                    for name, values in arrays.items():
                        dataset = file.require_dataset(name, (rows, *values.shape[1:]), values.dtype)
                        dataset[first : first + len(values)] = values
