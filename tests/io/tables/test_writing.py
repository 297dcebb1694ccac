"""Tables that are written come back from other people's readers, and their text stays text."""

import csv

import h5py
import numpy as np
import pytest
from astropy.table import Table

from unevolve.io.tables.writing import write_table

NAMES = ["SN 2011fe", 'a,"b";c', "#3", "Müller", "x"]
COLUMNS = {"id": 2**60 + np.arange(5), "file": np.array(NAMES), "z": np.arange(5) / 7}


@pytest.mark.parametrize("suffix", [".csv", ".tsv", ".txt", ".ecsv", ".fits", ".npz", ".h5"])
def test_text_whole_numbers_and_exact_floats_come_back(tmp_path, suffix):
    path = tmp_path / f"a{suffix}"
    write_table(path, suffix, COLUMNS, {"z": "no unit of astropy's"}, exact=["z"])
    names = NAMES
    if suffix == ".npz":
        with np.load(path) as file:
            found = dict(file)
    elif suffix == ".h5":
        with h5py.File(path, locking=False) as file:
            found = {"file": file["file"].asstr("utf-8")[:], "id": file["id"][:], "z": file["z"][:]}
    elif suffix == ".fits":
        found = Table.read(path, unit_parse_strict="silent")
        names = [name.replace("ü", r"\xfc") for name in NAMES]
    else:
        kind = {".csv": "csv", ".tsv": "tab", ".txt": "basic", ".ecsv": "ecsv"}[suffix]
        found = Table.read(path.read_text("utf-8").splitlines(), format=f"ascii.{kind}")
    assert list(found["file"]) == names
    assert found["id"].tolist() == COLUMNS["id"].tolist()
    assert found["z"].tolist() == COLUMNS["z"].tolist()


@pytest.mark.parametrize(("suffix", "separator"), [(".csv", ","), (".tsv", "\t"), (".txt", " ")])
def test_a_spreadsheet_runs_no_cell_as_a_formula(tmp_path, suffix, separator):
    formulas = ["=1+1", "+A1", "-2+3", "@SUM(A1)", " =1", "\t=1", '=HYPERLINK("a","b")']
    plain = ["-2.5", "a=b", "x\n=1", ""]
    write_table(tmp_path / "a", suffix, {"=name": np.array(formulas + plain), "v": np.full(11, -1.5)}, {})
    with (tmp_path / "a").open(newline="") as file:
        names, values = zip(*csv.reader(file, delimiter=separator), strict=True)
    assert list(names) == [f"'{text}" for text in ["=name", *formulas]] + plain
    assert set(values[1:]) == {"-1.5"}
