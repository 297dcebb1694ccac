"""The time left, on a clock that the test moves."""

from types import SimpleNamespace

import pytest

from unevolve.launch import progress
from unevolve.launch.progress import Progress


@pytest.fixture
def clock(monkeypatch):
    clock = SimpleNamespace(now=0.0)
    monkeypatch.setattr(progress, "time", SimpleNamespace(monotonic=lambda: clock.now))
    return clock


@pytest.mark.parametrize("resumed_at", [0, 600])
def test_a_chain_is_timed_by_its_own_steps(clock, resumed_at):
    bar = Progress(3, groups=2, chain_steps=1000)
    bar.begin("draw-0", "draw", ["draw"] * 3)
    clock.now = 30.0  # setting up
    for step in range(resumed_at + 1, 701):
        clock.now += 2.0
        bar.note("", step / 1000)
    assert bar.seconds_left() == pytest.approx(2.0 * (300 + 1000))


def test_chains_to_come_count_by_their_length(clock):
    left = []
    for steps in (1000, 3000):
        bar = Progress(2, chain_steps=steps)
        bar.begin("reconstruct", "reconstruct", ["reconstruct", "draw"])
        clock.now += 80.0
        bar.end("reconstruct", ["draw"])
        left.append(bar.seconds_left())
    assert left == pytest.approx([1000, 3000])


def test_a_restart_at_a_stage_that_fits_nothing_promises_no_time(clock):
    bar = Progress(500)
    bar.begin("pivot", "pivot", ["pivot", *["small"] * 499])
    clock.now += 4.0
    bar.end("pivot", ["small"] * 499)
    assert bar.seconds_left() is None


def test_full_size_mocks_are_not_timed_by_the_calibration_boxs(clock):
    bar = Progress(30)
    for stage, seconds in [("reconstruct", 200.0), *[("small", 1.0), ("fisher", 0.5)] * 8]:
        bar.begin(stage, stage, [stage])
        clock.now += seconds
        bar.end(stage, ["mock"] * 3)
    assert bar.seconds_left() > 3 * 200
