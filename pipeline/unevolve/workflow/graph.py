"""The tasks of a run, and what each depends on. Needs neither MPI nor compiled code."""

import dataclasses
import hashlib
import json
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from unevolve.config import Config
from unevolve.config.data import DataSection
from unevolve.config.fidelity import PAIRS
from unevolve.config.keys import InputPath, as_table
from unevolve.config.parameters import kind_of
from unevolve.config.plugins import code_version, observable_reference
from unevolve.mesh.bins import bin_of, occupied_edges
from unevolve.mesh.box import Box
from unevolve.workflow.task import Task

#: Raised when a change to the code alters results, so that old checkpoints are kept but not mixed in.
REVISION = 1
#: A survey holds only a few of its first bin's waves, so their response is averaged over this many mocks.
_FIRST_BIN_MOCKS = 4
#: How the mesh that a mock function returns is read.
_MESH_KEYS = (".quantity", ".assignment")


def bin_edges(config: Config) -> np.ndarray:
    return occupied_edges(Box(config.box.size, config.box.mesh), config.bins.width, config.bins.k_max)


def injected_columns(config: Config) -> list[int | str]:
    """What the Fisher tasks perturb: bins by number, then parameters by name."""
    if config.estimator.response != "injection":
        return []
    edges = bin_edges(config)
    count = len(edges) - 1
    bins = {*range(0, count, config.estimator.row_stride), count - 1}
    if bin_of(edges, np.array(Box(config.box.size, config.box.mesh).k_range[1])) == count:
        bins.add(count)  # the catch-all bin above k_max
    return [*sorted(bins), *config.injected_parameters]


def refined_mocks(config: Config) -> dict[str, int]:
    """How many mocks are made again at each higher fidelity. The slowest come first."""
    if config.halos.particles:
        return {"halo": config.halos.mocks}
    return {
        kind: min(count, config.estimator.mocks) for kind, count in PAIRS.items() if config.truth.converge
    }


def input_files(config: Config) -> list[str]:
    """Every file or folder that the config refers to."""

    def walk(value: Any) -> Iterator[str]:
        if isinstance(value, InputPath):
            yield str(value)
        elif isinstance(value, dict | list):
            for item in value.values() if isinstance(value, dict) else value:
                yield from walk(item)

    return sorted(set(walk(config.to_dict())))


def build_graph(config: Config, digests: Mapping[str, str]) -> list[Task]:
    """All tasks, each after those it needs. `digests` has a checksum for each of `input_files`."""
    graph, uses = _Graph(digests), _Settings(config)
    data = graph.add("ingest", uses.ingest) if config.measured else graph.add("simulate", uses.simulate)

    previous: dict[str, Task] = {}
    if config.parameters.fit:
        previous["tracers"] = graph.add("tracers", uses.tracers, {"data": data})
    for graph.round in range(config.estimator.iterations + 1):
        calibration = graph.add("calibrate", uses.calibrate, previous)
        base = {"calibration": calibration}
        fit = graph.add("reconstruct", uses.solve, {**base, "data": data})
        finer = {
            f"{kind}.{i}": graph.add("refine", uses.refine(kind), base, kind=kind, number=i)
            for kind, count in refined_mocks(config).items()
            for i in range(count)
        }
        mocks, injected = _add_mocks(graph, config, uses, base)
        rows = [
            graph.add("fisher", uses.fisher, {**base, "mock": mock}, column=column, number=i)
            for i, mock in enumerate(injected)
            for column in injected_columns(config)
            if i < config.estimator.row_mocks or column == 0
        ]
        final = graph.round == config.estimator.iterations
        needs = {**base, "reconstruction": fit, **_roles("mock", mocks), **_roles("row", rows), **finer}
        needs |= _roles("injected", injected) if config.mock_files else {}
        assembly = graph.add("assemble", uses.assemble(final), needs, publishes=final)
        previous = {"previous": assembly, "previous_calibration": calibration}

    shown = {**base, "data": data, "reconstruction": fit, "assembly": assembly}
    if config.validation.trials:
        trials = [graph.add("trial", uses.trial, base, number=i) for i in range(config.validation.trials)]
        pairs = [
            graph.add("resolution", uses.resolution, {**base, "mock": mocks[i]}, number=i)
            for i in range(uses.resolution_pairs)
        ]
        needs = {"assembly": assembly, **_roles("trial", trials), **_roles("pair", pairs)}
        shown["coverage"] = graph.add("coverage", {}, needs, publishes=True)
    if config.sampling.count:
        given = {**base, "data": data, "reconstruction": fit}
        draws = [graph.add("draw", uses.draw, given, number=i) for i in range(config.sampling.count)]
        shown["moments"] = graph.add("moments", {}, {**base, **_roles("sample", draws)}, publishes=True)
    graph.add("report", {}, shown, publishes=True)
    return graph.tasks


def _add_mocks(
    graph: "_Graph", config: Config, uses: "_Settings", base: Mapping[str, Task]
) -> tuple[list[Task], list[Task]]:
    """The mocks that give the noise bias and the covariance, and those that get the injections."""
    estimator = config.estimator

    def add(count: int, kept: int, settings: Mapping[str, Any], **member: Any) -> list[Task]:
        return [graph.add("mock", settings, base, number=i, keep=i < kept, **member) for i in range(count)]

    rows = max(estimator.row_mocks, min(_FIRST_BIN_MOCKS, estimator.mocks) * bool(config.box.origin))
    if config.mock_files:
        mocks = [
            graph.add("mock", uses.mock_file(i), base, number=i, kind="file")
            for i in range(config.mock_files)
        ]
    elif estimator.mock_function:
        mocks = add(
            estimator.mocks,
            rows * (estimator.row_solver == "same"),
            uses.mock | uses.function,
            kind="function",
        )
    else:
        mocks = add(estimator.mocks, rows, uses.mock)
    apart = config.mock_files or estimator.row_solver == "truth"
    return mocks, add(rows, rows, uses.mock) if apart else mocks[:rows]


def _roles(role: str, tasks: list[Task]) -> dict[str, Task]:
    return {f"{role}.{i}": task for i, task in enumerate(tasks)}


class _Graph:
    def __init__(self, digests: Mapping[str, str]) -> None:
        self.tasks: list[Task] = []
        self.round = 0
        self._digests = digests
        self._counts: dict[str, int] = {}

    def add(
        self,
        stage: str,
        settings: Mapping[str, Any],
        needs: Mapping[str, Task] | None = None,
        publishes: bool = False,
        **member: Any,
    ) -> Task:
        needs = needs or {}
        settings = {name: self._by_content(value) for name, value in sorted(settings.items())}
        inputs = {role: task.fingerprint for role, task in needs.items()}
        identity = json.dumps([REVISION, stage, settings, member, inputs], sort_keys=True)
        words = [f"round{self.round}"] if self.round else []
        words += [stage, *(str(member[word]) for word in ("kind", "column", "number") if word in member)]
        index = self._counts[stage] = self._counts.get(stage, -1) + 1
        task = Task(
            stage=stage,
            name="-".join(words).replace(".", "-").replace("_", "-"),
            index=index,
            round=self.round,
            fingerprint=hashlib.sha256(identity.encode()).hexdigest()[:16],
            settings=settings,
            needs=needs,
            member=member,
            publishes=publishes,
        )
        self.tasks.append(task)
        return task

    def _by_content(self, value: Any) -> Any:
        if isinstance(value, InputPath):
            return self._digests[value]
        return [self._by_content(item) for item in value] if isinstance(value, list | tuple) else value


def _flat(section: str, table: Mapping[str, Any], *only: str) -> dict[str, Any]:
    return {f"{section}.{word}": value for word, value in table.items() if not only or word in only}


def _fidelity(config: Config, kind: str) -> dict[str, Any]:
    return {f"truth.{kind}_{word}": value for word, value in config.fidelities[kind]._asdict().items()}


def _observable_code(tracer: DataSection) -> dict[str, str]:
    """An observable from outside is known by its code."""
    named = observable_reference(tracer.observable)
    return {"observable": code_version(named, f"{tracer.section}.observable")} if named else {}


def _scales_known_noise(config: Config) -> bool:
    """Whether the first release's mocks differ, by scaling the noise of ingest or of randoms."""
    named = [*config.parameters.estimate, *config.parameters.values, *config.truth.parameters]
    known = any(tracer.randoms or (tracer.raw and tracer.measured) for tracer in config.tracers)
    return known and "noise_amplitude" in map(kind_of, named)


class _Settings:
    """The settings that each stage reads. Those of the tasks that it needs come with their fingerprints."""

    def __init__(self, config: Config) -> None:
        self._config = config
        self._tables = tables = config.to_dict()
        model, estimator = tables["model"], tables["estimator"]
        frame = _flat("box", tables["box"]) | _flat("run", tables["run"], "precision")
        frame |= _flat("cosmology", tables["cosmology"]) | {"tracers": [t.name for t in config.tracers]}
        frame |= _flat("parameters", config.parameters.values)
        frame |= _flat("model", model, "redshift_space", "line_of_sight")
        dynamics = _flat("model", model, "dynamics", "assignment")
        if config.model.dynamics == "pm":
            dynamics |= _flat("model", model, "steps", "force_mesh") | {"truth.start": config.truth.start}
        nature = dynamics | {"truth.solver": "model"}
        if config.truth.solver != "model":
            nature = _flat("truth", tables["truth"], "solver", "steps", "start")
            nature |= {"truth.particles": config.particles, "truth.force_mesh": config.force_mesh}
        survey = _flat("model", model, "smoothing")
        measurement: dict[str, Any] = {}
        for tracer in config.tracers:
            code = _flat(tracer.section, _observable_code(tracer))
            survey |= _flat(tracer.section, tracer.survey()) | code
            measurement |= _flat(tracer.section, as_table(dataclasses.replace(tracer, mocks=None))) | code
        # Templates belong to the fit: they do not change simulated or ingested data.
        observed = {name: v for name, v in (survey | measurement).items() if not name.endswith(".templates")}
        truth = _flat("truth", tables["truth"], "seed") | _flat("truth.parameters", config.truth.parameters)

        # A key that the first release lacked enters only where it is used, so that its fingerprints hold.
        best = _fidelity(config, "finest") if config.truth.converge else {}
        self.function: dict[str, Any] = {}
        if function := config.estimator.mock_function:
            self.function = {name: v for name, v in measurement.items() if name.endswith(_MESH_KEYS)}
            self.function["estimator.mock_function"] = code_version(function, "estimator.mock_function")
            self.function["truth.particles"] = config.particles

        if config.halos.particles:
            best = _fidelity(config, "halo") | _flat("halos", tables["halos"], "scatter", "hod")
        if config.box.origin:
            frame["redshift_ranges"] = [tracer.redshift_range for tracer in config.tracers]
        if config.tracer_model:
            frame["model.tracer_model"] = True
        fitted = _flat("parameters", tables["parameters"], "fit") if config.parameters.fit else {}
        if _scales_known_noise(config):
            survey["parameters.known_noise"] = "not scaled"
        self._best = best

        self.simulate = frame | nature | best | observed | truth
        self.ingest = frame | observed | _flat("truth", tables["truth"], "seed")
        # They do help to tell δ from 1 + δ.
        self.ingest |= {name: v for name, v in measurement.items() if name.endswith(".templates") and v}
        self.calibrate = frame | nature | dynamics | _flat("fiducial", tables["fiducial"]) | fitted
        priors = {f"priors.{name}": config.prior(name) for name in config.parameters.fit}
        self.tracers = self.calibrate | survey | priors | _flat("bins", tables["bins"], "k_max")
        self.solve = (
            survey | _flat("bins", tables["bins"]) | _flat("parameters", tables["parameters"], "estimate")
        )
        self.solve |= _flat(
            "optimizer", tables["optimizer"], "method", "tolerance", "max_evaluations", "history"
        )
        self.solve |= _flat("model", model, "error_power") if config.model.error_power else {}
        self.solve |= _flat("model", model, "prior_k_min") if config.model.prior_k_min else {}
        self.solve |= _flat("model", model, "likelihood") if config.model.likelihood != "gaussian" else {}
        self.mock = self.solve | _flat("estimator", estimator, "mock_kind", "mock_solver", "seed")
        self.fisher = _flat("estimator", estimator, "injection")
        self.fisher |= _flat("optimizer", tables["optimizer"], "row_tolerance")
        self.trial = (
            self.solve
            | truth
            | best
            | self.function
            | {
                name: value
                for name, value in _flat("validation", tables["validation"]).items()
                if "power" in name or name == "validation.hod"
            }
        )
        self.draw = _flat(
            "sampling", tables["sampling"], "method", "seed", *["steps"] * (config.sampling.method == "mclmc")
        )
        self.draw |= self.function if config.sampling.method == "mocks" else {}
        self.resolution = _flat("validation", tables["validation"], "refinement")
        refinable = config.truth.solver != "model" and config.estimator.mock_solver == "truth"
        refinable &= len(config.fidelities) == 1 and not config.user_mocks
        self.resolution_pairs = min(config.validation.resolution_pairs, config.estimator.mocks) * refinable

    def refine(self, kind: str) -> dict[str, Any]:
        return self.mock | (self._best if kind == "halo" else _fidelity(self._config, kind))

    def mock_file(self, number: int) -> dict[str, Any]:
        estimator, settings = self._config.estimator, dict(self.mock)
        for tracer in self._config.tracers:
            keys = as_table(tracer.of_mock(number))
            file = keys.pop("catalog" if tracer.catalog else "field")
            settings |= _flat(tracer.section, keys | _observable_code(tracer) | {f"mocks.{number}": file})
        if estimator.mock_linear:
            settings[f"estimator.mock_linear.{number}"] = estimator.mock_linear[number]
            settings["estimator.mock_linear_redshift"] = estimator.mock_linear_redshift
        return settings

    def assemble(self, final: bool) -> dict[str, Any]:
        settings = _flat("estimator", self._tables["estimator"], "response")
        settings |= _flat("parameters", self._tables["parameters"], "fix_bandpowers")
        settings |= _flat("estimator", self._tables["estimator"], "window") if final else {}
        settings |= _flat("priors", self._config.parameters.priors)
        return settings | {"published": final}
