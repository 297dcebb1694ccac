"""Reconstructs the initial density field of a galaxy catalogue, and measures the BAO and cosmology from it.

Start with `init`, which chooses the settings, and `run`, which returns a `Result`.
"""

import importlib
from typing import TYPE_CHECKING, Any

from unevolve.errors import InputError

if TYPE_CHECKING:
    from unevolve.api.config import Config, init
    from unevolve.api.fields import query, reconstruct
    from unevolve.api.result import Result, load_result
    from unevolve.api.runs import run, shift
    from unevolve.commands.apply.call import apply
    from unevolve.commands.query_box import BoxVelocities
    from unevolve.commands.query_sky import Velocities
    from unevolve.commands.reconstruct import Reconstruction
    from unevolve.forward.observables.base import Observable
    from unevolve.library import Model, Posterior
    from unevolve.mocks.function import LinearField
    from unevolve.statistics.base import Block, Field, Fields, Nuisance, Statistic

__version__ = "0.1.0"
__all__ = [
    "Block", "BoxVelocities", "Config", "Field", "Fields", "InputError", "LinearField", "Model", "Nuisance",
    "Observable", "Posterior", "Reconstruction", "Result", "Statistic", "Velocities", "apply", "init",
    "load_result", "query", "reconstruct", "run", "shift",
]  # fmt: skip
_HOMES = {
    **dict.fromkeys(["Config", "init"], "api.config"),
    **dict.fromkeys(["query", "reconstruct"], "api.fields"),
    **dict.fromkeys(["Result", "load_result"], "api.result"),
    **dict.fromkeys(["run", "shift"], "api.runs"),
    **dict.fromkeys(["Block", "Field", "Fields", "Nuisance", "Statistic"], "statistics.base"),
    "apply": "commands.apply.call",
    "BoxVelocities": "commands.query_box",
    "LinearField": "mocks.function",
    "Model": "library",
    "Observable": "forward.observables.base",
    "Posterior": "library",
    "Reconstruction": "commands.reconstruct",
    "Velocities": "commands.query_sky",
}


def __getattr__(name: str) -> Any:
    """The API is imported on first use, so that the command starts quickly."""
    if name not in __all__:
        raise AttributeError(f"module 'unevolve' has no attribute '{name}'")
    return getattr(importlib.import_module(f"unevolve.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
