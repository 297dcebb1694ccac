"""Looks for regions that should hold data and do not, as a missing file or a wrong mask leaves them."""

from collections.abc import Iterator

import numpy as np

from unevolve.survey.probe import Probe

#: A region is empty below this share of its expected density, if it should hold this many points.
_EMPTY, _FEWEST = 0.02, 25
#: No void is as large as a plane of this side, or a block of this one, in Mpc/h.
_PLANE, _BLOCK = 25.0, 60.0
_BLOCKS = 4


def empty_regions(probe: Probe, density: np.ndarray, count: float, path: str) -> Iterator[str]:
    """`count` is the number of points that make up `density`. Collective."""
    mesh, footprint, box, where = probe.mesh, probe.footprint, probe.mesh.box, probe.tracer.section
    expected = footprint.selection if footprint.selection is not None else footprint.observed
    expected = np.ones(density.shape) if expected is None else expected
    density = np.where(expected > 0, density, 0)
    cause = (
        "its mask or randoms do not fit it" if footprint.observed is not None else f"it needs {where}.mask"
    )

    def empty(parts: list[int]) -> np.ndarray:
        """The indices of the empty ones, when each axis is cut into so many parts."""
        places = np.ravel_multi_index(
            np.ix_(*(mesh.cells.indices(a) * parts[a] // box.shape[a] for a in range(3))), parts
        )
        sums = [np.bincount(places.ravel(), field.ravel(), np.prod(parts)) for field in (density, expected)]
        found, wanted = (each / each.sum() for each in mesh.comm.allreduce(np.array(sums)))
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
