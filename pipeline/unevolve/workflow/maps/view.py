"""Reduces a survey's maps to supergalactic slices and to shells on the sky. Collective."""

from collections.abc import Mapping

import numpy as np

from unevolve.forward.sighted import blurred
from unevolve.io.sky.coordinates import angles, axes_of, directions
from unevolve.mesh.paint.points import read_points
from unevolve.report.contents import LocalView, Shell, Slice
from unevolve.survey.probe import Probe
from unevolve.survey.sky.selection import Sky
from unevolve.workflow.maps.flows import Flows

#: Galactic l and b, and the distance in Mpc/h, of clusters by which readers find their way.
LANDMARKS = {
    "Virgo": (283.8, 74.5, 12.0),
    "Centaurus": (302.4, 21.6, 32.0),
    "Hydra": (269.6, 26.5, 40.0),
    "Norma": (325.3, -7.3, 49.0),
    "Perseus": (150.6, -13.3, 52.0),
    "Coma": (58.1, 88.0, 71.0),
    "Hercules": (31.6, 44.5, 110.0),
    "Shapley": (312.0, 30.7, 145.0),
}
_PIXELS = 240
#: Where the shells are, as shares of the way through the survey.
_SHELLS = (0.12, 0.25, 0.37, 0.73)
#: A plane is shown if it has this share of the survey that the fullest has.
_WORTH = 0.2


def motion_line(subject: str, velocity: np.ndarray) -> str:
    """`velocity` is equatorial."""
    longitude, latitude = angles(axes_of("galactic") @ velocity)
    return (
        f"{subject} is {np.linalg.norm(velocity):.0f} km/s toward l = {longitude:.0f}°, b = {latitude:z.0f}°."
    )


def local_view(
    probe: Probe, sky: Sky, evolved: Mapping[str, np.ndarray], flows: Mapping[str, np.ndarray], about: Flows
) -> LocalView:
    mesh, placement, cell = probe.mesh, sky.placement, max(probe.mesh.box.cell_size)
    density = blurred(mesh, evolved["density"], cell / 2)
    error = np.sqrt(flows["flow_variance"] + about["unresolved"] ** 2 + about["external"] ** 2)

    def read(field: np.ndarray, places: np.ndarray) -> np.ndarray:
        within = placement.to_box(places).reshape(-1, 3)
        inside = np.all((within >= 0) & (within < mesh.box.size), axis=1)
        return np.where(inside, read_points(mesh, field, within), np.nan).reshape(places.shape[:-1])

    def velocity(places: np.ndarray) -> np.ndarray:
        return np.stack([read(evolved[f"velocity_{axis}"], places) for axis in "xyz"], -1) @ placement.axes

    def observed(places: np.ndarray) -> np.ndarray:
        distance = np.linalg.norm(places, axis=-1)
        seen = sky.completeness(places.reshape(-1, 3)).reshape(distance.shape) > 0
        return seen & (distance >= sky.near) & (distance <= sky.far)

    axes, steps, slices = axes_of("supergalactic"), np.linspace(-1.05, 1.05, _PIXELS) * sky.far, []
    for first, second in ((0, 1), (0, 2), (1, 2)):
        places = steps[:, None, None] * axes[first] + steps[:, None] * axes[second]
        flow = velocity(places) @ axes[[first, second]].T
        slices.append(
            Slice((first, second), steps, read(density, places), flow, read(error, places), observed(places))
        )
    slices = [each for each in slices if each.observed.sum() > _WORTH * max(s.observed.sum() for s in slices)]

    longitude, latitude = np.meshgrid(np.arange(179.5, -180, -1), np.arange(-89.5, 90))
    sight = directions(longitude, latitude, "galactic")
    shells = [
        Shell(r, read(density, r * sight), np.sum(velocity(r * sight) * sight, -1), observed(r * sight))
        for r in sky.near + (sky.far - sky.near) * np.array(_SHELLS)
    ]
    places = {
        name: directions(np.array(lon), np.array(lat), "galactic") * r
        for name, (lon, lat, r) in LANDMARKS.items()
    }
    known = {name: place for name, place in places.items() if probe.tracer.measured and observed(place[None])}
    return LocalView(
        slices,
        shells,
        {name: axes @ place for name, place in known.items()},
        {name: LANDMARKS[name] for name in known},
    )
