"""The local runner, on stages that cost nothing."""

import errno
import os
import signal

import pytest

from toy import HARMS, STEPS, TABLES
from unevolve.commands.status import task_states
from unevolve.config import config_from_dict
from unevolve.errors import InputError, UnevolveError
from unevolve.launch.local import count_groups
from unevolve.launch.mpi.stopping import ALARM, Stopped
from unevolve.parallel import on_root, together
from unevolve.store import claims
from unevolve.workflow.graph import build_graph

ONE_GROUP = "run.ranks_per_task=64"
groupings = pytest.mark.parametrize("grouping", ["run.ranks_per_task=1", "run.ranks_per_task=2", ONE_GROUP])


def expected_answer(run):
    """What the toy stages compute, without the runner."""
    values, has_field = {}, {"simulate", "ingest", "reconstruct", "mock-0"}
    for task in run.tasks:
        inputs = sum(values[need.name] + 1770 * (need.name in has_field) for need in task.needs.values())
        iterated = 4 * 45 * (task.stage in ("reconstruct", "mock", "fisher"))
        values[task.name] = int(task.fingerprint[:4], 16) + inputs + iterated
    return values["assemble"]


def contents(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


def said(capsys, comm):
    return "".join(comm.allgather(capsys.readouterr().err))


def states(toy):
    return on_root(toy.comm, lambda: {task.name: task for task in task_states(toy.out).tasks})


@pytest.mark.mpi
@groupings
def test_each_task_runs_once_and_a_repeat_does_nothing(toy, grouping):
    assert toy.run(grouping) == sorted(task.name for task in toy.plan().tasks)
    assert toy.answer() == expected_answer(toy.plan())
    assert not list((toy.out / "work").iterdir())
    toy.checked = pytest.fail
    assert toy.run() == []


@pytest.mark.parametrize(
    ("mesh", "ranks", "stage", "groups"),
    [
        (64, 4, None, 4),
        (64, 999, None, 17 + 4),
        (64, 4, "reconstruct", 1),
        (128, 4, None, 1),
        (128, 17, None, 2),
    ],
)
def test_small_meshes_get_a_rank_each_and_large_ones_are_shared(mesh, ranks, stage, groups):
    config = config_from_dict({"box": {"size": 375, "mesh": mesh}})
    tasks = [task for task in build_graph(config, {}) if stage in (None, task.stage)]
    assert count_groups(config, ranks, tasks) == groups


def test_changed_settings_recompute_what_depends_on_them_and_say_so(toy, capsys):
    toy.run()
    first, kept = toy.answer(), contents(toy.out / "checkpoints")
    assert toy.run("truth.seed=2") == ["assemble", "reconstruct", "report", "simulate"]
    assert (
        "truth.seed (1 -> 2).\nTo compute: simulate, reconstruct, assemble, report."
        in capsys.readouterr().err
    )
    assert toy.answer() != first
    assert toy.run("estimator.mocks=5") == ["assemble", "mock-4", "report"]
    assert "estimator.mocks (4 -> 5)" in capsys.readouterr().err
    assert kept.items() <= contents(toy.out / "checkpoints").items()
    assert toy.run() == []
    assert toy.answer() == first


def test_data_count_by_content(toy, capsys):
    for name, content in ("a.npy", "one"), ("b.npy", "one"):
        (toy.out.parent / name).write_text(content)
    toy.run("data.field=a.npy")
    assert toy.run("data.field=b.npy") == []
    (toy.out.parent / "b.npy").write_text("two")
    assert toy.run("data.field=b.npy") == ["assemble", "ingest", "reconstruct", "report"]
    assert "data.field (the file's content)" in capsys.readouterr().err


def test_a_file_that_changes_during_the_run_stops_it(toy):
    file = toy.out.parent / "a.npy"
    file.write_text("one")
    toy.hook = lambda *_: file.write_text("two")
    with pytest.raises(InputError, match=r"a\.npy has changed"):
        toy.run("data.field=a.npy")
    assert states(toy)["mock-0"].state != "done"


def test_the_top_of_the_directory_shows_only_the_present_run(toy):
    toy.run("validation.trials=2")
    (toy.out / "figures/mine.png").write_text("mine")
    assert (toy.out / "validation.json").exists()
    (toy.out / "result.json").write_text("spoilt")
    toy.run()
    assert not (toy.out / "validation.json").exists()
    assert toy.answer() == expected_answer(toy.plan())
    toy.run("truth.seed=2", stage="simulate")
    assert not (toy.out / "result.json").exists()
    assert [path.name for path in (toy.out / "figures").iterdir()] == ["mine.png"]


@pytest.mark.mpi
def test_bad_input_changes_nothing(toy, comm):
    def refuse():
        raise InputError("a NaN")

    toy.checked, accept = refuse, toy.checked
    with pytest.raises(InputError, match="a NaN"):
        toy.run()
    with pytest.raises(InputError, match=r"data\.mask: .*gone\.npy does not exist"):
        toy.run("data.mask=gone.npy")
    assert not toy.out.exists()
    comm.barrier()
    toy.checked = accept
    toy.run()
    before, toy.checked = contents(toy.out), refuse
    with pytest.raises(InputError, match="a NaN"):
        toy.run("truth.seed=2")
    assert contents(toy.out) == before


@pytest.mark.parametrize(
    "theirs", ["run", "run/result.json", "run/checkpoints/model.pt", "run/unevolve.json"]
)
def test_other_peoples_files_are_left_alone(toy, theirs):
    file = toy.out.parent / theirs
    file.parent.mkdir(parents=True, exist_ok=True)
    file.write_text("{}")
    with pytest.raises(InputError, match=r"--out .*choose"):
        toy.run()
    assert contents(toy.out.parent) == {file: b"{}"}


@pytest.mark.mpi
def test_stages_one_by_one(toy):
    with pytest.raises(InputError, match="first do `unevolve simulate` and `unevolve calibrate`"):
        toy.run(stage="reconstruct")
    with pytest.raises(InputError, match="no ingest stage"):
        toy.run(stage="ingest")
    with pytest.raises(InputError, match="tasks 0 to 3"):
        toy.run(stage="mock", index=-1)
    assert toy.run(stage="calibrate") == ["calibrate"]
    assert toy.run(stage="mock", index=2) == ["mock-2"]
    assert toy.run(stage="mock") == ["mock-0", "mock-1", "mock-3"]
    for stage in ("simulate", "reconstruct", "fisher", "assemble"):
        toy.run(stage=stage)
    assert toy.answer() == expected_answer(toy.plan())


def test_a_stage_command_goes_round_by_round(toy):
    for stage in ("simulate", "calibrate", "reconstruct", "mock", "fisher", "assemble"):
        assert not any(name.startswith("round") for name in toy.run("estimator.iterations=1", stage=stage))
    assert toy.run("estimator.iterations=1", stage="calibrate") == ["round1-calibrate"]


@pytest.mark.mpi
@pytest.mark.parametrize("harm", HARMS)
@pytest.mark.parametrize("pattern", ["mock-0-*.json", "mock-0-*/field/000000", "assemble-*/+files"])
def test_a_damaged_checkpoint_is_named_once_and_recomputed(toy, comm, capsys, pattern, harm):
    toy.run()
    on_root(comm, lambda: HARMS[harm](next((toy.out / "checkpoints").glob(pattern))) and None)
    name = pattern.partition("-*")[0]
    assert toy.run() == [name]
    assert said(capsys, comm).count(f"WARNING: the checkpoint {toy.out}/checkpoints/{name}-") == 1


@pytest.mark.mpi
@groupings
def test_damage_during_a_run_is_repaired_by_the_task_that_meets_it(toy, comm, grouping):
    def harm(task, step, group):
        if (task.name, step, group.rank) == ("reconstruct", 0, 0):
            HARMS["flipped"](next((toy.out / "checkpoints").glob("simulate-*/field/000000")))

    toy.hook = harm
    assert toy.run(grouping).count("simulate") == 2
    assert toy.answer() == expected_answer(toy.plan())


def interrupt(toy, name, at):
    def ring(task, step, group):
        if (task.name, step, group.rank) == (name, at, group.size - 1):  # one rank's signal is enough
            ALARM.received = signal.SIGUSR1

    toy.hook = ring


@pytest.mark.mpi
@groupings
def test_a_signal_saves_the_state_and_other_ranks_continue_from_it(toy, grouping):
    interrupt(toy, "mock-0", 1)
    with pytest.raises(Stopped, match="SIGUSR1"):
        toy.run(grouping)
    assert states(toy)["mock-0"].detail == "interrupted, with a saved state"
    ALARM.received = 0
    toy.run("run.ranks_per_task=3")
    assert toy.steps("mock-0") == list(range(STEPS))
    assert toy.answer() == expected_answer(toy.plan())


@pytest.mark.mpi
@pytest.mark.parametrize("harm", HARMS)
@pytest.mark.parametrize("pattern", ["state.json", "state*/modes/000000"])
def test_a_damaged_state_is_named_and_its_task_starts_over(toy, comm, capsys, pattern, harm):
    interrupt(toy, "mock-0", 1)
    with pytest.raises(Stopped):
        toy.run(ONE_GROUP)
    on_root(comm, lambda: HARMS[harm](next((toy.out / "work").glob(f"mock-0-*/{pattern}"))) and None)
    ALARM.received, toy.hook = 0, lambda *_: None
    toy.run(ONE_GROUP)
    assert toy.steps("mock-0") == [0, 0, 1, 1, 2]
    assert str(toy.out / "work" / "mock-0-") in said(capsys, comm)
    assert toy.answer() == expected_answer(toy.plan())


@pytest.mark.mpi
@groupings
def test_a_failure_ends_all_groups_and_the_clocks_last_state_survives(toy, grouping):
    def fail(task, step, group):
        if (task.name, step) == ("mock-0", 2):
            assert len(list(toy.out.glob("work/mock-0-*/state*/modes"))) == 1
            raise ZeroDivisionError("a bug")

    toy.hook = fail
    with pytest.raises(UnevolveError, match=r"mock-0 failed: unexpected ZeroDivisionError.*failure\.log"):
        toy.run(grouping, "run.checkpoint_minutes=1e-9")
    failed = states(toy)["mock-0"]
    assert (failed.state, failed.detail) == ("failed", "unexpected ZeroDivisionError: a bug")
    toy.hook = lambda *_: None
    toy.run()
    assert toy.steps("mock-0") == [0, 1, 2, 2]


@pytest.mark.mpi
@groupings
def test_a_disk_that_is_full_for_one_rank_ends_all_and_loses_nothing(toy, comm, monkeypatch, grouping):
    def full(*_):
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    with monkeypatch.context() as disk:

        def fill(task, step, group):
            if task.name == "reconstruct" and group.rank == min(1, group.size - 1):
                disk.setattr(os, "pwrite", full)

        toy.hook = fill
        with pytest.raises(UnevolveError, match=r"reconstruct failed: .*000000: No space left on device"):
            toy.run(grouping)
    toy.hook = lambda *_: None
    comm.Barrier()
    assert not list(toy.out.glob("checkpoints/reconstruct*")) + list(toy.out.glob("work/*/*/draft"))
    comm.Barrier()  # no rank may begin the next run while another is still looking
    assert "simulate" not in toy.run()
    assert toy.answer() == expected_answer(toy.plan())


@pytest.mark.mpi
def test_separate_runners_on_one_directory_share_the_tasks(toy, comm):
    from mpi4py import MPI

    toy.comm = MPI.COMM_SELF
    executed = comm.allreduce(toy.run("estimator.mocks=30"))
    assert sorted(executed) == sorted(task.name for task in toy.plan("estimator.mocks=30").tasks)
    assert toy.answer() == expected_answer(toy.plan("estimator.mocks=30"))


@pytest.mark.mpi
def test_a_runner_that_was_thought_dead_does_not_commit(toy, comm, capsys, monkeypatch):
    def take_over(task, step, group):
        with together(group), monkeypatch.context() as impatient:
            if (task.name, step, group.rank) == ("reconstruct", 0, 0) and not taken:
                impatient.setattr(claims, "LEASE_SECONDS", -1)
                taken.append(claims.acquire(toy.out / "work" / task.checkpoint).release())

    taken, toy.hook = [], take_over
    assert toy.run(ONE_GROUP).count("reconstruct") == 2
    assert "reconstruct was taken over" in said(capsys, comm)


def test_a_task_without_fields_costs_one_file(toy):
    toy.run()
    before = len(list(toy.out.rglob("*")))
    toy.out = toy.out.with_name("larger")
    toy.run(f"estimator.mocks={TABLES['estimator']['mocks'] + 20}")
    assert len(list(toy.out.rglob("*"))) == before + 20
