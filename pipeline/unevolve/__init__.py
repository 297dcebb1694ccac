"""Initial density fields and linear bandpowers from a nonlinear density field."""

import importlib
from typing import TYPE_CHECKING, Any

from unevolve.errors import InputError

if TYPE_CHECKING:
    from unevolve.api import Result, load_result, query, reconstruct, run
    from unevolve.commands.query import Velocities
    from unevolve.commands.reconstruct import Reconstruction
    from unevolve.forward.observables.base import Observable
    from unevolve.library import Model, Posterior
    from unevolve.mocks.function import LinearField
    from unevolve.statistics.base import Block, Field, Fields, Nuisance, Statistic

__version__ = "0.1.0"
__all__ = [
    "Block", "Field", "Fields", "InputError", "LinearField", "Model", "Nuisance", "Observable", "Posterior",
    "Reconstruction", "Result", "Statistic", "Velocities", "load_result", "query", "reconstruct", "run",
]  # fmt: skip
_HOMES = {
    **dict.fromkeys(["Block", "Field", "Fields", "Nuisance", "Statistic"], "statistics.base"),
    "LinearField": "mocks.function",
    "Model": "library",
    "Observable": "forward.observables.base",
    "Posterior": "library",
    "Reconstruction": "commands.reconstruct",
    "Velocities": "commands.query",
}


def __getattr__(name: str) -> Any:
    """The API is imported on first use, so that the command starts quickly."""
    if name not in __all__:
        raise AttributeError(f"module 'unevolve' has no attribute '{name}'")
    return getattr(importlib.import_module(f"unevolve.{_HOMES.get(name, 'api')}"), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
