"""What a stage is given: the contract between the stages and whatever runs them."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, Protocol

import numpy as np

if TYPE_CHECKING:
    from unevolve.mesh.protocol import Mesh
    from unevolve.store.checkpoint import Checkpoint
    from unevolve.workflow.task import Task


@dataclass
class Product:
    """The content of a checkpoint."""

    #: Strict JSON once numpy values are made lists; the same on all ranks.
    meta: Mapping[str, Any]
    #: Each rank's block of a real field or of its modes, on `mesh` unless it comes with its own.
    fields: Mapping[str, np.ndarray | tuple[np.ndarray, Mesh]] = field(default_factory=dict)
    #: Files by their path within the run directory. Rank 0's are stored.
    files: Mapping[str, bytes] = field(default_factory=dict)
    mesh: Mesh | None = None


class Host(Protocol):
    """The runner's side of one running task. Every method is collective over the task's ranks."""

    #: What a result says of where it came from. It is no input to anything.
    provenance: Mapping[str, Any]

    def open(self, task: Task) -> Checkpoint:
        """The checkpoint of a task that this one needs."""

    def resume(self) -> Checkpoint | None:
        """The last state that an interrupted attempt at this task saved."""

    def should_save(self) -> bool:
        """Whether the clock or a signal asks for `save`. Called once for each iteration of an optimiser."""

    def save(self, state: Product) -> None:
        """Store a state for `resume`. After a signal this does not return."""

    def progress(self, note: str, share: float | None = None) -> None:
        """Say how far the task has come; and what `share` of it is done, if that is known."""
