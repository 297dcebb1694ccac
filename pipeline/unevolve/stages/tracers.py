"""Tracers: fit the tracer model, so that mocks at the fiducial spectrum look like the data.

One universe is evolved, and painted again for each trial of the parameters. The fit need only come close:
`assemble` takes the last step, with the bandpowers free.
"""

import dataclasses
import functools
from collections.abc import Callable

import numpy as np
from scipy.optimize import least_squares

from unevolve.config.parameters import describe, kind_of
from unevolve.mocks.universe import Stream, Universe
from unevolve.statistics.base import Block, Fields, joined
from unevolve.statistics.tracer_summaries import INNER, shared_noise, summaries, tapered
from unevolve.store.schemas import TracerFit
from unevolve.workflow.context import Host, Product
from unevolve.workflow.powers import fiducial_power
from unevolve.workflow.scene import Scene
from unevolve.workflow.settings import TracersSettings
from unevolve.workflow.task import Task
from unevolve.workflow.workspace import Workspace, selection_of

#: By how much the fiducial may be wrong in a broad bin, and the tracer model in any summary.
_FIDUCIAL_ERROR, _MODEL_ERROR = 0.1, 0.01
#: The fit ends after this many steps, or once a step lowers χ² by less than this fraction.
_MOST_STEPS, _TOLERANCE = 8, 0.02


def run(task: Task[TracersSettings], work: Workspace, host: Host) -> Product:
    settings, selection = task.settings, selection_of(task, host)
    scene, of_data = (work.scene(each, selection) for each in (settings.scene, settings.data))
    data = of_data.data(host.open(task.needs["data"]))
    return Product(fit_tracers(settings, scene, of_data, data, task.fingerprint, host.progress))


def fit_tracers(
    settings: TracersSettings,
    scene: Scene,
    of_data: Scene,
    data: list[np.ndarray],
    name: str,
    progress: Callable[[str], None],
) -> TracerFit:
    """Mocks are made in `scene`, and the modes `data` were observed in `of_data`. `name` is the fit's."""
    names, kinds = [prior[0] for prior in settings.priors], [describe(prior[0]) for prior in settings.priors]
    centre, width = np.transpose([prior[1:] for prior in settings.priors])
    fiducial = fiducial_power(scene.frame, settings.fiducial, scene.mesh.comm)
    universe = Universe((Stream.TRACER_FIT,), fiducial, scene.values, fixed=True)
    source = scene.source(settings.source, shared=name)

    def measure(where: Scene, data: list[np.ndarray]) -> Block:
        tracers = list(zip(where.probes, data, strict=True))
        fields, blocks = Fields(tracers, settings.k_max, names, scene.values, fiducial), []
        for field in tapered(fields):
            inner = field.log_power(field.bins(*INNER))
            blocks += [(inner, _FIDUCIAL_ERROR), (summaries(field), _MODEL_ERROR)]
        blocks += [(block, _MODEL_ERROR) for block in shared_noise(fields)]
        return joined(block._replace(errors=np.hypot(block.errors, floor)) for block, floor in blocks)

    target = measure(of_data, data).values

    @functools.cache
    def pulls(*point: float) -> np.ndarray:
        values = scene.values.updated(dict(zip(names, map(float, point), strict=True)))
        mock = measure(scene, source(dataclasses.replace(universe, values=values)))
        progress(f"{pulls.cache_info().currsize + 1} evaluations of the bias model")
        return np.concatenate([(mock.values - target) / mock.errors, (point - centre) / width])

    last: tuple[np.ndarray, np.ndarray] | None = None

    def derivatives(point: np.ndarray) -> np.ndarray:
        nonlocal last
        # scipy asks for them at its final point too, where they would cost a fifth of the fit to no end.
        if not (last and _is_final(pulls(*last[0]), pulls(*point), last[1] @ (point - last[0]))):
            steps = np.diag([kind.step for kind in kinds])
            columns = [(pulls(*point + step) - pulls(*point)) / step.sum() for step in steps]
            last = point.copy(), np.transpose(columns)
        return last[1]

    # A bias of the wrong sign has the same power.
    low = [
        0.1 if kind_of(n) == "bias" else kind.inside(kind.low) for n, kind in zip(names, kinds, strict=True)
    ]
    high = [kind.inside(kind.high) for kind in kinds]
    start = np.clip([scene.values[name] for name in names], low, high)
    best = least_squares(
        lambda point: pulls(*point),
        start,
        derivatives,
        (low, high),
        "dogbox",
        _TOLERANCE,
        x_scale=width,
        max_nfev=_MOST_STEPS,
    )
    fitted = dict(zip(names, best.x.tolist(), strict=True))
    return TracerFit(values=fitted, chi2=2 * best.cost, summaries=len(target))


def _is_final(before: np.ndarray, after: np.ndarray, predicted_change: np.ndarray) -> bool:
    """The `ftol` test of scipy's `least_squares`, for the residuals before and after a step."""
    chi2, predicted = before @ before, before + predicted_change
    gain = chi2 - after @ after
    return bool(0.25 * (chi2 - predicted @ predicted) < gain < _TOLERANCE * chi2)
