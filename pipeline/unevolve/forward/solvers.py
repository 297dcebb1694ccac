"""Builds the transport that a config asks for: the model's, or the truth solver's."""

from unevolve.config import Config
from unevolve.config.fidelity import Fidelity
from unevolve.forward.dynamics import Dynamics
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


def truth_transport(config: Config, mesh: Mesh, fidelity: Fidelity) -> Transport:
    truth = config.truth
    if truth.solver == "model":
        return model_transport(config, mesh)

    settings = fidelity.steps, truth.start, fidelity.force_mesh
    dynamics: Dynamics = ParticleMesh(*settings)
    if truth.solver == "fastpm":
        require_stack("fastpm", 'truth.solver = "fastpm"')
        from unevolve.forward.fastpm import FastPMDynamics

        dynamics = FastPMDynamics(*settings)
    return ParticleTransport(mesh.resized(fidelity.particles), mesh, dynamics, "cic")
