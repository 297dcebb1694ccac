"""Arguments in, exit status out: 0 done, 2 bad input, 1 anything else."""

import argparse
import atexit
import gc
import io
import os
import sys
import time
from collections.abc import Sequence

from unevolve.cli import commands, velocities
from unevolve.cli.parser import build_parser
from unevolve.errors import InputError, UnevolveError
from unevolve.launch.mpi import mpiexec, world
from unevolve.launch.mpi.stopping import ALARM, stopped_by
from unevolve.launch.progress import say
from unevolve.parallel import THREADS, thread_count

_OBJECTS_PER_COLLECTION = 20000


def main(arguments: Sequence[str] | None = None) -> int:
    if arguments is None:
        arguments = sys.argv[1:]
        _collect_less()
    if isinstance(sys.stdout, io.TextIOWrapper):
        # Configs are UTF-8 whatever the locale, and paths need not be text at all.
        sys.stdout.reconfigure(encoding="utf-8", errors="surrogateescape")
    try:
        options = build_parser().parse_args(arguments)
        _share_cores(options)
        alone = getattr(options, "site", None) or velocities.needs_no_mpi(options)
        if options.command in commands.PARALLEL and not alone:
            return _in_parallel(options, arguments)
        if world.launched()[1] == 0:
            (commands.SERIAL | velocities.SERIAL)[options.command](options)
        sys.stdout.flush()
        return 0
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 1
    except KeyboardInterrupt:
        return _report(UnevolveError("interrupted"))
    except Exception as error:
        return _report(world.explained(error))


def _collect_less() -> None:
    """Imports make 200000 objects that live to the end. Spare the garbage collector its searches of them."""
    gc.set_threshold(_OBJECTS_PER_COLLECTION)
    atexit.register(gc.freeze)


def _share_cores(options: argparse.Namespace) -> None:
    if getattr(options, "threads", None):
        os.environ[THREADS] = str(options.threads)
    ranks = max(mpiexec.usable_cores() // thread_count(), 1)
    for name in ("ranks", "planned_ranks"):
        if getattr(options, name, None) == "all":
            setattr(options, name, ranks)


def _report(error: UnevolveError) -> int:
    """For errors outside MPI, which each of a launcher's processes meets on its own."""
    if world.launched()[1] == 0:
        say(f"unevolve: {error}")
        mpiexec.report_status(error.exit_status)
    else:
        time.sleep(2)  # the launcher may end the first process, message unsaid, when this one exits
    return error.exit_status


def _in_parallel(options: argparse.Namespace, arguments: Sequence[str]) -> int:
    wanted, started = getattr(options, "ranks", None), world.launched()[0]
    if wanted and started == 1 < wanted and not mpiexec.supervised():
        if "config" in options:
            commands.read_configs(options)  # refuse a bad one without waiting for the ranks
        return mpiexec.supervise(wanted, arguments)
    if started > 1:
        for name, value in mpiexec.ONE_THREAD.items():
            os.environ.setdefault(name, value)
    if options.command in commands.RESUMABLE:
        ALARM.listen()
    comm, status = world.start(), 0
    world.unlink_shared_memory(comm)
    if comm.rank == 0 and options.command in commands.RESUMABLE:
        mpiexec.report_listening()

    def give_up() -> None:
        if comm.rank == 0:
            world.abort(stopped_by(ALARM.received))

    try:
        with ALARM.if_overdue(give_up), world.ending_together(comm):
            if wanted and wanted != comm.size and not mpiexec.supervised():
                raise InputError(
                    f"-n {wanted} disagrees with the launcher's {comm.size} ranks: drop one of them"
                )
            commands.PARALLEL[options.command](options, comm)
            sys.stdout.flush()
    except UnevolveError as error:
        status = error.exit_status
        if comm.rank == 0:
            say(f"unevolve: {error}")
    return 0 if comm.bcast(comm.rank == 0 and mpiexec.report_status(status)) else status
