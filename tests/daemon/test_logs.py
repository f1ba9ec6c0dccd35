import os
import subprocess
import sys

from controller.daemon.logs import LINES_PER_HOUR, RateLimit


def test_a_flood_of_one_event_is_rationed_and_counted():
    now = [0.0]
    limit = RateLimit(lambda: now[0])
    assert [limit.take("problem") for _ in range(LINES_PER_HOUR + 5)] == [0] * LINES_PER_HOUR + [None] * 5
    assert limit.take("plan") == 0
    now[0] += 3600 / LINES_PER_HOUR
    assert (limit.take("problem"), limit.take("problem")) == (5, None)


def test_a_name_stays_on_its_line_in_the_journal():
    code = (
        "from controller.daemon import logs; logs.configure(False); import structlog, sys;"
        "structlog.get_logger().warning('left out', name='a\\n<0>b\\x1b[2J'); assert 'rich' not in sys.modules"
    )
    done = subprocess.run(
        [sys.executable, "-c", code],
        env=os.environ | {"JOURNAL_STREAM": "1:1"},
        capture_output=True,
        text=True,
        check=True,
    )
    assert done.stderr == '<4>event="left out" name=a\\n<0>b\\x1b[2J\n'
