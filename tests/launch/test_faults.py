"""A quick part of `make faults`."""

import itertools

import pytest

from faults import KINDS, Campaign
from toy import HARMS

pytestmark = [pytest.mark.slow, pytest.mark.usefixtures("blank_figures")]


@pytest.fixture(scope="module")
def campaign(tmp_path_factory, blank_figures):
    return Campaign(tmp_path_factory.mktemp("faults"), seed=1)


def test_a_killed_run_ends_with_the_undisturbed_result(campaign):
    assert campaign.kill_repeatedly(5) > 0


def test_every_kind_of_checkpoint_is_named_when_damaged_and_made_again(campaign):
    harms = dict(zip(KINDS, itertools.cycle(HARMS)))
    campaign.damage({kind: harms.pop(kind) for kind in ("ingest", "refine", "state")})
    campaign.damage({kind: harms.pop(kind) for kind in ("select", "tracers", "small", "pivot", "blind")})
    campaign.damage(harms)
