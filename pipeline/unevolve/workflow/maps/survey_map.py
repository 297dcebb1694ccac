"""All that `query` and `compare` need of a survey: from its run, or from one file that can be passed on.

The file is HDF5. It is read without MPI, and holds nothing that depends on the machine that wrote it.
"""

import itertools
import json
from collections.abc import Callable, Sequence
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

import numpy as np

from unevolve import __version__
from unevolve.config import Config
from unevolve.cosmology.model import Cosmology
from unevolve.errors import InputError
from unevolve.io.arrays import reading
from unevolve.io.sky.groups import Galaxies, Groups, unpacked_groups
from unevolve.io.sky.placement import Placement
from unevolve.io.slabs import slab_of
from unevolve.mesh.box import Block, Box
from unevolve.parallel import ALONE, Intracomm, together
from unevolve.store.checkpoint import Checkpoint
from unevolve.workflow.maps.flows import FORMAT, GROUPS_FILE, Flows

FILE_FORMAT = 1
_STAMP = "unevolve.velocities"
FIELDS = (
    "flow_x", "flow_y", "flow_z", "flow_variance", "flow_dispersion", "flow_mass", "delta", "delta_variance",
    "selection",
)  # fmt: skip
#: A file keeps this many bits of each value's mantissa, so its rounding error is under 0.05%.
_BITS = 10


@dataclass(frozen=True, eq=False)
class SurveyMap:
    cosmology: Cosmology
    box: Box
    placement: Placement
    flows: Flows
    #: The variance of orbits that all rows have, in (km/s)², where the survey has no groups.
    orbits: float
    #: The frame of the survey's own redshifts, by the name of their column.
    frames: dict[str, str]
    #: That of the cosmology at which the bias was fitted.
    f_sigma8: float
    #: In km/s on equatorial axes, if the survey reaches the observer.
    observer_velocity: list[float] | None
    groups: tuple[Groups, Galaxies] | None
    #: This rank's x planes of one of the `FIELDS`. Collective.
    planes: Callable[[str], np.ndarray]
    comm: Intracomm

    @classmethod
    def of_run(cls, config: Config, stored: Checkpoint, comm: Intracomm) -> "SurveyMap":
        """`stored` is the checkpoint of its maps."""
        if stored.meta["flows"]["format"] > FORMAT:
            raise InputError(f"{stored.path} is from a later version of unevolve: upgrade")
        box, cosmology = Box(config.box.size, config.box.mesh), Cosmology.of(config.cosmology)
        summary = stored.meta["result"]["maps"]
        groups = unpacked_groups(stored.file(GROUPS_FILE)) if GROUPS_FILE in stored.files else None
        return cls(
            cosmology=cosmology,
            box=box,
            placement=Placement.of(config.box),
            flows=stored.meta["flows"],
            orbits=0.0 if groups else orbit_variance(config, stored),
            frames=stored.meta.get("frames", {}),
            f_sigma8=summary["f_sigma8"],
            observer_velocity=summary.get("observer_velocity"),
            groups=groups,
            planes=lambda name: stored.read_block(name, slab_of(box.shape, comm), comm),
            comm=comm,
        )

    def read(self, places: np.ndarray) -> dict[str, np.ndarray]:
        """Each field at [n, 3] places in the box, which all ranks know. Collective."""
        corners = _corners(self.box, slab_of(self.box.shape, self.comm), places)
        found = {}
        for name in FIELDS:
            values, total = self.planes(name).ravel(), np.zeros(len(places))
            for rows, nodes, weights in corners:
                total[rows] += weights * values[nodes]
            found[name] = self.comm.allreduce(total)
        return found


def orbit_variance(config: Config, stored: Checkpoint) -> float:
    """That of the fitted fingers of God, in (km/s)²."""
    fingers = stored.meta["result"]["maps"]["parameters"].get("fingers_of_god", 0.0)
    speed = Cosmology.of(config.cosmology).speed_per_length(1 / (1 + config.cosmology.redshift))
    return max(fingers, 0.0) * speed**2


def _corners(box: Box, slab: Block, places: np.ndarray) -> list[Sequence[np.ndarray]]:
    """For each corner of a periodic cloud in cell: the rows that have it here, its nodes, its weights."""
    first, shape, corners = slab.start[0], slab.shape, list[Sequence[np.ndarray]]()
    below, fraction = np.divmod(places / box.cell_size, 1)
    for step in itertools.product((0, 1), repeat=3):
        x, y, z = ((below.astype(int) + step) % box.shape).T
        rows = np.flatnonzero((x >= first) & (x < first + shape[0]))
        weights = np.where(step, fraction, 1 - fraction).prod(axis=1)
        corners.append((rows, (((x - first) * shape[1] + y) * shape[2] + z)[rows], weights[rows]))
    return corners


def write_map(survey: SurveyMap, path: Path) -> None:
    """Collective. The first rank writes, and holds one other rank's planes at a time."""
    import h5py

    comm = survey.comm
    about = {
        "cosmology": asdict(survey.cosmology),
        "size": survey.box.size,
        "origin": survey.placement.origin,
        "rotation": survey.placement.rotation,
        "flows": survey.flows,
        "orbits": survey.orbits,
        "frames": survey.frames,
        "f_sigma8": survey.f_sigma8,
        "observer_velocity": survey.observer_velocity,
    }
    packed: dict[str, Any] = {"compression": "gzip", "shuffle": True, "fletcher32": True}
    with together(comm):
        if comm.rank == 0:
            with h5py.File(path, "w", locking=False) as file:
                file.attrs.update({_STAMP: FILE_FORMAT, "unevolve.version": __version__})
                file.create_dataset(
                    "about", data=np.frombuffer(json.dumps(about).encode(), np.uint8), **packed
                )
                for name in FIELDS:
                    file.create_dataset(
                        name, survey.box.shape, np.float32, chunks=(1, *survey.box.shape[1:]), **packed
                    )
                tables: Sequence[Groups | Galaxies] = survey.groups or ()
                for kind, table in zip(("groups", "galaxies"), tables, strict=False):
                    for name, values in table._asdict().items():
                        short = values.astype(np.float32 if values.dtype.kind == "f" else np.int32)
                        file.create_dataset(f"{kind}/{name}", data=short, **packed)
    for name in FIELDS:
        own = slab_of(survey.box.shape, comm).start[0], _rounded(survey.planes(name))
        for rank in range(comm.size):
            first, planes = comm.bcast(own if rank == comm.rank else None, root=rank)
            with together(comm):
                if comm.rank == 0:
                    with h5py.File(path, "r+", locking=False) as file:
                        file[name][first : first + len(planes)] = planes


def _rounded(values: np.ndarray) -> np.ndarray:
    """The zeros that this leaves are what lets the file be compressed."""
    mantissa, exponent = np.frexp(values)
    return np.ldexp(np.round(np.ldexp(mantissa, _BITS + 1)), exponent - _BITS - 1).astype(np.float32)


def read_map(path: Path) -> SurveyMap:
    import h5py

    advice = "give the --out of a run, or a file from `unevolve export DIR velocities --to FILE.h5`"
    if not (path.is_file() and h5py.is_hdf5(path)):
        raise InputError(f"{path} is not a run directory or a map file: {advice}")

    def planes(name: str) -> np.ndarray:
        with reading(path, "a map"), h5py.File(path, "r", locking=False) as file:
            return file[name][...]

    with reading(path, "a map"), h5py.File(path, "r", locking=False) as file:
        if _STAMP not in file.attrs:
            raise InputError(f"{path} is not a map of velocities: {advice}")
        if file.attrs[_STAMP] > FILE_FORMAT:
            raise InputError(f"{path} is from a later version of unevolve: upgrade")
        about, groups = json.loads(file["about"][...].tobytes()), None

        def column(name: str) -> np.ndarray:
            return file[name][...].astype(float if file[name].dtype.kind == "f" else int)

        if "groups" in file:
            groups = (
                Groups(*(column(f"groups/{name}") for name in Groups._fields)),
                Galaxies(*(column(f"galaxies/{name}") for name in Galaxies._fields)),
            )
        return SurveyMap(
            cosmology=Cosmology(**about.pop("cosmology")),
            box=Box(tuple(about.pop("size")), file[FIELDS[0]].shape),
            placement=Placement(tuple(about.pop("origin")), about.pop("rotation")),
            groups=groups,
            planes=planes,
            comm=ALONE,
            **about,
        )
