"""`apply` gives other catalogues what `run` gave the first, and fits each of them once."""

import gzip
import json
import shutil
import signal
from functools import partial
from unittest import mock

import numpy as np
import pytest
from astropy.table import Table
from mpi4py import MPI

import unevolve
from stack_support import common_folder
from suites import ORIGIN, REDSHIFT, SIZE, bandpower_config, bao_config, galaxies, write_survey
from tiny import without_figures
from unevolve import apply
from unevolve.cli.main import main
from unevolve.cosmology.model import Cosmology
from unevolve.errors import InputError, UnevolveError
from unevolve.estimator.summary.blinding import Secret
from unevolve.io.statistics import write_statistics
from unevolve.launch.mpi.stopping import ALARM
from unevolve.parallel import on_root
from unevolve.stages.suite import Fitter

SELF = MPI.COMM_SELF


@pytest.fixture(scope="module", autouse=True)
def no_pictures():
    with (
        without_figures(),
        mock.patch("unevolve.report.bao_page.bao_pictures", lambda _: []),
        mock.patch("unevolve.report.suite.pulls_picture", lambda _: b""),
    ):
        yield


@pytest.fixture(scope="module")
def original(tmp_path_factory):
    folder = common_folder(MPI.COMM_WORLD, tmp_path_factory)
    if MPI.COMM_WORLD.rank == 0:
        for seed in range(4):
            np.save(folder / f"{seed}.npy", galaxies(seed))
        unevolve.run(bao_config(folder, folder / "0.npy"), folder / "run", comm=SELF)
    MPI.COMM_WORLD.Barrier()
    return folder


@pytest.fixture
def here(original, tmp_path, monkeypatch):
    """A working directory with a finished run for the BAO, and catalogues. It can run the config again."""
    shutil.copytree(original, tmp_path, dirs_exist_ok=True)
    monkeypatch.chdir(tmp_path)
    config = bao_config(original, original / "0.npy")
    return lambda *overrides: unevolve.run(config, "run", overrides=overrides, comm=SELF)


@pytest.fixture
def fitted(monkeypatch):
    """The names of the files that are fitted."""
    names, fit = [], Fitter.__call__

    def counted(self, tracers):
        names.append(tracers[0].catalog.rpartition("/")[2])
        return fit(self, tracers)

    monkeypatch.setattr(Fitter, "__call__", counted)
    return names


def assert_gives(row, estimates, prefix=""):
    for name, own in estimates.items():
        assert row[prefix + name] == pytest.approx(own["value"], abs=1e-3 * own["error"]), name
        assert row[f"{prefix}{name}_error"] == pytest.approx(own["error"], rel=1e-3), name


def of_bao(result):
    names = "alpha_parallel", "alpha_perpendicular", "alpha_ap", "DM_over_rd", "DH_over_rd"
    return {"alpha": result["bao"]["alpha"]} | {name: result["dilation"][name] for name in names}


def test_a_catalogue_gets_what_a_run_of_it_gives(here, tmp_path):
    table = apply("run", ["0.npy", "1.npy"], "t.fits", standard=True, truth={"alpha": 1}, comm=SELF)
    result = json.loads((tmp_path / "run" / "result.json").read_text())
    assert_gives(table[0], of_bao(result))
    for name, method in result["methods"].items():
        assert_gives(table[0], of_bao(method), f"{name}_")
    np.testing.assert_allclose(
        np.load("t.statistics.npz")["multipoles"][0], np.ravel(result["multipoles"]["power"]), atol=0.1
    )
    surfaces = np.load("t.statistics.npz")["chi2_surface"]
    np.testing.assert_allclose(surfaces[0], result["bao"]["surface"]["chi2"], atol=1e-2)
    assert list(Table.read("t.fits")["file"]) == ["0.npy", "1.npy"] and not table["flagged"].any()
    assert table.meta["summary"]["alpha"]["pulls"] == pytest.approx(
        (table["alpha"] - 1) / table["alpha_error"]
    )

    # A run of its own has other mocks only through the catalogue's density.
    own = here(f"data.catalog={tmp_path / '1.npy'}")["bao"]["alpha"]
    assert abs(table["alpha"][1] - own["value"]) < 0.1 * own["error"] < abs(np.diff(table["alpha"])[0])


def test_bad_files_are_named_and_skipped_and_odd_ones_are_flagged(here, tmp_path, capsys):
    (tmp_path / "cut.npy").write_bytes((tmp_path / "1.npy").read_bytes()[:5000])
    np.save("nan.npy", np.r_[galaxies(1), [[np.nan] * 3]])
    np.save("sparse.npy", galaxies(1, 0.5))
    np.save("uniform.npy", np.random.default_rng(0).uniform(0, SIZE, galaxies(0).shape))
    shutil.copy("1.npy", "=1+1.npy")
    bad, odd = ["cut.npy", "absent.npy", "nan.npy"], ["sparse.npy", "uniform.npy"]
    with mock.patch.object(ALARM, "listen"):
        assert main(["apply", "run", *bad, *odd, "=1+1.npy", "--to", "t.csv"]) == 2
    said, table = capsys.readouterr(), Table.read("t.csv")
    assert all(f"{name} is skipped" in said.err for name in bad)
    assert all(f"{name} is flagged" in said.err for name in odd)
    assert list(table["file"]) == [*odd, "'=1+1.npy"] and list(table["flagged"]) == [1, 1, 0]
    assert "density" in table["flags"][0] and "clustering" in table["flags"][1]
    assert table["density_ratio"][0] == pytest.approx(0.5, abs=0.03)
    assert "included above: 2 of 3. Catalogues in which the BAO are detected: " in said.out
    assert said.out == (tmp_path / "t.summary.txt").read_text("utf-8")
    with pytest.raises(InputError, match="No table"):
        apply("run", bad, comm=SELF)


def test_only_what_is_new_or_changed_is_fitted(here, fitted, monkeypatch):
    def alphas(*files):
        fitted.clear()
        return list(apply("run", files, comm=SELF)["alpha"])

    with mock.patch(
        "unevolve.commands.apply.fitting.say", lambda _: setattr(ALARM, "received", signal.SIGTERM)
    ):
        monkeypatch.setattr(ALARM, "received", 0)
        with pytest.raises(UnevolveError, match="stopped by SIGTERM"):
            alphas("1.npy", "2.npy")
    ALARM.received = 0
    first = alphas("1.npy", "2.npy")
    assert fitted == ["2.npy"]
    more = alphas("3.npy", "2.npy", "1.npy")
    assert fitted == ["3.npy"] and more[:0:-1] == first

    shutil.copy("3.npy", "1.npy")
    assert alphas("1.npy", "2.npy") == pytest.approx(more[:2], abs=1e-5) and fitted == ["1.npy"]
    here("bao.k_min=0.03")
    assert alphas("2.npy") != pytest.approx(first[1:], abs=1e-5) and not fitted
    here("parameters.bias=2.2")
    assert alphas("2.npy") != pytest.approx(first[1:], abs=1e-5) and fitted == ["2.npy"]


def test_blinding_holds_until_the_run_is_unblinded(here, tmp_path, fitted):
    true = apply("run", ["0.npy", "1.npy"], "t.csv", comm=SELF)
    multipoles = np.load("t.statistics.npz")["multipoles"]
    (tmp_path / "secret").write_text("a longer phrase")
    result = here(f"blinding.secret={tmp_path / 'secret'}")
    shown = apply("run", ["0.npy", "1.npy"], "t.csv", comm=SELF)
    assert_gives(shown[0], of_bao(result))
    offsets = Secret("a longer phrase").stretch(Cosmology(), REDSHIFT)
    moved = [shown[name] - true[name] for name in ("alpha_parallel", "alpha_perpendicular")]
    np.testing.assert_allclose(np.transpose(moved), [offsets] * 2, atol=0.4 * np.abs(offsets).max())
    assert not np.isclose(np.load("t.statistics.npz")["multipoles"], multipoles, rtol=1e-3).all(axis=1).any()
    assert (tmp_path / "t.summary.txt").read_text("utf-8").startswith("BLINDED")
    with pytest.raises(InputError, match="secret offsets"):
        apply("run", "1.npy", truth={"alpha": 1}, comm=SELF)
    assert main(["unblind", "run"]) == 0
    assert list(apply("run", ["0.npy", "1.npy"], comm=SELF)["alpha"]) == list(true["alpha"])
    assert fitted == ["0.npy", "1.npy"]


def test_shifted_files_are_those_of_shift_and_come_back_if_lost(here, tmp_path, fitted):
    np.save("randoms.npy", np.random.default_rng(0).uniform(0, SIZE, (500, 3)))
    for _ in range(2):
        apply("run", "0.npy", randoms="randoms.npy", shifted="out", comm=SELF)
    for source, made, flags in (("0.npy", "0.npy", []), ("randoms.npy", "0.randoms.npy", ["--randoms"])):
        assert main(["shift", "run", "--at", source, "--to", "expected.npy", *flags]) == 0
        np.testing.assert_allclose(np.load(f"out/{made}"), np.load("expected.npy"), atol=1e-2)
    assert len(fitted) == 1
    (tmp_path / "out" / "0.npy").unlink()
    apply("run", "0.npy", randoms="randoms.npy", shifted="out", comm=SELF)
    assert (tmp_path / "out" / "0.npy").exists()


def test_unpacked_copies_do_not_pile_up_and_dropped_rows_are_mentioned(here, tmp_path, monkeypatch, capsys):
    monkeypatch.setattr("tempfile.tempdir", str(tmp_path / "scratch"))
    (tmp_path / "scratch").mkdir()
    (tmp_path / "1.npy.gz").write_bytes(gzip.compress((tmp_path / "1.npy").read_bytes(), 1))
    assert len(set(apply("run", ["1.npy.gz", "1.npy"], "t.csv", comm=SELF)["alpha"].round(5))) == 1
    assert [path.name for path in (tmp_path / "scratch").glob("*/*")] == ["lock"]
    assert "repeated catalogue" in capsys.readouterr().err
    apply("run", "1.npy", "t.csv", comm=SELF)
    assert "such as 1.npy.gz" in capsys.readouterr().err and not (tmp_path / "t.summary.txt").exists()


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"files": ["1.npy", "./1.npy"]}, "named 2 times"),
        ({"files": []}, "no catalogue"),
        ({"to": "t.xlsx"}, "must end in"),
        ({"to": "run/bao.txt"}, "belongs to the run"),
        ({"shifted": "."}, "is an input"),
        ({"randoms": ["2.npy"]}, "has no randoms"),
        ({"others": ["2.npy"]}, "0 further list"),
        ({"randoms": ["2.npy", "3.npy"], "shifted": "out"}, "one for each"),
        ({"directory": "."}, "not a run directory"),
    ],
)
def test_what_cannot_work_is_refused_before_any_fit(here, fitted, arguments, message):
    with pytest.raises(InputError, match=message):
        apply(**{"directory": "run", "files": ["1.npy"]} | arguments, comm=SELF)
    assert not fitted


@pytest.mark.mpi
@pytest.mark.slow
@pytest.mark.parametrize("count", [1, 3], ids=["one shared fit", "a fit for each rank"])
def test_the_table_does_not_depend_on_the_ranks(original, comm, tmp_path, count):
    folder, files = comm.bcast(tmp_path), [original / f"{seed}.npy" for seed in range(count)]
    for name in ("run", "alone"):
        on_root(comm, partial(shutil.copytree, original / "run", folder / name))
    bad = [original / "power.txt"] * (count > 1)
    table = apply(folder / "run", files + bad, shifted=folder / "out", comm=comm)
    assert list(table["file"]) == list(map(str, files)) and list(table.meta["skipped"]) == list(map(str, bad))
    expected = on_root(comm, lambda: list(apply(folder / "alone", files, comm=SELF)["alpha"]))
    np.testing.assert_allclose(table["alpha"], expected, atol=1e-4)


def test_the_run_takes_the_covariance_of_a_suite(here, tmp_path):
    before, path = here(), tmp_path / "t.statistics.npz"
    own, key = before["multipoles"], f"estimator.covariance={path}"

    def suite(count, factor=1.0):
        """Multipoles that scatter half as much as the Gaussian covariance says."""
        rng, mean = np.random.default_rng(0), factor * np.ravel(own["power"])
        samples = rng.multivariate_normal(mean, np.array(own["covariance"]) / 4, count, check_valid="ignore")
        write_statistics(path, ["mock"] * count, {"multipoles": samples}, {"multipoles": own["k"] * 3})
        return samples

    suite(999, 2)
    with pytest.raises(InputError, match="times the power"):
        here(key)
    here()
    for count, wrong, message in (
        (2, path, "has 2 catalogues"),
        (60, path, "has 60 catalogues"),
        (999, tmp_path / "1.npy", "cannot be read"),
    ):
        suite(count)
        with pytest.raises(InputError, match=message):
            here(f"estimator.covariance={wrong}")
        assert (tmp_path / "run" / "result.json").exists()

    samples, result = suite(2000), here(key)
    np.testing.assert_allclose(result["multipoles"]["covariance"], np.cov(samples.T), atol=1e-6)
    assert result["bao"]["expected"]["alpha"] / before["bao"]["expected"]["alpha"] == pytest.approx(
        0.5, rel=0.07
    )
    assert "Hartlap" in " ".join(result["notes"])
    assert_gives(apply("run", "0.npy", comm=SELF)[0], of_bao(result))
    with pytest.raises(InputError, match="is an input"):
        apply("run", "1.npy", "t.csv", comm=SELF)


@pytest.mark.slow
def test_a_survey_in_parts_takes_each_catalogues_own_randoms(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    uniform = np.random.default_rng(0).uniform(0, SIZE, (400_000, 3))
    thinned = uniform[
        np.random.default_rng(1).uniform(0, 1.5 * SIZE, len(uniform)) < 0.5 * SIZE + uniform[:, 1]
    ]
    points = galaxies(0, 3)
    kept = np.random.default_rng(2).uniform(0, 1.5 * SIZE, len(points)) < 0.5 * SIZE + points[:, 1]
    for name, own in {
        "a": points,
        "ra": uniform,
        "b": points[kept],
        "rb": thinned,
        "rc": uniform[uniform[:, 1] > 240],
    }.items():
        write_survey(f"{name}.fits", own)
    shutil.copy("a.fits", "same.fits")
    shutil.copy("ra.fits", "rsame.fits")
    config = bao_config(tmp_path, tmp_path / "a.fits")
    config["box"]["origin"] = ORIGIN.tolist()
    config["data"] |= {"randoms": str(tmp_path / "ra.fits"), "nz": "randoms", "randoms_smoothing": 20.0}
    bins = {"near": [0.14, 0.21], "far": [0.21, 0.25]}
    config["parts"] = {name: {"data": {"redshift_range": limits}} for name, limits in bins.items()}
    with mock.patch("unevolve.launch.joint_run.join_parts", lambda _: None):
        unevolve.run(config, "run", comm=SELF)

    files, randoms = ["same.fits", "b.fits", "a.fits"], ["rsame.fits", "rb.fits", "rc.fits"]
    table = apply("run", files, "t.csv", randoms=randoms, shifted="out", comm=SELF)
    assert list(table["part"]) == ["near"] * 3 + ["far"] * 3
    for row in table[::3]:
        assert_gives(
            row, of_bao(json.loads((tmp_path / "run" / "parts" / row["part"] / "result.json").read_text()))
        )
    assert ["randoms" in flags for flags in table["flags"]] == [False, False, True] * 2
    assert len(Table.read("out/near/b.randoms.fits")) == len(Table.read("rb.fits"))

    # A gradient in the selection is power on the largest scales, unless the catalogue's randoms have it too.
    with_own = np.load("t.near.statistics.npz")["multipoles"][:2, 0]
    apply("run", "b.fits", "without.csv", comm=SELF)
    assert with_own[1] == pytest.approx(with_own[0], rel=0.4)
    assert np.load("without.near.statistics.npz")["multipoles"][0, 0] > 2 * with_own[1]


@pytest.mark.parametrize("blinded", [False, pytest.param(True, marks=[pytest.mark.slow, pytest.mark.long])])
def test_bandpowers_of_two_samples(tmp_path, monkeypatch, blinded):
    monkeypatch.chdir(tmp_path)
    for seed in range(2):
        points = np.random.default_rng(0).permutation(galaxies(seed, 2))
        np.save(f"red{seed}.npy", points[::2])
        np.save(f"blue{seed}.npy", points[1::2])
    config = bandpower_config(tmp_path, "")
    keys = config.pop("data")
    config["tracers"] = {name: keys | {"catalog": str(tmp_path / f"{name}0.npy")} for name in ("red", "blue")}
    if blinded:
        (tmp_path / "secret").write_text("a longer phrase")
        config["blinding"] = {"secret": str(tmp_path / "secret")}
    result = unevolve.run(config, "run", comm=SELF)
    with pytest.raises(InputError, match="each after a --with"):
        apply("run", "red1.npy", comm=SELF)
    table = apply("run", ["red0.npy", "red1.npy"], "t.csv", others=["blue0.npy", "blue1.npy"], comm=SELF)
    bands = {f"power_{i}": {"value": result.power[i], "error": result.error[i]} for i in range(2)}
    assert_gives(table[0], bands)
    assert table["power_1"][1] != pytest.approx(result.power[1], rel=1e-3)
    mixed = apply("run", "red0.npy", others="blue1.npy", comm=SELF)
    assert mixed["power_1"][0] != pytest.approx(result.power[1], rel=1e-3)
    scores = np.load("t.statistics.npz")["scores"]
    assert np.allclose(scores[0], -scores[1], rtol=1e-6, atol=0) == blinded
