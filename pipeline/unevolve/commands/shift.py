"""Moves a catalogue back by a run's fitted displacement, and writes it in its own format."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from unevolve.commands.export import check_destination, stored_displacement
from unevolve.commands.query import reading_keys
from unevolve.config.data import DataSection
from unevolve.cosmology.model import Cosmology
from unevolve.errors import InputError
from unevolve.io.catalogs.catalog import Catalog, open_catalog
from unevolve.io.catalogs.randoms import open_like
from unevolve.io.drafts import check_target, replacing
from unevolve.io.file_sets import related_files
from unevolve.io.formats.bigfile import list_columns
from unevolve.io.rewriting.coordinates import Coordinates
from unevolve.io.rewriting.files import check_rewritable, rewrite
from unevolve.io.tables.rows import short_label
from unevolve.mesh.paint.points import read_own_points
from unevolve.parallel import on_root, together
from unevolve.shifts.displacement import Displacement
from unevolve.store.joint_directory import PartsDirectory
from unevolve.store.rundir import RunDirectory

if TYPE_CHECKING:
    from mpi4py.MPI import Intracomm

_PIECE = 2**18
_KEYS = ("position", "velocity", "coordinates", "angle_unit", "length_unit", "frame", "dataset")
#: What becomes of a row. A row's claim on a part is its place in this list, plus less than 1.
_FATES = {
    "lacking": "have no position or redshift, and were copied unchanged",
    "beyond": "lie outside the fitted box, and were copied unchanged",
    "outside": "lie outside the fitted redshifts or footprint, and were shifted by the fit's extrapolation",
    "shifted": "were shifted",
}


class Part:
    """One run's displacement, and a file's rows as that run would place them."""

    def __init__(
        self,
        run: RunDirectory,
        displacement: Displacement,
        path: str,
        randoms: bool,
        overrides: Sequence[str],
    ) -> None:
        self.displacement, mesh = displacement, displacement.mesh
        with together(mesh.comm):
            config = run.config()
            tracers = config.tracers
            own = [tracer for tracer in tracers if Path(path).resolve() in _files_of(tracer)]
            catalog = _open(path, (own or tracers)[0], randoms, overrides, config.cosmology.h)
            fiducial = Cosmology.of(config.cosmology)
            catalog = catalog.placed(config.box, fiducial)
            shift = None
            if config.model.redshift_space and catalog.columns.velocity and not catalog.observer:
                shift = config.model.axis, catalog.shift_per_velocity(config.cosmology)
            self.coordinates = Coordinates(catalog, config.box, shift)
            selected = run.latest("select") if catalog.observer else None
        self._selections = [
            selected.read(f"selection.{tracer.name or 'data'}", mesh) for tracer in tracers if selected
        ]
        self._limits = fiducial.comoving_distance([t.redshift_range or (0, np.inf) for t in own or tracers])

    def claim(self, positions: np.ndarray) -> np.ndarray:
        """For each row, the number of its fate; plus a fraction that grows with the selection. Collective."""
        fate = np.where(np.isnan(positions[:, 0]), 0.0, 3.0)
        if not self._selections:
            return fate
        mesh = self.displacement.mesh
        selection = read_own_points(mesh, self._selections, np.nan_to_num(positions)).sum(axis=1).clip(0)
        distance = np.linalg.norm(self.coordinates.catalog.placement.to_sky(positions), axis=1)
        fitted = (distance >= self._limits.min()) & (distance <= self._limits.max() * (1 + 1e-7))
        within = np.all((positions >= 0) & (positions < mesh.box.size), axis=1)
        inside = 2 + (fitted & (selection > 0)) + selection / (2 + 2 * selection)
        return np.where(within, inside, np.minimum(fate, 1))


def _files_of(tracer: DataSection) -> list[Path]:
    return [
        file.resolve() for path in (tracer.catalog, tracer.randoms) if path for file in related_files(path)
    ]


def _open(path: str, tracer: DataSection, randoms: bool, overrides: Sequence[str], h: float) -> Catalog:
    """A file as the run reads its data or its randoms, with every row and no weights."""
    asked = reading_keys(overrides, _KEYS)
    changed = {word: getattr(asked, word) for word in _KEYS if getattr(asked, word) is not None}
    keys = replace(tracer, weight="none", randoms_weight="none", keep=None)
    keys = replace(keys, mass=None, groups=None, magnitude=None)
    if randoms and changed.keys() & {"position", "dataset"}:
        keys = replace(keys, velocity="none", dataset=None)
    elif randoms:
        keys = open_like(path, keys, h).keys
    return open_catalog(path, replace(keys, **changed), h)


def _moved(parts: Sequence[Part], values: np.ndarray, rsd: bool, tally: Counter[str]) -> np.ndarray:
    """The new values of a piece's positions; NaN for rows that stay. Collective."""
    positions = [part.coordinates.positions(values) for part in parts]
    claims = np.array([part.claim(own) for part, own in zip(parts, positions, strict=True)])
    fates = claims.max(axis=0).astype(int)
    tally.update(dict(zip(_FATES, np.bincount(fates, minlength=len(_FATES)).tolist(), strict=True)))
    new = np.full((len(values), 3), np.nan)
    for number, (part, own) in enumerate(zip(parts, positions, strict=True)):
        mine = (claims.argmax(axis=0) == number) & (fates >= 2)
        new[mine] = part.coordinates.values(own[mine] - part.displacement.at(own[mine], rsd))
    return new


def _is_bigfile(path: Path) -> bool:
    return bool(list_columns(path))


def _check_paths(runs: Iterable[RunDirectory], source: Path, to_path: Path) -> None:
    inputs = [source.resolve()]
    for run in runs:
        check_destination(run, to_path)
        inputs += [file for tracer in run.config().tracers for file in _files_of(tracer)]
    target = to_path.resolve()
    for path in inputs:
        if target.is_relative_to(path) or path.is_relative_to(target):
            raise InputError(f"--to {to_path} would overwrite the input {path}: choose another path")
    check_target(to_path, _is_bigfile if source.is_dir() else None)


def shift_file(
    directory: str,
    at: str,
    to: str,
    randoms: bool,
    convention: str,
    overrides: Sequence[str],
    comm: Intracomm,
) -> list[str]:
    """Write the shifted catalogue. Returns what to tell the user. Collective."""
    whole = PartsDirectory(directory)
    with together(comm):
        runs = list(whole.parts().values()) if whole.exists() else [RunDirectory(directory)]
        _check_paths(runs, Path(at), Path(to))
        owners = [
            run for run in runs if any(Path(at).resolve() in _files_of(t) for t in run.config().tracers)
        ]
    parts = [Part(run, stored_displacement(run, comm), at, randoms, overrides) for run in owners or runs]
    return write_shifted(parts, directory, at, to, randoms, convention)


def write_shifted(
    parts: Sequence[Part], directory: str, at: str, to: str, randoms: bool, convention: str
) -> list[str]:
    """As `shift_file`, with the displacements at hand. Collective.

    The first rank reads and writes the file, a piece at a time. All ranks hold the displacement.
    """
    comm, to_path = parts[0].displacement.mesh.comm, Path(to)
    catalog, columns = parts[0].coordinates.catalog, parts[0].coordinates.columns
    on_root(comm, lambda: check_rewritable(catalog.rows, catalog.columns.position, to_path))
    catalog.verify(comm)
    rsd = not randoms or convention == "recsym"
    tally = Counter[str]()

    def pieces() -> Iterator[np.ndarray]:
        for piece in catalog.rows.pieces(columns, _PIECE, columns):
            values = piece()
            comm.bcast(True)
            yield _moved(parts, values, rsd, tally)

    with replacing(to_path, comm, _is_bigfile if Path(at).is_dir() else None) as draft, together(comm):
        if comm.rank:
            while comm.bcast(None):
                _moved(parts, np.empty((0, len(columns))), rsd, tally)
        else:
            try:
                rewrite(catalog.rows, catalog.columns.position, pieces(), draft, to_path.suffix)
            finally:
                comm.bcast(False)
            if not tally["shifted"]:
                raise InputError(
                    f"no row of {at} lies within the survey that was fitted in {directory}: check the file, "
                    "or name its columns by --set data.position"
                )

    kind = f"randoms, under {'RecSym' if rsd else 'RecIso'}" if randoms else "data"
    names = short_label(catalog.rows, catalog.columns.position)
    lines = [f"Wrote {to}, with new values in {names}. Of its rows of {kind}:"]
    lines += [f"  {tally[fate]} {text}" for fate, text in reversed(_FATES.items()) if tally[fate]]
    if parts[0].coordinates.shift:
        lines.append("The new positions start from redshift space: do not add the velocities to them again.")
    return comm.bcast(lines)
