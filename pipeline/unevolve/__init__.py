"""Initial density fields and linear bandpowers from a nonlinear density field."""

from typing import TYPE_CHECKING, Any

from unevolve.errors import InputError

if TYPE_CHECKING:
    from unevolve.api import Result, load_result, reconstruct, run

__version__ = "0.1.0"
__all__ = ["InputError", "Result", "load_result", "reconstruct", "run"]


def __getattr__(name: str) -> Any:
    """The API is imported on first use, so that the command starts quickly."""
    if name not in __all__:
        raise AttributeError(f"module 'unevolve' has no attribute '{name}'")
    from unevolve import api

    return getattr(api, name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
