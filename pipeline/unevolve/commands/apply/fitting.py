"""Fits a suite's catalogues on the ranks at hand, which split into groups that each take one at a time."""

from __future__ import annotations

import time
from collections.abc import Callable, Sequence
from functools import cached_property, partial
from pathlib import Path
from typing import TYPE_CHECKING, cast

import numpy as np

from unevolve.commands.apply.suite import Member, Suite, fitting_tasks, last_task
from unevolve.commands.export import displacement_of
from unevolve.commands.shift import Part, write_shifted
from unevolve.errors import InputError, UnevolveError
from unevolve.io.unpacked import discarding_copies
from unevolve.launch.capacity import groups_that_fit
from unevolve.launch.mpi import world
from unevolve.launch.mpi.stopping import ALARM, Stopped, stopped_by
from unevolve.launch.progress import duration, say
from unevolve.mesh import memory
from unevolve.mesh.box import split
from unevolve.parallel import on_root
from unevolve.results.cosmology import Estimate, measured
from unevolve.stages.suite import Fitter, Stored
from unevolve.stages.suite_estimates import BaoEstimator, ResultEstimator
from unevolve.store.checkpoint import DamagedCheckpoint
from unevolve.store.suite import Analysed, Entry, Measured
from unevolve.workflow.workspace import Workspace

if TYPE_CHECKING:
    from mpi4py.MPI import Intracomm


def fit_catalogues(suite: Suite, numbers: Sequence[int], comm: Intracomm) -> None:
    """Analyse those of these catalogues that are not yet done, and store each one's record. Collective.

    A bad file gets a record of its error, and the rest go on. After a signal, the catalogues at hand are
    finished and `Stopped` is raised.
    """
    for part, run in suite.runs.items() if numbers else ():
        # Separate catalogues use the cores best, so a fit is shared only if memory asks for that.
        most = max(1, min(comm.size // (run.config.run.ranks_per_task or 1), len(numbers)))
        groups = groups_that_fit(run.config, fitting_tasks(run), comm, most)
        place = int(np.searchsorted(split(comm.size, groups)[:-1], comm.rank, "right")) - 1
        group, error = cast("Intracomm", comm.Split(place)), None
        try:
            with world.ending_together(group), memory.keeping_pages():
                _fit_share(suite, part, numbers, place, groups, group)
        except UnevolveError as failure:
            error = failure
        finally:
            group.Free()
        world.wait(comm.Ibarrier())
        for first in filter(None, comm.allgather(error)):
            raise first.on_all_ranks() from (error.__cause__ if error else None)


def _fit_share(
    suite: Suite, part: str, numbers: Sequence[int], place: int, groups: int, comm: Intracomm
) -> None:
    """One group's catalogues. The lines of progress count as if all groups kept its pace."""
    share, worker, typical = numbers[place::groups], None, 0.0
    for done, number in enumerate(share):
        if signal := max(comm.allgather(ALARM.received)):
            raise stopped_by(signal, "the same command goes on with the catalogues that are left")
        member, started = suite.member(part, number), time.monotonic()
        worker = worker or _Worker(member, comm)
        note = worker.analyse(member)
        seconds = time.monotonic() - started
        # The first catalogue also pays for what all share, so it is left out of the mean.
        typical += (seconds - typical) / max(done, 1)
        if note and comm.rank == 0:
            left = len(share) - done - 1
            remaining = f"; about {duration(left * typical)} left" if left else ""
            count = f"{len(suite) - len(numbers) + done * groups + place + 1}/{len(suite)}"
            say(
                f"[{count}] {f'{part}: ' * bool(part)}{member.name}: {note} in {duration(seconds)}{remaining}"
            )


class _Worker:
    """What one group keeps from catalogue to catalogue. `member` is any of the part's."""

    def __init__(self, member: Member, comm: Intracomm) -> None:
        self._run, self._methods, self._comm = member.run, member.methods, comm
        run = self._run
        provenance = {"config": run.config.to_dict(), "checksums": run.inputs.digests}
        self._host = Stored(lambda task: run.directory.open(task.checkpoint), provenance)
        self._fitter = Fitter(
            last_task(run, "assemble"), Workspace(run.config.run, comm), self._host, self._methods
        )

    def analyse(self, member: Member) -> str | None:
        """What to say of the catalogue, unless it was done already. Collective."""
        comm = self._comm
        try:
            entry = on_root(comm, member.entry)
        except InputError:
            return "skipped"
        if on_root(comm, lambda: member.is_done(entry)):
            return None
        fitting = on_root(comm, lambda: member.needs_fit(entry))
        # What is wrong with the run itself must not be blamed on a catalogue.
        if fitting:
            self._fitter.inference  # noqa: B018
        on_root(comm, lambda: bool(self._estimator))
        entry.pop("error", None)
        try:
            with discarding_copies(), world.ending_together(comm):
                if fitting:
                    self._fit(member, entry)
                entry["analysed"] = on_root(comm, partial(self._estimate, entry["measured"]))
                entry["estimator_key"] = member.estimator_key
        except (Stopped, DamagedCheckpoint):
            raise
        except UnevolveError as error:
            entry["error"] = str(error).partition("\n")[0]
        on_root(comm, lambda: member.store(entry))
        if "error" in entry:
            return "skipped"
        name, (value, spread) = next(iter(entry["analysed"]["estimates"].items()))
        return f"{name} = {measured(Estimate(value=value, error=spread))}"

    def _fit(self, member: Member, entry: Entry) -> None:
        comm, run = self._comm, self._run
        found, linear = self._fitter(member.tracers)
        if on_root(comm, member.entry)["fit_key"] != entry["fit_key"]:
            raise InputError("it changed while it was read: apply again once it is whole").on_all_ranks()
        entry["measured"] = found
        entry.pop("analysed", None)
        if not member.shifted:
            return
        scene = self._fitter.inference.scene
        displacement = displacement_of(scene.frame, scene.mesh, linear())
        for target, (source, randoms) in member.shifted.items():
            on_root(comm, partial(Path(target).parent.mkdir, parents=True, exist_ok=True))
            part = Part(run.directory, displacement, source, randoms, ())
            write_shifted([part], str(run.directory.path), source, target, randoms, member.convention)
        entry["shifted"] = member.convention, on_root(comm, member.stamps)

    def _estimate(self, found: Measured) -> Analysed:
        try:
            return self._estimator(found)
        except (np.linalg.LinAlgError, FloatingPointError) as error:
            raise InputError(
                f"its statistics cannot be fitted ({error}): check that it is a catalogue like the run's"
            ) from None

    @cached_property
    def _estimator(self) -> Callable[[Measured], Analysed]:
        """For the group's first rank."""
        from mpi4py import MPI

        run = self._run
        assembly = last_task(run, "assemble")
        blinding = last_task(run, "blind") if run.config.blinding.secret else None
        if self._methods:
            return BaoEstimator(assembly, blinding, self._host, self._methods)
        return ResultEstimator(assembly, blinding, self._host, Workspace(run.config.run, MPI.COMM_SELF))
