"""All that mocks need to know of where and how densely a tracer was observed, and its stored form."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from unevolve.io.sky.placement import Placement
from unevolve.mesh.box import refined
from unevolve.mesh.protocol import Mesh, Particles
from unevolve.store.checkpoint import Checkpoint
from unevolve.survey.footprint import Footprint


@dataclass(frozen=True)
class Window:
    """A survey's completeness about each node of a mesh, `fine`, that is twice as fine as the analysis's."""

    mesh: Mesh
    fine: Mesh
    origin: np.ndarray
    completeness: np.ndarray
    #: What it gives on `mesh`, when read at evenly spread particles and painted.
    coverage: np.ndarray

    def seen(self, particles: Particles) -> np.ndarray:
        """The completeness at each particle. It changes smoothly as they move, which injections need."""
        return self.fine.route(particles, "cic").readout(self.completeness)


@dataclass(frozen=True)
class Census:
    #: The mean number of tracers in a (Mpc/h)³; None for a field without shot noise.
    number_density: float | None
    #: The same with each halo counted once, whatever its mass.
    count_density: float
    #: If the data are a histogram: its cells for each of the analysis's, along each axis.
    histogram: list[float] | None


def stored_form(
    name: str, mesh: Mesh, footprint: Footprint, window: Window | None, census: Census
) -> tuple[dict[str, object], dict[str, tuple[np.ndarray, Mesh]]]:
    """A tracer's record, and its fields with their meshes."""
    fields = {"observed": (footprint.observed, mesh), "selection": (footprint.selection, mesh)}
    fields["detail"] = footprint.detail, mesh
    if window:
        fields |= {"coverage": (window.coverage, mesh), "completeness": (window.completeness, window.fine)}
    return {"randoms": footprint.randoms, "census": vars(census)}, {
        f"{kind}.{name or 'data'}": (field.astype(mesh.dtype), on)
        for kind, (field, on) in fields.items()
        if field is not None
    }


def restored(
    stored: Checkpoint, name: str, mesh: Mesh, placement: Placement | None
) -> tuple[Footprint, Window | None, Census]:
    """The inverse of `stored_form`. Without fields, it holds for a box of any size. Collective."""
    record, window, name = stored.meta["tracers"][name], None, name or "data"
    observed, selection, detail = (
        stored.read(f"{kind}.{name}", mesh) if f"{kind}.{name}" in stored else None
        for kind in ("observed", "selection", "detail")
    )
    if placement:
        fine = mesh.resized(refined(mesh.box.shape, 2))
        fields = stored.read(f"completeness.{name}", fine), stored.read(f"coverage.{name}", mesh)
        window = Window(mesh, fine, np.array(placement.origin), *fields)
    footprint = Footprint(
        None if observed is None else observed > 0, selection, record["randoms"], detail=detail
    )
    return footprint, window, Census(**record["census"])
