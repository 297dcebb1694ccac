import numpy as np
import pytest
from astropy.io import fits
from mpi4py import MPI

from unevolve.io.meshes.fields import check_field_header
from unevolve.io.meshes.writers import write_block
from unevolve.io.slabs import slab_of
from unevolve.mesh.box import Box


@pytest.mark.parametrize("axis", [0, 1, 2])
def test_a_maps_sides_are_named_for_their_own_axes(tmp_path, axis):
    box, path = Box((100.0, 200.0, 300.0), (2, 4, 6)), tmp_path / "map.fits"
    write_block(box, slab_of(box.shape, MPI.COMM_SELF), np.zeros(box.shape), path, MPI.COMM_SELF, axis)
    sides = {f"BOXSIZE{'XYZ'[each]}": box.size[each] for each in range(3) if each != axis}
    assert dict(fits.getheader(path)["BOXSIZE*"]) == sides
    check_field_header(box, path, None, axis)
