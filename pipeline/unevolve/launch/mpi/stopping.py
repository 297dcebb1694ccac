"""Stops all groups of a runner once their work is saved, on a signal or on one group's failure."""

import os
import signal
import threading
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from types import FrameType

from unevolve.errors import UnevolveError
from unevolve.parallel import Intracomm

#: The reason to stop that is not a signal's number.
FAILURE = 1000
#: Job scripts set this to fit their warning before the time limit.
GRACE = "UNEVOLVE_GRACE_SECONDS"


class Stopped(UnevolveError):
    """The runner was asked to stop."""


def stopped_by(number: int, sequel: str | None = None) -> Stopped:
    return Stopped(
        f"stopped by {signal.Signals(number).name}; {sequel or 'the same command continues the run'}"
    )


class Alarm:
    """The signal that this process has had. Signals belong to the process, so there is one `ALARM`."""

    def __init__(self) -> None:
        self.received = 0
        self._overdue: Callable[[], None] = lambda: None
        self._saving = False

    def listen(self) -> None:
        for number in (signal.SIGUSR1, signal.SIGTERM, signal.SIGINT):
            signal.signal(number, self._ring)

    @contextmanager
    def if_overdue(self, action: Callable[[], None]) -> Iterator[None]:
        """Call `action` from another thread if the body is slow to stop, as inside a long simulation."""
        before, self._overdue = self._overdue, action
        try:
            yield
        finally:
            self._overdue = before

    @contextmanager
    def saving(self) -> Iterator[None]:
        self._saving = True
        try:
            yield
        finally:
            self._saving = False

    def _ring(self, number: int, _: FrameType | None) -> None:
        if number == signal.SIGINT == self.received:
            os._exit(1)
        if number != self.received:
            threading.Thread(target=self._watch, args=[number], daemon=True).start()
        self.received = number

    def _watch(self, number: int) -> None:
        # SLURM's SIGKILL follows its SIGTERM by 30 s, and its SIGUSR1 by as long as the job asked.
        time.sleep(float(os.environ.get(GRACE, 90)) if number == signal.SIGUSR1 else 20)
        while self._saving and not (number == signal.SIGTERM and "SLURM_JOB_ID" in os.environ):
            time.sleep(0.2)
        self._overdue()


ALARM = Alarm()


class Stop:
    """Spreads a reason to stop: by a reduction in a group, and by messages between groups' first ranks."""

    def __init__(self, world: Intracomm, group: Intracomm, leaders: Sequence[int]) -> None:
        self._channel, self._group, self._leaders = world.Dup(), group, leaders
        self._reason, self._told, self._heard = 0, False, 0

    def local(self) -> int:
        """This rank's reason to stop; 0 if it knows of none."""
        if self._group.rank == 0 and not self._reason and self._channel.iprobe():
            self._reason, self._heard = self._channel.recv(), 1
        return self._reason or ALARM.received

    def agreed(self) -> int:
        """The group's reason to stop. Collective."""
        from mpi4py import MPI

        reason = self._group.allreduce(self.local(), MPI.MAX)
        if reason:
            self.announce(reason)
        return reason

    def announce(self, reason: int) -> None:
        if self._group.rank == 0 and not self._reason:
            self._told = True
            for leader in self._leaders:
                if leader != self._channel.rank:
                    self._channel.send(reason, leader)  # so small that it never waits for the receiver
        self._reason = self._reason or reason

    def close(self) -> None:
        """Collective over all ranks."""
        sent = self._channel.allreduce(int(self._told)) - self._told
        for _ in range(sent - self._heard if self._group.rank == 0 else 0):
            self._channel.recv()
        self._channel.Free()
