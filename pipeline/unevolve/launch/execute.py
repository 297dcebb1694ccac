"""Hands a task to its stage's module."""

import importlib

from unevolve.mesh import memory
from unevolve.workflow.context import Host, Product
from unevolve.workflow.registry import STAGES
from unevolve.workflow.task import Task
from unevolve.workflow.workspace import Workspace


def execute(task: Task, work: Workspace, host: Host) -> Product:
    stage = STAGES[task.stage]
    module, _, function = stage.kinds.get(task.member.get("kind", ""), stage.code).partition(":")
    try:
        return getattr(importlib.import_module(f"unevolve.stages.{module}"), function)(task, work, host)
    finally:
        memory.release()
