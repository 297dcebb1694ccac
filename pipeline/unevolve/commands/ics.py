"""Initial conditions for a simulation: a sample's long waves, and shorter ones from the prior."""

import shutil
from pathlib import Path

import numpy as np

from unevolve.commands.export import check_destination, sample_of
from unevolve.config.views import Frame
from unevolve.cosmology.power import PowerSpectrum
from unevolve.errors import InputError
from unevolve.forward.dynamics import lattice
from unevolve.forward.evolved import displaced
from unevolve.forward.parameters import Parameters
from unevolve.forward.primordial import Primordial
from unevolve.io.arrays import HDF5_SUFFIXES
from unevolve.io.drafts import replacing
from unevolve.io.initial.parameters import check_code, parameter_lines
from unevolve.io.initial.particles import Start, write_particles, write_white_noise
from unevolve.io.slabs import slab_of
from unevolve.launch.capacity import usable_memory
from unevolve.launch.progress import size_text
from unevolve.mesh.algebra import product
from unevolve.mesh.box import Box, along
from unevolve.mesh.engines.choice import create_mesh
from unevolve.mesh.exchange import scatter_rows
from unevolve.mesh.fourier import radial
from unevolve.mesh.protocol import Mesh
from unevolve.mesh.random import white_modes
from unevolve.mocks.universe import Stream
from unevolve.parallel import Intracomm, on_root, together
from unevolve.store.rundir import RunDirectory
from unevolve.workflow.cost import ICS_BYTES, ICS_STORED_BYTES, RESIDENT_BYTES

#: White noise alone takes this share of the memory.
_NOISE_SHARE = 0.25


def write_initial_conditions(
    directory: str,
    to: str,
    comm: Intracomm,
    number: int,
    particles: int,
    redshift: float,
    kind: str | None,
    files: int | None = None,
) -> tuple[str, str]:
    """Returns what was written, and the lines that the simulation's parameter file needs. Collective."""
    run, path = RunDirectory(directory), Path(to)
    kind = kind or ("gadget" if path.suffix.lower() in HDF5_SUFFIXES else "mp-gadget")
    with together(comm):
        config, sample = run.config(), sample_of(run, number)
        calibration = run.latest("calibrate").meta
        check_destination(run, path)
        if len(set(config.box.size)) > 1:
            raise InputError(
                f"these codes need a cube, and the run's box is {list(config.box.size)}: give `init` --set "
                f"box.size={max(config.box.size):g}, and sample again"
            )
        if not 0 <= redshift <= 1000 or not 2 <= particles <= 16384:
            raise InputError("--redshift must be from 0 to 1000, and --particles from 2 to 16384")
    power = PowerSpectrum.of(calibration["cosmology"])
    values = Parameters(Frame.of(config), calibration["values"])
    cosmology, a, size = values.cosmology, 1 / (1 + redshift), config.box.size[0]
    start = Start(kind, path, cosmology, a, size, particles, files)
    on_root(comm, lambda: check_code(start))
    on_root(comm, start.check)
    _require_room(start, config.run.precision, comm)

    coarse = create_mesh(Box(config.box.size, config.box.mesh), comm, "slab", config.run.precision)
    mesh = coarse.resized((particles,) * 3)
    spread = radial(mesh, lambda k: np.sqrt(power(k) / mesh.box.volume))
    linear = product(white_modes(mesh, (Stream.SAMPLE, config.sampling.seed, number, 4)), spread)
    _impose(coarse, coarse.r2c(sample.read("linear", coarse)), mesh, linear)
    # Samples are of the Gaussian field.
    linear = Primordial(mesh, config.cosmology).non_gaussian(linear, values["f_nl"], values)[0]

    if kind == "monofonic":
        scale = np.divide(mesh.box.cells**-0.5, spread, out=np.zeros_like(spread), where=spread > 0)
        write_white_noise(start, mesh, mesh.c2r(product(linear, scale)))
    else:
        displacement, velocity = displaced(mesh, linear, cosmology, 1 / (1 + config.cosmology.redshift), a)
        position = np.empty((*mesh.cells.shape, 3))
        for axis, origin in enumerate(lattice(mesh, []).origin):
            position[..., axis] = (displacement.pop(0) + along(axis, origin)) % size
        speeds = np.stack(velocity, -1, dtype="f4")
        write_particles(start, mesh, position.reshape(-1, 3), speeds.reshape(-1, 3))

    lines, beside = parameter_lines(start), Path(f"{path}.parameters.txt")
    with replacing(beside, comm) as draft:
        on_root(comm, lambda: draft.write_text(lines, "utf-8", "surrogateescape"))
    written = str(path) if len(start.files) == 1 else f"{start.files[0]} to {start.files[-1]}"
    return f"Wrote {written}. The simulation needs these lines, which are also in {beside}:", lines


def _require_room(start: Start, precision: str, comm: Intracomm) -> None:
    """Refuse what would not fit in memory or on the disk. Collective."""
    from mpi4py import MPI

    noise = start.code == "monofonic"
    held = slab_of((start.side,) * 3, comm).shape[0] * start.side**2
    own = RESIDENT_BYTES + held * ICS_BYTES[precision] * (_NOISE_SHARE if noise else 1)
    host = MPI.Get_processor_name()
    need = sum(amount for name, amount in comm.allgather((host, own)) if name == host)
    stored = start.count * (4 if noise else ICS_STORED_BYTES)
    with together(comm):
        if need > usable_memory():
            raise InputError(
                f"{start.side}³ particles need about {size_text(need)} of memory on this machine, which has "
                f"{size_text(usable_memory())}: lower --particles, or spread the ranks over more nodes"
            )
        if comm.rank == 0 and stored > (free := shutil.disk_usage(start.path.absolute().parent).free):
            raise InputError(
                f"{start.path} would take {size_text(stored)}, and its disk has {size_text(free)} free: "
                "lower --particles, or change --to"
            )


def _impose(coarse: Mesh, modes: np.ndarray, mesh: Mesh, target: np.ndarray) -> None:
    """Put `modes` in the place of those of `target` below both Nyquist frequencies. Both meshes are slabs."""
    harmonics = [coarse.box.harmonics(axis)[coarse.modes.slices[axis]] for axis in range(3)]
    shared = [2 * np.abs(h) < min(coarse.box.shape[a], mesh.box.shape[a]) for a, h in enumerate(harmonics)]
    x, y, z = (h[keep] % side for h, keep, side in zip(harmonics, shared, mesh.box.shape, strict=True))
    ends = [block.start[1] + block.shape[1] for block in mesh.comm.allgather(mesh.modes)]
    planes = np.ascontiguousarray(modes[np.ix_(*shared)].swapaxes(0, 1))
    y, planes = scatter_rows(mesh.comm, np.searchsorted(ends, y, "right"), y, planes)
    target[np.ix_(x, y - mesh.modes.start[1], z)] = planes.swapaxes(0, 1)
