"""Builds the transport that a config asks for: the model's, or the truth solver's."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from unevolve.config import Config
from unevolve.config.fidelity import Fidelity
from unevolve.forward.dynamics import Dynamics, Epoch, Motion
from unevolve.forward.lpt import LPT
from unevolve.forward.pm import ParticleMesh
from unevolve.forward.transport import LinearTransport, ParticleTransport, Transport
from unevolve.mesh.engines.choice import require_stack
from unevolve.mesh.protocol import Mesh

#: By how much the model's PM force is deconvolved, for each window that it is painted and read with.
_SHARPENING = {"cic": 0.0, "tsc": 2.0}


def model_transport(config: Config, mesh: Mesh) -> Transport:
    model = config.model
    if model.dynamics == "linear":
        return LinearTransport(mesh)
    dynamics: Dynamics = LPT(order=1 if model.dynamics == "zeldovich" else 2)
    if model.dynamics == "pm":
        dynamics = ParticleMesh(
            model.steps,
            config.truth.start,
            model.force_mesh or mesh.box.shape,
            window=model.assignment,
            sharpening=_SHARPENING[model.assignment],
        )
    return ParticleTransport(mesh, mesh, dynamics, model.assignment)


def truth_dynamics(config: Config, fidelity: Fidelity) -> Dynamics:
    settings = fidelity.steps, config.truth.start, fidelity.force_mesh
    if config.truth.solver != "fastpm":
        return ParticleMesh(*settings)
    require_stack("fastpm", 'truth.solver = "fastpm"')
    from unevolve.forward.fastpm import FastPMDynamics

    return FastPMDynamics(*settings)


def truth_transport(config: Config, mesh: Mesh, fidelity: Fidelity, once: bool = False) -> Transport:
    """With `once`, the first field's motion is kept, to be painted again with other weights."""
    if config.truth.solver == "model":
        return model_transport(config, mesh)
    dynamics = truth_dynamics(config, fidelity)
    return ParticleTransport(
        mesh.resized(fidelity.particles), mesh, _Once(dynamics) if once else dynamics, "cic"
    )


@dataclass
class _Once:
    dynamics: Dynamics
    motion: Motion | None = None

    def __call__(self, mesh: Mesh, linear: np.ndarray, epoch: Epoch) -> tuple[Motion, Any]:
        self.motion = self.motion or self.dynamics(mesh, linear, epoch)[0]
        return self.motion, None
