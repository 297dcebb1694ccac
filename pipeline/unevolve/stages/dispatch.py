"""Finds the function that runs a task. Its module is imported only then."""

import importlib
from collections.abc import Callable

from unevolve.workflow.context import Product
from unevolve.workflow.registry import STAGES
from unevolve.workflow.task import Task


def function_of(task: Task) -> Callable[..., Product]:
    """It takes the task, a `Workspace` and a `Host`."""
    stage = STAGES[task.stage]
    module, _, function = stage.kinds.get(task.member.get("kind", ""), stage.code).partition(":")
    return getattr(importlib.import_module(f"unevolve.stages.{module}"), function)
