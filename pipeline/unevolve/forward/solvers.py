"""Builds the transport that a config asks for: the model's, or the truth solver's."""

from unevolve.config.views import ModelDynamics, NBody
from unevolve.forward.dynamics import Dynamics
from unevolve.forward.gravity.lpt import LPT
from unevolve.forward.gravity.pm import ParticleMesh
from unevolve.forward.memo import Memo
from unevolve.forward.transport import ASSIGNMENTS, LinearTransport, ParticleTransport, Transport
from unevolve.mesh.engines.choice import require_stack
from unevolve.mesh.protocol import Mesh

#: By how much the model's PM force is deconvolved, for each window that it is painted and read with.
_SHARPENING = {"cic": 0.0, "tsc": 2.0}


def transport_of(solver: ModelDynamics | NBody, mesh: Mesh, once: bool = False) -> Transport:
    """With `once`, an N-body run keeps the first field's motion, to be painted again with other weights."""
    if isinstance(solver, NBody):
        source = mesh.resized(solver.fidelity.particles)
        return ParticleTransport(source, mesh, nbody_dynamics(solver), "cic", Memo(keeps=once))
    if solver.kind == "linear":
        return LinearTransport(mesh)
    dynamics: Dynamics = LPT(order=1 if solver.kind == "zeldovich" else 2)
    if solver.nbody:
        _, forces, steps = solver.nbody.fidelity
        window = ASSIGNMENTS[solver.assignment][0]
        dynamics = ParticleMesh(
            steps, solver.nbody.start, forces, window=window, sharpening=_SHARPENING[window]
        )
    return ParticleTransport(mesh, mesh, dynamics, solver.assignment)


def nbody_dynamics(nbody: NBody) -> Dynamics:
    settings = nbody.fidelity.steps, nbody.start, nbody.fidelity.force_mesh
    if nbody.solver != "fastpm":
        return ParticleMesh(*settings)
    require_stack("fastpm", 'truth.solver = "fastpm"')
    from unevolve.forward.gravity.fastpm import FastPMDynamics

    return FastPMDynamics(*settings)
