"""Scripts for pyrecon, with the class changed."""

import doctest

import numpy as np
import pytest
from mpi4py.MPI import COMM_SELF

from support import make_mesh
from unevolve import InputError
from unevolve.cosmology.model import Cosmology
from unevolve.mesh.paint.points import paint_points
from unevolve.pyrecon import FieldLevelReconstruction
from unevolve.shifts.displacement import LineOfSight
from unevolve.shifts.standard import smoothed_contrast, standard_displacement

pytestmark = pytest.mark.mpi
SIZE, SIDE, RATE = 240.0, 48, 0.75
BOX = {"f": RATE, "bias": 1.0, "nmesh": 32, "boxsize": SIZE, "boxcenter": SIZE / 2, "wrap": True}


def zeldovich():
    """The real-space positions of a sparse sample of particles, and their displacements."""
    k = np.array(np.meshgrid(*[2 * np.pi * np.fft.fftfreq(SIDE, SIZE / SIDE)] * 3, indexing="ij"))
    length, rng = np.maximum(np.linalg.norm(k, axis=0), 1e-4), np.random.default_rng(1)
    power = Cosmology().rough_power(0.5)(length) * (SIDE / SIZE) ** 3
    modes = np.fft.fftn(rng.normal(size=(SIDE,) * 3)) * np.sqrt(power)
    psi = np.fft.ifftn(1j * k * modes / length**2, axes=(1, 2, 3)).real.reshape(3, -1).T
    chosen = rng.random(len(psi)) < 0.1
    return (np.indices((SIDE,) * 3).reshape(3, -1).T * (SIZE / SIDE) + psi)[chosen], psi[chosen]


REAL, PSI = zeldovich()
SEEN = REAL + RATE * PSI * [0, 1, 0]


def assert_beats_standard(recon, seen, randoms, true):
    """Misses are taken about their mean: a survey cannot tell how it moves as a whole."""
    mesh = make_mesh(COMM_SELF, tuple(recon.nmesh.tolist()), tuple(recon.boxsize.tolist()))
    counts = paint_points(mesh, seen - recon.offset)
    selection = None if randoms is None else paint_points(mesh, randoms - recon.offset)
    sight = LineOfSight(None if recon.los is None else tuple(recon.los), tuple(recon.offset))
    miss = np.var(recon.read_shifts(seen) - true, axis=0).sum()
    for radius in (5, 8, 15):
        standard = standard_displacement(
            mesh, smoothed_contrast(mesh, counts, selection, radius), sight, 1.0, RATE
        )
        assert miss < np.var(standard.at(seen - recon.offset) - true, axis=0).sum()


@pytest.fixture(scope="module")
def recon():
    recon = FieldLevelReconstruction(los="y", nthreads=2, fft_engine="fftw", **BOX)
    for part in np.array_split(SEEN[recon.mpicomm.rank :: recon.mpicomm.size], 2):
        recon.assign_data(part)
    recon.set_density_contrast(smoothing_radius=15.0)
    recon.run()
    return recon


def test_a_box(recon):
    disp, rsd, both = (recon.read_shifts(SEEN, field=field) for field in ("disp", "rsd", "disp+rsd"))
    assert_beats_standard(recon, SEEN, None, PSI + RATE * PSI * [0, 1, 0])
    np.testing.assert_allclose(rsd, RATE * disp * [0, 1, 0], atol=1e-9)
    np.testing.assert_allclose(both, disp + rsd, atol=1e-9)
    np.testing.assert_allclose(recon.read_shifted_positions(SEEN), (SEEN - both) % SIZE, atol=1e-9)


def test_each_form_of_positions(recon, comm):
    points = SEEN[comm.rank :: comm.size] % SIZE
    moved = recon.read_shifted_positions(points)
    np.testing.assert_allclose(recon.read_shifted_positions("data"), moved, atol=1e-9)
    np.testing.assert_allclose(recon.read_shifted_positions(list(points.T), position_type="xyz"), moved.T)
    assert recon.read_shifted_positions(points.astype(">f4")).dtype == np.float32

    def sky(x, y, z):
        return [
            np.degrees(np.arctan2(y, x)),
            np.degrees(np.arctan2(z, np.hypot(x, y))),
            np.hypot(np.hypot(x, y), z),
        ]

    np.testing.assert_allclose(
        recon.read_shifted_positions(sky(*points.T), position_type="rdd"), sky(*moved.T)
    )


def test_all_in_the_constructor_and_on_one_rank(recon, comm):
    root = comm.size - 1
    points = SEEN if comm.rank == root else None
    weights = np.full(len(SEEN), 3.0) if comm.rank == root else None
    other = FieldLevelReconstruction(
        los=[0, -2, 0], data_positions=points, data_weights=weights, smoothing_radius=10, mpiroot=root, **BOX
    )
    found, expected = other.read_shifts(points), recon.read_shifts(SEEN)
    assert np.std(found - expected) < 0.01 * np.std(expected) if comm.rank == root else found is None


def test_a_survey_as_desi_runs_it(comm):
    centre = np.array([900.0, 600.0, -700.0])
    real = REAL - SIZE / 2 + centre
    sight = real / np.linalg.norm(real, axis=1, keepdims=True)
    shifts = PSI + RATE * np.sum(PSI * sight, axis=1, keepdims=True) * sight
    seen, randoms = real - PSI + shifts, centre + np.random.default_rng(2).uniform(-100, 100, (200_000, 3))
    inside = np.linalg.norm(seen - centre, axis=1) < 100
    seen, randoms = seen[inside], randoms[np.linalg.norm(randoms - centre, axis=1) < 100]

    mine = slice(comm.rank, None, comm.size)
    recon = FieldLevelReconstruction(
        f=RATE, bias=1.0, cellsize=12, los="local", positions=seen[mine], dtype="f8"
    )
    recon.assign_data(seen[mine], np.ones(len(seen))[mine])
    recon.assign_randoms(randoms[mine])
    recon.set_density_contrast()
    recon.run()
    assert (
        np.allclose(recon.cellsize, 12)
        and np.all(recon.boxsize > 290)
        and np.allclose(recon.boxcenter, centre, atol=3)
    )
    assert_beats_standard(recon, seen, randoms, shifts[inside])
    with pytest.raises(InputError, match="outside the box"):
        recon.read_shifts(seen + 500 * (comm.rank == 0))


@pytest.mark.parametrize(
    "changes, message",
    [
        ({"los": [1, 1, 0]}, "rotate"),
        ({"los": "w"}, "los is"),
        ({"resampler": "tsc"}, "only 'cic'"),
        ({"nthread": 2}, "nthreads"),
        ({"boxcenter": None}, "box is not known"),
        ({"data_positions": SEEN.T}, "shape"),
        ({"data_positions": SEEN * np.nan}, "NaN"),
        ({"data_positions": SEEN, "data_weights": [1.0]}, "weights must be"),
        ({"data_positions": SEEN, "f": None}, "two numbers"),
    ],
)
def test_what_is_refused(changes, message):
    with pytest.raises(InputError, match=message):
        FieldLevelReconstruction(**BOX | changes)


def test_the_example_in_the_docstring():
    runner = doctest.DocTestRunner()
    for test in doctest.DocTestFinder().find(FieldLevelReconstruction, globs={"np": np}):
        runner.run(test)
    assert runner.tries and not runner.failures


def test_steps_out_of_order():
    recon = FieldLevelReconstruction(**BOX)
    with pytest.raises(InputError, match="call run"):
        recon.read_shifts(SEEN)
    with pytest.raises(InputError, match="assign_data"):
        recon.run()
