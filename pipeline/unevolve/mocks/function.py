"""Mocks from the user's own function, which `estimator.mock_function` names."""

import traceback
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from unevolve.config import plugins
from unevolve.config.parameters import known_names
from unevolve.config.views import FromFunction
from unevolve.errors import InputError
from unevolve.mesh.fourier import wavenumbers
from unevolve.mocks.universe import Universe
from unevolve.parallel import Intracomm
from unevolve.survey.arrays import measure_array, measure_points
from unevolve.survey.probe import Probe

SETTING = "estimator.mock_function"


@dataclass(frozen=True, eq=False)
class LinearField:
    """What a mock function is given: this rank's part of a Gaussian linear field, at the data's redshift.

    On one rank the part is the whole. The mesh is `truth.particles`, by default `box.mesh`.

    Attributes:
        delta: The overdensity at the nodes. Node (i, j, k) of the whole is at (i, j, k) × box_size / shape.
        slices: Where `delta` lies in the whole mesh.
        modes: The Fourier modes, as `numpy.fft.rfftn(delta, norm="forward")` gives them on one rank.
        k: The wavenumbers of `modes` along its three axes, in h/Mpc.
        shape: The nodes of the whole mesh along each axis.
        box_size: The sides of the box, in Mpc/h.
        redshift: That of the data.
        parameters: The model parameters by name, such as "bias". One is shifted when it is injected.
        seed: For the function's own random numbers. A mock's injections have the mock's seed.
        comm: The MPI ranks that call the function together.
    """

    delta: np.ndarray
    slices: tuple[slice, ...]
    modes: np.ndarray
    k: tuple[np.ndarray, ...]
    shape: tuple[int, int, int]
    box_size: tuple[float, float, float]
    redshift: float
    parameters: Mapping[str, float]
    seed: int
    comm: Intracomm


class UserFunction:
    """Implements `Source`."""

    def __init__(self, settings: FromFunction, probes: Sequence[Probe]) -> None:
        self._particles, self._probes = settings.particles, probes
        self._function = plugins.load(settings.reference, SETTING)

    def __call__(self, universe: Universe) -> list[np.ndarray]:
        made, names = self._call(self._linear(universe)), [probe.tracer.name for probe in self._probes]
        if len(names) == 1 and not (isinstance(made, Mapping) and names[0] in made):
            made = {names[0]: made}
        if not isinstance(made, Mapping) or not made.keys() >= set(names):
            raise InputError(f"{SETTING} must return a dictionary with an entry for each of {names}")
        return [
            probe.mesh.r2c(_measure(probe, made[probe.tracer.name], (*universe.seed, 2, number)))
            for number, probe in enumerate(self._probes)
        ]

    def _linear(self, universe: Universe) -> LinearField:
        frame = universe.values.frame
        mesh = self._probes[0].mesh.resized(self._particles)
        modes = universe.linear(mesh)
        return LinearField(
            delta=np.array(mesh.c2r(modes)),
            slices=mesh.cells.slices,
            modes=np.array(modes),
            k=tuple(wavenumbers(mesh)),
            shape=mesh.box.shape,
            box_size=frame.box.size,
            redshift=frame.cosmology.redshift,
            parameters={name: universe.values[name] for name in known_names(frame.tracers)},
            seed=int(np.random.SeedSequence([len(universe.seed), *universe.seed]).generate_state(1)[0]),
            comm=mesh.comm,
        )

    def _call(self, linear: LinearField) -> Any:
        # Not within `together`: the other ranks may be waiting inside the function.
        try:
            return self._function(linear)
        except Exception as error:
            where = traceback.extract_tb(error.__traceback__)[-1]
            raise InputError(
                f"{SETTING} raised {error!r} at {where.filename}, line {where.lineno}: mend it"
            ) from error


def _measure(probe: Probe, made: Any, seed: Sequence[int]) -> np.ndarray:
    name = f"what {SETTING} returned"
    if isinstance(made, tuple) and len(made) == 2:
        return measure_points(probe, np.asarray(made[0], float), np.asarray(made[1], float), seed, name)
    if np.ndim(made) == 2 and probe.flat_axis is None:
        return measure_points(probe, np.asarray(made, float), None, seed, name)
    return measure_array(probe, replace(probe.tracer, field=name, raw=True), made, seed)[0]
