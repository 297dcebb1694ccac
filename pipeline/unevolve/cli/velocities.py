"""The commands that give peculiar velocities, and their arguments."""

import os
from argparse import ArgumentParser, Namespace
from collections.abc import Callable

from unevolve.cli.arguments import path
from unevolve.parallel import ALONE, Intracomm


def add_commands(command: Callable[..., ArgumentParser]) -> None:
    def reader(name: str, summary: str, rows: str, *shared: str) -> ArgumentParser:
        new = command(name, summary, *shared, "set", "n")
        new.add_argument(
            "directory",
            type=path,
            metavar="MAP",
            help="a run's directory, or a file from `export DIR velocities`",
        )
        new.add_argument("--at", required=True, type=path, metavar="FILE", help=rows)
        return new

    query = reader(
        "query",
        "give each row's peculiar velocity and distance",
        "a catalogue on the sky, or in the box",
        "to",
    )
    query.add_argument(
        "--covariance",
        type=path,
        metavar="FILE",
        help="also write that of the velocities; as FILE.cov, in magnitudes for the Pantheon+ likelihood",
    )
    compare = reader("compare", "fit the velocities to measured distances", "a table of distances")
    compare.add_argument("--to", type=path, metavar="FILE", help="also write the result as JSON")
    compare.add_argument("--modulus", metavar="COLUMN", help="of the distances (default: found by name)")
    compare.add_argument("--error", metavar="COLUMN", help="of their errors (default: found by name)")
    compare.add_argument(
        "--quantity",
        type=str.lower,
        choices=("modulus", "log-ratio", "mpc"),
        help="what they are: moduli, log-distance ratios, or luminosity distances (default: found by name)",
    )
    compare.add_argument(
        "--covariance", type=path, metavar="FILE", help="that of the moduli in mag², in place of their errors"
    )
    compare.add_argument(
        "--range", type=float, nargs=2, metavar="CZ", help="in km/s (default: from 2000, within the survey)"
    )
    compare.add_argument(
        "--scatter", type=float, metavar="V", help="km/s, in place of the velocities' errors"
    )


def _query(options: Namespace, comm: Intracomm = ALONE) -> None:
    from unevolve.commands.query import query_file

    query_file(options.directory, options.at, options.to, options.covariance, options.set, comm)


def _compare(options: Namespace, comm: Intracomm = ALONE) -> None:
    from unevolve.commands.compare import Request, compare_file

    request = Request(
        options.modulus, options.error, options.quantity, options.covariance, options.range, options.scatter
    )
    compare_file(options.directory, options.at, options.to, options.set, request, comm)


def needs_no_mpi(options: Namespace) -> bool:
    """A map file is read by one process. Most who are given one have no MPI."""
    return options.command in SERIAL and not os.path.isdir(options.directory)


SERIAL: dict[str, Callable[[Namespace], None]] = {"query": _query, "compare": _compare}
PARALLEL = {"query": _query, "compare": _compare}
