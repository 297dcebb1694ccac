"""What a batch script calls: some tasks of a submission, with the settings that they were submitted with."""

import dataclasses
from collections.abc import Sequence

from unevolve.errors import InputError, suggest
from unevolve.launch import local, outcome
from unevolve.launch.joint_run import show_joint
from unevolve.launch.run import Run
from unevolve.launch.slurm.submissions import Submission
from unevolve.parallel import Intracomm, on_root
from unevolve.store.digest import Inputs
from unevolve.store.joint_directory import PartsDirectory
from unevolve.store.rundir import RunDirectory, RunRecord


def run_job(submission: Submission, names: Sequence[str], comm: Intracomm) -> None:
    folder = submission.folder
    directory = RunDirectory(folder.parent.parent)

    def load() -> tuple[RunRecord, Inputs, bool]:
        record, shown = submission.record["run"], directory.stored_record()
        # Scripts from a dry run, sent by hand, are newer than what the directory shows.
        newest = shown is None or shown["created"] < record["created"]
        return record, Inputs(record["digests"], record["seen"]).refreshed(), newest

    record, inputs, newest = on_root(comm, load)
    run = dataclasses.replace(Run.from_record(record, directory), inputs=inputs)
    by_name = {task.name: task for task in run.tasks}
    for name in set(names) - by_name.keys():
        raise InputError(f"{folder} has no task {name}: {suggest(name, by_name)}")
    targets = [task for task in run.tasks if task.name in names]
    # Only what these tasks touch: a thousand jobs must not each look at a thousand checkpoints.
    touched = {*targets, *(need for task in targets for need in task.needs.values())}
    scan = on_root(comm, lambda: run.scan(None if newest else touched))
    run.require_inputs(targets, scan)
    local.compute(run, targets, scan, comm, check_inputs=not targets[0].needs, adopt=newest)
    on_root(comm, lambda: outcome.show(run, targets))
    # Each part's last job looks after its own checkpoint is in place, so the latest of them sees all.
    if run.tasks[-1] in targets and (whole := on_root(comm, lambda: PartsDirectory.above(directory))):
        on_root(comm, lambda: show_joint(whole))
