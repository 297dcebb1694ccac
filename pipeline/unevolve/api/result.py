"""A finished run's result: its numbers, its fields and its figures."""

from __future__ import annotations

import copy
import dataclasses
import json
import tempfile
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from unevolve.errors import InputError, suggest
from unevolve.launch.mpi import world

if TYPE_CHECKING:
    from matplotlib.figure import Figure
    from mpi4py.MPI import Intracomm

    from unevolve.report.layout import Answer
    from unevolve.report.style import Picture

_RESULT_FORMAT = 1
_ARRAYS = (
    "k_edges", "k", "modes", "fiducial", "power", "error", "covariance", "window",
    "score", "noise_bias", "response",
)  # fmt: skip
_AXES = ("equatorial", "galactic", "supergalactic")


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Result:
    """The content of result.json, with read-only arrays. Keys that are not listed here are attributes too.

    Among those are `bao`, `dilation`, `cosmology`, `parameters`, `k_trusted` and `warnings`. A result prints
    as a short table, with a verdict. That of a blinded run is blinded, and so are its figures.

    Attributes:
        k_edges: The bins' edges, in h/Mpc.
        k: The mean wavenumber of each bin's modes, in h/Mpc.
        modes: How many modes each bin has, counting both k and −k.
        fiducial: The bandpowers about which the estimate is expanded, in (Mpc/h)³.
        power: The estimated linear bandpowers at the data's redshift, in (Mpc/h)³.
        error: Their standard deviations, cosmic variance included.
        covariance: Their covariance, bins by bins.
        window: On average `power` is `fiducial + window @ (truth - fiducial)`.
        score: The data's score E in each bin, in (Mpc/h)⁻³.
        noise_bias: The mocks' mean score, b.
        response: H, the derivative of each score (row) by each bandpower (column).
        directory: The run directory.
    """

    k_edges: np.ndarray
    k: np.ndarray
    modes: np.ndarray
    fiducial: np.ndarray
    power: np.ndarray
    error: np.ndarray
    covariance: np.ndarray
    window: np.ndarray
    score: np.ndarray
    noise_bias: np.ndarray
    response: np.ndarray
    _content: dict[str, Any]
    directory: Path | None = None

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_") or name not in self._content:
            raise AttributeError(f"the result has no '{name}'")
        value = self._content[name]
        first = value
        while isinstance(first, list) and first:
            first = first[0]
        return (
            _array(value) if first is not value and isinstance(first, int | float) else copy.deepcopy(value)
        )

    def __getitem__(self, key: str) -> Any:
        """A key of result.json as that file has it."""
        return copy.deepcopy(self._content[key])

    def __contains__(self, key: str) -> bool:
        return key in self._content

    def keys(self) -> list[str]:
        """Those of result.json, so that `dict(result)` is its content."""
        return list(self._content)

    def __dir__(self) -> list[str]:
        return [*self._content, "directory", "field", "figures", "keys", "plot", "to_binned_statistic"]

    def __fspath__(self) -> str:
        """A result can be given wherever its run directory can, for as long as that still holds it."""
        if not self._is_current():
            raise InputError(
                f"{self.directory} no longer holds this result: run its config there again, or use "
                "`load_result` for the one that is there now"
            )
        return str(self.directory)

    def __repr__(self) -> str:
        return str(self._answer() or self._parts())

    def _repr_html_(self) -> str | None:
        answer = self._answer()
        return answer.html() if answer else None

    def field(self, name: str = "linear_map", *, axes: str | None = None) -> np.ndarray:
        """One of the run's fields, as `unevolve export` writes it. The caller gets the whole mesh.

        Args:
            name: "linear_map" is the most probable linear δ at the data's redshift. Among the others are
                "data", "model_map", "displacement_x", "density_map" and "velocity_x_map".
            axes: For a survey: "equatorial", "galactic" or "supergalactic". By default, those of its box.

        Returns:
            An array indexed [x, y, z].
        """
        comm = _this_rank()
        from unevolve.commands.export import export

        if name == "bandpowers":
            raise InputError("the bandpowers are not a field: use the result's `power` and `covariance`")
        if axes not in (None, *_AXES):
            raise InputError(f"unknown axes {axes!r}: {suggest(str(axes), _AXES)}")
        with tempfile.TemporaryDirectory(prefix="unevolve-") as folder:
            export(Path(self), name, Path(folder, "field.npy"), comm, axes)
            return np.load(Path(folder, "field.npy"))

    def plot(self, name: str | None = None) -> Figure:
        """Draw one figure of the report.

        Args:
            name: That of its file in the run's figures/, such as "bao_wiggles". By default, the first.

        Returns:
            A matplotlib figure. A notebook shows it, and `savefig` writes it.
        """
        names = []
        for picture in self._pictures():
            if name in (None, picture.name):
                return picture.drawn()[0]
            names.append(picture.name)
        advice = suggest(str(name), names) if names else "load the result of one of its parts"
        raise InputError(f"this result has no figure {name!r}: {advice}")

    def figures(self) -> dict[str, Figure]:
        """Draw all the figures of the report, and return them by name."""
        return {picture.name: picture.drawn()[0] for picture in self._pictures()}

    def _pictures(self) -> Iterator[Picture]:
        comm = _this_rank()
        from unevolve.commands.figures import pictures_of

        if self._lists_parts():
            raise InputError(f"{self._parts()}: load one of those")
        # The figures of the BAO need nothing but the result.
        directory = Path() if "methods" in self else Path(self)
        return pictures_of(directory, self._content, comm)

    def _is_current(self) -> bool:
        with suppress(InputError):
            if self.directory:
                return self._lists_parts() or load_result(self.directory)._content == self._content
        return False

    def _lists_parts(self) -> bool:
        """Parts that have only maps are not joined."""
        return isinstance(self._content.get("parts"), list)

    def _parts(self) -> str:
        return f"Each part has its own maps, in {self.directory}/parts/: {', '.join(self['parts'])}"

    def _answer(self) -> Answer | None:
        from unevolve.report.answer import answer_of, joint_answer
        from unevolve.results import joint, run
        from unevolve.results.validation import Validation

        if "parts" in self:
            return None if self._lists_parts() else joint_answer(joint.JointResult.from_json(self._content))
        validation = None
        if self.directory and self._is_current():
            with suppress(OSError, ValueError):
                validation = Validation.from_json(
                    json.loads((self.directory / "validation.json").read_bytes())
                )
        return answer_of(run.Result.from_json(self._content), validation)

    def to_binned_statistic(self) -> Any:
        """The bandpowers for nbodykit, which must be installed.

        Returns:
            A `BinnedStatistic` with `k`, `power`, `error`, `fiducial` and `modes`, and the covariance and
                window in its `attrs`.
        """
        from unevolve.nbodykit import binned_statistic

        return binned_statistic(self._content)


def load_result(path: str | Path) -> Result:
    """Read the result of a finished run. Needs no MPI.

    Args:
        path: A run directory, or its result.json.

    Returns:
        What `run` returned.
    """
    file = Path(path, "result.json") if Path(path).is_dir() else Path(path)
    try:
        content = json.loads(file.read_bytes())
        version = content["format"]
        if version <= _RESULT_FORMAT:
            return result_of(content, file.parent)
    except OSError as error:
        raise InputError(f"{file}: {error.strerror}; give the directory of a finished run") from None
    except (ValueError, KeyError, TypeError):
        raise InputError(f"{file} is damaged or is not a result: `unevolve run` writes it again") from None
    raise InputError(f"{file} has format {version}, from a later version of unevolve: upgrade")


def result_of(content: dict[str, Any], directory: str | Path) -> Result:
    if "parts" in content:  # each has its own bandpowers
        content = {name: [] for name in _ARRAYS} | content
    arrays = {name: _array(content[name]) for name in _ARRAYS}
    return Result(**arrays, _content=content, directory=Path(directory).absolute())


def _this_rank() -> Intracomm:
    """Each rank that asks for a field or a figure makes its own."""
    world.start()
    from mpi4py import MPI

    return MPI.COMM_SELF


def _array(values: Any) -> np.ndarray:
    array = np.array(values)
    if array.dtype == object:  # strict JSON has null for NaN
        array = array.astype(float)
    array.flags.writeable = False
    return array
