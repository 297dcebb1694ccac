"""Hands a task to its stage's module."""

import importlib

from unevolve.mesh import memory
from unevolve.workflow.context import Host, Product
from unevolve.workflow.task import Task
from unevolve.workflow.workspace import Workspace


def execute(task: Task, work: Workspace, host: Host) -> Product:
    stage = "mock" if task.stage in ("small", "refine", "resolution") else task.stage
    try:
        return importlib.import_module(f"unevolve.stages.{stage}").run(task, work, host)
    finally:
        memory.release()
