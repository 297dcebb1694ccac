"""Small tables of any width. The variants of a table are in test_power.py."""

import numpy as np
import pytest

from unevolve.errors import InputError
from unevolve.io.tables.text import Dialect, read_columns


def read(tmp_path, text):
    (tmp_path / "a.txt").write_text(text)
    return read_columns(tmp_path / "a.txt")


@pytest.mark.parametrize("separator", [" ", "   ", "\t", ";", "; ", ",", ", ", "|"])
def test_random_tables_come_back_exactly(tmp_path, separator):
    rng = np.random.default_rng(len(separator))
    for rows, columns in rng.integers([1, 2], 7, (8, 2)):
        values = rng.normal(size=(rows, columns)) * 10.0 ** rng.integers(-30, 30, (rows, columns))
        text = "".join(separator.join(map(repr, row)) + "\n" for row in values.tolist())
        np.testing.assert_array_equal(read(tmp_path, "A title\n" + text), values)
        if "," not in separator:
            np.testing.assert_array_equal(read(tmp_path, text.replace(".", ",")), values)


@pytest.mark.parametrize("separator", [";", "\t", " "])
def test_thousands_points_do_not_turn_decimal_commas_into_separators(tmp_path, separator):
    text = "600,0;2,286\n900,0;3,000\n1.200,0;3,429\n1.500,0;3,571\n1.800,0;3,429\n"
    with pytest.raises(InputError, match=r"line 3.*thousands"):
        read(tmp_path, text.replace(";", separator))


def test_columns_of_words_are_left_out(tmp_path):
    np.testing.assert_array_equal(read(tmp_path, "name,a,b\nnear,1,2\nfar,3,4\n"), [[1, 2], [3, 4]])


def test_fortran_exponents():
    cells = ["1.5D+02", "1.5d-2", "0.15-101", "2024-101"]
    assert list(map(Dialect(None, ".").number, cells)) == [150, 0.015, 1.5e-102, None]
