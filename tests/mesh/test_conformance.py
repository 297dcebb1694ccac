"""What the Mesh protocol promises, checked on every engine against whole arrays in numpy."""

import functools
from fractions import Fraction

import numpy as np
import pytest

from support import scatter
from unevolve.mesh import traffic
from unevolve.mesh.box import Box, along
from unevolve.mesh.engines.choice import create_mesh
from unevolve.mesh.protocol import Particles

pytestmark = pytest.mark.mpi

ENGINES = [
    pytest.param(("slab", "tuned"), id="slab"),
    pytest.param(("pmesh", "tuned"), id="pmesh-tuned", marks=pytest.mark.stack),
    pytest.param(("pmesh", "pmesh"), id="pmesh-own", marks=pytest.mark.stack),
]
GEOMETRIES = {
    "cube": (Box((80.0, 80.0, 80.0), (8, 8, 8)), "double"),
    "odd": (Box((70.0, 95.0, 41.0), (9, 7, 5)), "double"),
    "single": (Box((120.0, 100.0, 90.0), (12, 9, 10)), "single"),
    # From three ranks on there are more ranks than planes, and some hold nothing.
    "thin": (Box((20.0, 31.0, 50.0), (2, 2, 6)), "double"),
    "narrow": (Box((30.0, 31.0, 12.0), (3, 4, 2)), "double"),
}
ORDERS = [order for order in np.ndindex(3, 3, 3) if sum(order) <= 2]
SHUFFLED = [(1, 0, 1), (0, 2, 0), (1, 1, 0), (0, 0, 2), (1, 0, 1), (2, 0, 0)]
#: A lattice's shape, given the mesh's, and how far its particles move, in boxes.
LATTICES = {
    "nodes": (lambda shape: shape, 0.05),
    "finer": (lambda shape: tuple(2 * n + 1 for n in shape), 0.1),
    "few and far": (lambda shape: (2, 2, 3), 3.0),
}


@functools.cache
def build(engine, geometry):
    from mpi4py import MPI

    box, precision = GEOMETRIES[geometry]
    return create_mesh(box, MPI.COMM_WORLD, engine[0], precision, engine[1])


@functools.cache
def resized(mesh, shape):
    return mesh.resized(shape)


@pytest.fixture(params=ENGINES)
def kind(request):
    return request.param


@pytest.fixture(params=GEOMETRIES)
def mesh(kind, request):
    return build(kind, request.param)


def noise(shape, seed=0):
    """Random numbers that single precision holds exactly."""
    return np.random.default_rng(seed).normal(size=shape).astype(np.float32).astype(float)


class Verdict:
    """Compares blocks on each rank, and fails on all ranks at the end, so that none is left waiting."""

    def __init__(self, comm):
        self._comm, self._faults, self._inputs = comm, [], []

    def __enter__(self):
        return self

    def __exit__(self, error, *_):
        if error is None:
            self._faults += ["an argument changed" for a, b in self._inputs if not np.array_equal(a, b)]
            faults = self._comm.allgather(self._faults)
            assert not any(faults), f"faults by rank: {faults}"

    def argument(self, mesh, whole):
        """This rank's block of a field or of modes, which the engine must leave as it is."""
        block, dtype = self._layout(mesh, whole)
        local = np.array(whole[block.slices], dtype, order="C")
        self._inputs.append((local, local.copy()))
        return local

    def equal(self, name, mesh, local, whole):
        """`local` is this rank's block of `whole`, as a plain array."""
        block, dtype = self._layout(mesh, whole)
        form = type(local), local.flags.c_contiguous, local.shape, local.dtype
        if form != (np.ndarray, True, block.shape, dtype):
            self._faults.append(f"{name} is {form}")
            return
        error = np.abs(local - whole[block.slices]).max(initial=0)
        if not error <= (1e-12 if mesh.dtype == np.float64 else 2e-5) * np.abs(whole).max() + 1e-14:
            self._faults.append(f"{name} is off by {error:.2g}")

    @staticmethod
    def _layout(mesh, whole):
        if np.iscomplexobj(whole):
            return mesh.modes, np.result_type(mesh.dtype, np.complex64)
        return mesh.cells, mesh.dtype


def forward(whole):
    return np.fft.rfftn(whole, norm="forward")


def differentiate(whole, box, orders, four_point):
    """Four-point derivatives by shifting the array, and spectral ones by one-dimensional transforms."""
    for axis, order in enumerate(orders):
        n, cell = box.shape[axis], box.cell_size[axis]
        if four_point:
            for _ in range(order):
                near, far = (np.roll(whole, -step, axis) - np.roll(whole, step, axis) for step in (1, 2))
                whole = (8 * near - far) / (12 * cell)
        else:
            # Taking the real part drops an odd derivative's Nyquist mode.
            factor = (2j * np.pi * np.fft.fftfreq(n, cell)) ** order
            whole = np.fft.ifft(np.fft.fft(whole.swapaxes(axis, 2)) * factor).real.swapaxes(axis, 2)
    return whole


class Cloud:
    """Displaced particles, and their window as a dense table of weights along each axis."""

    def __init__(self, mesh, lattice, window):
        shape_from, reach = LATTICES[lattice]
        self.lattice = resized(mesh, shape_from(mesh.box.shape))
        box, self.shape = mesh.box, self.lattice.box.shape
        sites = [np.arange(n) * length / n for n, length in zip(self.shape, box.size, strict=True)]
        moves = [(reach * box.size[axis] * noise(self.shape, axis)).astype(mesh.dtype) for axis in range(3)]
        self.particles = Particles(
            [sites[axis][self.lattice.cells.slices[axis]] for axis in range(3)],
            [scatter(self.lattice, move) for move in moves],
            self.lattice.box.cells,
        )
        self.weights, self.slopes = [], []
        for axis, start in enumerate(np.meshgrid(*sites, indexing="ij")):
            n, cell = box.shape[axis], box.cell_size[axis]
            position = ((start + moves[axis]) / cell % n).reshape(-1, 1, 1)
            distance = position - np.arange(n)[:, None] - n * np.arange(-1, 2)  # to each image of each node
            weight, slope = self._window(np.abs(distance), window)
            self.weights.append(weight.sum(-1))
            self.slopes.append((slope * np.sign(distance)).sum(-1) / cell)

    @staticmethod
    def _window(r, window):
        if window == "cic":
            return np.maximum(1 - r, 0), -1.0 * (r < 1)
        tail = np.maximum(1.5 - r, 0)
        return np.where(r < 0.5, 0.75 - r**2, tail**2 / 2), np.where(r < 0.5, -2 * r, -tail)

    def paint(self, mass):
        density = np.einsum("p,px,py,pz->xyz", mass.ravel(), *self.weights)
        return density * density.size / mass.size

    def readout(self, field, gradient=None):
        tables = [self.slopes[axis] if axis == gradient else self.weights[axis] for axis in range(3)]
        return np.einsum("xyz,px,py,pz->p", field, *tables).reshape(self.shape)


def test_blocks_tile_the_mesh_once(mesh):
    for block, shape in [(mesh.cells, mesh.box.shape), (mesh.modes, mesh.box.mode_shape)]:
        holders = np.zeros(shape, int)
        holders[block.slices] += 1
        assert (mesh.comm.allreduce(holders) == 1).all()
    assert all(mesh.comm.allgather(0 in mesh.cells.shape or mesh.cells.shape[2] == mesh.box.shape[2]))


def test_the_layouts_are_those_that_this_suite_means_to_cover(kind, comm):
    cube = comm.allgather(build(kind, "cube").cells.shape)
    thin = comm.allgather(build(kind, "thin").cells.shape)
    pencils = kind[0] == "pmesh" and comm.size == 4
    if comm.size == 4:
        assert cube == [(4, 4, 8) if pencils else (2, 8, 8)] * 4
    if comm.size <= 4:
        assert any(0 in shape for shape in thin) == (comm.size > 2 and not pencils)


def test_transforms(mesh):
    whole = noise(mesh.box.shape)
    with Verdict(mesh.comm) as verdict:
        field, modes = verdict.argument(mesh, whole), verdict.argument(mesh, forward(whole))
        there, back = mesh.r2c(field), mesh.c2r(modes)
        mesh.c2r(mesh.r2c(3 * field))  # must not reuse the memory of earlier results
        verdict.equal("r2c", mesh, there, forward(whole))
        verdict.equal("c2r", mesh, back, whole)


def test_the_potential_solves_poissons_equation(mesh):
    box, whole = mesh.box, noise(mesh.box.shape)
    k2 = sum(along(axis, box.wavenumbers(axis) ** 2) for axis in range(3))
    x, y, z = (along(axis, np.sinc(box.harmonics(axis) / box.shape[axis])) for axis in range(3))
    expected = (
        np.fft.rfftn(whole) * np.divide(0.01, k2, out=np.zeros_like(k2), where=k2 > 0) / (x * y * z) ** 2
    )
    with Verdict(mesh.comm) as verdict:
        found = mesh.potential(verdict.argument(mesh, whole), 0.01, 2.0)
        verdict.equal("potential", mesh, found, np.fft.irfftn(expected, box.shape, (0, 1, 2)))


@pytest.mark.parametrize(
    ("orders", "four_point"), [(ORDERS, False), (SHUFFLED, True)], ids=["spectral", "four-point"]
)
def test_derivatives_and_their_adjoint(mesh, orders, four_point):
    box = mesh.box
    wholes = [noise(box.shape, seed) for seed in range(len(orders))]
    with Verdict(mesh.comm) as verdict:
        results = mesh.c2r_derivatives(verdict.argument(mesh, forward(wholes[0])), orders, four_point)
        for order, result in zip(orders, results, strict=True):
            verdict.equal(order, mesh, result, differentiate(wholes[0], box, order, four_point))

        by_parts = sum(
            (-1) ** sum(order) * differentiate(whole, box, order, four_point)
            for whole, order in zip(wholes, orders, strict=True)
        )
        result = mesh.r2c_derivatives([verdict.argument(mesh, whole) for whole in wholes], orders, four_point)
        verdict.equal("adjoint", mesh, result, forward(by_parts))


@pytest.mark.parametrize(
    ("lattice", "window", "weighted"),
    [
        ("nodes", "tsc", False),
        ("finer", "cic", True),
        ("few and far", "tsc", True),
        ("few and far", "cic", False),
    ],
)
def test_paint_readout_and_gradient(mesh, lattice, window, weighted):
    cloud = Cloud(mesh, lattice, window)
    masses, whole = noise(cloud.shape, 5) if weighted else np.ones(cloud.shape), noise(mesh.box.shape, 6)
    with Verdict(mesh.comm) as verdict:
        mass = verdict.argument(cloud.lattice, masses) if weighted else None
        field = verdict.argument(mesh, whole)
        routed = mesh.route(cloud.particles, window)
        density, values, slopes = (
            routed.paint(mass),
            routed.readout(field),
            routed.readout_gradient(field, mass),
        )
        verdict.equal("paint", mesh, density, cloud.paint(masses))
        verdict.equal("readout", cloud.lattice, values, cloud.readout(whole))
        for axis in range(3):
            verdict.equal(
                f"gradient {axis}", cloud.lattice, slopes[axis], masses * cloud.readout(whole, axis)
            )
        routed.add_gradient(field, slopes, mass, alongside := np.zeros_like(values))
        verdict.equal("readout with the gradient", cloud.lattice, alongside, cloud.readout(whole))
        verdict.equal("added gradient", cloud.lattice, slopes[2], 2 * masses * cloud.readout(whole, 2))


@pytest.mark.parametrize(
    ("lattice", "window"),
    [("nodes", "tsc"), ("finer", "cic"), ("few and far", "tsc"), ("few and far", "cic")],
)
def test_forces_and_their_adjoint(mesh, lattice, window):
    def derivative(whole, axis):
        near, far = (np.roll(whole, -step, axis) - np.roll(whole, step, axis) for step in (1, 2))
        return (8 * near - far) / (12 * mesh.box.cell_size[axis])

    cloud = Cloud(mesh, lattice, window)
    potential, scalar = noise(mesh.box.shape, 6), noise(mesh.box.shape, 7)
    moments = [noise(cloud.shape, seed) for seed in range(3)]
    forces = [derivative(potential, axis) for axis in range(3)]
    with Verdict(mesh.comm) as verdict:
        routed, field = mesh.route(cloud.particles, window), verdict.argument(mesh, potential)
        own = [verdict.argument(cloud.lattice, moment) for moment in moments]
        density, dipoles = routed.paint_with_dipoles(own)
        verdict.equal("density", mesh, density, cloud.paint(np.ones(cloud.shape)))
        verdict.equal(
            "dipoles", mesh, dipoles, -sum(derivative(cloud.paint(moments[a]), a) for a in range(3))
        )
        alone, values, slopes = ([np.ones_like(moment) for moment in own] for _ in range(3))
        routed.add_derivatives(field, alone)
        routed.add_derivatives_and_gradient(field, values, own, verdict.argument(mesh, scalar), slopes)
        for axis in range(3):
            for found in alone, values:
                verdict.equal(f"force {axis}", cloud.lattice, found[axis], 1 + cloud.readout(forces[axis]))
            tide = sum(m * cloud.readout(force, axis) for m, force in zip(moments, forces, strict=True))
            verdict.equal(
                f"slope {axis}", cloud.lattice, slopes[axis], 1 + tide + cloud.readout(scalar, axis)
            )


def test_particles_on_nodes_and_domain_edges_give_a_uniform_density(mesh):
    box = mesh.box
    origin = [mesh.cells.indices(axis) * box.cell_size[axis] for axis in range(3)]
    with Verdict(mesh.comm) as verdict:
        for window, cells in [("cic", 0.0), ("cic", -1e-17), ("tsc", -1e-17), ("tsc", 0.5)]:
            moves = [np.full(mesh.cells.shape, cells * size, mesh.dtype) for size in box.cell_size]
            density = mesh.route(Particles(origin, moves, box.cells), window).paint()
            verdict.equal((window, cells), mesh, density, np.ones(box.shape))


def test_a_resized_mesh_of_several_batches_of_planes(kind):
    mesh = build(kind, "single")
    other = mesh.resized((70, 68, 36))
    assert (type(other), other.box, other.dtype) == (type(mesh), Box(mesh.box.size, (70, 68, 36)), mesh.dtype)
    test_transforms(other)


def test_groups_of_ranks_work_apart(kind, comm):
    colour = comm.rank % 2
    mesh = create_mesh(GEOMETRIES["odd"][0], comm.Split(colour), kind[0], "double", kind[1])
    for _ in range(1 + colour):  # unequal work, so that any use of the whole communicator hangs
        test_transforms(mesh)


def test_traffic_counts_what_a_transform_must_send(kind, comm):
    mesh = create_mesh(Box((1.0, 1.0, 1.0), (12, 12, 22)), comm, kind[0], "double", kind[1])
    before = np.array([traffic.sent.bytes, traffic.sent.messages])
    mesh.r2c(np.ones(mesh.cells.shape))
    size, messages = comm.allreduce([traffic.sent.bytes, traffic.sent.messages] - before)
    # A transpose among n ranks moves all but 1/n of the modes.
    groups = [len(set(starts)) for starts in zip(*comm.allgather(mesh.cells.start), strict=True)]
    assert size == 12**3 * 16 * sum(Fraction(n - 1, n) for n in groups)
    assert messages == comm.size * sum(n - 1 for n in groups)
