"""`init` on a survey's files: regions, redshift bins, the turned box and the size of the mesh."""

import tracemalloc

import numpy as np
import pytest
from astropy.table import Table

from unevolve.cli.main import main
from unevolve.commands.init.facts import survey
from unevolve.commands.init.regions import regions_of
from unevolve.config.joint_config import load_parts
from unevolve.config.rules.resolution import nyquist_of
from unevolve.cosmology.model import Cosmology
from unevolve.errors import InputError
from unevolve.io.file_sets import related_files
from unevolve.io.formats.fits import open_fits
from unevolve.io.sky.coordinates import directions
from unevolve.io.sky.placement import Placement

CAPS = {"NGC": ([130, 0], [240, 60]), "SGC": ([-30, -10], [40, 25])}


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    """A sparse sample of DESI's size. Its randoms are sorted by Dec."""
    folder, rng = tmp_path_factory.mktemp("desi"), np.random.default_rng(0)
    for cap, limits in CAPS.items():
        for name, count in [("", 6000), *((f"_{number}", 20_000) for number in (0, 1, 10))]:
            ra, dec = rng.uniform(*limits, (count, 2)).T
            rows = {"RA": ra % 360, "DEC": np.sort(dec), "Z": rng.uniform(0.6, 1.1, count)}
            Table(rows).write(folder / f"LRG_{cap}{name}_clustering.{'ran' if name else 'dat'}.fits")
    return folder


def names(path):
    return [file.name.split("_")[2] for file in related_files(path)]


def test_desis_files_give_its_caps_and_bins_each_with_the_bao_range(folder, tmp_path, capsys, monkeypatch):
    monkeypatch.setattr(survey, "_PIECE", 1000)
    monkeypatch.setattr(survey, "_ENOUGH_RANDOMS", 2000)
    monkeypatch.setattr("unevolve.commands.init.compose.usable_memory", lambda: 4e9)
    assert main(["init", "--from", str(folder / "LRG_*_clustering.dat.fits")]) == 0
    said = capsys.readouterr()
    (tmp_path / "a.toml").write_text(said.out)
    parts, shares = load_parts(tmp_path / "a.toml"), []
    assert list(parts) == ["NGC_z1", "SGC_z1", "NGC_z2", "SGC_z2"]
    assert parts["NGC_z2"].cosmology.redshift == parts["SGC_z2"].cosmology.redshift > 0.8
    assert "this machine has 4 GB" in said.err and "unevolve submit" in said.err and "box.mesh=" in said.err
    for name, config in parts.items():
        box, (data,) = config.box, config.tracers
        assert data.redshift_range == {"1": (0.6, 0.8), "2": (0.8, 1.1)}[name[-1]]
        assert 0.2 <= config.bins.k_max < nyquist_of(box.size, box.mesh)
        assert name[:3] in data.randoms and names(data.randoms) == ["0", "1", "10"]
        rows = Table.read(data.randoms.replace("*", "1"))
        rows = rows[(rows["Z"] > data.redshift_range[0]) & (rows["Z"] < data.redshift_range[1])]
        points = directions(rows["RA"], rows["DEC"]) * Cosmology().comoving_distance(rows["Z"])[:, None]
        inside = Placement.of(box).to_box(points)
        assert min(inside.min(), (box.size - inside).min()) > 30
        shares.append(np.ptp(inside, axis=0).prod() / np.ptp(points, axis=0).prod())
    assert min(shares) < 0.95 and max(shares) < 1.01 and max(parts["NGC_z2"].box.mesh) > 256


def test_files_that_a_shell_has_listed_are_exactly_those_that_are_read(folder):
    data = [str(file) for file in folder.glob("*.dat.fits")]
    randoms = [str(folder / f"LRG_{cap}_{number}_clustering.ran.fits") for cap in CAPS for number in (0, 10)]
    for region in regions_of(data, randoms, [], []):
        assert region.name in region.catalog and names(region.randoms) == ["0", "10"]


def test_caps_that_share_one_footprint_are_one_catalogue(folder):
    (region,) = regions_of([str(folder / "LRG_*_clustering.dat.fits")], ["randoms.fits"], [], [])
    assert len(related_files(region.catalog)) == 2 and region.randoms == "randoms.fits"
    (cap,) = regions_of([str(folder / "LRG_SGC_clustering.dat.fits")], [str(folder / "*.ran.fits")], [], [])
    assert cap.randoms == str(folder / "LRG_SGC_*_clustering.ran.fits")


@pytest.mark.parametrize(
    ("data", "randoms", "message"),
    [
        (["LRG_NGC_clustering.dat.fits", "LRG_clustering.dat.fits"], [], "may hold the same galaxies"),
        (["LRG_NGC_clustering.dat.fits", "QSO_SGC_clustering.dat.fits"], [], "several samples"),
        (["galaxy_North.fits", "galaxy_South.fits"], ["random0_North.fits"], "has South in its name"),
    ],
)
def test_files_that_do_not_belong_together_are_refused(data, randoms, message):
    with pytest.raises(InputError, match=message):
        regions_of(data, randoms, [], [])


def test_a_piece_of_a_fits_table_is_read_without_the_rest(tmp_path):
    rng, count = np.random.default_rng(0), 300_000
    table = Table(
        {
            "RA": rng.random(count),
            "DEC": rng.random(count),
            "Z": rng.random(count),
            "N": np.arange(count, dtype="u4"),
        }
    )
    table.write(tmp_path / "a.fits")
    tracemalloc.start()
    arrays = open_fits(tmp_path / "a.fits")[0]
    found, peak = arrays["1/DEC"].read((slice(1000, 1010),)), tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert found.tolist() == table["DEC"][1000:1010].tolist() and peak < 8 * count
    assert arrays["1/N"].read((slice(5, 7),)).tolist() == [5, 6]  # stored with an offset


def test_bins_past_the_nyquist_frequency_draw_a_warning(tmp_path, capsys):
    (tmp_path / "a.toml").write_text("[box]\nsize = [100.0, 100.0, 200.0]\nmesh = 16\n[bins]\nk_max = 0.24\n")
    for k_max, warned in ((0.24, False), (0.26, True)):
        assert main(["plan", str(tmp_path / "a.toml"), "--set", f"bins.k_max={k_max}"]) == 0
        assert ("Nyquist frequency, 0.251" in capsys.readouterr().err) == warned
