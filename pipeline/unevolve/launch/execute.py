"""Hands a task to its stage's module."""

import importlib

from unevolve.mesh import memory
from unevolve.workflow.analysis import Analysis
from unevolve.workflow.context import Host, Product
from unevolve.workflow.task import Task


def execute(task: Task, analysis: Analysis, host: Host) -> Product:
    try:
        return importlib.import_module(f"unevolve.stages.{task.stage}").run(task, analysis, host)
    finally:
        memory.release()
