"""Run a config, and shift catalogues by its fit."""

from __future__ import annotations

import tempfile
from collections.abc import Iterable, Mapping
from contextlib import ExitStack
from pathlib import Path
from typing import TYPE_CHECKING, Any

from unevolve.api.inputs import Inputs, with_inputs
from unevolve.api.result import Result, result_of
from unevolve.config.joint_config import as_parts
from unevolve.config.load import Settings
from unevolve.errors import InputError, suggest
from unevolve.io.in_memory import is_path
from unevolve.launch.mpi import world
from unevolve.parallel import on_root, together
from unevolve.store.joint_directory import PartsDirectory
from unevolve.store.rundir import RunDirectory

if TYPE_CHECKING:
    from mpi4py.MPI import Intracomm

_CONVENTIONS = ("recsym", "reciso")


def run(
    config: Settings, out: str | Path, *, overrides: Iterable[str] = (), comm: Intracomm | None = None
) -> Result:
    """Do every task of an analysis that is not yet done, as `unevolve run` does.

    Args:
        config: What `init` returns; or the path of a TOML file, or its sections as nested dictionaries.
            There `data.catalog`, `randoms`, `field`, `mask` and `selection` may be tables or arrays, which
            are then saved in the run directory.
        out: The run directory. What it already holds is reused.
        overrides: Strings "section.key=value", as for `--set`.
        comm: The MPI ranks that call this together. By default, all.

    Returns:
        The result, on every rank. A run for the BAO or for maps, or one with parts, has empty bandpowers.

    Raises:
        InputError: On all ranks, for a bad config or input file.

    Examples:
        >>> config = {"box": {"size": 200.0, "mesh": 8}, "bins": {"width": 0.06, "k_max": 0.12}}
        >>> result = unevolve.run(config, "small", overrides=["estimator.mocks=8"])
        >>> result.covariance.shape
        (2, 2)
        >>> unevolve.load_result("small").k_edges.tolist()
        [0.0, 0.06, 0.12]
    """
    from unevolve.launch.joint_run import finish_config
    from unevolve.launch.progress import warn

    comm = world.start(comm)
    with world.ending_together(comm):
        has_parts = isinstance(config, Mapping) and "parts" in config
        inputs = Inputs(Path(out, "parts", ".inputs") if has_parts else Path(out, "inputs"))
        with together(comm):
            config = with_inputs(config, inputs.path_of) if isinstance(config, Mapping) else config
        inputs.check_alike(comm)
        configs = on_root(comm, lambda: as_parts(config, overrides))
        if inputs:
            on_root(comm, lambda: _save(inputs, Path(out), has_parts))
        with inputs.naming():
            content = finish_config(configs, out, comm)
    for warning in content.get("warnings", ()) if comm.rank == 0 else ():
        warn(warning)
    return result_of(content, out)


def shift(
    run: Result | str | Path,
    at: Any,
    to: str | Path | None = None,
    *,
    randoms: bool = False,
    convention: str = "recsym",
    overrides: Iterable[str] = (),
    comm: Intracomm | None = None,
) -> Any:
    """Move a catalogue back by a run's fitted displacement, as `unevolve shift` does.

    Rows that cannot be moved keep their positions, and are counted on standard error.

    Args:
        run: A result, or its run directory.
        at: The data or the randoms: an array, a table, or the path of a file.
        to: For a file, the path of its shifted copy.
        randoms: Whether the rows are randoms.
        convention: "recsym" moves the randoms as the data are moved. "reciso" leaves the redshift-space
            term out of their shift.
        overrides: Strings "data.key=value" that say how to read the catalogue, where that is not as the
            run's data were read.
        comm: The MPI ranks that call this together. By default, all.

    Returns:
        A copy of the array or the table, with new positions, on every rank. For a file, the path `to`.
    """
    comm = world.start(comm)
    from unevolve.commands.shift import shift_file
    from unevolve.launch.progress import say

    overrides, convention = [overrides] if isinstance(overrides, str) else [*overrides], convention.lower()
    if convention not in _CONVENTIONS:
        raise InputError(f"unknown convention {convention!r}: {suggest(convention, _CONVENTIONS)}")
    if not isinstance(randoms, bool):
        raise InputError("randoms says whether the rows of `at` are randoms: give True or False")
    if is_path(at) != (to is not None):
        raise InputError("a file needs `to`, the path of its copy; for an array or a table, leave `to` out")
    with world.ending_together(comm), ExitStack() as held:
        directory = on_root(comm, lambda: Path(run))
        if to is not None:
            lines = shift_file(str(directory), str(at), str(to), randoms, convention, overrides, comm)
            on_root(comm, lambda: say("\n".join(lines)))
            return Path(to)

        # Other ranks may be on other nodes, which see the run directory and not this one's /tmp.
        beside = directory if comm.size > 1 and directory.is_dir() else None
        folder = on_root(comm, lambda: held.enter_context(tempfile.TemporaryDirectory("", ".shift-", beside)))
        inputs = Inputs(Path(folder))
        with together(comm):
            source = inputs.path_of("randoms" if randoms else "catalog", at)
        inputs.check_alike(comm)
        inputs.write(comm)
        target = Path(source).with_stem("shifted")
        # The run's own file may have had its columns in a group, which this one lacks.
        keys = overrides if randoms else ["data.dataset=/", *overrides]
        with inputs.naming():
            lines = shift_file(str(directory), source, str(target), randoms, convention, keys, comm)
        on_root(comm, lambda: say("\n".join(lines).replace(f"Wrote {target}", "Made a copy")))
        with together(comm):
            return inputs.saved(source).updated_from(target)


def _save(inputs: Inputs, out: Path, has_parts: bool) -> None:
    """The directory is first marked as a run's, since one that holds other files is refused."""
    if has_parts:
        PartsDirectory(out).check_ours()
    else:
        RunDirectory(out).check_ours()
        RunDirectory(out).create()
    inputs.write()
