"""The [run] section: how tasks are carried out."""

from dataclasses import dataclass

from unevolve.config.keys import choice, integer, key, positive


@dataclass(frozen=True, kw_only=True)
class RunSection:
    engine: str = key("auto", choice("auto", "slab", "pmesh"))
    #: On the pmesh engine: unevolve's own transforms and painting, or PFFT's and pmesh's.
    kernels: str = key("tuned", choice("tuned", "pmesh"))
    precision: str = key("single", choice("single", "double"))
    ranks_per_task: int | None = key(None, integer(1))
    checkpoint_minutes: float = key(15.0, positive())
