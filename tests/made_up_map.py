"""A map file whose flow is known in closed form, and distances that follow it. No fit is needed."""

import base64
import zlib

import numpy as np

from unevolve.cosmology.model import LIGHT_SPEED, Cosmology
from unevolve.io.sky.coordinates import directions
from unevolve.io.sky.placement import Placement
from unevolve.io.slabs import slab_of
from unevolve.mesh.box import Box
from unevolve.parallel import ALONE
from unevolve.workflow.maps.survey_map import SurveyMap

BOX, COSMOLOGY = Box((400.0, 420.0, 440.0), (25, 28, 32)), Cosmology()
PLACEMENT = Placement((-200.0, -210.0, -220.0))


def flow_at(places):
    return 300 * np.sin(np.roll(places, 1, axis=-1) / 45 + [0, 1, 2])


def made_up_map(comm=ALONE):
    nodes = np.moveaxis(np.indices(BOX.shape), 0, -1) * BOX.cell_size + PLACEMENT.origin
    fields = {f"flow_{axis}": flow_at(nodes)[..., i] for i, axis in enumerate("xyz")}
    constants = {"flow_variance": 90.0**2, "flow_dispersion": 60.0**2}
    slab = slab_of(BOX.shape, comm)
    flows = {
        "format": 1, "near": 0.0, "far": 150.0, "unresolved": 50.0, "external": 40.0, "prior_speed": 300.0,
        "prior_delta": 1.0, "lengths": [20.0, 80.0], "shares": [0.7, 0.3], "density": 0.01,
        "footprint": base64.b64encode(zlib.compress(b"\xff" * 6)).decode(),
    }  # fmt: skip

    def planes(name):
        field = fields.get(name, np.full(BOX.shape, constants.get(name, 1.0)))
        return field[slab.start[0] : slab.start[0] + slab.shape[0]]

    return SurveyMap(COSMOLOGY, BOX, PLACEMENT, flows, 0.0, {}, 0.43, None, None, planes, comm)


def made_up_distances(count=60, seed=0):
    """Columns of a clean table, on a scale of H₀ = 72."""
    rng = np.random.default_rng(seed)
    ra, dec = rng.uniform(0, 360, count).round(5), np.degrees(np.arcsin(rng.uniform(-1, 1, count))).round(5)
    z, sight = rng.integers(3000, 12000, count) / LIGHT_SPEED, directions(ra, dec)
    boost = 1 + np.sum(flow_at(sight * COSMOLOGY.comoving_distance(z)[:, None]) * sight, 1) / LIGHT_SPEED
    distance = (1 + z) * boost * COSMOLOGY.comoving_distance((1 + z) / boost - 1) / 0.72
    error = rng.uniform(0.03, 0.06, count).round(3)
    mu = (25 + 5 * np.log10(distance) + rng.normal(0, error)).round(3)
    return {"ra": ra, "dec": dec, "z_cmb": z, "mu": mu, "mu_err": error}
