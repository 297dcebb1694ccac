"""`-n N`: starts the command again on N ranks, and stands between them and the shell.

Launchers differ in what they do with signals and print about a failure. So rank 0 leaves its process number
and its exit status in a file, and the ranks themselves exit with 0.
"""

import ctypes
import math
import os
import shutil
import signal
import subprocess
import sys
import sysconfig
import tempfile
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from types import FrameType

from unevolve.errors import UnevolveError
from unevolve.launch.progress import TERMINAL_WIDTH, terminal_width
from unevolve.parallel import thread_count

_REPORT = "UNEVOLVE_SUPERVISOR"
#: Libraries would otherwise start a thread for every core in every rank.
ONE_THREAD = {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1", "MKL_NUM_THREADS": "1"}
_OVERSUBSCRIBED = {"MPIR_CVAR_CH4_PROGRESS_THROTTLE": "1", "OMPI_MCA_mpi_yield_when_idle": "1"}
# Open MPI 4 and 5 count fewer slots than there are hardware threads.
_ANY_COUNT = {
    "OMPI_MCA_rmaps_base_oversubscribe": "1",
    "PRTE_MCA_rmaps_default_mapping_policy": ":oversubscribe",
}
# They also bind a rank to one core, which its threads would have to share.
_UNBOUND = {"OMPI_MCA_hwloc_base_binding_policy": "none", "PRTE_MCA_hwloc_default_binding_policy": "none"}
_PR_SET_PDEATHSIG = 1


def usable_cores() -> int:
    """The cores that this process may run on, within a container's quota."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    with suppress(OSError, ValueError):
        quota, period = map(int, Path("/sys/fs/cgroup/cpu.max").read_text().split())
        cores = min(cores, math.ceil(quota / period))
    return cores


def own_command() -> list[str]:
    """Starts this very installation. -P keeps modules in the working directory from being imported."""
    return [sys.executable, "-P", "-m", "unevolve"]


def find_mpiexec() -> str:
    """The one beside Python comes first, as mpi4py prefers the MPI library that is installed there."""
    folders = [sysconfig.get_path("scripts"), os.path.dirname(sys.executable), os.environ.get("PATH", "")]
    for name in filter(None, (os.environ.get("UNEVOLVE_MPIEXEC"), "mpiexec", "mpirun")):
        if found := shutil.which(name, path=os.pathsep.join(folders)):
            return found
    raise UnevolveError("-n needs mpiexec: `pip install mpich`, or on a cluster drop -n and start with srun")


def supervise(ranks: int, arguments: Sequence[str]) -> int:
    """Run `unevolve ARGUMENTS` on `ranks` ranks; its exit status."""
    command = [find_mpiexec(), "-n", str(ranks), *own_command(), *arguments]
    defaults = ONE_THREAD | _ANY_COUNT | (_OVERSUBSCRIBED if ranks * thread_count() > usable_cores() else {})
    defaults |= _UNBOUND if thread_count() > 1 else {}
    with tempfile.NamedTemporaryFile(prefix="unevolve-") as file:
        environment = {**defaults, **os.environ, _REPORT: file.name, TERMINAL_WIDTH: str(terminal_width())}
        child = subprocess.Popen(
            command, env=environment, stdin=subprocess.DEVNULL, process_group=0, preexec_fn=_die_with_parent
        )
        received: list[int] = []

        def reported(word: str) -> int | None:
            lines = [line.split() for line in Path(file.name).read_text().splitlines()]
            return next((int(line[1]) for line in lines if line[0] == word), None)

        def pass_on(number: int, _: FrameType | None) -> None:
            listener, insisting = reported("pid"), number == signal.SIGINT and number in received
            received.append(number)
            with suppress(ProcessLookupError):
                if listener and not insisting:
                    os.kill(listener, signal.SIGTERM if number == signal.SIGHUP else number)
                else:
                    child.send_signal(signal.SIGUSR1 if number == signal.SIGUSR1 else signal.SIGTERM)

        for number in (signal.SIGINT, signal.SIGTERM, signal.SIGUSR1, signal.SIGHUP):
            if number != signal.SIGHUP or signal.getsignal(number) != signal.SIG_IGN:  # as under nohup
                signal.signal(number, pass_on)
        code, status = child.wait(), reported("status")
    if status is not None:
        return status
    if received:
        raise UnevolveError(f"stopped by {signal.Signals(received[0]).name}")
    if code not in (0, 1, 2):
        raise UnevolveError(
            f"a rank was killed or did not start ({command[0]} gave status {code}); if memory ran out, see "
            "`unevolve plan`. Finished tasks are kept"
        )
    return code


def _die_with_parent() -> None:
    if sys.platform == "linux":
        ctypes.CDLL(None).prctl(_PR_SET_PDEATHSIG, int(signal.SIGKILL))


def supervised() -> bool:
    return _REPORT in os.environ


def report_listening() -> None:
    """Tell the supervisor, if there is one, to send signals to this process."""
    _report(f"pid {os.getpid()}")


def report_status(status: int) -> bool:
    """Whether a supervisor has been told the exit status."""
    return _report(f"status {status}")


def _report(line: str) -> bool:
    try:
        descriptor = os.open(os.environ[_REPORT], os.O_WRONLY | os.O_APPEND)
        with open(descriptor, "w") as file:
            file.write(line + "\n")
    except (KeyError, OSError):
        return False
    return True
