"""Fixtures for all tests. Those marked `mpi` run under mpiexec, on 1, 2, 3 and 4 ranks."""

import io
import os
from pathlib import Path

import pytest
from _pytest._io import TerminalWriter
from hypothesis import settings

from tiny import without_figures
from unevolve.launch.mpi.world import launched
from unevolve.mesh.engines.choice import installed

# Four ranks on two cores: a waiting rank must sleep rather than spin.
os.environ.setdefault("MPIR_CVAR_CH4_PROGRESS_THROTTLE", "1")
os.environ.setdefault("OMPI_MCA_mpi_yield_when_idle", "1")
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

TESTS = Path(__file__).parent
OUTSIDE_DATA = TESTS.resolve().parents[1] / "shared" / "data"
LONGEST_FIRST = ["test_manual.py", "workflow", "launch", "stages", "cli", "survey"]

RANK = launched()[1]
settings.register_profile("seeded", derandomize=True, database=None, deadline=None)
settings.load_profile("seeded")


@pytest.hookimpl(trylast=True)
def pytest_configure(config):
    if RANK:  # the first rank speaks for all
        config.pluginmanager.get_plugin("terminalreporter")._tw = TerminalWriter(io.StringIO())
    config.addinivalue_line("markers", "slow: left to `make test-slow`")
    config.addinivalue_line("markers", "long: slow, and left to `make test-long`, which CI does not run")
    config.addinivalue_line("markers", "stack: needs pmesh, fastpm, nbodykit and bigfile")
    config.addinivalue_line("markers", "slurm: needs the SLURM daemons")


def pytest_collection_modifyitems(items):
    """The files with long runs go first, so that parallel workers finish together."""

    def rank(item):
        top = item.path.relative_to(TESTS).parts[0]
        return LONGEST_FIRST.index(top) if top in LONGEST_FIRST else len(LONGEST_FIRST)

    items.sort(key=rank)


def pytest_runtest_logreport(report):
    if RANK and report.failed:
        os.write(2, f"\nRank {RANK} failed {report.nodeid}:\n{report.longreprtext}\n".encode())


def pytest_runtest_setup(item):
    if item.get_closest_marker("stack") and not all(
        map(installed, ["pmesh", "fastpm", "nbodykit", "bigfile"])
    ):
        pytest.skip("the pmesh stack is not installed: run `make stack`")


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport(item):
    """UNEVOLVE_REQUIRE=stack,slurm makes it a failure to skip a test with one of those marks."""
    report = yield
    required = filter(None, os.environ.get("UNEVOLVE_REQUIRE", "").split(","))
    if report.skipped and any(item.get_closest_marker(mark) for mark in required):
        reason = str(report.longrepr[2])
        if "outside data" not in reason and "-mpi" not in reason:
            report.outcome, report.longrepr = "failed", f"must not be skipped here. {reason}"
    return report


@pytest.fixture
def comm():
    from mpi4py import MPI

    return MPI.COMM_WORLD


@pytest.fixture
def no_figures():
    with without_figures():
        yield


@pytest.fixture(scope="module")
def blank_figures():
    """The processes that a module's tests start build their pages, but render no figure."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("PYTHONPATH", str(TESTS / "blank_figures"), prepend=os.pathsep)
        yield


@pytest.fixture(params=["slab", pytest.param("pmesh", marks=pytest.mark.stack)])
def engine(request):
    return request.param


@pytest.fixture(scope="session")
def outside_data():
    if not OUTSIDE_DATA.is_dir():
        pytest.skip(f"the outside data, files made by other codes, are not in {OUTSIDE_DATA}")
    return OUTSIDE_DATA
