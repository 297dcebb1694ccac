"""Keeps in use the checkpoints that an earlier version made, whatever fingerprints it gave them.

A directory's record has the config of its last run, and the checkpoint of each task. The same config gives
the same tasks now, so those checkpoints are theirs: unless the stage has changed, or that version erred.
"""

from contextlib import suppress
from dataclasses import replace

from unevolve.config import Config, config_from_dict
from unevolve.config.views import FromHalos, code_versions
from unevolve.errors import InputError
from unevolve.store.checkpoint import Checkpoint, DamagedCheckpoint
from unevolve.store.rundir import RunDirectory, RunRecord
from unevolve.workflow.graph import build_graph
from unevolve.workflow.settings import revisions_of
from unevolve.workflow.task import Task

#: Since this revision, `assemble` has stored the same linear models, which are all that a trial reads of it.
_LINEAR_MODELS_UNCHANGED = 3


def inherited(record: RunRecord, directory: RunDirectory, queued: bool = False) -> dict[str, str]:
    """The checkpoints that are still right, by the names that they would have now.

    A job that is `queued` has yet to make its own, so a stage that only sums up may keep its name.
    """
    names = dict(record.get("inherited", {}))
    try:
        config = config_from_dict(record["config"])
        if any(
            record["settings"].get(key, version) != version for key, version in code_versions(config).items()
        ):
            return names
        tasks = build_graph(config, record["digests"])
    except (InputError, KeyError):  # its code or its keys are gone
        return names
    recorded, revisions = {t["name"]: t["checkpoint"] for t in record["tasks"]}, record.get("revisions")
    wrong = set() if revisions else _wrong_in_releases(config, record, tasks, None if queued else directory)
    current = revisions_of(config)
    for task in tasks:
        if task.stage == "select" and task.name not in recorded:
            continue  # the releases' tasks each found the same for themselves
        # An earlier round's estimate only sets the next fiducial, and any fiducial will do.
        exempt = queued if task.publishes else task.stage == "assemble"
        revised = (revisions or {}).get(task.stage, 1) != current.get(task.stage, 1) and not exempt
        needs = set(task.needs.values())
        if task.stage == "trial" and (revisions or {}).get("assemble", 1) >= _LINEAR_MODELS_UNCHANGED:
            needs = {need for need in needs if need.stage != "assemble"}
        if revised or task in wrong or task.name not in recorded or wrong & needs:
            wrong.add(task)
        elif recorded[task.name] != task.checkpoint:
            names[task.checkpoint] = recorded[task.name]
    return names


def doubtful_ingest(tasks: list[Task], directory: RunDirectory) -> Checkpoint | None:
    """A survey's data as a release read them, until `select` shows that this version has looked at the files.

    Releases misread some units, columns, masks and tables, which no config shows.
    """
    present = directory.present()
    if tasks[0].stage != "select" or tasks[0].checkpoint in present:
        return None
    ingest = tasks[1]
    released = ingest.stage == "ingest" and not ingest.checkpoint.endswith(ingest.fingerprint)
    return directory.open(ingest.checkpoint) if released and ingest.checkpoint in present else None


def without_selection(tasks: list[Task]) -> list[Task]:
    """The graph of a release's queued jobs, in which each task finds a survey's selection for itself."""
    kept: dict[Task, Task] = {}
    for task in tasks:
        if task.stage != "select":
            kept[task] = replace(
                task, needs={role: kept[need] for role, need in task.needs.items() if need in kept}
            )
    return list(kept.values())


def _wrong_in_releases(
    config: Config, record: RunRecord, tasks: list[Task], directory: RunDirectory | None
) -> set[Task]:
    """The tasks that the releases of commits 78ad47f and 97980e3 got wrong, or may have left stale."""
    stages: set[str] = set()
    fits = {"simulate", "tracers", "reconstruct", "refine", "mock", "trial"}
    # The first release's mocks scaled noise that is known: that of ingest, and of randoms.
    known = any(tracer.randoms or (tracer.raw and tracer.measured) for tracer in config.tracers)
    if known and config.names("noise_amplitude") and "parameters.known_noise" not in record["settings"]:
        stages |= fits
    # Given a number density, mocks missed changes to the masses, and to how the data's file is read.
    present = directory.present() if directory else set()
    if (
        any(tracer.number_density for tracer in config.tracers)
        and sum(n.startswith("ingest-") for n in present) > 1
    ):
        stages |= fits
    # Ingest missed changes to the templates.
    fitted = [name for name in present if name.startswith("reconstruct-")]
    with suppress(DamagedCheckpoint):
        if directory and len(fitted) > 1 and any(directory.open(name).meta["templates"] for name in fitted):
            stages.add("ingest")
    # Halos were not dilated.
    dilated = config.parameters.values.get("anisotropy") or config.truth.parameters.get("anisotropy")
    dilated = dilated or (config.names("anisotropy") and config.estimator.iterations)
    halos = {
        task for task in tasks if dilated and isinstance(getattr(task.settings, "source", None), FromHalos)
    }
    return halos | {task for task in tasks if task.stage in stages}
