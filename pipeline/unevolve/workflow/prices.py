"""The cost model for one run, with what the headers of its files add to the config."""

import math
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from functools import cache

from unevolve.config import Config
from unevolve.config.data import DataSection
from unevolve.config.sections import CalibrationSection
from unevolve.errors import InputError
from unevolve.io.catalogs.catalog import Catalog, open_catalog
from unevolve.io.catalogs.randoms import open_like
from unevolve.workflow.cost import Cost, Rows, catalogue_cost, gather_cost, selecting_seconds, task_cost
from unevolve.workflow.task import Task

#: About the fraction of its box that a survey fills.
_FILLED = 0.25
#: About the length of a row of text.
_TEXT_BYTES = 40
#: Most clusters have 2 GB or more for each core, of which Python and the libraries take some.
_BYTES_PER_RANK = 1.5e9


class Prices:
    """What each task of a run will cost. A file that is not there yet counts as a small one."""

    def __init__(self, config: Config) -> None:
        self.config = with_densities(config)
        self.rows = rows_of(config)
        self._known: dict[tuple[Task, int, int], Cost] = {}

    def of(self, task: Task, ranks: int, threads: int = 1) -> Cost:
        if (task, ranks, threads) not in self._known:
            self._known[task, ranks, threads] = task_cost(self.config, task, ranks, threads, self.rows)
        return self._known[task, ranks, threads]

    @property
    def catalogue_ranks(self) -> int:
        return for_catalogues(self.config).run.ranks_per_task or 1

    def catalogue(self, ranks: int, threads: int = 1, own_randoms: bool = False) -> Cost:
        """That of one more catalogue, for `apply`."""
        rows = self.rows if own_randoms else self.rows._replace(randoms=0)
        return catalogue_cost(self.config, ranks, threads, rows)

    def seconds(self, task: Task, ranks: int, threads: int = 1) -> float:
        """By the clock, in a job that has only tasks of this stage."""
        again = selecting_seconds(self.config, ranks) if task.stage == "ingest" else 0.0
        return self.of(task, ranks, threads).core_seconds / (ranks * threads) + again


class SuitePrices(Prices):
    """The same for the tasks of `apply`. A catalogue's task fits it in each of the run's parts."""

    def __init__(self, configs: Sequence[Config], own_randoms: bool) -> None:
        self._parts, self._own_randoms = [Prices(config) for config in configs], own_randoms
        largest = max(map(for_catalogues, configs), key=lambda config: config.run.ranks_per_task or 1)
        self.config = replace(largest, calibration=CalibrationSection())
        self._catalogue = cache(self._summed)

    def of(self, task: Task, ranks: int, threads: int = 1) -> Cost:
        if task.stage == "gather":
            return gather_cost(task.member["catalogues"] * len(self._parts), ranks * threads)
        return self._catalogue(ranks, threads)

    def _summed(self, ranks: int, threads: int) -> Cost:
        costs = [
            part.catalogue(min(ranks, part.catalogue_ranks), threads, self._own_randoms)
            for part in self._parts
        ]
        seconds, memory, disk = zip(
            *((c.core_seconds, c.bytes_per_rank, c.disk_bytes) for c in costs), strict=True
        )
        return Cost(sum(seconds), max(memory), sum(disk))


def for_catalogues(config: Config) -> Config:
    """With the ranks that `apply` gives a catalogue in a job: as few as its memory allows."""
    sizes = range(1, min(config.box.mesh[:2]) + 1)
    fitting = (ranks for ranks in sizes if catalogue_cost(config, ranks).bytes_per_rank <= _BYTES_PER_RANK)
    ranks = config.run.ranks_per_task or next(fitting, sizes[-1])
    return replace(config, run=replace(config.run, ranks_per_task=ranks))


def rows_of(config: Config) -> Rows:
    galaxies = randoms = 0.0
    for keys in config.tracers:
        with suppress(InputError, OSError):
            galaxies += _count(open_catalog(keys.catalog, keys, config.cosmology.h)) if keys.catalog else 0
            randoms += _count(open_like(keys.randoms, keys, config.cosmology.h)) if keys.randoms else 0
    return Rows(galaxies, randoms)


def _count(catalog: Catalog) -> float:
    """Text does not say how many rows it has."""
    return catalog.count or sum(path.stat().st_size for path in catalog.rows.files) / _TEXT_BYTES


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
