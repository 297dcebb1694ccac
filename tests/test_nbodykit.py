"""nbodykit both ways, and its FFTPower as a check on our spectra."""

import re
import shlex
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import unevolve
from stack_support import common_folder, small_settings
from support import gather, make_mesh, scatter
from unevolve.cli.main import main
from unevolve.io.meshes.fields import write_field
from unevolve.launch.mpi import world
from unevolve.mesh.spectra import Binning

COOKBOOK = Path(__file__).parents[1] / "docs" / "nbodykit.md"
SIZE, SHAPE = (140.0, 120.0, 110.0), (10, 9, 8)
DELTA = 0.3 * np.random.default_rng(0).normal(size=SHAPE)


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return common_folder(world.start(), tmp_path_factory)


@pytest.fixture(scope="module")
def settings(folder):
    return small_settings(folder, model={"dynamics": "zeldovich"}, truth={"solver": "model"})


@pytest.fixture(scope="module")
def expected(settings):
    """The reconstruction of DELTA as a plain array, by each rank alone."""
    from mpi4py import MPI

    return unevolve.reconstruct(settings, DELTA, comm=MPI.COMM_SELF)


def field_of(whole, comm, size=SIZE, **options):
    from pmesh.pm import ParticleMesh

    field = ParticleMesh(whole.shape, size, comm, **options).create("real")
    field[...] = whole[field.slices]
    return field


def whole_of(field):
    whole = np.zeros(field.Nmesh)
    whole[field.slices] = field.value
    return field.pm.comm.allreduce(whole)


@pytest.mark.mpi
@pytest.mark.stack
@pytest.mark.parametrize("shape", [(16, 16, 16), (12, 18, 10), (15, 13, 11)])
def test_spectra_equal_fftpower(comm, engine, shape):
    from nbodykit.lab import FFTPower

    first, second = np.random.default_rng(1).normal(size=(2, *shape))
    second += first
    # On an odd side, pmesh misplaces the highest plane of modes. Otherwise go out to the corner.
    k_max = 0.27 if shape[0] % 2 else 0.65
    theirs = [
        FFTPower(field_of(first, comm), "1d", second=other, dk=0.06, kmin=0, kmax=k_max).power
        for other in (None, field_of(second, comm))
    ]
    mesh = make_mesh(comm, shape, SIZE, engine, "single")
    bins, (a, b) = Binning(mesh, theirs[0].edges["k"]), (mesh.r2c(scatter(mesh, f)) for f in (first, second))
    modes = theirs[0]["modes"].copy()
    modes[0] -= 1  # FFTPower counts k = 0, with no power
    np.testing.assert_array_equal(bins.modes[:-1], modes)
    share = theirs[0]["modes"] / modes
    np.testing.assert_allclose(bins.k[:-1], theirs[0]["k"] * share, rtol=1e-12)
    np.testing.assert_allclose(bins.power(a)[:-1], theirs[0]["power"].real * share, rtol=1e-5)
    np.testing.assert_allclose(bins.power(a, b)[:-1], theirs[1]["power"].real * share, rtol=1e-5)


@pytest.mark.mpi
@pytest.mark.stack
def test_bigfilemesh_opens_what_we_write(comm, engine, folder):
    from nbodykit.lab import BigFileMesh

    mesh = make_mesh(comm, SHAPE, SIZE, engine, "single")
    write_field(mesh, scatter(mesh, DELTA), folder / f"delta-{engine}")
    opened = BigFileMesh(str(folder / f"delta-{engine}"), "Field", comm=comm)
    np.testing.assert_array_equal(whole_of(opened.compute()), gather(mesh, scatter(mesh, DELTA)))
    np.testing.assert_array_equal(opened.attrs["BoxSize"], SIZE)


@pytest.mark.mpi
@pytest.mark.stack
def test_a_mesh_of_one_plus_delta_gives_a_mesh_on_the_callers_ranks(comm, settings, expected):
    from nbodykit.lab import FieldMesh

    group = comm.Split(comm.rank > 0)
    found = unevolve.reconstruct(settings, FieldMesh(field_of(1 + DELTA, group)))
    assert isinstance(found, FieldMesh) and found.comm is group
    np.testing.assert_allclose(whole_of(found.compute()), expected.linear, atol=1e-7)
    np.testing.assert_allclose(whole_of(found.model.compute()), expected.model, atol=1e-7)
    assert found.attrs["converged"] and found.attrs["chi2"] == pytest.approx(expected.chi2)


@pytest.mark.mpi
@pytest.mark.stack
@pytest.mark.parametrize(("kind", "engine"), [("real", "slab"), ("complex", "pmesh")])
def test_a_field_gives_a_field_of_its_kind_and_decomposition(comm, settings, expected, kind, engine):
    field = field_of(DELTA, comm, np=[1, comm.size], dtype="f4").cast(kind)
    before = field.value.copy()
    found = unevolve.reconstruct(settings, field, overrides=[f"run.engine={engine}"])
    assert type(found) is type(field) and found.pm is field.pm
    np.testing.assert_allclose(whole_of(found.cast("real")), expected.linear, atol=1e-5)
    np.testing.assert_array_equal(field.value, before)


@pytest.mark.mpi
@pytest.mark.stack
@pytest.mark.parametrize(
    ("whole", "options", "message"),
    [
        (DELTA[:8], {}, r"Nmesh = \[8, 9, 8\], but box.mesh is \[10, 9, 8\]"),
        (DELTA, {"size": 1000.0}, "BoxSize = .* but box.size"),
        (DELTA, {"dtype": "c16"}, "complex128"),
        (np.where(DELTA.max() == DELTA, np.nan, DELTA), {}, "NaN"),
    ],
    ids=["shape", "size", "complex cells", "one NaN"],
)
def test_a_wrong_mesh_is_refused_on_all_ranks(comm, settings, whole, options, message):
    with pytest.raises(unevolve.InputError, match=message):
        unevolve.reconstruct(settings, field_of(whole, comm, **options))


@pytest.mark.stack
def test_a_painted_catalogue_is_smoothed_if_raw_and_its_window_is_checked(settings):
    from nbodykit.lab import UniformCatalog

    catalog, raw = UniformCatalog(nbar=2e-4, BoxSize=np.array(SIZE), seed=1), ["data.raw=true"]
    clean = catalog.to_mesh(Nmesh=SHAPE)
    smoothed, as_it_is = (unevolve.reconstruct(settings, clean, overrides=o).attrs["chi2"] for o in (raw, []))
    assert smoothed < 1.5 * DELTA.size < as_it_is / 2
    with pytest.warns(UserWarning, match="neither compensated nor interlaced"):
        unevolve.reconstruct(settings, catalog.to_mesh(Nmesh=SHAPE, compensated=True), overrides=raw)


@pytest.mark.stack
@pytest.mark.slow
def test_the_cookbook(tmp_path, monkeypatch):
    from nbodykit.binned_statistic import BinnedStatistic

    monkeypatch.chdir(tmp_path)
    names = {}
    for language, code in re.findall(r"```(\w+)\n(.*?)```", COOKBOOK.read_text(), re.DOTALL):
        if language == "python":
            exec(code, names)
        else:
            assert not any(main(shlex.split(line)[1:]) for line in code.splitlines())

    assert names["correlation"][0] > 0.95
    assert names["residual"].value.var() == pytest.approx(100 / 10**3, rel=0.15)  # the noise
    result, converted = names["result"], names["bandpowers"]
    assert main(["export", "run", "bandpowers", "--to", "bandpowers.json"]) == 0
    for statistic in (converted, BinnedStatistic.from_json("bandpowers.json")):
        np.testing.assert_array_equal(statistic.edges["k"], result.k_edges)
        np.testing.assert_array_equal(statistic.attrs["covariance"], result.covariance)
        for variable in converted.variables:
            np.testing.assert_array_equal(statistic[variable], getattr(result, variable))
    assert converted.reindex("k", 0.18, force=True)["modes"] == result.modes.sum()


def test_without_the_stack_arrays_work_and_its_features_say_how_to_get_it(settings):
    script = f"""
import sys
sys.modules.update(dict.fromkeys(["pmesh", "pfft", "fastpm", "nbodykit", "bigfile"]))
import numpy, unevolve, unevolve.nbodykit
def attempt(work):
    try:
        work()
        print("done")
    except unevolve.InputError as error:
        print(error)
for overrides in [], ["run.engine=pmesh"], ["truth.solver=fastpm"]:
    attempt(lambda: unevolve.reconstruct({settings}, numpy.ones({SHAPE}), overrides=overrides))
attempt(lambda: unevolve.nbodykit.binned_statistic({{}}))
"""
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, timeout=300)
    first, *refusals = done.stdout.splitlines() or [done.stderr]
    assert first == "done"
    assert len(refusals) == 3 and all("run `make stack`" in line for line in refusals)
