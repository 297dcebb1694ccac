"""What `apply` keeps of each catalogue: one small record, which appears whole or not at all.

The records lie among the checkpoints, because their statistics are not blinded. Any number of processes may
write them at once: two that fit one catalogue write the same record.
"""

import json
from collections.abc import Mapping
from pathlib import Path
from typing import NotRequired, TypedDict, cast

from unevolve.errors import InputError
from unevolve.store.digest import Seen
from unevolve.store.records import checksum, read_record, seal, write_atomically
from unevolve.store.rundir import RunDirectory
from unevolve.store.schemas import Fit


class Measured(TypedDict):
    """What takes a fit to find."""

    fit: Fit
    #: Each tracer's number density, over that of the run's data.
    densities: list[float]
    #: The fraction of the catalogue's own randoms that would have to move for them to be the run's.
    randoms_moved: float
    #: What had to be assumed when the files were read.
    notes: list[str]


class Analysed(TypedDict):
    """What the run's estimator makes of a fit. It is blinded if the run is, but for the `unblinded`."""

    #: The value and the error of each estimate.
    estimates: dict[str, tuple[float, float]]
    #: Numbers that have no error, such as χ².
    checks: dict[str, float]
    #: Why the calibration does not fit the catalogue: a word for the table, and a sentence.
    flags: dict[str, str]
    #: The values of each statistic, and the wavenumber of each value.
    statistics: dict[str, list[float]]
    k: dict[str, list[float]]
    #: What is too long for the table and needs no covariance, such as a likelihood on a grid.
    arrays: dict[str, list]
    #: In a blinded run, the statistics that no offset has moved. Only their scatter may be shown.
    unblinded: list[str]


class Entry(TypedDict):
    #: The checksums of the catalogue's files.
    seen: dict[str, Seen]
    #: The fingerprint of those files and of all in the run that `measured` depends on.
    fit_key: str
    measured: NotRequired[Measured]
    #: The fingerprint of all that `analysed` depends on besides.
    estimator_key: NotRequired[str]
    analysed: NotRequired[Analysed]
    #: The convention of the shifted files, and the size and time stamp of each.
    shifted: NotRequired[tuple[str, dict[str, list[int]]]]
    #: Why the last attempt failed.
    error: NotRequired[str]


class SuiteStore:
    """A catalogue is named by its `files`: for each file of the run, the one that takes its place."""

    def __init__(self, directory: RunDirectory) -> None:
        self.path = directory.checkpoints / "suite"

    def create(self) -> None:
        try:
            self.path.mkdir(exist_ok=True)
        except OSError as error:
            raise InputError(
                f"{self.path} cannot be made ({error.strerror}), and `apply` keeps its fits there: copy the "
                "run to a folder that you can write to"
            ) from None

    def read(self, files: Mapping[str, str]) -> Entry | None:
        return cast(Entry | None, read_record(self._file(files)))

    def write(self, files: Mapping[str, str], entry: Entry) -> None:
        write_atomically(self._file(files), seal(entry), self.path)

    def _file(self, files: Mapping[str, str]) -> Path:
        return self.path / f"{checksum(json.dumps(list(files.values())).encode())[:24]}.json"
