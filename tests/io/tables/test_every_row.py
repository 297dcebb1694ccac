"""No row of a table is lost, and names and units decide what its numbers mean."""

import numpy as np
import pytest
from astropy.table import MaskedColumn, Table
from hypothesis import given, settings
from hypothesis import strategies as st

from unevolve.commands.inspect import describe
from unevolve.config.data import DataSection
from unevolve.errors import InputError
from unevolve.io.catalogs.targets import read_targets
from unevolve.io.sky.coordinates import angles
from unevolve.io.tables import rows as rows_module
from unevolve.io.tables.rows import open_rows

C = 299792.458
RA, DEC, Z = np.random.default_rng(0).uniform([1, -80, 0.01], [359, 80, 0.1], (60, 3)).round(5).T


def targets(path, text=None, **keys):
    if text is not None:
        path.write_text(text)
    found = read_targets(path, DataSection(**keys), {})
    return np.c_[*angles(found.sight), found.redshift]


def lines(names, separator=","):
    return "".join(separator.join(map(str, row)) + "\n" for row in zip(names, RA, DEC, Z, strict=False))


UNUSED = st.sampled_from(["", "", "n/a", "--", "Ia", "NGC 12", "7", "15.94", "2011-08-24", "1e-3", "B V"])


@settings(max_examples=80, deadline=None)
@given(
    data=st.data(),
    count=st.integers(1, 8),
    order=st.integers(4, 9).flatmap(lambda width: st.permutations(range(width))),
    separator=st.sampled_from([",", ";", "\t", "|"]),
    top=st.sampled_from(["", "# A comment\n", "My supernovae, 2024\n\n"]),
)
def test_what_unused_cells_hold_does_not_change_the_rows(
    tmp_path_factory, data, count, order, separator, top
):
    unused = st.lists(UNUSED, min_size=len(order) - 3, max_size=len(order) - 3)
    table = [["ra", "dec", "z", *(f"c{i}" for i in range(3, len(order)))]]
    table += [[str(RA[i]), str(DEC[i]), str(Z[i]), *data.draw(unused)] for i in range(count)]
    text = top + "".join(separator.join(row[i] for i in order) + "\n" for row in table)
    path = tmp_path_factory.getbasetemp() / "blanked.csv"
    np.testing.assert_allclose(targets(path, text), np.c_[RA, DEC, Z][:count])
    assert open_rows(path).account().startswith(f"{count} row")


@pytest.mark.parametrize("header", ["", "name ra dec z\n", "#name ra dec z bias\n"])
def test_first_rows_named_by_words_stay_above_rows_named_by_numbers(tmp_path, header):
    text = header + lines([f"03D1a{i}" for i in range(14)] + list(range(46)), " ")
    np.testing.assert_allclose(targets(tmp_path / "a", text, position=(2, 3, 4)), np.c_[RA, DEC, Z])


@pytest.mark.parametrize("others", ["SN1", "same"])
@pytest.mark.parametrize("place", [0, 2])
@pytest.mark.parametrize(
    ("name", "separator"),
    [
        ("#3", ","),
        ("#3", " "),
        ('"SN #3"', ","),
        ('"SN #3"', " "),
        ("SN #3", ","),
        ("SN#3", "\t"),
        ("%b", ";"),
    ],
)
def test_a_name_may_hold_a_comments_mark(tmp_path, name, separator, place, others):
    names = [name if i == place or others == "same" else others for i in range(5)]
    text = separator.join(["name", "ra", "dec", "z\n"]) + lines(names, separator)
    np.testing.assert_allclose(targets(tmp_path / "a", text), np.c_[RA, DEC, Z][:5])


@pytest.mark.parametrize("row", ["a,n/a,5,0.02", "a,n/a,n/a,0.02", "a,,,", "a,--,--,--", ",NULL,NULL,NULL"])
def test_a_first_row_without_angles_keeps_its_place(tmp_path, row):
    found = targets(tmp_path / "a", f"name,ra,dec,z\n{row}\n" + lines("bcd"))
    assert np.isnan(found[0, 2])
    np.testing.assert_allclose(found[1:], np.c_[RA, DEC, Z][:3])


def test_a_first_row_of_words_and_one_number_is_reported(tmp_path):
    with pytest.raises(InputError, match="line 2"):
        targets(tmp_path / "a", "name,ra,dec,z\na,lost,lost,0.02\n" + lines("bcd"))


def test_a_short_first_row_below_the_names_is_reported(tmp_path):
    rows = [f"SN,Ia,gal,north,{RA[i]},{DEC[i]},{Z[i]}" + ",r,7" * (i > 0) for i in range(5)]
    (tmp_path / "a").write_text("\n".join(["name,type,host,survey,ra,dec,z,band,n", *rows]))
    with pytest.raises(InputError, match=r"line 2 .*7 columns where other rows have 9"):
        targets(tmp_path / "a")


def test_a_column_can_be_read_twice(tmp_path):
    (tmp_path / "a").write_text("name,ra,dec,z\n" + lines("bcd"))
    (piece,) = open_rows(tmp_path / "a").pieces([("", 3), ("", 1), ("", 3)], 10)
    np.testing.assert_array_equal(piece(), np.c_[Z, RA, Z][:3])


def test_runs_of_tabs_align_names_that_hold_blanks(tmp_path):
    text = "name\t\tra\t\tdec\t\tz\n" + lines(["NGC 12"] * 5, "\t\t")
    np.testing.assert_allclose(targets(tmp_path / "a", text), np.c_[RA, DEC, Z][:5])


def test_a_row_of_totals_is_refused(tmp_path):
    with pytest.raises(InputError, match=r"longitude of 4418°"):
        targets(tmp_path / "a", "name,ra,dec,z\n" + lines("bcd") + "Total,4418,12,0.5\n")


def test_inspect_accounts_for_every_line(tmp_path, monkeypatch):
    monkeypatch.setattr(rows_module, "_TEXT_START", 256)
    body = lines(["a"] * 60).splitlines()
    body[7], body[30], body[41], body[50] = f"#{body[7]}", "", ",,,", "# a note"
    (tmp_path / "a").write_bytes("\r\n".join(["# Title", "name,ra,dec,z", *body, ""]).encode())
    text = describe(tmp_path / "a")
    assert "56 rows, 2 header lines, 2 comments, 2 blank lines; 1 of the comments would be rows" in text
    assert "points     56\n" in text


@pytest.mark.parametrize(
    ("name", "values", "redshifts"),
    [
        ("cz", [5], [5 / C]),
        ("Vcmb", [20, 30], [20 / C, 30 / C]),
        ("z [km/s]", [5], [5 / C]),
        ("z", [9999, 0.02, 9999], [np.nan, 0.02, np.nan]),
        ("z", [99, 0.02, 888], [np.nan, 0.02, np.nan]),
        ("z", [9999], [np.nan]),
        # No redshift could have these values.
        ("z", [3000, 6000], [3000 / C, 6000 / C]),
    ],
)
def test_a_name_or_unit_decides_between_z_and_cz(tmp_path, name, values, redshifts):
    text = f"ra,dec,{name}\n" + "".join(f"10.5,20.5,{value}\n" for value in values)
    np.testing.assert_allclose(targets(tmp_path / "a", text)[:, 2], redshifts)


@pytest.mark.parametrize("kind", [float, int])
@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("a.parquet", {}),
        ("a.hdf5", {"path": "a", "serialize_meta": True}),
        ("a.fits", {}),
        ("a.fits", {"serialize_method": "data_mask"}),
        ("a.ecsv", {}),
        ("a.ecsv", {"serialize_method": "data_mask"}),
    ],
)
def test_masked_values_are_missing(tmp_path, name, options, kind):
    if name == "a.parquet":
        pytest.importorskip("pandas", reason="astropy writes Parquet with it")
    cz = MaskedColumn(
        np.array([3000, 4000, 5000], kind),
        mask=[False, True, False],
        fill_value=7777 if kind is int else None,
    )
    Table({"ra": RA[:3], "dec": DEC[:3], "cz": cz}).write(tmp_path / name, **options)
    np.testing.assert_allclose(targets(tmp_path / name)[:, 2] * C, [3000, np.nan, 5000])
