"""The quick part of `make faults`."""

import subprocess
import sys

import pytest

from tests.campaign import days, fuzz, streets
from tests.campaign.faults import MISHAPS
from tests.campaign.table import Row
from tests.support import ROOT

TOGETHER = 4


@pytest.mark.parametrize("first", range(0, len(MISHAPS), TOGETHER))
def test_a_street_survives_a_day_of_faults(first):
    verdict = days.live_day(first, MISHAPS[first : first + TOGETHER], streets.COARSE, homes=3)
    assert verdict.breach is None
    assert verdict.checked["commands"] and verdict.checked["certified plans"]


@pytest.mark.parametrize("target", fuzz.TARGETS)
def test_spoiled_input_is_refused_or_used(target):
    fuzz.fuzz_once(row := Row(target), seed=0)
    assert row.breaches == []
    assert row.survived > 0


def test_a_seed_replays_alike_in_another_process():
    command = [sys.executable, "-m", "tests.campaign", "--seed", "2"]
    done = subprocess.run(command, capture_output=True, text=True, cwd=ROOT)
    assert done.returncode == 0, done.stdout + done.stderr
    for what, count in days.live_day(2).checked.items():
        assert f"{count:,} {what}" in done.stdout
