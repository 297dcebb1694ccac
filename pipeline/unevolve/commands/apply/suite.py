"""Which files of a suite take the place of the run's, and what is stored of each. Needs no MPI."""

import math
import os
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path

from unevolve.commands.apply.request import Request
from unevolve.config.bao import METHODS
from unevolve.config.data import DataSection
from unevolve.errors import InputError, counted
from unevolve.io.drafts import check_target
from unevolve.io.file_sets import related_files
from unevolve.io.tables.writing import TABLE_SUFFIXES, require_suffix
from unevolve.launch.run import Run
from unevolve.store.digest import digest_inputs
from unevolve.store.joint_directory import PartsDirectory
from unevolve.store.records import checksum
from unevolve.store.rundir import RunDirectory
from unevolve.store.suite import Entry, SuiteStore
from unevolve.workflow.task import Task

#: Raised when a change to the code alters a catalogue's fit, or what is made of the fit.
_FIT_REVISION, _ESTIMATE_REVISION = 2, 1
#: Stands for the randoms of a run that has none. A box's are still shifted.
NO_RANDOMS = "(randoms)"
#: The endings of the files that are written beside the table.
BESIDE = STATISTICS, SUMMARY, PULLS = "statistics.npz", "summary.txt", "pulls.png"


@dataclass(frozen=True)
class Member:
    """One catalogue, as one part of the run reads it."""

    part: str
    run: Run
    number: int
    #: What the table calls it.
    name: str
    #: For each file of the run that is replaced, the file that takes its place.
    files: Mapping[str, str]
    #: The shifted files to write: the source of each, and whether its rows are randoms.
    shifted: Mapping[str, tuple[str, bool]]
    convention: str
    #: The fields whose BAO are fitted, in a run for the BAO.
    methods: tuple[str, ...]

    @property
    def tracers(self) -> list[DataSection]:
        """The run's, with this catalogue's files."""

        def own(path: str | None) -> str | None:
            return self.files.get(path, path) if path else None

        return [
            replace(keys, catalog=own(keys.catalog), field=own(keys.field), randoms=own(keys.randoms))
            for keys in self.run.config.tracers
        ]

    @property
    def estimator_key(self) -> str:
        last = last_task(self.run, "assemble", "blind")
        return checksum(repr([_ESTIMATE_REVISION, last.fingerprint, self.methods]).encode())

    def entry(self) -> Entry:
        """What is stored, without what a change to the files or to the run has made stale."""
        stored = SuiteStore(self.run.directory).read(self.files)
        for path in self.files.values():
            if not all(part.exists() for part in related_files(path)):
                raise InputError(f"{path} does not exist: check the path")
        inputs = digest_inputs(self.files.values(), stored["seen"] if stored else {})
        fits = [task.fingerprint for task in fitting_tasks(self.run)]
        key = checksum(repr([_FIT_REVISION, fits, list(inputs.digests.values())]).encode())
        if not stored or stored["fit_key"] != key:
            return Entry(seen=inputs.seen, fit_key=key)
        stored["seen"] = inputs.seen
        if stored.get("estimator_key") != self.estimator_key:
            stored.pop("analysed", None)
        return stored

    def store(self, entry: Entry) -> None:
        SuiteStore(self.run.directory).write(self.files, entry)

    def needs_fit(self, entry: Entry) -> bool:
        """The fitted field is not kept, so shifted files and further methods take the fit again."""
        if "measured" not in entry:
            return True
        blocks = entry["measured"]["fit"]["blocks"]
        if any(METHODS[method] not in blocks for method in self.methods):
            return True
        return bool(self.shifted) and list(entry.get("shifted", ())) != [self.convention, self.stamps()]

    def is_done(self, entry: Entry) -> bool:
        return "analysed" in entry and not self.needs_fit(entry)

    def stamps(self) -> dict[str, list[int]]:
        """The size and the time stamp of each shifted file that is there."""
        found = {path: os.stat(path) for path in self.shifted if os.path.exists(path)}
        return {path: [status.st_size, status.st_mtime_ns] for path, status in found.items()}


def last_task(run: Run, *stages: str) -> Task:
    return next(task for task in reversed(run.tasks) if task.stage in stages)


def fitting_tasks(run: Run) -> list[Task]:
    """Those that fit the run's data, whose work each catalogue repeats."""
    needs = last_task(run, "assemble").needs
    return [needs[role] for role in ("reconstruction", "bao") if role in needs]


class Suite:
    """Making one refuses a request that cannot be met, before any catalogue is read."""

    def __init__(self, request: Request) -> None:
        self.request = request = request.absolute()
        #: Each part of the run by its name; or the whole run, whose name is empty.
        self.runs = {name: _finished(own) for name, own in PartsDirectory(request.directory).runs().items()}
        tracers = [keys for run in self.runs.values() for keys in run.config.tracers]
        data = _distinct(keys.catalog or keys.field for keys in tracers)
        randoms = _distinct(keys.randoms for keys in tracers)
        _check_lists(request, data, randoms)
        _check_options(request, tracers, next(iter(self.runs.values())))
        #: For each file of the run that is replaced, the file of each catalogue.
        self._lists = dict(zip(data, [request.files, *request.others], strict=True))
        self._lists |= zip(randoms or [NO_RANDOMS], request.randoms, strict=False)
        self._check_targets()
        for run in self.runs.values():
            SuiteStore(run.directory).create()
        if request.shifted:
            try:
                Path(request.shifted).mkdir(parents=True, exist_ok=True)
            except OSError as error:
                raise InputError(
                    f"--shifted {request.shifted}: {error.strerror}; choose another folder"
                ) from None

    def __len__(self) -> int:
        return len(self.request.files)

    def member(self, part: str, number: int) -> Member:
        request, run = self.request, self.runs[part]
        data = _distinct(keys.catalog or keys.field for keys in run.config.tracers)
        randoms = _distinct(keys.randoms for keys in run.config.tracers) or [NO_RANDOMS]
        files = {path: self._lists[path][number] for path in [*data, *randoms] if path in self._lists}
        shifted = {}
        if request.shifted:
            targets = [Path(request.shifted, part, self._shifted_names[files[path]]) for path in data]
            shifted = {str(target): (files[path], False) for target, path in zip(targets, data, strict=True)}
            for place, path in enumerate(files.get(path, path) for path in randoms):
                name = f"{_split(targets[0].name)[0]}.randoms{place + 1 if place else ''}{_split(path)[1]}"
                if path != NO_RANDOMS:
                    shifted[str(targets[0].with_name(name))] = path, True
        first = files[data[0]]
        return Member(
            part=part,
            run=run,
            number=number,
            name=request.names[number] if first == request.files[number] else first,
            files=files,
            shifted=shifted,
            convention=request.convention,
            methods=tuple(METHODS)[: None if request.standard else 1] if run.config.bao.pairs else (),
        )

    def pending(self) -> list[int]:
        """The catalogues that some part has still to analyse. One that has failed is tried again."""

        def waits(member: Member) -> bool:
            try:
                return not member.is_done(member.entry())
            except InputError:
                return False  # a file that cannot be opened, which the table's gathering reports

        return [i for i in range(len(self)) if any(waits(self.member(part, i)) for part in self.runs)]

    def beside(self, part: str, ending: str) -> Path:
        """A file that is written beside the table."""
        table = Path(str(self.request.to))
        return table.with_name(".".join(filter(None, [table.stem, part, ending])))

    @cached_property
    def _shifted_names(self) -> dict[str, str]:
        """Each data file keeps its name; and its folders too, where the names alone would collide."""
        paths = [path for paths in (self.request.files, *self.request.others) for path in paths]
        if len({_split(path)[0] for path in paths}) == len(paths):
            return {path: Path(path).name for path in paths}
        common = os.path.commonpath([Path(path).parent for path in paths])
        return {path: os.path.relpath(path, common) for path in paths}

    def _check_targets(self) -> None:
        """Nothing that is written may be an input, or belong to the run."""
        request, runs = self.request, self.runs.values()
        inputs = [path for paths in self._lists.values() for path in paths]
        inputs += [path for run in runs for path in run.inputs.digests]
        kept = {file.resolve() for path in inputs for file in related_files(path)}
        own = [path for run in runs for path in (run.directory.checkpoints, run.directory.work)]
        own += [run.directory.path / name for run in runs for name in _published(run)]
        targets = Counter[str]()
        if request.to:
            require_suffix(Path(request.to), TABLE_SUFFIXES)
            check_target(Path(request.to))
            targets[request.to] += 1
            targets.update(str(self.beside(part, ending)) for part in self.runs for ending in BESIDE)
        for part in self.runs if request.shifted else ():
            targets.update(target for i in range(len(self)) for target in self.member(part, i).shifted)
        for target, count in targets.items():
            path = Path(target).resolve()
            if kept.intersection([path, *path.parents]) or any(path.is_relative_to(p.resolve()) for p in own):
                raise InputError(
                    f"{target} is an input or belongs to the run, and is left alone: choose another path"
                )
            if count > 1:
                raise InputError(
                    f"two of the files would be written to {target}: rename one of the catalogues"
                )


def _split(path: str) -> tuple[str, str]:
    """A file's name without its suffix; and the suffix, which may be like .fits.gz."""
    name = Path(path).name
    suffix = "".join(Path(path).suffixes[-2 if name.endswith((".gz", ".bz2", ".xz")) else -1 :])
    return name.removesuffix(suffix), suffix


def _published(run: Run) -> Iterable[str]:
    return run.directory.latest("assemble").files


def _distinct(paths: Iterable[str | None]) -> list[str]:
    return list(dict.fromkeys(filter(None, paths)))


def _finished(directory: RunDirectory) -> Run:
    run = Run.from_record(directory.record(), directory)
    if run.config.sampling.only:
        raise InputError(
            f"{directory.path} has maps alone, and no estimate to repeat: apply a run for the BAO, "
            "bandpowers or cosmology"
        )
    if not run.config.measured:
        raise InputError(
            f"the data of {directory.path} were simulated, so it cannot read catalogues: make a run of "
            "one of them, with `unevolve init --from FILE`"
        )
    if last_task(run, "assemble", "blind").checkpoint not in directory.present():
        raise InputError(f"{directory.path} has no result yet: finish it with `unevolve run` or `submit`")
    try:
        return replace(run, inputs=run.inputs.refreshed())
    except InputError as error:
        raise InputError(
            f"the calibration in {directory.path} needs the run's own files as they were, and {error}"
        ) from None


def _check_lists(request: Request, data: Sequence[str], randoms: Sequence[str]) -> None:
    if not request.files:
        raise InputError("there is no catalogue to analyse: name one or more files")
    if len(request.others) != len(data) - 1:
        raise InputError(
            f"{request.directory} reads its data from {', '.join(data)}, and each needs a list of files "
            f"to take its place: give {counted(len(data) - 1, 'further list')}, in that order, each "
            "after a --with"
        )
    if request.randoms and not (randoms or request.shifted):
        raise InputError(
            f"{request.directory} has no randoms for others to replace: drop --randoms, or make the run with "
            "`init --randoms`"
        )
    if request.randoms and len(request.randoms) != max(len(randoms), 1):
        raise InputError(
            f"{request.directory} reads {counted(len(randoms), 'file')} of randoms: give --randoms once for "
            f"each, in the order {', '.join(randoms)}"
        )
    for flag, lists in (("--with", request.others), ("--randoms", request.randoms)):
        for paths in (paths for paths in lists if len(paths) != len(request.files)):
            raise InputError(
                f"{flag} names {counted(len(paths), 'file')} for "
                f"{counted(len(request.files), 'catalogue')}: give one for each, in the same order"
            )
    for path, count in Counter(map(os.path.realpath, request.files)).items():
        if count > 1:
            raise InputError(
                f"{path} is named {count} times, which would understate the scatter: name it once"
            )


def _check_options(request: Request, tracers: Sequence[DataSection], run: Run) -> None:
    if request.convention not in ("recsym", "reciso"):
        raise InputError(f"the convention is {request.convention!r}: choose recsym or reciso")
    if request.standard and not run.config.bao.pairs:
        raise InputError(
            "--standard compares ways to reconstruct the BAO: it needs a run of `init --for bao`"
        )
    if request.shifted and any(keys.field for keys in tracers):
        raise InputError(
            f"the data of {request.directory} are meshes, which have no rows to shift: drop --shifted"
        )
    for name in (name for name, value in request.truth.items() if not math.isfinite(value)):
        raise InputError(f"--truth {name} is not a finite number: give one, such as {name}=1.0")
    if request.truth and run.directory.blinded():
        raise InputError(
            f"{request.directory} is blinded, and its estimates less the truth would be the secret "
            "offsets: drop --truth, or apply an unblinded run of one of the mocks"
        )
