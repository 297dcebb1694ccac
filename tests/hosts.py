"""Runs across two hosts, kills one, and freezes a rank. Part of `make faults`; needs Linux and `ip`.

The hosts are network namespaces with their own names, joined to each other and to nothing else.
"""

import os
import signal
import subprocess
import sys
import tempfile
import time
from contextlib import suppress
from pathlib import Path

from tiny import SAVE_ALWAYS, TOLERANCE, command, descendants, shift, unevolve, write_config

ADDRESSES = {"alpha": "10.77.0.1", "beta": "10.77.0.2"}
OVER_TCP = {
    "MPIR_CVAR_CH4_NETMOD": "ofi",  # UCX lists devices from /sys, which shows those outside the namespace
    "FI_PROVIDER": "tcp",
    "MPIR_CVAR_NOLOCAL": "1",
    "MPIR_CVAR_CH4_PROGRESS_THROTTLE": "1",
}


class Hosts:
    """This process is alpha. beta lives as long as the process that holds its namespaces."""

    def __init__(self, folder):
        self.folder, self.config = folder, write_config(folder)
        self.beta = subprocess.Popen(["unshare", "--net", "--uts", "sleep", "infinity"])
        while os.readlink(f"/proc/{self.beta.pid}/ns/net") == os.readlink("/proc/self/ns/net"):
            time.sleep(0.01)
        self.enter = {"alpha": [], "beta": ["nsenter", f"--target={self.beta.pid}", "--net", "--uts"]}
        (folder / "hosts").write_text("".join(f"{address} {name}\n" for name, address in ADDRESSES.items()))
        self.shell("alpha", f"mount --bind {folder}/hosts /etc/hosts")
        self.shell("alpha", f"ip link add alpha type veth peer name beta netns {self.beta.pid}")
        for name, address in ADDRESSES.items():
            self.shell(
                name,
                f"hostname {name}; ip addr add {address}/24 dev {name}; ip link set {name} up; ip link set "
                "lo up",
            )
        (folder / "ssh").write_text(f'#!/bin/sh\nshift\nexec {" ".join(self.enter["beta"])} sh -c "$*"\n')
        (folder / "ssh").chmod(0o755)

    def shell(self, host, line):
        subprocess.run([*self.enter[host], "sh", "-ec", line], check=True)

    def start(self, name, before):
        log = self.folder / f"{name}-{time.monotonic_ns()}.log"
        arguments = command(
            "run", self.config, "--out", self.folder / name, "--set", "run.ranks_per_task=2", *SAVE_ALWAYS
        )
        with log.open("w") as file:
            return subprocess.Popen(
                [*before, *arguments], stdout=file, stderr=file, env=os.environ | OVER_TCP
            ), log

    def across(self, name):
        launcher = ["-launcher", "rsh", "-launcher-exec", self.folder / "ssh", "-hosts", "alpha,beta"]
        return self.start(name, ["mpiexec", *launcher, "-n", "2"])

    def on_beta(self, run):
        """The processes of a run that live there."""
        there = os.readlink(f"/proc/{self.beta.pid}/ns/net")
        family = {run.pid: "", **descendants(run.pid)}
        return {pid: line for pid, line in family.items() if os.readlink(f"/proc/{pid}/ns/net") == there}

    def check(self, what, name, *runs):
        for run, log in runs:
            assert run.wait(400) == 0, log.read_text()
        off = shift(self.folder / name, self.folder / "reference")
        assert off < TOLERANCE
        print(f"{what}: off by {off:.1e} σ", flush=True)


def wait_for_line(log, words, seconds=120):
    started = time.monotonic()
    while words not in log.read_text():
        assert time.monotonic() - started < seconds, log.read_text()
        time.sleep(0.005)
    return time.monotonic() - started


def campaign(hosts):
    unevolve("run", hosts.config, "--out", hosts.folder / "reference")
    hosts.check("one task's ranks on two hosts", "shared", hosts.across("shared"))

    run, log = hosts.across("frozen")
    wait_for_line(log, "calibrate: done")
    victim = max(hosts.on_beta(run))
    os.kill(victim, signal.SIGSTOP)
    try:
        seconds = wait_for_line(log, f"rank 1 on beta (process {victim}) has not answered")
    finally:
        os.kill(victim, signal.SIGCONT)
    hosts.check(f"a frozen rank, named after {seconds:.0f} s", "frozen", (run, log))

    runs = [hosts.start("two", hosts.enter[host]) for host in ADDRESSES]
    wait_for_line(runs[1][1], "started")
    runs[1][0].kill()
    hosts.check("two runners, of which one host dies", "two", runs[0])

    run, log = hosts.across("killed")
    wait_for_line(log, "calibrate: done")
    for pid in hosts.on_beta(run):
        with suppress(ProcessLookupError):
            os.kill(pid, signal.SIGKILL)
    assert run.wait(120) != 0
    hosts.check("a host dies under a task, and the run is started again", "killed", hosts.across("killed"))


def main():
    if sys.argv[1:] != ["inside"]:
        sandbox = ["unshare", "--map-root-user", "--net", "--uts", "--mount"]
        if subprocess.run([*sandbox, "ip", "link"], capture_output=True).returncode:
            return print("Skipped the runs on two hosts: they need user namespaces and `ip`.")
        sys.exit(subprocess.run([*sandbox, sys.executable, __file__, "inside"]).returncode)
    with tempfile.TemporaryDirectory() as folder:
        hosts = Hosts(Path(folder))
        try:
            campaign(hosts)
        finally:
            hosts.beta.kill()


if __name__ == "__main__":
    main()
