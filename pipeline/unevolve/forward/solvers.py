"""Builds the transport that a config asks for: the model's, or the truth solver's."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from unevolve.config.views import ModelDynamics, NBody
from unevolve.forward.dynamics import Dynamics, Epoch, Motion
from unevolve.forward.lpt import LPT
from unevolve.forward.pm import ParticleMesh
from unevolve.forward.transport import LinearTransport, ParticleTransport, Transport
from unevolve.mesh.engines.choice import require_stack
from unevolve.mesh.protocol import Mesh

#: By how much the model's PM force is deconvolved, for each window that it is painted and read with.
_SHARPENING = {"cic": 0.0, "tsc": 2.0}


def transport_of(solver: ModelDynamics | NBody, mesh: Mesh, once: bool = False) -> Transport:
    """With `once`, an N-body run keeps the first field's motion, to be painted again with other weights."""
    if isinstance(solver, NBody):
        run = nbody_dynamics(solver)
        return ParticleTransport(
            mesh.resized(solver.fidelity.particles), mesh, _Once(run) if once else run, "cic"
        )
    if solver.kind == "linear":
        return LinearTransport(mesh)
    dynamics: Dynamics = LPT(order=1 if solver.kind == "zeldovich" else 2)
    if solver.nbody:
        _, forces, steps = solver.nbody.fidelity
        window = solver.assignment
        dynamics = ParticleMesh(
            steps, solver.nbody.start, forces, window=window, sharpening=_SHARPENING[window]
        )
    return ParticleTransport(mesh, mesh, dynamics, solver.assignment)


def nbody_dynamics(nbody: NBody) -> Dynamics:
    settings = nbody.fidelity.steps, nbody.start, nbody.fidelity.force_mesh
    if nbody.solver != "fastpm":
        return ParticleMesh(*settings)
    require_stack("fastpm", 'truth.solver = "fastpm"')
    from unevolve.forward.fastpm import FastPMDynamics

    return FastPMDynamics(*settings)


@dataclass
class _Once:
    dynamics: Dynamics
    motion: Motion | None = None

    def __call__(self, mesh: Mesh, linear: np.ndarray, epoch: Epoch) -> tuple[Motion, Any]:
        self.motion = self.motion or self.dynamics(mesh, linear, epoch)[0]
        return self.motion, None
