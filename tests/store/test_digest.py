import hashlib
import os

import pytest

from unevolve.errors import InputError
from unevolve.store import digest
from unevolve.store.digest import digest_inputs


def digest_of(path, comm=None):
    return digest_inputs([str(path)], {}, comm).digests[str(path)]


@pytest.mark.mpi
def test_ranks_share_a_folder_and_get_the_serial_checksum(tmp_path, comm):
    for name in "abcde":
        (tmp_path / name).write_text(name)
    assert digest_of(comm.bcast(tmp_path), comm) == digest_of(tmp_path)
    assert digest_of(comm.bcast(tmp_path) / "a", comm) == hashlib.sha256(b"a").hexdigest()


@pytest.mark.parametrize("given", ["", "snap", "snap.0", "snap.*"])
def test_every_part_counts_and_the_place_does_not(tmp_path, given):
    (tmp_path / "a").mkdir()
    for name in ("snap.0", "snap.1"):
        (tmp_path / "a" / name).write_text(name)
    before = digest_of(tmp_path / "a" / given)
    (tmp_path / "a").rename(tmp_path / "b")
    (tmp_path / "b/.DS_Store").touch()
    assert digest_of(tmp_path / "b" / given) == before
    (tmp_path / "b/snap.1").write_text("other")
    assert digest_of(tmp_path / "b" / given) != before


def test_a_change_that_keeps_size_and_date_is_noticed(tmp_path):
    file = tmp_path / "a"
    file.write_text("one")
    inputs, stamp = digest_inputs([str(file)], {}), file.stat()
    file.write_text("two")
    os.utime(file, ns=(stamp.st_atime_ns, stamp.st_mtime_ns))
    with pytest.raises(InputError, match="has changed"):
        inputs.refreshed()


def test_a_settled_file_is_read_once(tmp_path, monkeypatch):
    monkeypatch.setattr(digest, "_TICK_SECONDS", -1)
    (tmp_path / "a").write_text("one")
    inputs = digest_inputs([str(tmp_path / "a")], {})
    monkeypatch.delattr(hashlib, "file_digest")
    assert inputs.refreshed() == inputs


def test_a_missing_file_and_a_pipe_are_refused(tmp_path):
    os.mkfifo(tmp_path / "pipe")
    for name, cause in ("gone", "does not exist"), ("pipe", "is not a plain file"):
        with pytest.raises(InputError, match=f"{name} {cause}"):
            digest_of(tmp_path / name)
