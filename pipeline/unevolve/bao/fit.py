"""The best field for the BAO from points in memory, without a config or a run directory."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from unevolve.bao import choices
from unevolve.config import config_from_dict
from unevolve.config.views import Frame, ModelDynamics
from unevolve.forward.likelihoods.poisson import Poisson
from unevolve.forward.model import Model
from unevolve.forward.parameters import Parameters
from unevolve.forward.solvers import transport_of
from unevolve.mesh.algebra import mean
from unevolve.mesh.fourier import radial
from unevolve.mesh.paint.points import paint_points
from unevolve.mesh.protocol import Mesh
from unevolve.mesh.spectra import Binning
from unevolve.solve.posterior import Objective, Posterior
from unevolve.solve.search import Search
from unevolve.solve.start import StandardStart
from unevolve.survey.footprint import Footprint, selected, split_randoms
from unevolve.survey.neighbours import weighted_by_neighbours
from unevolve.survey.probe import WEIGHTED_NOISE

#: A cell is fitted if the selection there is above this fraction of a typical galaxy's.
_LEAST_SELECTION = 0.04


class Fitted(NamedTuple):
    #: The modes of the linear field at the galaxies' redshift.
    linear: np.ndarray
    posterior: Posterior


def fit_points(
    mesh: Mesh,
    positions: np.ndarray,
    weights: np.ndarray | None,
    selection: np.ndarray | None,
    *,
    bias: float,
    growth_rate: float,
    redshift: float,
    axis: int = 2,
    origin: Sequence[float] | None = None,
) -> Fitted:
    """The MAP of `init --for bao`, with a prior of the default cosmology that has no wiggles. Collective.

    Args:
        mesh: The mesh of the fit.
        positions: This rank's galaxies, in Mpc/h from the mesh's first node.
        weights: Their weights, if they have any.
        selection: The randoms painted with CIC, in any unit; or None in a uniform box.
        bias: The galaxies' linear bias.
        growth_rate: f, or zero in real space.
        redshift: The galaxies' effective redshift.
        axis: The line of sight, if there is no observer.
        origin: The first node as seen from an observer, in Mpc/h.
    """
    box = {"size": list(mesh.box.size), "mesh": list(mesh.box.shape)}
    config = config_from_dict(
        {
            "box": box if origin is None else box | {"origin": [float(x) for x in origin]},
            "data": {} if origin is None else {"catalog": "galaxies", "randoms": "randoms"},
            "cosmology": {"redshift": float(redshift)},
            "model": {
                "dynamics": choices.DYNAMICS,
                "assignment": choices.ASSIGNMENT,
                "redshift_space": bool(growth_rate),
                "line_of_sight": "xyz"[axis],
            },
            "optimizer": {"start": choices.START, "tolerance": choices.TOLERANCE},
        }
    )
    frame = Frame.of(config)
    values = Parameters(frame, {"bias": float(bias), "growth_rate": float(growth_rate)})

    weights = np.ones(len(positions)) if weights is None else weights
    total, squares = mesh.comm.allreduce(np.array([weights.sum(), weights @ weights]))
    footprint = Footprint(selection=np.ones(mesh.cells.shape, mesh.dtype))
    if selection is not None:
        smooth, detail = split_randoms(mesh, selection, max(mesh.box.cell_size))
        observed = smooth * mean(mesh, smooth) > _LEAST_SELECTION * mean(mesh, smooth**2)
        footprint = selected(mesh, smooth, observed, None, "the randoms", detail)
    shape = np.asarray(footprint.selection)
    #: The number of galaxies, of equal weight, that each cell is expected to hold.
    expected = (shape * (total**2 / squares / mesh.box.cells / mean(mesh, shape))).astype(mesh.dtype)
    density = mean(mesh, expected**2) / mean(mesh, expected) * mesh.box.cells / mesh.box.volume
    if strength := choices.neighbour_weight(density):
        positions, weights = weighted_by_neighbours(
            mesh, values.geometry, positions, weights, strength, selection
        )
    counts = footprint.without_detail(mesh, paint_points(mesh, positions, weights) * (shape > 0))
    counts *= mean(mesh, shape) / mean(mesh, counts)
    data = [mesh.r2c(np.divide(counts - shape, shape, out=counts, where=shape > 0).astype(mesh.dtype))]
    precision = (expected if selection is not None else mean(mesh, expected)) / (
        WEIGHTED_NOISE if strength else 1
    )

    posterior = Posterior(
        Model(frame, transport_of(ModelDynamics.of(config), mesh)),
        values,
        [Poisson(mesh, precision, bias)],
        radial(mesh, values.cosmology.rough_power(redshift)),
        Binning(mesh, np.array([0, mesh.box.nyquist / 2])),
    )
    optimizer = replace(config.optimizer, max_evaluations=choices.evaluations(density, selection is None))
    search = Search(Objective(posterior, data), optimizer, StandardStart(posterior)(data))
    while not search.finished:
        search.step()
    return Fitted(posterior.linear(search.current.point), posterior)
