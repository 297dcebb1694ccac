import json

import numpy as np
import pytest

from toy import HARMS, flip_byte, toy_mesh
from unevolve.errors import InputError, UnevolveError
from unevolve.parallel import on_root
from unevolve.store import records
from unevolve.store.checkpoint import Checkpoint, DamagedCheckpoint, Draft

RANDOM = np.random.default_rng(1)
REAL = RANDOM.normal(size=(3, 5, 4))
MODES = RANDOM.normal(size=(3, 5, 3)) + 1j * RANDOM.normal(size=(3, 5, 3))


def store(folder, comm, number=1, **options):
    mesh, draft = toy_mesh(comm), Draft(folder, comm)
    draft.add_field("real", number * REAL[mesh.cells.slices], mesh)
    draft.add_field("a.modes", MODES[mesh.modes.slices], mesh)
    meta = {"number": np.int64(number), "array": np.arange(2.0)}
    draft.commit(folder / "task.json", meta, {"a.txt": b"one", "b/c.png": b"two"}, {}, **options)
    return folder / "task.json"


@pytest.mark.mpi
@pytest.mark.parametrize("axes", [(0, 1), (1, 2)])
def test_it_opens_on_other_ranks_in_another_layout_and_precision(tmp_path, comm, axes):
    from mpi4py import MPI

    checkpoint = Checkpoint(store(comm.bcast(tmp_path), comm))
    for ranks in (comm, MPI.COMM_SELF):
        mesh = toy_mesh(ranks, axes=axes, dtype="f4")
        for name, expected in ("real", REAL[mesh.cells.slices]), ("a.modes", MODES[mesh.modes.slices]):
            single = expected.astype("f4" if name == "real" else "c8")
            np.testing.assert_array_equal(checkpoint.read(name, mesh), single, strict=True)
    assert checkpoint.meta == {"number": 1, "array": [0, 1]}
    assert checkpoint.file("b/c.png") == b"two"
    assert "real" in checkpoint
    assert "other" not in checkpoint


@pytest.mark.mpi
@pytest.mark.parametrize("harm", HARMS)
@pytest.mark.parametrize("name", ["task.json", "task/real/000000", "task/real/header", "task/real/attr-v2"])
def test_every_rank_hears_of_damage_to_any_file(tmp_path, comm, harm, name):
    path = store(comm.bcast(tmp_path), comm)
    on_root(comm, lambda: HARMS[harm](path.parent / name) and None)
    with pytest.raises(DamagedCheckpoint, match=r"task\.json is damaged") as caught:
        Checkpoint(path).read("real", toy_mesh(comm))
    assert caught.value.path == path


def test_no_byte_of_a_checkpoint_can_change_unnoticed(tmp_path, comm):
    path = store(tmp_path, comm)
    for file in filter(lambda file: file.is_file(), list(tmp_path.rglob("*"))):
        for at in range(0, file.stat().st_size, 7):
            flip_byte(file, at)
            with pytest.raises(DamagedCheckpoint):
                Checkpoint(path).check() or Checkpoint(path).verify()
            flip_byte(file, at)
    Checkpoint(path).verify()


def test_swapped_planes_are_noticed_though_their_bytes_add_up_the_same(tmp_path, comm):
    path = store(tmp_path, comm)
    (tmp_path / "task/real/000000").write_bytes(REAL[::-1].tobytes())
    with pytest.raises(DamagedCheckpoint, match="field real"):
        Checkpoint(path).verify(comm)


@pytest.mark.mpi
def test_the_last_good_one_stays_until_the_next_is_whole(tmp_path, comm):
    def refuse():
        raise UnevolveError("no")

    folder, mesh = comm.bcast(tmp_path), toy_mesh(comm)
    path = store(folder, comm)
    with pytest.raises(UnevolveError, match="no"):
        store(folder, comm, 2, allow=refuse)
    np.testing.assert_array_equal(Checkpoint(path).read("real", mesh), REAL[mesh.cells.slices])
    store(folder, comm, 3)
    np.testing.assert_array_equal(Checkpoint(path).read("real", mesh), 3 * REAL[mesh.cells.slices])


def test_a_manifest_is_json_and_one_of_a_later_format_is_refused(tmp_path, comm, monkeypatch):
    with monkeypatch.context() as later:
        later.setattr(records, "FORMAT", 2)
        path = store(tmp_path, comm)
    assert json.loads(path.read_text())["record"]["format"] == 2
    with pytest.raises(InputError, match="later version"):
        Checkpoint(path)
