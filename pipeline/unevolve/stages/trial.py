"""Trial: the scores of an independent universe whose ensemble truth is known.

A truth that is unlike the data would have had mocks of its own. So its cosmology and its bias are fitted,
and a few mocks are made again there. Only the derivatives and the covariance are still the data's.
"""

import functools
from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from unevolve.config.parameters import describe, kind_of
from unevolve.config.views import FromHalos
from unevolve.cosmology.power import PowerSpectrum
from unevolve.estimator.cosmology.estimates import against, headline
from unevolve.estimator.cosmology.point import Point
from unevolve.estimator.expansion import Move
from unevolve.estimator.refitting import Refitting
from unevolve.forward.parameters import Parameters
from unevolve.mocks.hod import drawn
from unevolve.mocks.universe import Stream, Universe
from unevolve.parallel import on_root
from unevolve.results.record import plain
from unevolve.stages.bao_block import bao_of_universe
from unevolve.stages.mock import mock_fit
from unevolve.stages.pivot import fits_in
from unevolve.store.schemas import Fit, MockFit, TrialFit
from unevolve.workflow.context import Host, Product
from unevolve.workflow.inference import Inference
from unevolve.workflow.powers import power_at, read_table
from unevolve.workflow.settings import TrialSettings
from unevolve.workflow.task import Task
from unevolve.workflow.workspace import Workspace

#: A varied truth is within this many derivative steps of the data: 0.16 in σ8, and 0.04 in Ω_m.
_STEPS = 2.0
#: Its nuisance parameters scatter by this fraction of their priors' widths, and its b σ8 by this fraction.
_OF_PRIOR, _OF_BIAS = 0.2, 0.05


def run(task: Task[TrialSettings], work: Workspace, host: Host) -> Product:
    settings, number = task.settings, task.member["number"]
    inference, source = work.inference(settings.fit, task, host), settings.source
    universe = trial_universe(inference, settings, number)
    if isinstance(source, FromHalos) and (source.occupations or (settings.vary and not source.hod)):
        # Another sequence than that of the HOD-informed prior.
        source = replace(source, hod=drawn(number, settings.seed + 1), occupations=0)
    stored = host.open(task.needs["assembly"]).meta["linear"] if settings.estimator else {}
    # A fit that is followed by others is not resumed.
    search = inference.find_map(inference.source(source)(universe), None if settings.mocks else host)
    fit = inference.summary(search)
    del search
    if "bao" in task.needs:
        fit["bao"] = bao_of_universe(task.needs["bao"], work, host, universe)
    return Product(
        judged(inference, settings, fit, universe, stored, fits_in(task, host, "mock", settings.fit))
    )


def judged(
    inference: Inference,
    settings: TrialSettings,
    fit: Fit,
    truth: Universe,
    stored: Mapping[str, Mapping],
    mocks: Sequence[MockFit],
) -> TrialFit:
    """The record of a trial that gave `fit`. `stored` is from `assemble`, and `mocks` are the run's first."""
    parameters = [truth.values[name] for name in settings.fit.estimate]
    true = [*inference.posterior.bandpowers_of(truth.power).tolist(), *parameters]
    if not (estimator := settings.estimator):
        return TrialFit(**fit, truth=true)
    refitting, comm, move = Refitting(estimator, stored, fit), inference.mesh.comm, Move()
    values = {name: inference.values[name] for name in settings.fit.moved}
    before = [mock | {"values": values} for mock in mocks]
    # A cosmology takes a first step with fewer mocks.
    counts = (-(-len(mocks) // 4), len(mocks)) if estimator.statistics else (len(mocks),)
    for count in counts if settings.mocks else ():
        point = on_root(comm, functools.partial(refitting.following, move, mocks[0]))
        move = Move(before, [_moved(inference, settings, i, *point) for i in range(count)])

    def finished() -> TrialFit:
        trial = TrialFit(**refitting.linearised(move), truth=true)
        if estimator.statistics:
            found = headline(estimator, refitting.ensemble(move), fit)
            trial["cosmology"] = plain(against(found, Point(estimator, truth.values.given)))
        return trial

    return on_root(comm, finished)


def _moved(
    inference: Inference,
    settings: TrialSettings,
    number: int,
    changes: Mapping[str, float],
    factors: np.ndarray | None,
) -> MockFit:
    assert settings.mocks
    seed, values = (Stream.MOCK, settings.mocks.seed, number), inference.values.updated(changes)
    power = power_at(values, inference.power, inference.mesh.comm)
    universe = inference.with_factors(Universe(seed, power, values), inference.levels(seed))
    source = inference.source(settings.mocks.source)
    return mock_fit(inference, source, inference.with_factors(universe, factors), None, power)[0]


def trial_universe(inference: Inference, settings: TrialSettings, number: int) -> Universe:
    scene, calibration, seed = inference.scene, inference.calibration, (Stream.TRIAL, settings.seed, number)
    found = {name: inference.values[name] for name in settings.fit.moved}
    cosmological = settings.fit.moved[len(settings.fit.fit) :]
    values, comm = scene.values.updated(found), scene.mesh.comm
    if settings.vary:
        values = _varied(values, cosmological or ("sigma8", "omega_m"), settings.fit.fit, seed)
    values = values.updated(settings.values)
    power = power_at(values, PowerSpectrum.of(calibration["cosmology"]), comm)
    if settings.power is not None:
        power = on_root(
            comm, functools.partial(read_table, scene.frame, settings.power, settings.table, "validation")
        )
    if settings.vary and not cosmological:
        # The table may be the user's, so it is bent as the smooth spectrum is.
        new, old = (
            each.cosmology.rough_power(scene.frame.cosmology.redshift) for each in (values, scene.values)
        )
        power = power.scaled(new(power.k) / old(power.k))
    return Universe(seed, power, values)


def _varied(
    values: Parameters, cosmological: Sequence[str], fitted: Sequence[str], seed: tuple[int, ...]
) -> Parameters:
    """Another cosmology, and other tracers of about the data's power."""
    rng = np.random.default_rng([*seed, 9])
    for name in cosmological:
        value = describe(name).inside(values[name] + _STEPS * describe(name).step * rng.uniform(-1, 1))
        values = values.amplified(value, fitted) if name == "sigma8" else values.updated({name: value})
    for name in fitted:
        kind = describe(name)
        spread = _OF_BIAS * values[name] if kind_of(name) == "bias" else _OF_PRIOR * (kind.prior or (0, 0))[1]
        values = values.updated({name: kind.inside(values[name] + spread * rng.standard_normal())})
    return values
