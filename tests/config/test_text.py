"""Short files are the hard ones for any guess at an encoding."""

import pytest

from unevolve.config.text import read_text
from unevolve.errors import InputError

UNICODE = ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "utf-32-le", "utf-32-be"]
WESTERN = [
    "1 2\n",
    "pâté",
    "battery é\n",
    'catalog = "données/é.csv"\n',
    "x±y €5 – “q”\n",
    "# (Mpc/h)³\n1 2\n",
]
OTHERS = ["# dec σ8\nZ,x,y,z\n", "ra,dec,z\n12°30′,−3,0.1\n", "my 密码 ☉\n"]


@pytest.mark.parametrize("encoding", [*UNICODE, "cp1252"])
def test_text_comes_back(tmp_path, encoding):
    for text in WESTERN + OTHERS * (encoding in UNICODE):
        for newline in ("\n", "\r\n", "\r"):
            (tmp_path / "a").write_bytes(text.replace("\n", newline).encode(encoding))
            assert read_text(tmp_path / "a") == text


@pytest.mark.parametrize("raw", [b"\x93NUMPY\x01\x00v\x00", bytes(64)])
def test_binary_files_are_refused(tmp_path, raw):
    (tmp_path / "a").write_bytes(raw)
    with pytest.raises(InputError, match="not a text file"):
        read_text(tmp_path / "a")
