"""Fits work to the machines' memory, or refuses it, before any is allocated."""

import os
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

from unevolve.config import Config
from unevolve.config.calibration import small_box
from unevolve.config.fidelity import fast_side
from unevolve.errors import InputError
from unevolve.launch.progress import size_text
from unevolve.parallel import Intracomm, together
from unevolve.workflow.cost import task_cost, truth_bytes
from unevolve.workflow.task import Task

#: The rest is left to the analysis mesh, the libraries and the system.
_SHARE_FOR_NBODY = 0.7


def usable_memory() -> int:
    """This machine's bytes, within a container's quota."""
    total = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
    with suppress(OSError, ValueError):
        total = min(total, int(Path("/sys/fs/cgroup/memory.max").read_text()))
    return total


def memory_of(comm: Intracomm) -> int:
    """The bytes of all the machines that the ranks are on. Collective."""
    from mpi4py import MPI

    return sum(dict(comm.allgather((MPI.Get_processor_name(), usable_memory()))).values())


def within_memory(config: Config, memory: int) -> Config:
    """`config`, with fewer particles in the finest mocks if the usual number would not fit `memory`."""
    if not config.truth.converge or config.truth.finest_particles:
        return config
    chosen, cheap, usual = config, config.particles, config.best_fidelity.particles
    for share in (0.75, 0.5, 0.25):
        # Simulated data and trials are of the finest kind too, and have the full size.
        largest = small_box(chosen) if chosen.measured and not chosen.validation.trials else chosen
        if truth_bytes(largest, largest.best_fidelity) <= _SHARE_FOR_NBODY * memory:
            break
        x, y, z = (
            fast_side(round(low + share * (high - low))) for low, high in zip(cheap, usual, strict=True)
        )
        smaller = replace(config, truth=replace(config.truth, finest_particles=(x, y, z)))
        if all(low < fine for low, fine in zip(cheap, smaller.fidelities["fine"].particles, strict=True)):
            chosen = smaller
    return chosen


def groups_that_fit(config: Config, tasks: Sequence[Task], comm: Intracomm, most: int) -> int:
    """Into how many groups, each with one task at a time, memory lets `comm` be split. Collective."""
    from mpi4py import MPI

    hosts = comm.allgather(MPI.Get_processor_name())
    neighbours = hosts.count(hosts[comm.rank])
    kinds = {(task.stage, task.member.get("kind")): task for task in tasks}.values()
    for groups in range(most, 0, -1):
        each = comm.size // groups
        need, stage = max((task_cost(config, task, each).bytes_per_rank, task.stage) for task in kinds)
        if all(comm.allgather(need * neighbours <= usable_memory())):
            return groups
    particles = "truth.finest_particles" if config.truth.converge else "truth.particles"
    particles = "halos.particles" if config.halos.particles else particles
    with together(comm):
        if need * neighbours > usable_memory():
            raise InputError(
                f"{stage} needs about {size_text(need * neighbours)} of memory on this machine, which has "
                f"{size_text(usable_memory())}: lower box.mesh or {particles}, or spread each task over "
                "more nodes (run.ranks_per_task); `unevolve plan` gives the need of each stage"
            )
    return 1
