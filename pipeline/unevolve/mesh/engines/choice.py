"""Chooses and builds a mesh engine."""

from __future__ import annotations

import importlib.util
from typing import TYPE_CHECKING

import numpy as np

from unevolve.errors import InputError
from unevolve.mesh.box import Box

if TYPE_CHECKING:
    from mpi4py.MPI import Intracomm

    from unevolve.mesh.protocol import Mesh


def installed(package: str) -> bool:
    return importlib.util.find_spec(package) is not None


def require_stack(package: str, setting: str) -> None:
    """Refuse `setting` unless `package`, one of pmesh, fastpm and nbodykit, is there."""
    if not installed(package):
        raise InputError(
            f"{setting} needs {package}, which is not installed: run `make stack` in the source tree"
        )


def choose_engine(engine: str, box: Box, ranks: int) -> str:
    if engine == "pmesh":
        require_stack("pmesh", 'run.engine = "pmesh"')
    if engine != "auto":
        return engine
    return "pmesh" if ranks > min(box.shape[:2]) and installed("pmesh") else "slab"


def create_mesh(
    box: Box, comm: Intracomm, engine: str = "auto", precision: str = "single", kernels: str = "tuned"
) -> Mesh:
    """`kernels` matters to the pmesh engine alone."""
    dtype = np.dtype(np.float32 if precision == "single" else np.float64)
    if choose_engine(engine, box, comm.size) == "pmesh":
        from unevolve.mesh.engines.pencil import PencilMesh

        return PencilMesh(box, comm, dtype, kernels)
    from unevolve.mesh.engines.slab import SlabMesh

    return SlabMesh(box, comm, dtype)
