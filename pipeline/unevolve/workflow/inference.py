"""The posterior at one calibration, and its MAP for any data."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import cached_property, partial
from typing import Literal, cast

import numpy as np

from unevolve.config.views import FitSettings, FromModel, SourceSettings
from unevolve.cosmology.power import PowerSpectrum
from unevolve.forward.parameters import Parameters
from unevolve.mesh.algebra import product
from unevolve.mesh.bins import bin_of, edges_of
from unevolve.mesh.fourier import radial
from unevolve.mesh.protocol import Mesh
from unevolve.mesh.spectra import Binning
from unevolve.mocks.universe import Simulation, Source, Universe
from unevolve.solve.posterior import Objective, Posterior
from unevolve.solve.search import Saved, Search
from unevolve.solve.start import StandardStart
from unevolve.statistics.base import Block, Fields
from unevolve.statistics.registry import labels_of, measured, statistics_named
from unevolve.store.checkpoint import Checkpoint
from unevolve.store.schemas import Calibration, Fit, Transfer
from unevolve.survey.statistics import statistics
from unevolve.workflow.context import Host, Product
from unevolve.workflow.scene import Scene

#: By how much the tolerances of a mock or a row are eased where χ² has one minimum, and so no plateaus.
#: On the demo, a mock that starts from its own field then ends as near its minimum as the data do.
_EASED = 4


def _interpolated(table: Transfer, column: Literal["transfer", "correlation"], k: np.ndarray) -> np.ndarray:
    return np.interp(k, table["k"], table[column]) if table["k"] else np.ones_like(k)


def transfers(tables: Sequence[Transfer]) -> list[Callable[[np.ndarray], np.ndarray]]:
    return [partial(_interpolated, table, "transfer") for table in tables]


def predicted(mesh: Mesh, model: np.ndarray, table: Transfer) -> np.ndarray:
    """The best guess of a true density, from a model's: r(k) times that, with r their correlation on mocks.

    The transfer function gives the model the truth's power, even on scales where it has other structure.
    """
    return mesh.c2r(product(mesh.r2c(model), radial(mesh, partial(_interpolated, table, "correlation"))))


def _as_lists(blocks: Mapping[str, Block]) -> dict[str, list[float]]:
    return {name: np.asarray(block.values, float).tolist() for name, block in blocks.items()}


class Inference:
    def __init__(self, scene: Scene, settings: FitSettings, calibration: Calibration) -> None:
        self.scene, self.settings, self.calibration, self.mesh = scene, settings, calibration, scene.mesh
        self.statistics = statistics_named(settings.statistics)
        self.fiducial = PowerSpectrum.of(calibration["fiducial"])
        values, pivot = Parameters(scene.frame, calibration["values"]), calibration.get("pivot")
        #: The spectrum and the parameters of the mocks.
        first = calibration["fiducial" if settings.moved == settings.fit else "cosmology"]
        self.power = PowerSpectrum.of(pivot["power"] if pivot else first)
        self.values = values.updated(pivot["values"] if pivot else {})
        values = values.of_model(settings.fit)
        self.posterior = Posterior(
            scene.model(settings.dynamics, transfers(calibration["transfer"])),
            values,
            [probe.likelihood(settings, values.bias(probe.tracer.name).linear) for probe in scene.probes],
            radial(self.mesh, self.fiducial),
            Binning(self.mesh, edges_of(scene.frame, settings.bins)),
            settings.prior_k_min,
        )

    def universe(self, seed: tuple[int, ...], fixed: bool = False) -> Universe:
        """One that is like the data: drawn at the expansion point if there is one, and else at the fiducial.

        In the data's own box it has that point's bandpowers exactly, which leaves the response little to do.
        """
        return self.with_factors(Universe(seed, self.power, self.values, fixed), self.levels(seed, fixed))

    def levels(self, seed: tuple[int, ...], fixed: bool = False) -> np.ndarray | None:
        """The factor for each bin that gives a universe the expansion point's bandpowers, if it is to."""
        frame, pivot = self.scene.frame, self.calibration.get("pivot")
        keep_variance = any(
            each.replaces_below(self.settings.bins.k_max) for each in self.statistics.values()
        )
        if not pivot or frame.within or keep_variance:
            return None
        linear = Universe(seed, self.power, self.values, fixed).linear(self.mesh)
        wanted = pivot.get("bandpowers") or self.posterior.bandpowers_of(self.power)
        return wanted / self.posterior.measure(linear, linear)

    def with_factors(self, universe: Universe, factors: np.ndarray | None) -> Universe:
        """The same phases and the same noise, with the power of each bin multiplied by its factor."""
        if factors is None:
            return universe
        edges = self.posterior.binning.edges
        factors = np.append(factors, 1.0)  # for the modes of a finer lattice, if the mesh has no catch-all
        return replace(universe, factor=lambda k: universe.factor(k) * factors[bin_of(edges, k)])

    def source(self, settings: SourceSettings, shared: str | None = None) -> Source:
        if isinstance(settings, FromModel):
            return Simulation(self.posterior.model, self.scene.probes)
        return self.scene.source(settings, shared)

    def find_map(
        self,
        data: Sequence[np.ndarray],
        host: Host | None,
        truth: Universe | None = None,
        row: tuple[Checkpoint, float] | None = None,
        tilt: np.ndarray | None = None,
    ) -> Search:
        """Find the MAP, saving and resuming its state as the host asks.

        Args:
            data: The modes of each tracer's data.
            host: The runner, if this is a task.
            truth: The universe that made the data, where that may be used to shorten the search.
            row: For a response row: the checkpoint of the mock whose MAP it starts from, and its tolerance.
            tilt: See `Objective`.
        """
        posterior, mesh, saved = self.posterior, self.mesh, host.resume() if host else None
        base, tolerance = row or (None, self.settings.optimizer.tolerance)
        start, guess = saved or base, None
        warm = self.settings.optimizer.start != "zero"
        if warm:
            guess = None if start else self._start(data)
        elif (truth or base) and self._one_minimum():
            tolerance *= _EASED
            guess = self._head_start(truth) if truth and not start else None
        search = Search(
            Objective(posterior, data, base.read("gradient", mesh) if base else tilt),
            replace(self.settings.optimizer, tolerance=tolerance, row_tolerance=tolerance),
            start.read("point", mesh) if start else posterior.origin() if guess is None else guess,
            self.settings.estimate,
            np.array(base.meta["scores"]) if base else None,
            (cast(Saved, saved.meta), partial(saved.read, mesh=mesh)) if saved else None,
            anneal=warm or guess is None,
        )
        del guess
        if base and not saved:
            search.optimizer.scale = base.meta["scale"]
        while not search.finished:
            search.step()
            if host and not search.finished:
                host.progress(
                    f"{search.objective.evaluations} evaluations, χ² = {search.current.cold_chi2:.1f}"
                )
                if host.should_save():
                    host.save(Product(*search.state(), mesh=mesh))
        return search

    def summary(self, search: Search, compared: bool = True, labelled: bool = False) -> Fit:
        """What is stored of a MAP.

        Args:
            compared: Whether it is set beside the data in the report, and so needs the report's statistics.
            labelled: Whether the labels of its blocks are wanted too, as they are of the data's.
        """
        point = search.current.point
        fields = self._fields(search.objective.data, partial(self.posterior.linear, point))
        blocks = measured(self.statistics, fields)
        fit = Fit(
            scores=search.scores().tolist(),
            blocks=_as_lists(blocks),
            templates=search.objective.template_amplitudes(point),
            chi2=search.current.cold_chi2,
            evaluations=search.objective.evaluations,
            converged=bool(search.converged),
        )
        if labelled:
            pairs = self.statistics.items()
            fit["labels"] = {name: labels_of(name, each, blocks[name], fields.k_max) for name, each in pairs}
        if compared:
            fit["statistics"] = [statistics(*pair) for pair in fields.tracers]
        return fit

    def without_fit(self, data: Sequence[np.ndarray]) -> Fit:
        """The record of a mock that serves only the cosmology, whose statistics then do not read the MAP."""
        wanted = {name: each for name, each in self.statistics.items() if name != "tracer_summaries"}
        blocks = _as_lists(measured(wanted, self._fields(data, None)))
        return Fit(scores=[], blocks=blocks, templates=[], chi2=0.0, evaluations=0, converged=True)

    def _fields(self, data: Sequence[np.ndarray], find_linear: Callable[[], np.ndarray] | None) -> Fields:
        if self.settings.cleaned:
            data = [noise.cleaned(modes) for noise, modes in zip(self.posterior.noises, data, strict=True)]
        return Fields(
            list(zip(self.scene.probes, data, strict=True)),
            self.settings.bins.k_max,
            self.settings.fit,
            Parameters(self.scene.frame, self.calibration["values"]),
            PowerSpectrum.of(self.calibration["cosmology"]),
            find_linear,
        )

    @cached_property
    def _start(self) -> Callable[[Sequence[np.ndarray]], np.ndarray]:
        """Makes a first point of the data, as `optimizer.start` asks."""
        standard = self.settings.optimizer.start == "standard"
        return StandardStart(self.posterior) if standard else self.posterior.long_waves

    def _one_minimum(self) -> bool:
        """Masks, redshift space and shot noise give χ² several, and a mock must then take the data's path."""
        frame, posterior = self.scene.frame, self.posterior
        even = all(
            np.ndim(n.weight) == 0 and n.colour is None and n.flat_axis is None for n in posterior.noises
        )
        return even and posterior.model.moves and not frame.redshift_space and not frame.tracer_model

    def _head_start(self, truth: Universe) -> np.ndarray:
        """The well-measured part of a mock's own linear field."""
        ratio = self.posterior.signal_to_noise
        return self.posterior.linear.point(product(truth.linear(self.mesh), (ratio / (1 + ratio)) ** 2))
