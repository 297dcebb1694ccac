"""Initial conditions for a simulation: a sample's long waves, and shorter ones from the prior."""

from __future__ import annotations

from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from unevolve.commands.export import check_destination, sample_of
from unevolve.cosmology.model import Cosmology
from unevolve.cosmology.power import PowerSpectrum
from unevolve.errors import InputError
from unevolve.forward.dynamics import lattice
from unevolve.forward.evolved import displaced
from unevolve.io import initial
from unevolve.mesh.algebra import product
from unevolve.mesh.box import Box, along
from unevolve.mesh.engines.choice import create_mesh
from unevolve.mesh.fourier import radial
from unevolve.mesh.paint.points import scatter_rows
from unevolve.mesh.protocol import Mesh
from unevolve.mesh.random import white_modes
from unevolve.mocks.universe import Stream
from unevolve.parallel import together
from unevolve.store.rundir import RunDirectory

if TYPE_CHECKING:
    from mpi4py.MPI import Intracomm


def write_initial_conditions(
    directory: str, to: str, comm: Intracomm, number: int, particles: int, redshift: float, kind: str | None
) -> None:
    """Collective."""
    run, path = RunDirectory(directory), Path(to)
    kind = kind or ("gadget" if path.suffix.lower() in (".hdf5", ".h5") else "mp-gadget")
    with together(comm):
        config, sample = run.config(), sample_of(run, number)
        power = PowerSpectrum(**run.latest("calibrate").meta["cosmology"])
        check_destination(run, path)
        if len(set(config.box.size)) > 1:
            raise InputError(
                f"these codes need a cube, and the run's box is {list(config.box.size)}: give `init` --set "
                f"box.size={max(config.box.size):g}, and sample again"
            )
        if not 0 <= redshift <= 1000 or not 2 <= particles <= 16384:
            raise InputError("--redshift must be from 0 to 1000, and --particles from 2 to 16384")
    coarse = create_mesh(Box(config.box.size, config.box.mesh), comm, "slab", config.run.precision)
    mesh = coarse.resized((particles,) * 3)
    spread = radial(mesh, lambda k: np.sqrt(power(k) / mesh.box.volume))
    linear = product(white_modes(mesh, (Stream.SAMPLE, config.sampling.seed, number, 4)), spread)
    _impose(coarse, coarse.r2c(sample.read("linear", coarse)), mesh, linear)

    if kind == "monofonic":
        scale = np.divide(mesh.box.cells**-0.5, spread, out=np.zeros_like(spread), where=spread > 0)
        initial.write_white_noise(path, mesh, mesh.c2r(product(linear, scale)))
        return
    cosmology, a = config.cosmology, 1 / (1 + redshift)
    displacement, velocity = displaced(mesh, linear, Cosmology.of(cosmology), 1 / (1 + cosmology.redshift), a)
    origin = lattice(mesh, []).origin
    position = (
        np.stack([d + along(axis, origin[axis]) for axis, d in enumerate(displacement)], -1)
        % mesh.box.size[0]
    )
    write = initial.write_gadget if kind == "gadget" else initial.write_mp_gadget
    write(path, mesh, position.reshape(-1, 3), np.stack(velocity, -1).reshape(-1, 3), cosmology, a)


def _impose(coarse: Mesh, modes: np.ndarray, mesh: Mesh, target: np.ndarray) -> None:
    """Put `modes` in the place of those of `target` below both Nyquist frequencies. Both meshes are slabs."""
    harmonics = [coarse.box.harmonics(axis)[coarse.modes.slices[axis]] for axis in range(3)]
    shared = [2 * np.abs(h) < min(coarse.box.shape[a], mesh.box.shape[a]) for a, h in enumerate(harmonics)]
    x, y, z = (h[keep] % side for h, keep, side in zip(harmonics, shared, mesh.box.shape, strict=True))
    ends = [block.start[1] + block.shape[1] for block in mesh.comm.allgather(mesh.modes)]
    planes = np.ascontiguousarray(modes[np.ix_(*shared)].swapaxes(0, 1))
    y, planes = scatter_rows(mesh.comm, np.searchsorted(ends, y, "right"), y, planes)
    target[np.ix_(x, y - mesh.modes.start[1], z)] = planes.swapaxes(0, 1)
