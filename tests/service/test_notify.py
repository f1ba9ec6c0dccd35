"""A real daemon tells a socket of ours what it would tell systemd."""

import json
import signal
import socket
import tempfile
import time
from contextlib import ExitStack

import pytest

from controller.core.control.overrides import Request
from controller.panel.local import PENDING, ask
from controller.simulation.rig import Rig
from tests.support import coopgrid

PATIENCE_S = 120


class Service:
    """A daemon, and a simulated inverter that only a release can free: it has no revert timer."""

    def __init__(self, folder, stack):
        self.socket = stack.enter_context(socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM))
        self.socket.bind(stack.enter_context(tempfile.TemporaryDirectory()) + "/notify")
        home = stack.enter_context(Rig(folder)).add("Elm 4")
        home.start_sim({"devices": [{"kind": "goodwe"}]})
        battery = {"capacity_kwh": 10, "charge_kw": 5, "discharge_kw": 5}
        home.configure(
            {"street": "street.toml", "control": True, "cycle_s": 0.2, "battery": battery}, timeout_s=30
        )
        home.start_daemon({"NOTIFY_SOCKET": self.socket.getsockname(), "JOURNAL_STREAM": "8:1"})
        stack.callback(home.daemon.kill)
        self.folder, self.config, self.daemon, self.bench = home.folder, home.config, home.daemon, home.house

    def hear(self, start):
        """Up to the first message that starts so."""
        self.socket.settimeout(PATIENCE_S)
        deadline_s = time.monotonic() + PATIENCE_S
        while not (message := self.socket.recv(4096).decode()).startswith(start):
            assert time.monotonic() < deadline_s
        return message

    def is_quiet_for(self, seconds):
        self.socket.settimeout(seconds)
        try:
            self.socket.recv(4096)
        except TimeoutError:
            return True
        return False

    def take_hold(self):
        ask(self.folder / "state", Request("charge", minutes=60, power_kw=2))
        assert any(self.hear("WATCHDOG=1") and self.bench()["battery_w"] == -2000 for _ in range(300))


@pytest.fixture
def service(tmp_path):
    with ExitStack() as stack:
        yield Service(tmp_path, stack)


def test_it_reports_ready_then_its_state_and_releases_when_stopped(service):
    service.hear("READY=1")
    assert ask(service.folder / "state").counts["cycles"] >= 1
    assert service.hear("STATUS=").endswith("0 of 0 neighbours")
    service.take_hold()

    service.daemon.terminate()
    service.hear("STOPPING=1")
    assert service.daemon.wait(PATIENCE_S) == 0
    assert not service.bench()["commanded"]
    assert service.daemon.log().splitlines()[-1] == "<6>event=stopped"


def test_the_watchdog_starves_while_the_cycle_is_stuck_although_the_process_answers(service):
    service.hear("READY=1")
    service.hear("WATCHDOG=1")
    service.bench(faults={"late_s": 6})
    # Ten cycles would fit in each wait. The first tries use up the messages sent before the fault.
    assert any(service.is_quiet_for(2) for _ in range(30))
    assert ask(service.folder / "state").name == "Elm 4"
    service.bench(faults={"late_s": 0})
    service.hear("WATCHDOG=1")


def test_the_units_last_command_releases_after_a_kill(service):
    service.hear("READY=1")
    service.take_hold()
    service.daemon.send_signal(signal.SIGKILL)
    service.daemon.wait()
    assert service.bench()["commanded"]
    assert coopgrid("release", "--config", service.config).returncode == 0
    assert not service.bench()["commanded"]


def test_release_takes_a_state_folder_that_the_configuration_no_longer_names(service):
    service.hear("READY=1")
    service.take_hold()
    service.daemon.kill()
    service.daemon.wait()
    service.config.write_text(json.dumps(json.loads(service.config.read_text()) | {"state_dir": "new"}))
    done = coopgrid("release", "--config", service.config, "--state-dir", service.folder / "state", "--json")
    assert json.loads(done.stdout) == {"released": True}
    assert not service.bench()["commanded"]


def test_a_stop_that_cannot_release_is_a_failure(service):
    service.hear("READY=1")
    service.take_hold()
    service.bench(faults={"exception": 4})
    service.daemon.terminate()
    assert service.daemon.wait(PATIENCE_S) == 1
    assert "coopgrid release" in service.daemon.log().splitlines()[-1]


def test_the_status_never_explains_an_override_with_the_decision_before_it(service):
    service.hear("READY=1")
    service.take_hold()
    assert ask(service.folder / "state", Request("hold")).summary == PENDING
    done = coopgrid("override", "discharge", "--power-kw", 300, "--config", service.config)
    assert "discharging at 5.0 kw: you asked" in done.stdout.splitlines()[-1].lower()
