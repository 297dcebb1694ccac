"""Reduces a survey's fields to what its figures show."""

from collections.abc import Mapping

import numpy as np

from unevolve.cosmology.model import Cosmology
from unevolve.io.sky.coordinates import directions
from unevolve.mesh.paint.points import read_points
from unevolve.report.contents import SkyView, Wedge
from unevolve.survey.probe import Probe
from unevolve.survey.sky.selection import Sky

#: The shares of the footprint that lie south of each wedge.
_WEDGES = (0.05, 0.4, 0.75)
_SHELLS = 30


def sky_view(probe: Probe, sky: Sky, fields: Mapping[str, np.ndarray]) -> SkyView:
    """Collective."""
    mesh, ra, dec = probe.mesh, np.arange(0.25, 360, 0.5), np.arange(-89.75, 90, 0.5)
    completeness = sky.completeness(directions(*np.meshgrid(ra, dec)).reshape(-1, 3)).reshape(len(dec), -1)
    area = completeness * np.cos(np.radians(dec))[:, None]
    # The wedges open opposite the footprint's middle.
    middle = np.degrees(np.angle(area.sum(0) @ np.exp(1j * np.radians(ra))))
    turned = (ra[area.any(0)] - middle + 180) % 360 - 180 + middle
    angle_edges, distance_edges = (
        np.linspace(turned.min(), turned.max(), 361),
        np.linspace(sky.near, sky.far, 101),
    )
    observed = np.asarray(probe.footprint.observed).astype(mesh.dtype)

    wedges = []
    for declination in dec[np.searchsorted(np.cumsum(area.sum(1)) / area.sum(), _WEDGES)]:
        rays = directions(_centres(angle_edges), np.full(360, declination))
        points = sky.placement.to_box(_centres(distance_edges)[:, None, None] * rays).reshape(-1, 3)
        seen = (read_points(mesh, observed, points).reshape(100, -1) > 0.5) & (sky.completeness(rays) > 0)
        images = {name: read_points(mesh, field, points).reshape(100, -1) for name, field in fields.items()}
        wedges.append(
            Wedge(float(declination), {n: np.where(seen, image, np.nan) for n, image in images.items()})
        )

    edges = np.linspace(sky.near, sky.far, _SHELLS + 1)
    volumes = np.diff(edges**3) / 3 * area.sum() * np.radians(0.5) ** 2
    total = probe.count_density * probe.observed_fraction * mesh.box.volume
    expected, found = np.diff(np.interp(edges, sky.profile_of_mocks.edges, sky.profile_of_mocks.below)), None
    if sky.profile:
        found = np.diff(np.interp(edges, sky.profile.edges, sky.profile.below))
        found *= total / found.sum() / volumes
    redshift = Cosmology.of(probe.frame.cosmology).redshift_at(_centres(edges))
    expected *= total / expected.sum() / volumes
    return SkyView(completeness, angle_edges, distance_edges, wedges, redshift, expected, found)


def _centres(edges: np.ndarray) -> np.ndarray:
    return (edges[:-1] + edges[1:]) / 2
