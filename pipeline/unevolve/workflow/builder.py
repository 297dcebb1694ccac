"""Names tasks, and gives each the fingerprint of its settings and of the tasks that it needs."""

import copy
import dataclasses
import functools
import hashlib
import json
from collections.abc import Hashable, Mapping
from typing import Any

from unevolve.config.keys import InputPath
from unevolve.config.plugins import CodePath
from unevolve.workflow.registry import STAGES
from unevolve.workflow.task import Task


def numbered(role: str, tasks: list[Task]) -> dict[str, Task]:
    return {f"{role}.{i}": task for i, task in enumerate(tasks)}


class Builder:
    def __init__(
        self, revisions: Mapping[str, int], digests: Mapping[str, str], inherited: Mapping[str, str]
    ) -> None:
        self.tasks: list[Task] = []
        self._prefix = ""
        self._revisions, self.digests, self._inherited = revisions, digests, inherited
        self._counts: dict[str, int] = {}
        self._digest = functools.cache(self._digest_of)

    def renamed(self, prefix: str) -> "Builder":
        """A builder of the same graph, whose tasks' names begin with `prefix`."""
        other = copy.copy(self)
        other._prefix = prefix
        return other

    def within(self, prefix: str) -> "Builder":
        return self.renamed(self._prefix + prefix)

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
        name = self._prefix + "-".join(words).replace(".", "-").replace("_", "-")
        checkpoint = self._inherited.get(f"{name}-{fingerprint}", f"{name}-{fingerprint}")
        index = self._counts[stage] = self._counts.get(stage, -1) + 1
        last = self.tasks[-1] if self.tasks else None
        round_ = last.round + (STAGES[last.stage].estimates and not last.publishes) if last else 0
        self.tasks.append(
            Task(stage, name, index, round_, fingerprint, checkpoint, settings, needs, member, publishes)
        )
        return self.tasks[-1]

    def _digest_of(self, settings: Hashable) -> str:
        return _hash(by_content(settings, self.digests))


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
