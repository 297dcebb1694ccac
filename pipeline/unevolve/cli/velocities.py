"""The commands that give peculiar velocities, and their arguments."""

from argparse import ArgumentParser, Namespace
from collections.abc import Callable

from unevolve.cli.arguments import path
from unevolve.errors import InputError
from unevolve.launch.progress import say
from unevolve.parallel import Intracomm, on_root


def add_commands(command: Callable[..., ArgumentParser]) -> None:
    query = command(
        "query", "give the velocity, density and distance of each row", "directory", "at", "to", "set", "n"
    )
    query.add_argument("--covariance", type=path, metavar="FILE", help="also write that of the velocities")
    compare = command("compare", "fit the velocities to measured distances", "directory", "at", "set", "n")
    compare.add_argument("--to", type=path, metavar="FILE", help="also write the result as JSON")
    compare.add_argument("--modulus", metavar="COLUMN", help="of distance moduli (default: found by name)")
    compare.add_argument("--error", metavar="COLUMN", help="of their errors (default: found by name)")
    compare.add_argument(
        "--range", type=float, nargs=2, metavar="CZ", help="in km/s (default: from 2000, within the survey)"
    )
    compare.add_argument(
        "--scatter", type=float, metavar="V", help="km/s, in place of the velocities' errors"
    )


def _query(options: Namespace, comm: Intracomm) -> None:
    from unevolve.commands.query import query_file

    lines = query_file(options.directory, options.at, options.to, options.covariance, options.set, comm)
    on_root(comm, lambda: say("\n".join(lines)))


def _refuse_blinded() -> None:
    raise InputError("compare would show fσ8, and this run is blinded: `unevolve unblind` it first")


def _compare(options: Namespace, comm: Intracomm) -> None:
    from unevolve.commands.compare import compare_distances, show_comparison
    from unevolve.store.rundir import RunDirectory

    if on_root(comm, RunDirectory(options.directory).blinded):
        on_root(comm, _refuse_blinded)
    columns = options.modulus, options.error
    found = compare_distances(
        options.directory, options.at, comm, options.set, columns, options.range, options.scatter
    )
    show_comparison(found, options.directory, options.to, comm)


PARALLEL = {"query": _query, "compare": _compare}
