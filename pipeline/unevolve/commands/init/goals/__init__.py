"""The goals of `init --for`. Each is the module of its name here, which is imported only when it is used.

A goal has a `READING`, which says how much of a survey it uses, and `recipe(draft, facts)`. The draft holds
the keys that say how to read the data, and the recipe writes all the others.
"""

from importlib import import_module
from types import ModuleType

#: What each goal measures.
GOALS = {
    "bao": "the BAO scale, by reconstruction",
    "bandpowers": "the linear power spectrum",
    "cosmology": "cosmological parameters",
    "maps": "the density and velocity fields",
}
DEFAULT_GOAL = "bandpowers"


def load_goal(name: str) -> ModuleType:
    return import_module(f"{__name__}.{name}")
