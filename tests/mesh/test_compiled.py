"""A kernel's cache follows the source of all that is compiled into it."""

import os
import re
import subprocess
import sys
from pathlib import Path

import unevolve
from unevolve.mesh import compiled


def test_editing_a_shared_module_renames_every_kernels_cache(tmp_path, monkeypatch):
    (tmp_path / "lanes.py").write_text("old")
    monkeypatch.setattr(compiled, "__file__", str(tmp_path / "compiled.py"))
    names = []
    for source in ("old", "new"):
        (tmp_path / "lanes.py").write_text(source)
        compiled._version.cache_clear()
        names.append(compiled.kernel(lambda: 1)._cache._cache_file._index_name)
    compiled._version.cache_clear()
    assert names[0] != names[1]


def test_a_start_with_the_kernels_cached_makes_no_file_and_loads_no_compiler(tmp_path):
    script = """
import os, sys
made = []
sys.addaudithook(lambda event, a: event == "open" and a[2] & (os.O_WRONLY | os.O_RDWR) and made.append(a[0]))
import numpy, unevolve.mesh.algebra as algebra
algebra.local_dot(numpy.ones(3), numpy.ones(3))
print(sum(str(path).startswith(os.environ["NUMBA_CACHE_DIR"]) for path in made))
print(int("numba.np.linalg" in sys.modules))
"""
    environment = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path)}
    first, second = (
        list(map(int, subprocess.check_output([sys.executable, "-c", script], env=environment).split()))
        for _ in "12"
    )
    assert all(first)
    assert second == [0, 0]


def test_every_module_that_lends_pieces_is_listed():
    root = Path(unevolve.__file__).parent
    sources = {path: path.read_text("utf-8") for path in root.rglob("*.py")}
    for path, source in sources.items():
        pieces = re.findall(r"^@(?:inlined|row_kernel|intrinsic)\ndef (\w+)", source, re.MULTILINE)
        lent = re.findall(rf"\.{path.stem} import (\([^)]*\)|.*)", "".join(sources.values()))
        if set(pieces) & set(re.findall(r"\w+", " ".join(lent))):
            assert path.relative_to(root / "mesh").as_posix() in compiled.SHARED
