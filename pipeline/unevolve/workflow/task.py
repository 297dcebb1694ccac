"""A task: a pure function from checkpoints to one new checkpoint."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, Generic, TypeVar

S = TypeVar("S")


@dataclass(frozen=True, eq=False)
class Task(Generic[S]):
    stage: str
    #: Unique in its graph, and made of letters, digits and "-": "calibrate", "mock-3", "round1-mock-3".
    name: str
    #: Its place among the tasks of its stage: the I of `--task I`.
    index: int
    #: Which pass through the mocks it belongs to. Tasks of one stage and round are independent.
    round: int
    #: A digest of just the settings, input files and tasks that the result depends on.
    fingerprint: str
    #: The name of its checkpoint: its own name and fingerprint, unless an earlier version made it.
    checkpoint: str
    #: All that its stage may know of the config.
    settings: S = field(repr=False)
    #: The tasks whose checkpoints it reads, by the role that they play for it.
    needs: Mapping[str, Task] = field(repr=False)
    #: Which member of its stage this is, for the stage to interpret.
    member: Mapping[str, Any] = field(repr=False)
    #: Whether the files attached to its checkpoint belong at the top of the run directory.
    publishes: bool = False

    def members(self, role: str) -> list[Task]:
        """The numbered tasks that play one role for it, such as "mock"."""
        return [need for name, need in self.needs.items() if name.startswith(f"{role}.")]
