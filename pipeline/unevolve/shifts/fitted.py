"""The displacement that a fitted linear field gives, as a function of the observed position."""

import numpy as np

from unevolve.forward.dynamics import Epoch, lattice
from unevolve.forward.gravity.lpt import LPT
from unevolve.mesh.algebra import product
from unevolve.mesh.fourier import cell_window
from unevolve.mesh.protocol import Mesh
from unevolve.shifts.displacement import Displacement, LineOfSight, node_coordinates

#: A node that no particle reaches takes the displacement of the particle that left it, with this mass.
_EMPTY = 0.01
#: Painting and readout smooth the displacement. This power of the cell's window is divided out again.
_SHARPENING = 3


def fitted_displacement(
    mesh: Mesh, linear: np.ndarray, epoch: Epoch, sight: LineOfSight, growth_rate: float
) -> Displacement:
    """The mean Zel'dovich displacement of the matter that arrives at each place in redshift space.

        Ψ(s) = Σ_q ψ(q) W(s − s_q) / Σ_q W(s − s_q),    s_q = q + ψ + f (ψ · r̂) r̂

    W is the TSC window. No smoothing is needed, as the prior has already damped what the data do not
    determine. Collective.

    Args:
        mesh: The mesh of the fit.
        linear: The modes of the fitted linear field, whose displacement is ψ.
        epoch: When each place is seen.
        sight: r̂.
        growth_rate: f, or zero in real space.
    """
    psi = LPT(1)(mesh, linear, epoch)[0].displacement
    arrived = [q + each for q, each in zip(node_coordinates(mesh), psi, strict=True)]
    radial = sight.project(psi, arrived)
    moved = [each + float(growth_rate) * part for each, part in zip(psi, radial, strict=True)]
    routed = mesh.route(lattice(mesh, moved), "tsc")
    mass = routed.paint() + _EMPTY
    means = [(routed.paint(each) + _EMPTY * each) / mass for each in psi]
    sharpening = cell_window(mesh, -_SHARPENING)
    sharpened = [mesh.c2r(product(mesh.r2c(each), sharpening)) for each in means]
    return Displacement(mesh, sharpened, sight, growth_rate)
