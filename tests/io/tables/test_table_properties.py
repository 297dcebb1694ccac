"""Any table of numbers comes back, however it was laid out and saved."""

import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st

from unevolve.io.tables.text import read_columns

NUMBERS = st.floats(-1e12, 1e12).filter(lambda x: x == 0 or abs(x) > 1e-30)
TABLES = st.integers(2, 6).flatmap(
    lambda n: st.lists(st.lists(NUMBERS, min_size=n, max_size=n), min_size=3, max_size=8)
)
DIALECTS = st.sampled_from(
    [
        (" ", "."),
        ("   ", "."),
        ("\t", "."),
        (",", "."),
        (", ", "."),
        (";", "."),
        ("|", "."),
        (";", ","),
        ("\t", ","),
    ]
)


@settings(max_examples=300)
@given(
    rows=TABLES,
    dialect=DIALECTS,
    form=st.sampled_from([".17g", ".6e", ".8E", ".3f", ".5f"]),
    header=st.sampled_from(["", "# k P\n", "A table of mine\n\n", "% z = 0.5\n"]),
    newline=st.sampled_from(["\n", "\r\n", "\r"]),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16"]),
    end=st.sampled_from(["", "\n", "\n\n"]),
)
def test_a_table_comes_back(tmp_path_factory, rows, dialect, form, header, newline, encoding, end):
    (separator, decimal), path = dialect, tmp_path_factory.getbasetemp() / "table.txt"
    cells = [[format(value, form) for value in row] for row in rows]
    body = "\n".join(separator.join(cell.replace(".", decimal) for cell in row) for row in cells)
    path.write_bytes((header + body + end).replace("\n", newline).encode(encoding))
    np.testing.assert_array_equal(read_columns(path), np.array(cells, float))
