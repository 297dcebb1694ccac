"""`apply` from start to end, for the command line and for Python."""

from __future__ import annotations

import os
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import TYPE_CHECKING

from unevolve.commands.apply.request import Request
from unevolve.commands.apply.suite import Suite
from unevolve.commands.apply.table import Outcome, gather
from unevolve.errors import counted
from unevolve.launch.mpi import world
from unevolve.launch.progress import say
from unevolve.parallel import on_root, together

if TYPE_CHECKING:
    from astropy.table import Table
    from mpi4py.MPI import Intracomm

Paths = str | Path | Iterable[str | Path]


def apply_request(request: Request, comm: Intracomm) -> Outcome:
    """Collective."""
    with together(comm):
        suite = Suite(request)
    pending = on_root(comm, suite.pending)
    if comm.rank == 0:
        say(f"Analysing {len(pending)} of {counted(len(suite), 'catalogue')}.")
    if pending:
        from unevolve.commands.apply.fitting import fit_catalogues

        fit_catalogues(suite, pending, comm)
    return on_root(comm, lambda: gather(suite))


def apply(
    directory: str | Path,
    files: Paths,
    to: str | Path | None = None,
    *,
    randoms: Paths | Iterable[Paths] = (),
    others: Paths | Iterable[Paths] = (),
    shifted: str | Path | None = None,
    convention: str = "recsym",
    standard: bool = False,
    truth: Mapping[str, float] | None = None,
    comm: Intracomm | None = None,
) -> Table:
    """Analyse more catalogues with the calibration of a finished run, as `unevolve apply` does.

    Args:
        directory: The run's directory, where each catalogue's fit is kept for the next call.
        files: The catalogues, which are read as the run's own was.
        to: Where to write the table. The summary and the statistics are written beside it.
        randoms: One file for each catalogue. By default all have the run's randoms.
        others: For a run that reads several data files: for each further one, a list like `files`.
        shifted: A folder for the shifted catalogues and their randoms.
        convention: How the randoms are shifted: "recsym" or "reciso".
        standard: Whether the BAO are also fitted after standard reconstruction.
        truth: The true values of some estimates, about which the pulls are taken.
        comm: The MPI ranks that call this together. By default, all.

    Returns:
        A row for each catalogue: `file`, each estimate with its `_error`, and `flags`. `meta["summary"]` has
        each estimate's mean and scatter, and `meta["skipped"]` the reason why each bad file has no row.

    Raises:
        InputError: If the run cannot be applied, or if no file can be read.
    """
    from astropy.table import Table

    request = Request(
        directory=os.fspath(directory),
        files=_listed(files),
        to=None if to is None else os.fspath(to),
        randoms=_lists(randoms),
        others=_lists(others),
        shifted=None if shifted is None else os.fspath(shifted),
        convention=convention.lower(),
        standard=standard,
        truth=dict(truth or {}),
    )
    comm = world.start() if comm is None else comm
    with world.ending_together(comm):
        outcome = apply_request(request, comm)
        on_root(comm, outcome.warn)
        if not outcome.columns:
            on_root(comm, outcome.check)
    return Table(outcome.columns, meta={"summary": outcome.summary, "skipped": outcome.skipped})


def _listed(paths: Paths) -> list[str]:
    return [os.fspath(path) for path in ([paths] if isinstance(paths, str | Path) else paths)]


def _lists(paths: Paths | Iterable[Paths]) -> list[list[str]]:
    """A plain list of files stands for one list."""
    items = [paths] if isinstance(paths, str | Path) else list(paths)
    if items and all(isinstance(item, str | Path) for item in items):
        return [[path for item in items for path in _listed(item)]]
    return [_listed(item) for item in items]
