"""Runs inside the guest, as root: installs coopgrid as an owner would, then ends the daemon in every way.

Whether the battery is held is always asked of the simulator. It plays a GoodWe, which has no revert timer, so
nothing but a release can free it. The meter is on a serial line, so control also shows that the unit may use one.
"""

import json
import os
import select
import signal
import socket
import subprocess
import sys
import time
import traceback
import urllib.request
from pathlib import Path

INSTALL = ("/mnt/checkout/systemd/install.sh", "--wheels", "/mnt/wheels")
ETC, STATE = Path("/etc/coopgrid"), Path("/var/lib/coopgrid")
NAME = "<b>Søren & co</b>"
PATIENCE_S = 240

BENCH = """
house = { load_kw = [0.5], battery = { capacity_kwh = 30 } }
devices = [
    { kind = "goodwe", url = "tcp://127.0.0.1:5020" },
    { kind = "eastron-sdm630", url = "rtu:///dev/ttyS1?baud=9600" },
]
"""
HOME = """
state_dir = "/var/lib/coopgrid"
control = true
battery = { capacity_kwh = 30, charge_kw = 5, discharge_kw = 5 }
web = {}
devices = [
    { url = "tcp://127.0.0.1:5020", driver = "goodwe", accept_no_revert_timer = true },
    { url = "rtu:///dev/ttyUSB0?baud=9600", driver = "eastron-sdm630", reads = ["grid"], timeout_s = 5 },
]
"""


def run(*command):
    done = subprocess.run(command, capture_output=True, text=True)
    assert done.returncode == 0, f"{command} exited with {done.returncode}:\n{done.stdout}{done.stderr}"
    return done.stdout


def say(text):
    print(f"[{time.monotonic():5.0f} s] {text}")


def wait_for(condition, what):
    """Returns how long it took."""
    began_s = time.monotonic()
    while not condition():
        assert time.monotonic() - began_s < PATIENCE_S, f"gave up waiting until {what}"
        time.sleep(0.25)
    return time.monotonic() - began_s


def unit(key):
    return run("systemctl", "show", "--value", "-p", key, "coopgrid").strip()


def journal():
    return run("journalctl", "-u", "coopgrid", "-o", "cat")


def drop_in(name, settings):
    path = Path(f"/run/systemd/system/{name}.service.d/check.conf")
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text(f"[Service]\n{settings}\n")
    run("systemctl", "daemon-reload")


class Bench:
    """The template unit, with its standard input and output on pipes."""

    def __init__(self):
        Path("/etc/coopgrid-sim/house.toml").write_text(BENCH)
        for pipe in ("/run/bench.in", "/run/bench.out"):
            os.mkfifo(pipe)
        self._questions = os.open("/run/bench.in", os.O_RDWR)
        self._answers = os.fdopen(os.open("/run/bench.out", os.O_RDWR), "rb", buffering=0)
        drop_in(
            "coopgrid-sim@house",
            "StandardInput=file:/run/bench.in\nStandardOutput=file:/run/bench.out\nStandardError=journal",
        )
        run("systemctl", "start", "coopgrid-sim@house")

    def state(self):
        os.write(self._questions, b"{}\n")
        while select.select([self._answers], [], [], PATIENCE_S)[0]:
            if (line := self._answers.readline()).startswith(b"{"):
                return json.loads(line)
        raise AssertionError("the simulator does not answer")

    def is_charging(self):
        state = self.state()
        return state["commanded"] and abs(state["battery_w"] + 2000) < 1

    def is_free(self):
        """Left alone, it covers the load."""
        state = self.state()
        return not state["commanded"] and abs(state["battery_w"] - 500) < 1

    def await_control(self):
        wait_for(self.is_charging, "the battery charges at 2 kW")

    def await_release(self):
        """By the unit, before any new daemon could have done it."""
        took_s = wait_for(self.is_free, "the battery is released")
        assert unit("MainPID") == "0", "a new daemon was running before the release"
        return took_s


def install():
    subprocess.run([*INSTALL, "--name", NAME], check=True)
    assert unit("ActiveState") == "inactive"
    (ETC / "home.toml").write_text(HOME)
    say(run("sudo", "coopgrid", "check").splitlines()[0])


def start(bench):
    assert bench.is_free()
    run("systemctl", "enable", "--now", "coopgrid")
    process = Path(f"/proc/{unit('MainPID')}/status").read_text()
    assert (
        "\nUid:\t0\t" not in process and "CapEff:\t0000000000000000" in process and "Seccomp:\t2" in process
    )
    say(run("systemd-analyze", "security", "coopgrid").splitlines()[-1])
    run("sudo", "coopgrid", "override", "charge", "--power-kw", "2", "--for", "2h")
    bench.await_control()

    def is_sound():
        with urllib.request.urlopen("http://127.0.0.1:8400/api/status", timeout=PATIENCE_S) as reply:
            status = json.load(reply)
        return status["live"]["grid_kw"] == 2.5 and status["plan"] and not status["problems"]

    wait_for(is_sound, "the page shows a plan, the serial meter's 2.5 kW and no problem")
    assert json.loads(run("sudo", "coopgrid", "status", "--json"))["name"] == NAME
    say(f"Started: the simulator charges at 2 kW, and its meter is read on ttyUSB0 ({unit('StatusText')})")


def kill(bench):
    os.kill(int(unit("MainPID")), signal.SIGKILL)
    took_s = bench.await_release()
    bench.await_control()
    assert unit("NRestarts") == "1"
    say(f"kill -9: released after {took_s:.0f} s, restarted, in control again")


def hang(bench):
    os.kill(int(unit("MainPID")), signal.SIGSTOP)
    took_s = bench.await_release()
    bench.await_control()
    assert "Watchdog timeout" in journal() and unit("NRestarts") == "2"
    say(f"Hang: released after {took_s:.0f} s by way of the watchdog, restarted, in control again")


def stop(bench):
    run("systemctl", "stop", "coopgrid")
    assert bench.is_free() and unit("Result") == "success"
    say("systemctl stop: released")


def release_by_hand(bench):
    """Also shows that the checks above can fail: without the unit's release, the battery stays held."""
    drop_in("coopgrid", "ExecStopPost=\nRestart=no")
    run("systemctl", "start", "coopgrid")
    bench.await_control()
    os.kill(int(unit("MainPID")), signal.SIGKILL)
    time.sleep(30)
    assert bench.is_charging()
    run("sudo", "coopgrid", "release")
    assert bench.is_free()
    say("kill -9 with the unit's release taken out: held 30 s later, until `sudo coopgrid release`")
    drop_in("coopgrid", "")
    run("sudo", "coopgrid", "statement")
    assert not [path for path in STATE.rglob("*") if path.owner() != "coopgrid"]
    say("status, override, release and statement under sudo left no file of root's")


def upgrade(bench):
    def kept():
        return {path: path.read_bytes() for path in (*ETC.iterdir(), STATE / "token")}

    run("systemctl", "start", "coopgrid")
    before, daemon = kept(), unit("MainPID")
    run(*INSTALL)
    assert kept() == before and unit("MainPID") not in ("0", daemon)
    bench.await_control()  # The override is stored in the ledger's file.
    say("Upgrade: same configuration, key and ledger; in control again")


def misconfigure(bench):
    """A broken configuration must not keep a running daemon from releasing, or make it restart for ever."""
    (ETC / "home.toml").write_text(HOME.replace("control =", "contrl ="))
    assert subprocess.run(["systemctl", "restart", "coopgrid"], capture_output=True).returncode
    wait_for(lambda: unit("ActiveState") == "failed", "the unit gives up")
    assert bench.is_free() and "contrl" in journal()
    say("Restart with a misspelt key: released, and stopped with the key named in the journal")


def main():
    if not Path("/etc/systemd/system/check.service").exists():
        sys.exit("This installs coopgrid and is for the guest only; run `make guest`.")
    try:
        say(f"{run('systemctl', '--version').splitlines()[0]}; interfaces: {socket.if_nameindex()}")
        install()
        bench = Bench()
        for check in (start, kill, hang, stop, release_by_hand, upgrade, misconfigure):
            check(bench)
        verdict = "All checks passed."
    except Exception:
        verdict = traceback.format_exc()
    units = ("-u", "coopgrid", "-u", "coopgrid-sim@house")
    print(run("journalctl", *units, "-o", "short-monotonic", "--no-hostname", "-n", "200"))
    print(verdict)


if __name__ == "__main__":
    main()
