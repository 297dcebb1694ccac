"""Peculiar velocities for the rows of a table, written beside the table's own columns."""

from collections.abc import Iterable, Mapping, Sequence
from os import PathLike
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from unevolve.commands import query_box, query_sky
from unevolve.commands.export import check_destination
from unevolve.commands.query_box import BoxVelocities
from unevolve.commands.query_sky import Maps
from unevolve.commands.query_sky import Velocities as Velocities
from unevolve.errors import InputError
from unevolve.io.catalogs.targets import reading_keys as reading_keys
from unevolve.io.drafts import check_target, replacing
from unevolve.io.tables.rows import Rows
from unevolve.io.tables.whole import WholeColumn, all_columns
from unevolve.io.tables.writing import (
    MATRIX_SUFFIXES,
    TABLE_SUFFIXES,
    require_suffix,
    write_matrix,
    write_table,
)
from unevolve.launch.mpi import world
from unevolve.launch.progress import say, warn
from unevolve.parallel import ALONE, Intracomm, on_root, together
from unevolve.store.rundir import RunDirectory

_UNITS = query_sky.UNITS | query_box.UNITS


class _Answer(NamedTuple):
    found: Velocities | BoxVelocities
    doubts: list[str]
    rows: Rows
    group: str


def _is_box(directory: str | Path, comm: Intracomm) -> bool:
    return on_root(comm, lambda: Path(directory).is_dir() and not RunDirectory(directory).config().box.origin)


def _answer(directory: str | Path, source: Any, overrides: Iterable[str], comm: Intracomm) -> _Answer:
    if _is_box(directory, comm):
        found, rows, group = query_box.query_box(RunDirectory(directory), source, overrides, comm)
        return _Answer(found, [], rows, group)
    maps = Maps(directory, comm)
    targets = maps.targets(source, overrides)
    return _Answer(maps.at(targets)[0], targets.doubts, targets.rows, targets.group)


def query_table(
    run: PathLike[str] | str, source: Any, overrides: Iterable[str], comm: Intracomm | None
) -> Velocities | BoxVelocities:
    """What `unevolve.query` does. A map file starts no MPI."""
    if (directory := Path(run)).is_dir():
        comm = world.start(comm)
        with world.ending_together(comm):
            answer = _answer(directory, source, overrides, comm)
    else:
        answer = _answer(directory, source, overrides, ALONE)
    for doubt in answer.doubts if comm is None or comm.rank == 0 else ():
        warn(doubt)
    return answer.found


def check_outputs(directory: str, inputs: Sequence[str | None], outputs: Sequence[str]) -> None:
    taken = [Path(path).resolve() for path in (directory, *inputs) if path]
    for path in map(Path, outputs):
        check_destination(RunDirectory(directory), path)
        check_target(path)
        if path.resolve() in taken:
            raise InputError(f"{path} is named twice, and would be overwritten: choose another path")
        taken.append(path.resolve())


def query_file(
    directory: str, at: str, to: str, covariance: str | None, overrides: Iterable[str], comm: Intracomm
) -> None:
    """Write the table, and the covariance if a path is given for it. Collective."""
    box = _is_box(directory, comm)
    with together(comm):
        suffix = require_suffix(Path(to), TABLE_SUFFIXES)
        matrix_suffix = require_suffix(Path(covariance), MATRIX_SUFFIXES) if covariance else ""
        if covariance and box:
            raise InputError(f"--covariance is for a survey, and {directory} holds a periodic box: remove it")
        check_outputs(directory, [at], [to, covariance] if covariance else [to])
    found, doubts, rows, group = _answer(directory, at, overrides, comm)
    lines, lacking = [], np.isnan(found.vpec).sum()
    if covariance and isinstance(found, Velocities):
        in_magnitudes = matrix_suffix == ".cov"
        with replacing(Path(covariance), comm) as draft:
            on_root(comm, lambda: write_matrix(draft, matrix_suffix, found.covariance(in_magnitudes)))
        lines.append(f"Wrote {covariance}, in {'mag²' if in_magnitudes else '(km/s)²'}.")
        if lacking:
            doubts = [*doubts, f"{covariance} has NaN for {lacking} rows: remove them before a fit."]
    with replacing(Path(to), comm) as draft:
        renamed = on_root(
            comm, lambda: _write(draft, suffix, found, all_columns(rows, group, len(found.vpec)))
        )
    if comm.rank == 0:
        counts = f"{len(found.vpec)} rows"
        if isinstance(found, Velocities):
            counts += f", of which {found.outside.sum() - lacking} are outside the survey"
        counts += f" and {lacking} have no redshift or position." if lacking else "."
        say("\n".join([found.reading, *lines, f"Wrote {to}: {counts}", *renamed]))
        for doubt in doubts:
            warn(doubt)


def _write(path: Path, suffix: str, found: Velocities | BoxVelocities, given: list[WholeColumn]) -> list[str]:
    """The input's columns follow the new ones. Returns a line for each that needs another name."""
    own = {name: v.astype(np.int16) if v.dtype == bool else v for name, v in found.columns().items()}
    columns, units, renamed = dict(own), {name: _UNITS[name] for name in own}, []
    for column in given:
        if _is_among(column, own):
            continue
        name = column.name
        while name in columns:
            name = f"input_{name}"
        columns[name], units[name] = column.values, column.unit
        renamed += [f"The input's {column.name} is kept as {name}."] * (name != column.name)
    write_table(path, suffix, columns, units, exact=columns.keys() - own.keys())
    return renamed


def _is_among(column: WholeColumn, own: Mapping[str, np.ndarray]) -> bool:
    """As the input's ra, dec and z_cmb often are."""
    if column.name not in own or column.values.dtype.kind == "U":
        return False
    return np.allclose(column.values, own[column.name], rtol=1e-9, atol=1e-10, equal_nan=True)
