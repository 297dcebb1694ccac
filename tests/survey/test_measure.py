"""Each kind of input becomes the δ that numpy alone makes of it; faults end all ranks with one message."""

import itertools
from types import SimpleNamespace

import numpy as np
import pytest

from catalog_files import FORMATS, POSITIONS, REDSHIFT, SIZE, VELOCITIES, WEIGHTS
from support import gather
from unevolve.config import config_from_dict
from unevolve.errors import InputError
from unevolve.io.catalogs import painting
from unevolve.launch.checks import check_inputs
from unevolve.parallel import on_root
from unevolve.stages.data import ingest
from unevolve.workflow.analysis import Analysis
from unevolve.workflow.graph import build_graph, input_files
from unevolve.workflow.settings import IngestSettings

SHAPE, RADIUS = (10, 8, 6), 9.0
MASK = np.arange(10)[:, None, None] + np.zeros(SHAPE) < 7


def cic(positions, shape=SHAPE, weights=1.0):
    counts, x = np.zeros(shape), positions / SIZE * shape
    for corner in itertools.product((0, 1), repeat=3):
        node = np.floor(x).astype(int) + corner
        np.add.at(counts, tuple((node % shape).T), weights * (1 - np.abs(x - node)).prod(axis=1))
    return counts


def smoothed(field):
    k = np.meshgrid(*(2 * np.pi * np.fft.fftfreq(n, SIZE / n) for n in field.shape), indexing="ij")
    return np.fft.ifftn(np.fft.fftn(field) * np.exp(-np.sum(np.square(k), axis=0) * RADIUS**2 / 2)).real


COUNTS = cic(POSITIONS)
DELTA = COUNTS / COUNTS.mean() - 1


@pytest.fixture
def folder(comm, tmp_path):
    return comm.bcast(tmp_path)


@pytest.fixture
def analysis_of(comm, folder):
    """Arrays among the data's keys are saved as files first."""

    def build(sections=(), **data):
        def saved(word, value):
            if isinstance(value, np.ndarray):
                on_root(comm, lambda: np.save(folder / f"{word}.npy", value))
                return f"{word}.npy"
            return [saved(word, item) for item in value] if isinstance(value, list) else value

        data = {} if "noise_variance" in data else {"noise_power": 1e-24}, data
        tables = {
            "box": {"size": SIZE, "mesh": SHAPE},
            "model": {"smoothing": RADIUS},
            "run": {"precision": "double"},
            "data": data[0] | {word: saved(word, value) for word, value in data[1].items()},
        }
        for name, table in dict(sections).items():
            tables[name] = tables.get(name, {}) | table
        return Analysis(config_from_dict(tables, folder), comm)

    return build


def ingested(analysis):
    check_inputs(analysis.config, analysis.work)
    product = ingest(SimpleNamespace(settings=IngestSettings.of(analysis.config)), analysis.work, None)
    return gather(analysis.mesh, product.fields["data"]), " ".join(product.meta["warnings"])


@pytest.mark.mpi
@pytest.mark.parametrize("name", ["nbodykit", "gadget-hdf5", "matrix.npy", "part*.txt"])
def test_catalogues_are_painted_in_redshift_space(comm, folder, analysis_of, engine, monkeypatch, name):
    monkeypatch.setattr(painting, "PIECE", 130)
    write, keys, weighted = FORMATS[name]
    on_root(comm, lambda: write(folder / name))
    sections = {
        "cosmology": {"omega_m": 0.3, "redshift": REDSHIFT},
        "model": {"redshift_space": True, "line_of_sight": "x"},
        "run": {"engine": engine},
    }
    analysis = analysis_of(sections, catalog=name, **keys)
    weights = WEIGHTS if weighted else np.ones(len(WEIGHTS))
    counts = cic(POSITIONS + VELOCITIES * [1, 0, 0] / (50 * 3.1**0.5), weights=weights)
    field, warnings = ingested(analysis)
    np.testing.assert_allclose(field, smoothed(counts / counts.mean() - 1), atol=1e-6)
    assert analysis.scene.probes[0].number_density == pytest.approx(
        weights.sum() ** 2 / (weights @ weights) / SIZE**3
    )
    assert not warnings


@pytest.mark.mpi
def test_delta_density_counts_and_finer_meshes_agree(analysis_of):
    finer = cic(POSITIONS, (30, 24, 18))
    for values in (DELTA, 1 + DELTA, 7 * COUNTS, COUNTS / 9, finer / finer.mean() - 1, finer):
        np.testing.assert_allclose(ingested(analysis_of(field=values))[0], DELTA, atol=1e-10)
        np.testing.assert_allclose(
            ingested(analysis_of(field=values, raw=True))[0], smoothed(DELTA), atol=1e-10
        )
    assert analysis_of(field=finer, quantity="counts").scene.probes[0].number_density == pytest.approx(
        600 / SIZE**3
    )
    assert "shot noise" in ingested(analysis_of(field=COUNTS))[1]


@pytest.mark.mpi
def test_masked_cells_may_hold_anything(analysis_of):
    variance = np.where(MASK, 1e-24, np.nan)
    for fill, mask in ((np.nan, MASK), (-1e30, MASK.astype("i2"))):
        keys = {"field": np.where(MASK, 1 + DELTA, fill), "mask": mask, "noise_variance": variance}
        np.testing.assert_allclose(ingested(analysis_of(**keys))[0], DELTA * MASK, atol=1e-10)
        expected = MASK * smoothed(MASK * (DELTA - DELTA[MASK].mean())) / smoothed(MASK)
        np.testing.assert_allclose(ingested(analysis_of(**keys, raw=True))[0], expected, atol=1e-10)


@pytest.mark.mpi
def test_a_finer_mask_covers_all_that_its_holes_reach(analysis_of):
    finer, mask = cic(POSITIONS, (20, 16, 12)), np.ones((20, 16, 12), bool)
    mask[19, 4, 6] = False
    field = np.where(mask, finer / finer.mean(), np.nan)
    analysis = analysis_of(field=field, mask=mask, noise_variance=np.full(mask.shape, 8e-24))
    expected = DELTA.copy()
    expected[[9, 0], 2, 3] = 0
    np.testing.assert_allclose(ingested(analysis)[0], expected, atol=1e-10)
    assert gather(
        analysis.mesh, analysis.scene.probes[0].likelihood(analysis.settings).weight
    ).max() == pytest.approx(1e24)


def test_the_noise_of_a_finer_mesh_stays_white(analysis_of):
    fine = np.random.default_rng(0).normal(0, 8**0.5, (48, 48, 48))
    field, _ = ingested(analysis_of({"box": {"mesh": 24}}, field=fine, noise_variance=1.0))
    power = np.abs(np.fft.fftn(field)) ** 2 / field.size
    assert (power.mean(), power[8:17, 8:17, 8:17].mean()) == pytest.approx((1, 1), abs=0.12)


def test_a_large_template_does_not_pass_for_the_one_in_one_plus_delta(analysis_of):
    template = np.random.default_rng(0).uniform(0, 1, SHAPE)
    for offset, amplitude in itertools.product((0, 1), (-2, 2, 50)):
        field, _ = ingested(analysis_of(field=offset + DELTA + amplitude * template, templates=[template]))
        np.testing.assert_allclose(field, DELTA + amplitude * template, atol=1e-10)


def test_a_map_is_taken_as_it_is(analysis_of, comm, folder):
    on_root(comm, lambda: np.savetxt(folder / "kernel.txt", [[0, 1], [SIZE, 1]]))
    sections = {"model": {"line_of_sight": "y"}}
    field, _ = ingested(analysis_of(sections, field=1 + DELTA[:, 0], kernel="kernel.txt"))
    np.testing.assert_allclose(field, np.broadcast_to(1 + DELTA[:, :1], SHAPE))


def test_what_is_assumed_of_a_catalogue_is_said(analysis_of):
    analysis = analysis_of(catalog=POSITIONS[:512])
    assert "whole simulation" in ingested(analysis)[1] and analysis.scene.probes[0].number_density is None
    assert (
        analysis_of(catalog=POSITIONS[:512], shot_noise=True).scene.probes[0].number_density == 512 / SIZE**3
    )
    assert "first three columns" in ingested(analysis_of(catalog=np.column_stack([POSITIONS, WEIGHTS])))[1]
    assert "already" in ingested(analysis_of({"model": {"redshift_space": True}}, catalog=POSITIONS))[1]
    assert "left out" in ingested(analysis_of(catalog=POSITIONS, selection=MASK))[1]
    assert "ten or more" in ingested(analysis_of(catalog=POSITIONS, randoms=POSITIONS))[1]


def changed(values, value):
    """With one value changed, on the last rank."""
    values = np.array(values, float)
    values[-1, 1, ...] = value
    return values


ONES = np.ones(SHAPE)
FAULTS = {
    "nan": ({"field": changed(DELTA, np.nan)}, r"field.npy is NaN or infinite in 6 cell.*\[9, 1, 0\].*mask"),
    "inf beside a mask": ({"field": changed(DELTA, np.inf), "mask": ~MASK}, "NaN or infinite"),
    "fill value": ({"field": changed(DELTA, -999)}, "fill value"),
    "wrong quantity": ({"field": 1 + DELTA, "quantity": "delta"}, "do not fit data.quantity"),
    "no counts": ({"field": DELTA, "quantity": "counts"}, "does not hold counts"),
    "coarser": ({"field": DELTA[::2, ::2, ::2]}, r"shape \(5, 4, 3\)"),
    "unevenly finer": ({"field": DELTA.repeat(2, axis=0)}, "same factor"),
    "zero variance": ({"noise_variance": changed(ONES, 0)}, "variance in .* not a positive"),
    "nan variance": ({"noise_variance": changed(ONES, np.nan)}, "variance in .* not a positive"),
    "fractional mask": ({"mask": changed(ONES, 0.5)}, "neither 0 nor 1"),
    "nan mask": ({"mask": changed(ONES, np.nan)}, "neither 0 nor 1"),
    "empty mask": ({"mask": 0 * ONES}, "no cell observed"),
    "mask of another shape": ({"mask": ONES[1:]}, "mask.npy has the shape"),
    "nan template": ({"templates": [changed(DELTA, np.nan)]}, "template .* NaN"),
    "negative selection": ({"catalog": POSITIONS, "selection": changed(ONES, -1)}, "negative"),
    "nan point": ({"catalog": changed(POSITIONS, np.nan)}, "has a point with"),
    "kpc/h": ({"catalog": POSITIONS * 1000}, "length_unit"),
    "Mpc": ({"catalog": POSITIONS / 0.7}, "length_unit"),
    "unit box": ({"catalog": np.tile(POSITIONS / SIZE, (2, 1))}, "length_unit"),
    "outside the mask": ({"catalog": POSITIONS / 2, "mask": ~MASK}, "no point of"),
}


@pytest.mark.mpi
@pytest.mark.parametrize("fault", FAULTS)
def test_faults_are_found_before_any_task(analysis_of, monkeypatch, fault):
    monkeypatch.setattr(painting, "PIECE", 130)
    keys, message = FAULTS[fault]
    with pytest.raises(InputError, match=message) as raised:
        ingested(analysis_of(**keys))
    assert raised.value.collective


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"field": "a", "catalog": "b"}, "both set"),
        ({"field": "a", "weight": 4}, "describes a catalogue"),
        ({"catalog": "a", "position": [1, 2]}, "list of three"),
        ({"field": "a", "shot_noise": True}, "number_density"),
        ({"field": "a", "randoms": "b"}, "how shot noise varies"),
        ({"catalog": "a", "kernel": "b"}, "3D density"),
    ],
)
def test_keys_that_do_not_go_together(analysis_of, keys, message):
    with pytest.raises(InputError, match=message):
        analysis_of(**keys)


def test_mocks_depend_on_the_data_only_through_their_shot_noise(analysis_of):
    def mock(**keys):
        config = analysis_of(**keys).config
        tasks = build_graph(config, {path: path for path in input_files(config)})
        return next(task.fingerprint for task in tasks if task.stage == "mock")

    assert mock(field="a") == mock(field="b", raw=True, quantity="density")
    assert mock(field="a", mask="m") != mock(field="a", mask="m", raw=True)
    assert mock(catalog="a") != mock(catalog="b") != mock(catalog="b", weight=4)
    assert mock(field="a", quantity="counts") != mock(field="b", quantity="counts")
    assert mock(catalog="a", shot_noise=False) == mock(catalog="b", shot_noise=False)
    assert mock(catalog="a", number_density=0.1) == mock(catalog="b", number_density=0.1)
    assert mock(catalog="a", number_density=0.1) != mock(catalog="a", number_density=0.2)


@pytest.mark.mpi
def test_the_nbody_box_of_another_code(comm, outside_data):
    def power(**data):
        tables = {"box": {"size": 375.0, "mesh": 64}, "data": data}
        analysis = Analysis(config_from_dict(tables, outside_data / "nbody"), comm)
        modes = np.fft.fftn(ingested(analysis)[0], norm="forward")
        return np.bincount(bins, np.abs(modes.ravel()) ** 2)[:20] * 375.0**3 / expected[:, 3]

    expected = np.loadtxt(outside_data / "nbody/expected.txt")
    k = np.linalg.norm(np.meshgrid(*[2 * np.pi * np.fft.fftfreq(64, 375 / 64)] * 3), axis=0).ravel()
    bins = (k / 0.02).astype(int)
    np.testing.assert_allclose(power(field="observed"), expected[:, 5], rtol=1e-3)
    shot = 375.0**3 / 131047 * np.exp(-((6 * expected[:, 2]) ** 2) - (expected[:, 2] * 375 / 64) ** 2 / 6)
    np.testing.assert_allclose(power(catalog="tracers")[3:], (expected[:, 5] + shot)[3:], rtol=0.06)
