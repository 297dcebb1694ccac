"""Looks for a density that no clustering explains, as a missing file, a wrong mask or an n(z) leaves it."""

from collections.abc import Iterator

import numpy as np

from unevolve.errors import InputError
from unevolve.parallel import together
from unevolve.survey.audit.uniformity import SLABS, find_gradient
from unevolve.survey.probe import Probe

#: A region is empty below this share of its expected density, if it should hold this many points.
_EMPTY, _FEWEST = 0.02, 25
#: No void is as large as a plane of this side, or a block of this one, in Mpc/h.
_PLANE, _BLOCK = 25.0, 60.0
_BLOCKS = 4


def density_doubts(probe: Probe, density: np.ndarray, count: float, path: str) -> Iterator[str]:
    """Of empty regions, and of a gradient. `count` is the number of points in `density`. Collective."""
    mesh, footprint, box, where = probe.mesh, probe.footprint, probe.mesh.box, probe.tracer.section
    expected = footprint.selection if footprint.selection is not None else footprint.observed
    fields = [density] if expected is None else [np.where(expected > 0, density, 0), expected]
    fields = [field.astype(float, copy=False) for field in fields]
    cause = (
        "its mask or randoms do not fit it"
        if footprint.observed is not None
        else f"it needs {where}.mask or randoms"
    )

    def coarse(parts: list[int]) -> np.ndarray:
        """The fractions found and expected in each block, when each axis is cut into so many parts."""
        x, y, z = (np.eye(parts[a])[mesh.cells.indices(a) * parts[a] // box.shape[a]] for a in range(3))
        sums = [np.einsum("ijk,ia,jb,kc->abc", field, x, y, z, optimize=True) for field in fields]
        if expected is None:
            sums.append(np.einsum("a,b,c->abc", x.sum(0), y.sum(0), z.sum(0)))
        totals = mesh.comm.allreduce(np.reshape(sums, (2, -1)))
        return (totals / totals.sum(1, keepdims=True)).reshape(2, *parts)

    def empty(parts: list[int]) -> np.ndarray:
        found, wanted = coarse(parts)
        large = (wanted > _FEWEST / count) & (wanted > wanted.max() / 2)
        return np.flatnonzero(large & (found < _EMPTY * wanted))

    for axis in range(3) if min(box.size) >= _PLANE else ():
        if (planes := empty([box.shape[a] if a == axis else 1 for a in range(3)])).size:
            yield (
                f"{path} is empty in {planes.size} of {box.shape[axis]} planes across {'xyz'[axis]}, the "
                f"first at {planes[0] * box.cell_size[axis]:.4g} Mpc/h, as if it were one slab of the box: "
                f"a part is missing, box.size is too large, or {cause}."
            )
            return
    parts = [
        int(np.clip(side // _BLOCK, 1, min(_BLOCKS, n))) for side, n in zip(box.size, box.shape, strict=True)
    ]
    if (blocks := empty(parts)).size:
        yield (
            f"{path} is empty in {blocks.size} of {np.prod(parts)} blocks of the box: a part is missing, or "
            f"{cause}."
        )
        return
    # A survey has its own audit, templates may take a gradient up, and a simulation's matter has none.
    if probe.window or probe.tracer.templates or not probe.number_density:
        return
    found, wanted = coarse([min(SLABS, n) for n in box.shape])
    masked = footprint.observed is not None
    if gradient := find_gradient(found, wanted, box.size, masked):
        with together(mesh.comm):
            if gradient.certain and probe.tracer.catalog and not masked:
                raise InputError(gradient.sentence(path, probe.tracer))
        yield gradient.sentence(path, probe.tracer) + "."
