import os
import signal
import subprocess
import sys
import time
from pathlib import Path

import msgspec
import pytest

from tests.campaign.real import part, sandbox
from tests.campaign.real.sandboxed import inside, need_sandbox
from tests.campaign.table import Options


def assert_survived(rows, count):
    assert [breach for row in rows for breach in row.breaches] == []
    assert len(rows) == count


def test_four_daemons_survive_unwelcome_input_and_then_the_death_of_their_convener():
    need_sandbox()
    assert_survived(part.rows("quick", 0), 4)


@pytest.mark.long
@pytest.mark.timeout(1800)
def test_ten_daemons_survive_every_fault():
    need_sandbox()
    assert_survived(part.rows("usual", 1), 18)


@pytest.mark.long
@pytest.mark.parametrize(
    ("sabotage", "breach"),
    [
        ("limit", "past its owner's limit"),
        ("reserve", "went under its reserve"),
        ("timer", "stayed forced without its daemon"),
        ("split", "all plan together again"),
        ("parting", "the street parted"),
        ("movement", "moved"),
        ("stall", "cycles"),
    ],
)
def test_each_check_fails_when_the_street_is_broken_on_purpose(sabotage, breach):
    before, after = msgspec.json.decode(inside("sabotage", sabotage))
    assert before == []
    assert any(breach in each for each in after), after


def test_without_the_rights_it_says_why_and_what_to_do(tmp_path, monkeypatch):
    for tool in ("ip", "nft", "unshare", "nsenter", "setpriv"):
        (tmp_path / tool).write_text(
            "#!/bin/sh\necho 'unshare failed: Operation not permitted' >&2\nexit 1\n"
        )
        (tmp_path / tool).chmod(0o755)
    monkeypatch.setattr(sandbox, "_PATH", str(tmp_path))
    (row,) = part.real(Options())
    assert row.tried == 0
    assert "Operation not permitted" in row.note
    assert "sudo" in row.note
    (tmp_path / "nft").unlink()
    assert "nftables; install" in part.real(Options())[0].note


def test_it_refuses_to_run_where_it_is_not_the_first_process():
    need_sandbox()
    program = f"'{sys.executable}' -m tests.campaign.real.campaign quick 0; exit $?"
    done = subprocess.run([*sandbox.command(), "sh", "-c", program], capture_output=True, text=True)
    assert done.returncode == 1
    assert "only in namespaces of its own" in done.stderr


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGKILL])
def test_nothing_outlives_whoever_started_the_sandbox(number):
    need_sandbox()
    name = f"left-behind-{os.getpid()}"
    program = (
        "import subprocess, sys, time; from tests.campaign.real import sandbox; sandbox.move_in();"
        f"(sandbox.FOLDER / '{name}').touch(); subprocess.Popen(['sleep', '60'], start_new_session=True);"
        "print('up', file=sys.stderr, flush=True); time.sleep(60)"
    )
    starter = (
        "import signal; signal.signal(signal.SIGINT, signal.default_int_handler);"
        f"from tests.campaign.real import sandbox; sandbox.run(['-c', {program!r}])"
    )
    with subprocess.Popen([sys.executable, "-c", starter], stderr=subprocess.PIPE) as process:
        assert process.stderr.readline() == b"up\n"
        assert not Path(sandbox.FOLDER, name).exists()
        process.send_signal(number)
        began_s = time.monotonic()
        process.stderr.read()  # It ends when the last process that inherited it does.
    assert time.monotonic() - began_s < 45
