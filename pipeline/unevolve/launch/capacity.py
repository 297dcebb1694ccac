"""Refuses work that cannot fit in a machine's memory, before any of it is allocated."""

from __future__ import annotations

import os
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING

from unevolve.config import Config
from unevolve.errors import InputError
from unevolve.launch.progress import size_text
from unevolve.parallel import together
from unevolve.workflow.cost import task_cost
from unevolve.workflow.task import Task

if TYPE_CHECKING:
    from mpi4py.MPI import Intracomm


def usable_memory() -> int:
    """This machine's bytes, within a container's quota."""
    total = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
    with suppress(OSError, ValueError):
        total = min(total, int(Path("/sys/fs/cgroup/memory.max").read_text()))
    return total


def require_memory(config: Config, tasks: Sequence[Task], comm: Intracomm, groups: int = 1) -> None:
    """Collective. `comm` is split into `groups`, each of which takes one task at a time."""
    from mpi4py import MPI

    hosts = comm.allgather(MPI.Get_processor_name())
    neighbours, each = hosts.count(hosts[comm.rank]), comm.size // groups
    one_of_each = {task.stage: task for task in tasks}
    need, stage = max((task_cost(config, task, each).bytes_per_rank, s) for s, task in one_of_each.items())
    with together(comm):
        if need * neighbours > usable_memory():
            raise InputError(
                f"{stage} needs about {size_text(need * neighbours)} of memory on this machine, which has "
                f"{size_text(usable_memory())}: lower box.mesh or truth.particles, or spread each task over "
                "more nodes (run.ranks_per_task); `unevolve plan` gives the need of each stage"
            )
