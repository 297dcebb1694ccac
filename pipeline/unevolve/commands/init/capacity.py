"""Says when this machine cannot hold the run that `init` has chosen."""

import math
from collections.abc import Iterator

from unevolve.commands.init.settings import Settings, tables_of
from unevolve.config import config_from_dict
from unevolve.config.rules.resolution import nyquist_of, resolution_doubts
from unevolve.errors import InputError
from unevolve.launch.capacity import usable_memory
from unevolve.launch.progress import size_text
from unevolve.workflow.cost import RESIDENT_BYTES, task_cost
from unevolve.workflow.graph import build_graph, input_files


def size_doubts(settings: Settings) -> Iterator[str]:
    try:
        config = config_from_dict(tables_of(settings))
        tasks = build_graph(config, dict.fromkeys(input_files(config), ""))
    except InputError:  # a line marked CHECK asks for what is missing
        return
    yield from resolution_doubts(config)
    # The finest mocks are cut down to the memory at hand when the run starts.
    kinds = {
        (t.stage, t.member.get("kind")): t
        for t in tasks
        if not (config.truth.converge and t.stage == "refine")
    }
    need, memory = max(task_cost(config, task, 1).bytes_per_rank for task in kinds.values()), usable_memory()
    if need + RESIDENT_BYTES <= memory:
        return
    share = (max(memory - RESIDENT_BYTES, 0) / need) ** (1 / 3)
    mesh = [2 * math.floor(share * side / 2) for side in config.box.mesh]
    choices = [
        "send it to a cluster with `unevolve submit`, whose cost `unevolve plan` gives",
        *(["cut it into thinner bins with --redshifts"] if config.box.origin else []),
        f"or give up the smallest scales with --set 'box.mesh={mesh}', which ends the bins near k = "
        f"{min(config.bins.k_max, nyquist_of(config.box.size, mesh) / 1.5):.2f}",
    ]
    yield (
        f"This run needs about {size_text(need + RESIDENT_BYTES)} of memory, and this machine has "
        f"{size_text(memory)}: {'; '.join(choices)}."
    )
