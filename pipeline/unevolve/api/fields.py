"""Fields from Python: reconstruct an array, and read a run's velocities."""

from __future__ import annotations

from collections.abc import Iterable
from pathlib import Path
from typing import TYPE_CHECKING, Any

from unevolve.api.result import Result
from unevolve.config.load import Settings, as_config
from unevolve.launch.mpi import world
from unevolve.parallel import on_root

if TYPE_CHECKING:
    from mpi4py.MPI import Intracomm

    from unevolve.commands.query import Velocities
    from unevolve.commands.query_box import BoxVelocities


def reconstruct(
    config: Settings, data: Any, *, overrides: Iterable[str] = (), comm: Intracomm | None = None
) -> Any:
    """Find the most probable initial field behind an observed one. Writes nothing.

    As in a run, what `parameters.fit` lists is first fitted to the data. Keys that only concern the mocks and
    the estimator have no bearing on it.

    Args:
        config: The path of a TOML file, or its sections as nested dictionaries.
        data: δ, 1 + δ or counts, read as `ingest` reads a file: `data.quantity`, `assignment`, `raw` and
            `mask` apply. An array that all ranks know, on the config's mesh or a finer one; or this rank's
            block; or an nbodykit mesh or pmesh field.
        overrides: Strings "section.key=value", as for `--set`.
        comm: The MPI ranks that call this together. By default, all.

    Returns:
        A `Reconstruction` for an array. For a mesh or field, the linear δ as one of the same kind.

    Examples:
        >>> counts = np.random.default_rng(1).poisson(20.0, (8, 8, 8))
        >>> keys = {"quantity": "counts", "assignment": "ngp", "raw": True}
        >>> found = unevolve.reconstruct({"box": {"size": 200.0, "mesh": 8}, "data": keys}, counts)
        >>> found.linear.shape, found.converged
        ((8, 8, 8), True)
    """
    comm = world.start(comm)
    from unevolve.commands.reconstruct import reconstruct_array
    from unevolve.nbodykit import is_mesh, reconstruct_mesh
    from unevolve.workflow.analysis import Analysis

    if is_mesh(data):
        return reconstruct_mesh(as_config(config, overrides, for_array=True), data)
    with world.ending_together(comm):
        analysis = Analysis(on_root(comm, lambda: as_config(config, overrides, for_array=True)), comm)
        return reconstruct_array(analysis, data)


def query(
    run: Result | str | Path, at: Any, *, overrides: Iterable[str] = (), comm: Intracomm | None = None
) -> Velocities | BoxVelocities:
    """The peculiar velocity, density and distance of galaxies, as `unevolve query` gives them.

    Args:
        run: The result or the directory of a run that has samples, as one for maps has. Or a survey's map
            file, which needs no MPI.
        at: The path of a catalogue; or its columns by name, as a dictionary or a table of numpy's,
            astropy's or pandas'. For example `{"ra": [194.95], "dec": [27.98], "z_cmb": [0.024]}`.
        overrides: Strings "data.key=value" that say how to read it: `position`, `coordinates`,
            `angle_unit`, `frame` or `dataset`.
        comm: The MPI ranks that call this together. By default, all.

    Returns:
        A value for each row, on every rank. For a survey, its `covariance()` is that of the velocities.
    """
    from unevolve.commands.query import query_table

    return query_table(run, at, overrides, comm)
