"""The cost model for one run, with what the headers of its files add to the config."""

import math
from contextlib import suppress
from dataclasses import replace

from unevolve.config import Config
from unevolve.config.data import DataSection
from unevolve.errors import InputError
from unevolve.io.catalogs.catalog import open_catalog
from unevolve.workflow.cost import Cost, task_cost
from unevolve.workflow.task import Task

#: About the fraction of its box that a survey fills.
_FILLED = 0.25


class Prices:
    """What each task of a run will cost. A file that is not there yet counts as a small one."""

    def __init__(self, config: Config) -> None:
        self.config = with_densities(config)
        self._known: dict[tuple[Task, int, int], Cost] = {}

    def of(self, task: Task, ranks: int, threads: int = 1) -> Cost:
        if (task, ranks, threads) not in self._known:
            self._known[task, ranks, threads] = task_cost(self.config, task, ranks, threads)
        return self._known[task, ranks, threads]

    def seconds(self, task: Task, ranks: int, threads: int = 1) -> float:
        """By the clock."""
        return self.of(task, ranks, threads).core_seconds / (ranks * threads)


def with_densities(config: Config) -> Config:
    """With each catalogue's number density, where its header tells: dense samples are slower to fit."""

    def counted(tracer: DataSection) -> DataSection:
        volume = math.prod(config.box.size) * (_FILLED if tracer.on_sky else 1)
        if tracer.catalog and tracer.counts_tracers and config.model.likelihood == "poisson":
            with suppress(InputError, OSError):
                if count := open_catalog(tracer.catalog, tracer, config.cosmology.h).count:
                    return replace(tracer, number_density=count / volume)
        return tracer

    return replace(config, tracers=tuple(map(counted, config.tracers)))
