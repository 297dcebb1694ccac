"""Jobs of a sensible size, within the limits that SLURM reports. Needs no SLURM."""

import os
import re

import pytest

from unevolve.commands.bench import bench_config
from unevolve.commands.plan import plan
from unevolve.errors import InputError
from unevolve.launch.slurm import client
from unevolve.launch.slurm.batches import count_jobs, dependency
from unevolve.launch.slurm.limits import Limits
from unevolve.launch.slurm.packing import Packer
from unevolve.launch.slurm.site import load_site
from unevolve.workflow.graph import build_graph
from unevolve.workflow.prices import Prices

CONFIG = bench_config(512, ["estimator.mocks=400"])
TASKS, PRICES = build_graph(CONFIG, {}), Prices(CONFIG)
#: What SLURM 22.05 with a slurmdbd printed, shortened. The keys are words of each command.
ANSWERS = {
    "config": "AccountingStorageEnforce = associations,limits,qos,safe\nClusterName             = tests\n"
    "MaxArraySize            = 100\nMaxJobCount             = 10000\n",
    "partition": "PartitionName=main AllowQos=ALL Default=YES QoS=N/A DefaultTime=NONE MaxTime=UNLIMITED\n"
    "PartitionName=short AllowQos=ALL Default=NO QoS=part DefaultTime=NONE MaxTime=01:00:00\n"
    "PartitionName=day AllowQos=ALL Default=NO QoS=N/A DefaultTime=NONE MaxTime=03:00:00\n",
    "squeue": "ME|physics|debug|main|PD\nME|physics|normal|main|PD\nME|physics|normal|main|R\n"
    "ME|physics|normal|short|PD\nME|physics|normal|main|CD\n".replace("ME", str(os.getuid())),
    "user": "physics\n",
    "qos": "normal|DenyOnLimit||||\ndebug|DenyOnLimit|00:30:00|5||\npart|DenyOnLimit|00:45:00||4|\n"
    "long|DenyOnLimit,OverPartQOS,PartitionTimeLimit|2-00:00:00|14||\n",
    "association": "other||debug|debug,long,normal|||\nphysics|||debug,long,normal|04:00:00|9|\n",
}


@pytest.fixture
def reported(monkeypatch):
    for name in ("PARTITION", "QOS", "ACCOUNT"):
        monkeypatch.delenv(f"SBATCH_{name}", raising=False)
    monkeypatch.setattr(client, "call", lambda *words, **_: next(ANSWERS[w] for w in words if w in ANSWERS))
    return lambda *keys: Limits.reported(load_site("generic", [f"site.{key}" for key in keys]))


def packed(*keys):
    site = load_site("perlmutter", [f"site.{key}" for key in keys])
    return Packer(PRICES, Limits.assumed(site)).pack(TASKS)


def planned(batch):
    return [sum(PRICES.seconds(task, batch.ranks) for task in element) for element in batch.elements]


def check_order(batches):
    """Each task is in one job, after those that it needs."""
    sent = [task for batch in batches for task in batch.tasks]
    assert len(sent) == len(TASKS) and set(sent) == set(TASKS)
    assert all(set(task.needs.values()) <= set(sent[:i]) for i, task in enumerate(sent))


def test_jobs_hold_about_twenty_minutes_and_ask_for_that_with_a_margin():
    batches = packed()
    check_order(batches)
    mocks = next(batch for batch in batches if batch.name == "mock")
    assert len(mocks.elements) > 3 and 800 < min(planned(mocks)) <= max(planned(mocks)) < 1300
    for batch in batches:
        assert 2 * max(planned(batch)) + 120 < batch.seconds <= 3 * max(planned(batch)) + 540
    text = plan(CONFIG, None, load_site("perlmutter"), None)
    assert re.search(rf"^total +{len(TASKS)} +{count_jobs(batches)} ", text, re.MULTILINE)


def test_a_job_of_many_groups_takes_as_many_times_the_tasks():
    one, four = (packed(f"ranks={512 * groups}") for groups in (1, 4))
    jobs = [count_jobs([batch for batch in own if batch.name == "mock"]) for own in (one, four)]
    assert jobs[1] == -(-jobs[0] // 4)


def test_the_sites_own_time_and_tasks_per_job_win():
    brief = packed("time=20", "stages.report.time=3")
    assert {batch.name: batch.seconds for batch in brief if batch.seconds != 1200} == {"report": 180}
    assert max(max(planned(batch)) for batch in brief) < 600
    assert {
        len(own) for batch in packed("tasks_per_job=8") if batch.name == "mock" for own in batch.elements
    } == {8}


@pytest.mark.parametrize(
    ("keys", "minutes", "room"),
    [
        ([], 240, 5),
        (["qos=debug"], 30, 4),
        (['options=["--qos=long"]', "qos=debug"], 2880, 14),
        (["partition=short"], 45, 3),
        (["partition=short", "qos=debug"], 45, 3),
        (["partition=short", "qos=long"], 2880, 3),
        (["partition=day"], 180, 5),
        (["partition=day", "qos=long"], 2880, 14),
        (["account=other"], 30, 4),
        (["account=other", "qos=normal", 'partition="day,main"'], 180, 9994),
    ],
)
def test_the_limit_that_holds_is_found(reported, keys, minutes, room):
    """That cluster took so many minutes and jobs, and refused one more of either."""
    limits = reported(*keys)
    assert (limits.time(limits.site).value, limits.room(limits.site).value) == (60 * minutes, room)


def test_jobs_grow_until_the_queue_has_room_and_stay_within_the_time_limit(reported):
    packer = Packer(PRICES, reported("qos=long"))
    batches = packer.within_room(TASKS, 1, may_merge=True)
    check_order(batches)
    assert count_jobs(packer.pack(TASKS)) > 14 >= count_jobs(batches) > len(batches)
    assert "MaxSubmitJobsPerUser = 14" in "".join(packer.notes(batches))
    packer = Packer(PRICES, reported("qos=debug", "time=600"))
    (batch,) = packer.within_room(TASKS, 2, may_merge=True)
    check_order([batch])
    assert batch.seconds == 1800 and "MaxWall of the QOS debug" in "".join(packer.notes([batch]))
    assert dependency(batch.tasks, {task.checkpoint: "7" for task in TASKS}) == ""


@pytest.mark.parametrize(
    ("keys", "parts", "may_merge", "fix"),
    [(["tasks_per_job=2"], 1, True, "tasks_per_job"), ([], 6, True, "again"), ([], 2, False, "again")],
)
def test_what_cannot_fit_is_refused_with_the_limit(reported, keys, parts, may_merge, fix):
    with pytest.raises(InputError, match=f"MaxSubmitJobs = 9 .*{fix}"):
        Packer(PRICES, reported(*keys)).within_room(TASKS, parts, may_merge)
