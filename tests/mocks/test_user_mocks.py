"""Data from a code that is unlike our solver are analysed without bias, given that code's mocks."""

import numpy as np
import pytest

import unevolve
from score_models import K_TABLE, smooth_power
from unevolve.parallel import on_root

SIZE, SIDE = 400.0, 12
#: Their universe is linear, but 30% stronger than our model takes it to be.
FUNCTION = """
import numpy as np

def mesh(linear):
    return 1.3 * linear.delta

def points(linear):
    nodes = np.mgrid[linear.slices].reshape(3, -1).T * np.divide(linear.box_size, linear.shape)
    return nodes, 1 + 1.3 * linear.delta.ravel()

def broken(linear):
    return 1 / linear.comm.rank if linear.comm.rank == 0 else linear.delta

def misshapen(linear):
    return np.zeros((3, 3, 3))
"""


def linear_field(seed, fixed=False):
    k = np.sqrt(sum(np.meshgrid(*[(2 * np.pi * np.fft.fftfreq(SIDE, SIZE / SIDE)) ** 2] * 3)))
    white = np.fft.fftn(np.random.default_rng(seed).normal(size=k.shape), norm="ortho")
    white /= np.abs(white) if fixed else 1
    return np.fft.ifftn(white * np.sqrt(0.1 * smooth_power(k) / SIZE**3), norm="forward").real


@pytest.fixture
def analyse(comm, tmp_path, monkeypatch):
    monkeypatch.setattr("unevolve.report.page.report_files", lambda _: {"report.html": b""})
    folder = comm.bcast(tmp_path)

    def write():
        np.savetxt(folder / "power.txt", np.c_[K_TABLE, 0.1 * smooth_power(K_TABLE)])
        np.save(folder / "data.npy", 1.3 * linear_field(99, fixed=True))
        (folder / "theirs.py").write_text(FUNCTION)
        for number in range(12):
            np.save(folder / f"mock{number}.npy", 1.3 * linear_field(number))
            np.save(folder / f"linear{number}.npy", linear_field(number))
        (folder / "a.toml").write_text(
            f"box = {{size = {SIZE}, mesh = {SIDE}}}\ncosmology = {{power = 'power.txt', sigma8 = 0.3}}\n"
            "model = {dynamics = 'linear', smoothing = 0, error_power = 10}\ntruth.solver = 'model'\n"
            "data = {field = 'data.npy', raw = true, noise_power = 0}\nbins = {width = 0.03, k_max = 0.09}\n"
            f"fiducial.power = 'same'\nrun.ranks_per_task = {comm.size}\n"
        )

    on_root(comm, write)
    return lambda *settings: unevolve.run(folder / "a.toml", folder / "run", overrides=settings, comm=comm)


def worst_pull(result):
    return np.abs((result.power - result.fiducial) / result.error).max()


def test_our_own_mocks_are_biased_for_these_data(analyse):
    assert worst_pull(analyse()) > 8


@pytest.mark.mpi
@pytest.mark.parametrize("name", ["mesh", "points"])
def test_a_function_serves_for_mocks_and_injections(analyse, name):
    result = analyse(f"estimator.mock_function=theirs.py:{name}", "estimator.mocks=8")
    assert worst_pull(result) < 0.1 and result.warnings == []
    assert result.error == pytest.approx(result.fiducial * np.sqrt(2 / result.modes), rel=0.05)


@pytest.mark.mpi
def test_files_give_the_noise_bias_and_say_how_many_are_needed(analyse):
    result = analyse("data.mocks=mock*.npy")
    assert worst_pull(result) < 1 and result.mocks["count"] == 12
    assert any("mocks keep that under" in note and "mock_linear" in note for note in result.notes)
    paired = analyse("data.mocks=mock*.npy", "estimator.mock_linear=linear*.npy")
    assert worst_pull(paired) < 1
    assert (paired.monte_carlo_error < 0.7 * result.monte_carlo_error).all()


def test_linear_fields_in_the_wrong_order_are_refused(analyse):
    wrong = [f"linear{number}.npy" for number in (1, 0, *range(2, 12))]
    with pytest.raises(unevolve.InputError, match="is not the linear field of"):
        analyse("data.mocks=mock*.npy", f"estimator.mock_linear={wrong}")


@pytest.mark.parametrize(
    ("name", "message"),
    [
        ("broken", r"ZeroDivisionError.*theirs\.py, line"),
        ("misshapen", "box.mesh asks"),
        ("absent", "no function"),
    ],
)
def test_a_faulty_function_is_named(analyse, name, message):
    with pytest.raises(unevolve.InputError, match=message):
        analyse(f"estimator.mock_function=theirs.py:{name}")


def test_an_edited_function_makes_new_mocks(analyse, tmp_path):
    before = analyse("estimator.mock_function=theirs.py:mesh")
    (tmp_path / "theirs.py").write_text(FUNCTION.replace("1.3", "1.1"))
    assert (analyse("estimator.mock_function=theirs.py:mesh").power > 1.2 * before.power).all()
