"""Trial: the scores of an independent universe whose ensemble truth is known.

A truth that is unlike the data would have had mocks of its own. So its cosmology and tracer model are fitted,
and a few mocks are made again there. Only the slopes and the covariance are still the data's.
"""

import functools
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, cast

import numpy as np

from unevolve.config.parameters import describe, kind_of
from unevolve.config.views import FromHalos
from unevolve.cosmology.power import PowerSpectrum
from unevolve.estimator.fits import Pair
from unevolve.estimator.trials import Refitting
from unevolve.forward.parameters import Parameters
from unevolve.mocks.hod import drawn
from unevolve.mocks.universe import Stream, Universe
from unevolve.parallel import on_root
from unevolve.stages.assemble import metas
from unevolve.stages.mock import mock_fit
from unevolve.store.schemas import Fit, MockFit, TrialFit
from unevolve.workflow.context import Host, Product
from unevolve.workflow.inference import Inference
from unevolve.workflow.powers import power_at, read_table
from unevolve.workflow.settings import TrialSettings
from unevolve.workflow.task import Task
from unevolve.workflow.workspace import Workspace

#: A varied truth is within this many derivative steps of the data: 0.16 in σ8, and 0.04 in Ω_m.
_STEPS = 2.0
#: Its tracer model scatters by this share of each prior's width, and its b σ8 by this share of itself.
_OF_PRIOR, _OF_BIAS = 0.2, 0.05


def run(task: Task[TrialSettings], work: Workspace, host: Host) -> Product:
    settings, number = task.settings, task.member["number"]
    inference, source = work.inference(settings.fit, task, host), settings.source
    universe = trial_universe(inference, settings, number)
    if isinstance(source, FromHalos) and (source.occupations or (settings.vary and not source.hod)):
        # Another sequence than that which the prior was learnt from.
        source = replace(source, hod=drawn(number, settings.seed + 1), occupations=0)
    stored = host.open(task.needs["assembly"]).meta["linear"] if settings.estimator else {}
    # A fit that is followed by others is not resumed.
    search = inference.find_map(inference.source(source)(universe), None if settings.mocks else host)
    fit = inference.summary(search)
    del search
    return Product(judged(inference, settings, fit, universe, stored, metas(task, host, "mock")))


def judged(
    inference: Inference,
    settings: TrialSettings,
    fit: Fit,
    truth: Universe,
    stored: Mapping[str, Any],
    mocks: Sequence[MockFit],
) -> TrialFit:
    """The record of a trial that gave `fit`. `stored` is from `assemble`, and `mocks` are the run's first."""
    parameters = [truth.values[name] for name in settings.fit.estimate]
    trial = TrialFit(**fit, truth=[*inference.posterior.bandpowers_of(truth.power).tolist(), *parameters])
    if not settings.estimator:
        return trial
    refitting, comm = Refitting(settings.estimator, stored, fit), inference.mesh.comm
    pairs: list[Pair] = []
    # A cosmology takes a first step with fewer mocks.
    counts = (-(-len(mocks) // 4), len(mocks)) if settings.estimator.free else (len(mocks),)
    for count in counts if settings.mocks else ():
        values, factors = on_root(comm, functools.partial(refitting.following, pairs, mocks[0]))
        pairs = [_moved(inference, settings, i, mocks[i], values, factors) for i in range(count)]
    found = on_root(comm, functools.partial(refitting.finished, pairs, truth.values.given))
    return cast(TrialFit, trial | found)


def _moved(
    inference: Inference,
    settings: TrialSettings,
    number: int,
    mock: MockFit,
    changes: Mapping[str, float],
    factors: np.ndarray | None,
) -> Pair:
    assert settings.mocks
    seed, values = (Stream.MOCK, settings.mocks.seed, number), inference.values.updated(changes)
    power = power_at(values, inference.power, inference.mesh.comm)
    universe = inference.with_factors(Universe(seed, power, values), inference.levels(seed))
    source = inference.source(settings.mocks.source)
    moved = mock_fit(inference, source, inference.with_factors(universe, factors), None, power)[0]
    return mock | {"values": {name: inference.values[name] for name in moved["values"]}}, moved


def trial_universe(inference: Inference, settings: TrialSettings, number: int) -> Universe:
    scene, calibration, seed = inference.scene, inference.calibration, (Stream.TRIAL, settings.seed, number)
    found = {name: inference.values[name] for name in (*settings.fit.fit, *scene.frame.cosmology.free)}
    values, comm = scene.values.updated(found), scene.mesh.comm
    values = (_varied(values, settings.fit.fit, seed) if settings.vary else values).updated(settings.values)
    power = power_at(values, PowerSpectrum.of(calibration["cosmology"]), comm)
    if settings.power is not None:
        power = on_root(
            comm, functools.partial(read_table, scene.frame, settings.power, settings.table, "validation")
        )
    if settings.vary and not scene.frame.cosmology.free:
        # The table may be the user's, so it is bent as the smooth spectrum is.
        new, old = (
            each.cosmology.rough_power(scene.frame.cosmology.redshift) for each in (values, scene.values)
        )
        power = power.scaled(new(power.k) / old(power.k))
    return Universe(seed, power, values)


def _varied(values: Parameters, fitted: Sequence[str], seed: tuple[int, ...]) -> Parameters:
    """Another cosmology, and other tracers of about the data's power."""
    rng = np.random.default_rng([*seed, 9])
    for name in values.frame.cosmology.free or ("sigma8", "omega_m"):
        value = describe(name).inside(values[name] + _STEPS * describe(name).step * rng.uniform(-1, 1))
        values = values.amplified(value, fitted) if name == "sigma8" else values.updated({name: value})
    for name in fitted:
        kind = describe(name)
        spread = _OF_BIAS * values[name] if kind_of(name) == "bias" else _OF_PRIOR * (kind.prior or (0, 0))[1]
        values = values.updated({name: kind.inside(values[name] + spread * rng.standard_normal())})
    return values
