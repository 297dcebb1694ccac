"""Hands a task to its stage's module."""

from unevolve.mesh import memory
from unevolve.stages.dispatch import function_of
from unevolve.workflow.context import Host, Product
from unevolve.workflow.task import Task
from unevolve.workflow.workspace import Workspace


def execute(task: Task, work: Workspace, host: Host) -> Product:
    try:
        return function_of(task)(task, work, host)
    finally:
        memory.release()
