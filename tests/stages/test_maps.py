"""From a flux-limited catalogue to velocities, as a user goes, in a universe that numpy has made."""

import json

import h5py
import numpy as np
import pytest
from astropy.coordinates import SkyCoord
from astropy.io import fits
from astropy.table import Table
from astropy.wcs import WCS
from mpi4py import MPI
from scipy.ndimage import map_coordinates
from scipy.spatial import KDTree

import unevolve
from stack_support import common_folder
from unevolve.cli.main import main
from unevolve.commands.export import export
from unevolve.commands.inspect import config_for
from unevolve.cosmology.model import LIGHT_SPEED, Cosmology
from unevolve.io.sky.coordinates import angles, directions
from unevolve.mesh.box import Block
from unevolve.parallel import on_root
from unevolve.store.rundir import RunDirectory

pytestmark = pytest.mark.slow

SIZE, SIDE = 400.0, 64
SUN = 369.82 * SkyCoord(264.021, 48.253, unit="deg", frame="galactic").icrs.cartesian.xyz.value


def write_universe(folder):
    """Unbiased galaxies that move by Zel'dovich's approximation, and the config that `init` gives them."""
    rng, cosmology = np.random.default_rng(1), Cosmology()
    power, k = (
        cosmology.rough_power(),
        np.meshgrid(*[2 * np.pi * np.fft.fftfreq(SIDE, SIZE / SIDE)] * 3, indexing="ij"),
    )
    k2 = np.maximum(np.sum(np.square(k), 0), 1e-12)
    modes = np.fft.fftn(rng.standard_normal((SIDE,) * 3)) * np.sqrt(power(np.sqrt(k2)) * (SIDE / SIZE) ** 3)
    start = rng.uniform(-100, 100, (3, 80_000))
    moves = [np.fft.ifftn(1j * axis / k2 * modes).real for axis in k]
    even = np.reshape(np.meshgrid(*[np.arange(-98, 100, 4.0)] * 3), (3, -1))  # the matter has no shot noise
    shift, of_matter = (
        np.array([map_coordinates(m, q * SIDE / SIZE, order=1, mode="grid-wrap") for m in moves])
        for q in (start, even)
    )
    distance = np.linalg.norm(start + shift, axis=0)
    sight = (start + shift) / distance
    vpec = 100 * cosmology.growth_rate(1.0) * np.sum(shift * sight, 0)
    z = (1 + cosmology.redshift_at(distance)) * (1 + vpec / LIGHT_SPEED) * (1 - SUN @ sight / LIGHT_SPEED) - 1
    place = SkyCoord(*sight, representation_type="cartesian").galactic
    magnitude = rng.normal(-22, 1.0, len(z)) + 25 + 5 * np.log10(distance)
    mu = 25 + 5 * np.log10((1 + z) * distance / 0.72) + rng.normal(0, 0.1, len(z))
    columns = {"glon": place.l.deg, "glat": place.b.deg, "cz_helio": LIGHT_SPEED * z, "Kmag": magnitude}
    columns |= {"mu": mu, "mu_err": np.full(len(z), 0.1), "true_vpec": vpec, "true_distance": distance}
    table = Table(columns)[(magnitude < 12) & (distance < 90) & (np.abs(place.b.deg) > 10)]
    table.write(folder / "galaxies.csv")
    np.save(folder / "matter.npy", even + of_matter)
    table[::10].write(folder / "rows.csv")
    np.savetxt(folder / "power.txt", np.c_[power.k, power.power])
    keys = ["data.latitude_cut=10", "data.redshift_range=[0, 0.027]", "box.mesh=18", "sampling.count=3"]
    keys += [
        f"cosmology.power={folder / 'power.txt'}",
        "cosmology.power_redshift=0",
        "parameters.bias_slope=0",
    ]
    keys += ["data.groups=find", "parameters.bias=1.0", "parameters.fit=[]"]
    (folder / "a.toml").write_text(config_for(folder / "galaxies.csv", keys, "maps"))


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("maps")
    write_universe(folder)
    assert main(["run", str(folder / "a.toml"), "--out", str(folder / "a")]) == 0
    return folder


def test_a_run_for_maps_has_no_rows_and_ends_with_a_report(folder):
    stages = {path.stem.split("-")[0] for path in (folder / "a" / "checkpoints").glob("*.json")}
    assert stages == {"select", "ingest", "calibrate", "reconstruct", "draw", "moments", "maps"}
    page, result = (folder / "a" / "report.html").read_text(), unevolve.load_result(folder / "a")
    assert "SGZ = 0" in page
    assert "Shells on the sky" in page
    assert "could not be drawn" not in page
    assert (result.power.size, result.maps["samples"]) == (0, 3)
    read = result.provenance["config"]["data"]
    assert (read["frame"], read["magnitude"], read["nz"]) == ("heliocentric", "Kmag", "magnitudes")


def test_velocities_and_distances_follow_the_truth_within_their_errors(folder):
    paths = [str(folder / name) for name in ("a", "rows.csv", "out.csv", "covariance.npy")]
    assert main(["query", paths[0], "--at", paths[1], "--to", paths[2], "--covariance", paths[3]]) == 0
    rows, found, covariance = Table.read(paths[1]), Table.read(paths[2]), np.load(paths[3])
    inside = found["outside"] == 0
    assert np.corrcoef(found["vpec"][inside], rows["true_vpec"][inside])[0, 1] > 0.3  # by chance, 0.1
    # One universe has one bulk flow, so the misses are made independent before their errors are judged.
    root = np.linalg.cholesky(covariance[np.ix_(inside, inside)])
    for name in ("vpec", "distance"):
        pulls = (found[name] - rows[f"true_{name}"]) / found[f"{name}_error"]
        whitened = np.linalg.solve(root, (pulls * found["vpec_error"])[inside])
        assert 0.75 < np.sqrt(np.mean(whitened**2)) < 1.33
    np.testing.assert_allclose(np.diag(covariance), found["vpec_error"] ** 2, rtol=1e-6)
    np.testing.assert_allclose(covariance, covariance.T, atol=1e-6)
    np.testing.assert_allclose(unevolve.query(paths[0], rows).vpec, found["vpec"], atol=1e-3)


def test_an_exported_map_gives_what_its_run_does(folder):
    assert main(["export", str(folder / "a"), "velocities", "--to", str(folder / "map.h5")]) == 0
    passed_on, own = (unevolve.query(folder / name, folder / "galaxies.csv") for name in ("map.h5", "a"))
    for name, values in own.columns().items():
        np.testing.assert_allclose(passed_on[name], values, atol=1e-3 * np.abs(values).max(), err_msg=name)
    assert passed_on.reading == own.reading


def test_densities_follow_the_truth_within_their_errors(folder):
    rows, matter = Table.read(folder / "galaxies.csv"), np.load(folder / "matter.npy").T
    rows = rows[rows["true_distance"] < 65]  # the matter ends at 100 Mpc/h
    found, box = unevolve.query(folder / "a", rows), unevolve.load_result(folder / "a").geometry
    places = directions(found.ra, found.dec) * rows["true_distance"][:, None]
    # Painting and reading by TSC each have a variance of a quarter of a cell squared.
    variance = np.mean(np.divide(box["size"], box["mesh"]) ** 2) / 2
    near = KDTree(places[::5]).sparse_distance_matrix(
        KDTree(matter), 4 * variance**0.5, output_type="ndarray"
    )
    true = np.bincount(near["i"], np.exp(-(near["v"] ** 2) / (2 * variance))) / (2 * np.pi * variance) ** 1.5
    true = true * 200**3 / len(matter) - 1
    misses = found.delta[::5] - true
    assert 0.7 < np.sqrt(np.mean((misses / found.delta_error[::5]) ** 2)) < 1.4
    assert misses.std() < 0.6 * true.std()


def test_the_model_of_a_run_for_maps_keeps_the_share_of_each_wave_that_mocks_bear_out(folder):
    export(folder / "a", "model_map", folder / "model.npy", MPI.COMM_SELF)
    run, shown = RunDirectory(folder / "a"), np.load(folder / "model.npy")
    fitted = run.latest("reconstruct").read_block("model_map", Block((0, 0, 0), shown.shape), MPI.COMM_SELF)
    table, ratio = run.latest("calibrate").meta["transfer"][0], np.fft.fftn(shown) / np.fft.fftn(fitted)
    k = 2 * np.pi * np.linalg.norm(8 / np.array(run.config().box.size))
    assert ratio[8, 8, 8] == pytest.approx(np.interp(k, table["k"], table["correlation"]), abs=1e-3)
    assert abs(ratio[8, 8, 8]) < 0.97 < abs(ratio[1, 0, 0])


def test_a_groups_members_share_its_distance_and_a_stranger_among_them_has_a_wider_error(folder):
    with np.load(folder / "a" / "groups.npz") as file:
        members = file["galaxy_group"] == np.argmax(file["group_members"] * (file["group_redshift"] < 0.025))
        (ra, dec), z = angles(file["galaxy_sight"][members]), file["galaxy_redshift"][members]
    known, strangers = (
        unevolve.query(folder / "a", {"ra": ra, "dec": dec + off, "z": z}) for off in (0, 0.05)
    )
    assert np.ptp(known.distance) < 1e-3 < 1 < np.ptp(strangers.distance)
    assert np.argmax(strangers.vpec_error) in (z.argmin(), z.argmax())


def test_rows_outside_are_flagged_and_have_the_priors_error(folder):
    rows = {"l": [90] * 5, "b": [50, 3, 50, 50, 50], "z": [0.015, 0.015, 0.03, 0.5, np.nan]}
    found = unevolve.query(folder / "a", rows)
    assert found.outside.tolist() == [False, True, True, True, True]
    assert (found.vpec[3], found.delta[3]) == (0, 0)
    assert found.vpec_error[0] < 0.8 * found.vpec_error[3]
    assert 270 < found.vpec_error[3] < 340  # linear theory's
    assert np.isnan(found.vpec[4])


def test_the_estimate_does_not_depend_on_the_samples(folder, no_figures):
    unevolve.run(folder / "a.toml", folder / "one", overrides=["sampling.count=1", "sampling.seed=5"])
    one, three = (unevolve.query(folder / name, folder / "rows.csv") for name in ("one", "a"))
    np.testing.assert_allclose(one.vpec, three.vpec, atol=0.01)


def test_distances_give_the_amplitude_and_their_own_scale(folder):
    arguments = ["compare", folder / "a", "--at", folder / "rows.csv", "--to", folder / "fit.json"]
    assert main(list(map(str, arguments))) == 0
    found = json.loads((folder / "fit.json").read_text())
    for name, true, most in (("amplitude", 1, 0.3), ("hubble_constant", 72, 2)):
        assert abs(found[name]["value"] - true) < 3 * found[name]["error"] < 3 * most
    assert found["chi2_fall"] > 50


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ("query a --at rows.csv --to rows.csv", "would be overwritten"),
        ("query a --at rows.csv --to out.xlsx", "must end in one of"),
        ("query a --at power.txt --to out.csv", "data.position"),
        ("query a --at rows.csv --to out.csv --set box.size=3", "those keys are"),
        ("compare a --at rows.csv --modulus dm", "no column 'dm'"),
        ("compare a --at rows.csv --range 20000 30000", "20 are needed"),
        ("export a bandpowers --to a.json", "sampling.only=false"),
        ("validate a.toml --out a --trials 2", "sampling.only leaves out"),
    ],
)
def test_bad_requests_name_their_remedy(folder, monkeypatch, capfd, arguments, words):
    monkeypatch.chdir(folder)
    assert main(arguments.split()) == 2
    assert words in capfd.readouterr().err


def test_exports_place_the_same_velocity_at_the_same_point_on_any_axes(folder):
    def exported(axes):
        for axis in "xyz":
            export(folder / "a", f"velocity_{axis}_map", folder / "v.fits", MPI.COMM_SELF, axes)
            values, header = fits.getdata(folder / "v.fits", header=True)
            assert (header["BUNIT"], header["WCSNAME"]) == ("km/s", axes)
            yield np.array(values, float), WCS(header)

    def equatorial(vectors, frame):
        axes = SkyCoord([0, 90, 0], [0, 0, 90], unit="deg", frame=frame).icrs.cartesian.xyz.value
        return axes @ np.array(vectors)

    plain, nodes = list(exported("equatorial")), np.array([[5, 7, 9], [8, 6, 7], [6, 9, 8]])
    for frame in ("galactic", "supergalactic"):
        turned = list(exported(frame))
        places = equatorial(turned[0][1].pixel_to_world_values(*nodes[::-1])[::-1], frame)
        wanted = [
            map_coordinates(v, wcs.world_to_pixel_values(*places[::-1])[::-1], order=1) for v, wcs in plain
        ]
        np.testing.assert_allclose(equatorial([v[tuple(nodes)] for v, _ in turned], frame), wanted, atol=0.1)

    export(folder / "a", "density_map", folder / "d.h5", MPI.COMM_SELF)
    result = unevolve.load_result(folder / "a")
    with h5py.File(folder / "d.h5", locking=False) as file:
        attrs = file["Field"].attrs
        assert (attrs["Origin"].tolist(), attrs["Redshift"]) == (result.geometry["origin"], result.redshift)


@pytest.mark.mpi
def test_ranks_change_nothing(comm, tmp_path_factory, no_figures):
    folder, keys = common_folder(comm, tmp_path_factory), ["sampling.count=1", "optimizer.max_evaluations=4"]
    on_root(comm, lambda: write_universe(folder))

    def outputs(name, ranks):
        unevolve.run(folder / "a.toml", folder / name, overrides=[*keys, "box.mesh=12"], comm=ranks)
        export(folder / name, "velocity_y_map", folder / f"{name}.npy", ranks, "supergalactic")
        found = unevolve.query(folder / name, folder / "rows.csv", comm=ranks)
        return found.vpec, found.vpec_error, 100 * found.delta, np.load(folder / f"{name}.npy")

    together = outputs("all", comm)
    # The corners of the turned map lie outside the box.
    assert np.isfinite(together[:3]).all() and np.isfinite(together[3]).mean() > 0.5
    if comm.size > 1 and comm.rank == 0:
        for shared, alone in zip(together, outputs("alone", MPI.COMM_SELF), strict=True):
            np.testing.assert_allclose(shared, alone, atol=0.5)
