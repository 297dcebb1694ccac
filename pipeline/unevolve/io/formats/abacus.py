"""AbacusSummit's CompaSO halos: ASDF files, one for each slab, in units of the box."""

from functools import lru_cache
from pathlib import Path
from typing import Any

import numpy as np

from unevolve.errors import InputError
from unevolve.io.arrays import Array, Contents, reading

#: Our name for each column, and the header's factor to Mpc/h, km/s or M☉/h.
_COLUMNS = {
    "x_L2com": ("Position", "BoxSize"),
    "v_L2com": ("Velocity", "VelZSpace_to_kms"),
    "N": ("Mass", "ParticleMassHMsun"),
}


def _open(path: Path) -> Any:
    try:
        import abacusnbody  # noqa: F401 (it brings Abacus's compression)
        import asdf
    except ImportError:
        raise InputError(
            f"{path} is ASDF, which needs Abacus's reader: pip install 'unevolve[abacus]'"
        ) from None
    return asdf.open(path, lazy_load=True, memmap=False)


@lru_cache(maxsize=len(_COLUMNS))
def _column(path: Path, stamp: int, name: str) -> np.ndarray:
    """A slab's column is compressed as one block, so it is kept while its pieces are read."""
    with reading(path, "ASDF"), _open(path) as file:
        return np.array(file["data"][name]) * np.float32(file["header"][_COLUMNS[name][1]])


def open_abacus(path: Path) -> Contents:
    with _open(path) as file:
        if "x_L2com" not in file.tree.get("data", {}):
            raise InputError(
                f"{path} is not a halo_info file of Abacus, the only ASDF that is read: convert it to HDF5"
            )
        header, shapes = dict(file["header"]), {name: tuple(file["data"][name].shape) for name in _COLUMNS}

    def array(name: str) -> Array:
        return Array(
            shapes[name],
            np.dtype("f4"),
            lambda part: _column(path, path.stat().st_mtime_ns, name)[part].copy(),
        )

    attrs = {"BoxSize": header["BoxSize"], "Redshift": header["Redshift"], "unit": "Mpc/h"}
    attrs |= {"OmegaM": header["Omega_M"], "HubbleParam": header["H0"] / 100}
    return {ours: array(name) for name, (ours, _) in _COLUMNS.items()}, attrs
