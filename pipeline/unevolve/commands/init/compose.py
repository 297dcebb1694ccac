"""From one file to one config: its facts, the goal's recipe, the keys of --set and a last check."""

import math
import os
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

from unevolve.commands.init.draft import Draft, Settings, tables_of
from unevolve.commands.init.facts.catalog import measure_catalog
from unevolve.commands.init.facts.cosmology import measure_power
from unevolve.commands.init.facts.kinds import Facts
from unevolve.commands.init.facts.mesh import measure_mesh
from unevolve.commands.init.facts.survey import measure_survey
from unevolve.commands.init.goals import DEFAULT_GOAL, load_goal
from unevolve.commands.init.request import Request
from unevolve.config import Config, config_from_dict
from unevolve.config.rules.resolution import nyquist_of, resolution_doubts
from unevolve.config.statistics import cosmology_statistics
from unevolve.errors import InputError
from unevolve.io.description import CatalogDescription, MeshDescription, PowerDescription
from unevolve.launch.calibration_box import check_calibration_box
from unevolve.launch.capacity import usable_memory
from unevolve.launch.progress import size_text
from unevolve.workflow.cost import RESIDENT_BYTES, task_cost
from unevolve.workflow.graph import build_graph, input_files

Description = PowerDescription | MeshDescription | CatalogDescription


def settings_for(path: str | Path, found: Description, request: Request, goal: str) -> Settings:
    draft = Draft()
    return completed(draft, measure(draft, request, path, found, goal), goal)


def measure(draft: Draft, request: Request, path: str | Path, found: Description, goal: str) -> Facts:
    # The config is printed, so nothing is known of where it will be saved.
    absolute = os.path.abspath(path)
    if isinstance(found, CatalogDescription) and found.catalog.on_sky:
        return measure_survey(draft, request, absolute, found, load_goal(goal).READING)
    if request.turn:
        raise InputError(f"--turn is for a survey on the sky, and {path} is not one: remove it")
    if isinstance(found, PowerDescription):
        return measure_power(draft, request, absolute, found)
    if isinstance(found, MeshDescription):
        return measure_mesh(draft, request, absolute, found)
    return measure_catalog(draft, request, absolute, found)


def completed(draft: Draft, facts: Facts, goal: str) -> Settings:
    load_goal(goal).recipe(draft, facts)
    # Asked for nothing, `init` prints a config even if a line marked CHECK must still be filled in.
    return draft.finished(facts.request, check=goal != DEFAULT_GOAL)


def reviewed(settings: Settings) -> Settings:
    """Adds the remarks that only the whole config allows."""
    with suppress(InputError):  # a line marked CHECK asks for what is missing
        config = config_from_dict(tables_of(settings))
        # Only a suggestion, so that the default still follows the keys that are changed later.
        if not config.estimator.statistics and (names := cosmology_statistics(config)):
            settings["estimator"]["# statistics"] = list(names), "the default; name fewer, or add your own"
        for doubt in _size_doubts(config):
            settings["box"][f"# {doubt}"] = None, f"CHECK: {doubt}"
    return settings


def _size_doubts(config: Config) -> Iterator[str]:
    """Whether the mesh and the calibration box hold the bins, and whether this machine holds the run."""
    yield from resolution_doubts(config)
    try:
        check_calibration_box(config)
    except InputError as error:
        yield str(error)
    tasks = build_graph(config, dict.fromkeys(input_files(config), ""))
    # The finest mocks are cut down to the memory at hand when the run starts.
    kinds = {
        (t.stage, t.member.get("kind")): t
        for t in tasks
        if not (config.truth.converge and t.stage == "refine")
    }
    need, memory = max(task_cost(config, task, 1).bytes_per_rank for task in kinds.values()), usable_memory()
    if need + RESIDENT_BYTES <= memory:
        return
    fraction = (max(memory - RESIDENT_BYTES, 0) / need) ** (1 / 3)
    mesh = [2 * math.floor(fraction * side / 2) for side in config.box.mesh]
    choices = [
        "send it to a cluster with `unevolve submit`, whose cost `unevolve plan` gives",
        *(["cut it into thinner bins with --redshifts"] if config.tracers[0].on_sky else []),
        f"or give up the smallest scales with --set 'box.mesh={mesh}', which ends the bins near k = "
        f"{min(config.bins.k_max, nyquist_of(config.box.size, mesh) / 1.5):.2f}",
    ]
    yield (
        f"This run needs about {size_text(need + RESIDENT_BYTES)} of memory, and this machine has "
        f"{size_text(memory)}: {'; '.join(choices)}."
    )
