"""Threads change nothing but round-off."""

import numpy as np
import pytest

from problems import analysis_of, problem, start_search
from support import make_mesh
from unevolve.errors import InputError
from unevolve.forward.dynamics import lattice
from unevolve.mesh import threads
from unevolve.mesh.paint import assignment
from unevolve.mesh.random import white_cells
from unevolve.parallel import THREADS, thread_count


@pytest.fixture(autouse=True)
def at_any_size(monkeypatch):
    monkeypatch.setattr(threads, "SMALLEST", 0)


@pytest.mark.mpi
@pytest.mark.parametrize("keys", [["parameters.bias=2"], ["model.dynamics=pm", "model.steps=2"]])
def test_a_fit_is_the_same_on_three_threads(comm, engine, monkeypatch, keys):
    points = []
    for count in ("1", "3"):
        monkeypatch.setenv(THREADS, count)
        analysis = analysis_of(comm, *keys, engine=engine, shape=(7, 50, 6), size=(100.0, 900.0, 80.0))
        search = start_search(analysis, problem(analysis)[0])
        for _ in range(3):
            search.step()
        points.append(search.current.point)
    np.testing.assert_allclose(*points, atol=1e-8)


@pytest.mark.parametrize(("spread", "strips"), [(0.0, 8), (1.0, 8), (4.0, 4), (30.0, 1), (np.nan, 1)])
def test_threads_that_paint_at_once_share_no_cell(comm, monkeypatch, spread, strips):
    monkeypatch.setenv(THREADS, "4")
    mesh = make_mesh(comm, (4, 64, 4), (4.0, 64.0, 4.0))
    shifts = [spread * white_cells(mesh, [axis], fixed=True) for axis in range(3)]
    routed, painted = assignment.GhostAssignment(mesh, lattice(mesh, shifts), "tsc"), {}
    paint = routed._paint

    def alone(strip, polynomial, patch, *rest):
        painted[strip[-2]] = np.zeros_like(patch)
        paint(strip, polynomial, painted[strip[-2]], *rest)

    routed._paint = alone
    routed.paint()
    rows = np.array([routed._patch.fold(painted[first]).any(axis=(0, 2)) for first in sorted(painted)])
    assert len(rows) == strips and max(rows[odd::2].sum(0).max() for odd in (0, 1)) == 1


def test_an_error_in_a_thread_is_raised(monkeypatch):
    monkeypatch.setenv(THREADS, "2")
    with pytest.raises(ZeroDivisionError):
        threads.each(lambda thread: 1 / (thread - 1), 2)
    monkeypatch.setenv(THREADS, "two")
    with pytest.raises(InputError, match=THREADS):
        thread_count()
