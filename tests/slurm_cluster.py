"""A real one-node SLURM cluster on loopback, with its own munge key, run from a temporary folder."""

import getpass
import os
import shutil
import socket
import subprocess
import tempfile
import time
from contextlib import ExitStack, contextmanager
from pathlib import Path

MAX_ARRAY_SIZE = 3
_DAEMON_PATH = os.pathsep.join([os.environ["PATH"], "/usr/sbin"])
_SETTINGS = """\
ClusterName=tests
SlurmctldHost={host}({address})
SlurmctldPort={ports[0]}
SlurmdPort={ports[1]}
SlurmUser={user}
SlurmdUser={user}
AuthType=auth/munge
# A requeued job waits until its old credential has expired.
AuthInfo=socket={folder}/munge.socket,cred_expire=5
CommunicationParameters=NoInAddrAny,NoCtldInAddrAny
StateSaveLocation={folder}/state
SlurmdSpoolDir={folder}/spool
SlurmctldPidFile={folder}/slurmctld.pid
SlurmdPidFile={folder}/slurmd.pid
ProctrackType=proctrack/linuxproc
TaskPlugin=task/none
MpiDefault=none
MailProg=/bin/true
SelectType=select/cons_tres
SelectTypeParameters=CR_CPU
SchedulerParameters=sched_interval=1,batch_sched_delay=0,bf_interval=1
SlurmdParameters=config_overrides
ReturnToService=2
MaxArraySize={max_array_size}
# Jobs of two clusters on one machine must not share a number: MPI names its shared memory after it.
FirstJobId={ports[0]}000
NodeName=node NodeHostname={host} NodeAddr={address} CPUs=4
PartitionName=main Nodes=node Default=YES State=UP
"""


def obstacle():
    """Why no cluster can be started here, if so."""
    if not all(shutil.which(name, path=_DAEMON_PATH) for name in ("munged", "slurmctld", "slurmd", "sbatch")):
        return "SLURM is not installed (Debian: slurmctld slurmd slurm-client munge)"
    if not _address().startswith("127."):
        return "this machine's name is not a loopback address, which is where the daemons would listen"
    return None


def _address():
    try:
        return socket.gethostbyname(socket.gethostname())
    except OSError:
        return ""


def wait_for(condition, seconds=200, pause=0.1):
    deadline = time.monotonic() + seconds
    while not (value := condition()):
        assert time.monotonic() < deadline, f"nothing happened in {seconds} s"
        time.sleep(pause)
    return value


def ask(*command):
    return subprocess.run(command, capture_output=True, text=True, check=True, timeout=60).stdout.strip()


def _free_ports():
    with socket.create_server(("127.0.0.1", 0)) as first, socket.create_server(("127.0.0.1", 0)) as second:
        return first.getsockname()[1], second.getsockname()[1]


@contextmanager
def _daemon(folder, name, *arguments):
    with (folder / f"{name}.log").open("w") as log:
        process = subprocess.Popen(
            [shutil.which(name, path=_DAEMON_PATH), *arguments], stdout=log, stderr=log
        )
    try:
        yield
    finally:
        process.terminate()
        try:
            process.wait(10)
        except subprocess.TimeoutExpired:
            process.kill()


@contextmanager
def cluster(setenv, further=""):
    """`setenv(name, value)` points SLURM's commands at the cluster. `further` are lines for slurm.conf."""
    with ExitStack() as stack:
        # Not pytest's folder: the path of a socket has to be short.
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="slurm-")))
        for name in ("state", "spool"):
            (folder / name).mkdir()
        (folder / "munge.key").write_bytes(os.urandom(128))
        (folder / "munge.key").chmod(0o600)
        machine = {
            "host": socket.gethostname().partition(".")[0],
            "address": _address(),
            "ports": _free_ports(),
        }
        settings = _SETTINGS.format(
            folder=folder, user=getpass.getuser(), max_array_size=MAX_ARRAY_SIZE, **machine
        )
        (folder / "slurm.conf").write_text(settings + further)
        setenv("SLURM_CONF", str(folder / "slurm.conf"))
        files = [f"--{kind}-file={folder}/munge.{kind}" for kind in ("key", "pid", "seed")]
        stack.enter_context(
            _daemon(folder, "munged", "-F", "--force", f"--socket={folder}/munge.socket", *files)
        )
        wait_for((folder / "munge.socket").exists, 20)
        stack.enter_context(_daemon(folder, "slurmctld", "-D"))
        stack.enter_context(_daemon(folder, "slurmd", "-D", "-N", "node"))
        try:
            wait_for(lambda: ask("sinfo", "--noheader", "--partition=main", "--format=%T") == "idle", 60)
        except (AssertionError, subprocess.SubprocessError) as error:
            logs = "".join(path.read_text() for path in sorted(folder.glob("*.log")))
            raise RuntimeError(f"SLURM did not start:\n{logs}") from error
        try:
            yield folder
        finally:
            ask("scancel", f"--user={getpass.getuser()}")
            wait_for(lambda: not ask("squeue", "--noheader"), 60)
