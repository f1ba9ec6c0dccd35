"""The instruments of `make footprint`. The figures themselves belong to that benchmark."""

import os
import time

import pytest

from tests.benchmarks.footprint import usage
from tests.support import wheels

REQUIREMENTS = """\
# A comment
click==8.5.1 \\
    --hash=sha256:aa \\
    --hash=sha256:bb
numpy==2.4.6 ; python_full_version < '3.12' \\
    --hash=sha256:cc
numpy==2.5.5 ; python_full_version >= '3.12' \\
    --hash=sha256:dd
intel==1 ; platform_machine == 'x86_64' \\
    --hash=sha256:ee
"""


@pytest.mark.parametrize(("python", "numpy", "digest"), [("3.11", "2.4.6", "cc"), ("3.13", "2.5.5", "dd")])
def test_pins_are_chosen_for_the_board_and_keep_their_hashes(python, numpy, digest):
    assert [line.split() for line in wheels().pins(REQUIREMENTS, "aarch64", python)] == [
        ["click==8.5.1", "--hash=sha256:aa", "--hash=sha256:bb"],
        [f"numpy=={numpy}", f"--hash=sha256:{digest}"],
    ]


def test_usage_agrees_with_what_a_process_knows_of_itself():
    least_s, before = time.process_time(), usage(os.getpid())
    assert least_s - 0.05 <= before.cpu_s <= time.process_time() + 0.05
    ballast = b"x" * (100 << 20)
    after = usage(os.getpid())
    assert after.resident_mib - before.resident_mib == pytest.approx(len(ballast) / 2**20, rel=0.2)
    assert after.peak_mib >= after.resident_mib
