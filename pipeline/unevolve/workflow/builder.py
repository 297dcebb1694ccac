"""Names tasks, and gives each the fingerprint of its settings and of the tasks that it needs."""

import dataclasses
import functools
import hashlib
import json
from collections.abc import Hashable, Mapping
from typing import Any

from unevolve.config import Config
from unevolve.config.keys import InputPath
from unevolve.config.plugins import CodePath
from unevolve.store.mended import mended_stages
from unevolve.workflow.task import Task

#: A stage's is raised when a change to its code alters its results. Its old checkpoints are then not used.
REVISIONS = {"pivot": 2, "assemble": 4, "coverage": 3, "report": 3, "maps": 2}
#: The same for changes that leave other runs alone: to those with `cosmology.free`, and with magnitudes.
_OF_COSMOLOGY = {"simulate": 2, "reconstruct": 2, "mock": 2, "small": 2, "refine": 2}
_OF_MAGNITUDES = {"select": 2, "ingest": 2}


def revisions_of(config: Config) -> dict[str, int]:
    own = _OF_MAGNITUDES if any(tracer.magnitude for tracer in config.tracers) else {}
    revisions = REVISIONS | own | (_OF_COSMOLOGY if config.cosmology.free else {})
    return revisions | {stage: revisions.get(stage, 1) + 1 for stage in mended_stages(config)}


def numbered(role: str, tasks: list[Task]) -> dict[str, Task]:
    return {f"{role}.{i}": task for i, task in enumerate(tasks)}


class Builder:
    def __init__(
        self, revisions: Mapping[str, int], digests: Mapping[str, str], inherited: Mapping[str, str]
    ) -> None:
        self.tasks: list[Task] = []
        self.round, self.prefix = 0, ""
        self._revisions, self._digests, self._inherited = revisions, digests, inherited
        self._counts: dict[str, int] = {}
        self._digest = functools.cache(self._digest_of)

    def add(
        self,
        stage: str,
        settings: Hashable,
        needs: Mapping[str, Task] | None = None,
        publishes: bool = False,
        **member: Any,
    ) -> Task:
        needs = dict(needs or {})
        inputs = {role: task.fingerprint for role, task in needs.items()}
        fingerprint = _hash(
            [stage, self._revisions.get(stage, 1), self._digest(settings), member, inputs, publishes]
        )
        words = [stage, *(str(member[word]) for word in ("kind", "column", "number") if word in member)]
        name = self.prefix + "-".join(words).replace(".", "-").replace("_", "-")
        checkpoint = self._inherited.get(f"{name}-{fingerprint}", f"{name}-{fingerprint}")
        index = self._counts[stage] = self._counts.get(stage, -1) + 1
        self.tasks.append(
            Task(stage, name, index, self.round, fingerprint, checkpoint, settings, needs, member, publishes)
        )
        return self.tasks[-1]

    def _digest_of(self, settings: Hashable) -> str:
        return _hash(by_content(settings, self._digests))


def by_content(value: Any, digests: Mapping[str, str]) -> Any:
    """Settings as JSON would hold them, with a file's checksum in the place of its path."""
    if dataclasses.is_dataclass(value):
        pairs = [(f, getattr(value, f.name)) for f in dataclasses.fields(value) if f.compare]
        value = {f.name: v for f, v in pairs if v is not None or f.metadata.get("hashed_if_unset", True)}
    if isinstance(value, dict):
        return {name: by_content(item, digests) for name, item in value.items()}
    if isinstance(value, list | tuple):
        return [by_content(item, digests) for item in value]
    if isinstance(value, CodePath):  # its version stands beside it
        return value.rpartition(":")[2]
    return digests[value] if isinstance(value, InputPath) else value


def _hash(value: Any) -> str:
    return hashlib.sha256(json.dumps(value, sort_keys=True).encode()).hexdigest()[:16]
