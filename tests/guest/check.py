"""Runs inside the guest, as root: installs, upgrades and removes the package, and ends the daemon in every way.

Whether the battery is held is always asked of the simulator. It plays a GoodWe, which has no revert timer, so
nothing but a release can free it. The meter is on a serial line, so control also shows that the unit may use one.

`make guest` needs x86-64, root for the first build, and the packages debootstrap, debian-archive-keyring,
e2fsprogs and qemu-system-x86. The guest has no network, and an emulated processor unless `ARGS=--kvm`; most of a
release's time there is Python starting. What it must see:

- Install, start, override: The simulator charges at 2 kW.
- `systemd-analyze security coopgrid`: At most 2.0.
- `kill -9`: Released, then restarted and in control again.
- A hang, by SIGSTOP: Released after the watchdog's 60 s, then in control again.
- `systemctl stop`: Released.
- `kill -9` with the unit's release taken out: Still held 30 s later, until `sudo coopgrid release`.
- `status`, `override`, `release` and `statement` under `sudo`: No file of root's is left in the state directory.
- The installer again: Configuration, key and stored override are kept; in control again.
- A restart with a misspelt key: Released, and stopped with the key named in the journal.
"""

import json
import os
import re
import select
import shutil
import signal
import socket
import subprocess
import sys
import time
import traceback
import urllib.error
import urllib.request
from pathlib import Path

INSTALLER = ("systemd/install.sh", "--wheels", "/mnt/wheels")
ETC, STATE = Path("/etc/coopgrid"), Path("/var/lib/coopgrid")
NAME = "<b>Søren & co</b>"
PATIENCE_S = 300

BENCH = """
house = { load_kw = [0.5], battery = { capacity_kwh = 30 } }
devices = [
    { kind = "goodwe", url = "tcp://127.0.0.1:5020" },
    { kind = "eastron-sdm630", url = "rtu:///dev/ttyS1?baud=9600" },
]
"""
WIRE = """
ip netns add other
ip link add here type veth peer name there netns other
ip address add 203.0.113.1/24 dev here && ip link set here up
ip -n other address add 203.0.113.2/24 dev there && ip -n other link set there up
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
        return self.tell({})

    def tell(self, line):
        os.write(self._questions, json.dumps(line).encode() + b"\n")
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


def apt_install(*flags):
    (package,) = Path("/mnt").glob("*.deb")
    return run("apt-get", "install", "--yes", *flags, package)


def page(link):
    """The HTTP status, with the link's token if it has one."""
    address, _, token = link.partition("#token=")
    request = urllib.request.Request(address, headers={"Authorization": f"Bearer {token}"})
    try:
        with urllib.request.urlopen(request, timeout=PATIENCE_S) as reply:
            return reply.status
    except urllib.error.HTTPError as error:
        return error.code
    except OSError:
        return None


def install():
    said = apt_install()
    link = re.search(r"http://127\.0\.0\.1:8400/\S*#token=\w+", said)[0]
    assert "█" in said and unit("ActiveState") == "active" and unit("UnitFileState") == "enabled"
    wait_for(lambda: page(link) == 200, "the link opens the set-up page")
    assert page(link.partition("#")[0]) == 401
    as_daemon = ("nsenter", "-m", "-t", unit("MainPID"), "setpriv", "--reuid=coopgrid", "--regid=coopgrid")
    run(*as_daemon, "--clear-groups", "sh", "-c", f"touch {ETC}/trial && rm {ETC}/trial")
    size = run("du", "-sm", "/opt/coopgrid").split()[0]
    say(
        f"Installed {run('coopgrid', '--version').strip()}, {size} MiB on disk; the printed link opens the page"
    )
    home = {
        "name": "A",
        "load_kw": [1, 1],
        "car": {"charge_kw": 3, "stays": [{"first_slot": 0, "last_slot": 1, "kwh": 3}]},
    }
    case = {"step_minutes": 60, "buy": [0.4, 0.1], "sell": [0, 0], "homes": [home]}
    Path("/run/case.json").write_text(json.dumps(case))
    car_kw = json.loads(run("coopgrid", "plan", "/run/case.json", "--json"))["homes"][0]["car_kw"]
    assert abs(car_kw[1] - 3) < 0.05
    say("The package's solvers put a car into the cheap hour")


def flats():
    run("coopgrid", "flats", "add", "A=1", "B=2", "--url", "rtu:///dev/ttyUSB0", "--driver", "eastron-sdm120")
    run("systemctl", "restart", "coopgrid")
    wait_for(lambda: unit("StatusText") == "2 of 2 flats running", "both flats run")
    wait_for(lambda: page("http://127.0.0.1:8402/") == 401, "the second flat's page is there")
    assert (STATE / "flats/2/ledger.sqlite").owner() == "coopgrid"
    say("Two flats run under the unit")


def tunnel():
    """With the kernel's WireGuard and wg-quick's own unit. The other home is a network namespace."""
    lines = []
    for name in ("relay", "other"):
        lines.append(
            json.loads(run("coopgrid", "init", f"/run/{name}", "--name", name, "--json"))["roster_line"]
        )
    made = {}
    for name, folder in (("relay", "/etc/wireguard"), ("other", "/run/other")):
        street = f'timezone = "UTC"\nhomes = [{"".join(lines)}]\ntariffs = [{{ buy = 0.3 }}]\n'
        Path(f"/run/{name}/street.toml").write_text(street)
        flags = ("--relay", "relay", "--host", "203.0.113.1", "--folder", folder, "--json")
        made[name] = json.loads(run("coopgrid", "wireguard", *flags, "-c", f"/run/{name}/home.toml"))
    there = ("ip", "netns", "exec", "other")
    run("sh", "-ec", WIRE)
    run("systemctl", "start", "wg-quick@coopgrid")
    run(*there, "wg-quick", "up", made["other"]["files"][0])

    def arrives(port, wait_s):
        with socket.socket(type=socket.SOCK_DGRAM) as listener:
            listener.bind((made["relay"]["address"], port))
            run(*there, "bash", "-c", f"echo >/dev/udp/{made['relay']['address']}/{port}")
            return bool(select.select([listener], [], [], wait_s)[0])

    assert arrives(47800, 60) and not arrives(502, 3)
    run("systemctl", "stop", "wg-quick@coopgrid")
    assert "coopgrid" not in run("nft", "list", "tables")
    say("wg-quick@coopgrid: the daemons' port is reached through the tunnel, and another is not")


def purge():
    run("apt-get", "purge", "--yes", "coopgrid")
    assert (ETC / "home.key").exists() and not Path("/opt/coopgrid").exists()
    assert not list(Path("/etc/systemd/system").glob("*/coopgrid*"))
    for folder in (ETC, STATE):
        shutil.rmtree(folder)
    run("userdel", "coopgrid")
    say("Purged, with the key kept")


def install_last_release():
    run("bash", "-c", 'cd /mnt/release && "$@"', "bash", *INSTALLER, "--name", NAME)
    (ETC / "home.toml").write_text(HOME)
    assert "0.1.0" in run("coopgrid", "--version")
    say("Release 0.1.0 is installed by its own script")


def start(bench):
    assert bench.is_free()
    run("systemctl", "enable", "--now", "coopgrid")
    process = Path(f"/proc/{unit('MainPID')}/status").read_text()
    assert (
        "\nUid:\t0\t" not in process and "CapEff:\t0000000000000000" in process and "Seccomp:\t2" in process
    )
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


def upgrade(bench, how=lambda: apt_install("--reinstall"), what="by apt"):
    def kept():
        return {path: path.read_bytes() for path in (*ETC.iterdir(), STATE / "token")}

    run("systemctl", "start", "coopgrid")
    before, daemon = kept(), unit("MainPID")
    how()
    assert kept() == before and unit("MainPID") not in ("0", daemon)
    bench.await_control()  # The override is stored in the ledger's file.
    assert json.loads(run("sudo", "coopgrid", "status", "--json"))["version"] != "0.1.0"
    assert (
        unit("FragmentPath").endswith("lib/systemd/system/coopgrid.service")
        and unit("UnitFileState") == "enabled"
    )
    assert Path("/etc/systemd/system/multi-user.target.wants/coopgrid.service").exists()
    assert [path.name for path in Path("/opt").iterdir()] == ["coopgrid"] and not Path(
        "/opt/coopgrid/bin/pip"
    ).exists()
    say(f"Upgrade {what}: same configuration, key, token and ledger; in control again")


def upgrade_last_release(bench):
    upgrade(bench, apt_install, "from 0.1.0")
    say(run("systemd-analyze", "security", "coopgrid").splitlines()[-1])


def remove(bench):
    """From a daemon that has died with the battery held, so that only the package can release it."""
    (ETC / "home.toml").write_text(HOME)
    drop_in("coopgrid", "ExecStopPost=\nRestart=no")
    run("systemctl", "start", "coopgrid")
    bench.await_control()
    os.kill(int(unit("MainPID")), signal.SIGKILL)
    wait_for(lambda: unit("ActiveState") == "failed", "the daemon is gone")
    bench.tell({"device": 0, "faults": {"offline": True}})
    refused = subprocess.run(["apt-get", "remove", "--yes", "coopgrid"], capture_output=True, text=True)
    assert refused.returncode and "still held" in refused.stdout + refused.stderr and bench.is_charging()
    say("Removal while the held inverter is out of reach: refused")
    run("systemctl", "stop", "coopgrid")
    bench.tell({"device": 0, "faults": {"offline": False}})
    assert bench.is_charging()
    run("apt-get", "remove", "--yes", "coopgrid")
    assert bench.is_free() and not Path("/opt/coopgrid").exists() and not shutil.which("coopgrid")
    assert (ETC / "home.key").exists() and (STATE / "ledger.sqlite").exists()
    say("Removal: released; the key and the ledger stay")


def install_from_checkout(bench):
    drop_in("coopgrid", "")
    run("bash", "-c", 'cd /mnt/checkout && "$@"', "bash", *INSTALLER)
    bench.await_control()
    say("install.sh built the package in the guest and installed it again; in control again")


def misconfigure(bench):
    """A broken configuration must not keep a running daemon from releasing, or make it restart for ever."""
    (ETC / "home.toml").write_text(HOME.replace("control =", "contrl ="))
    assert subprocess.run(["systemctl", "restart", "coopgrid"], capture_output=True).returncode
    wait_for(lambda: unit("ActiveState") == "failed", "the unit gives up")
    assert bench.is_free() and "contrl" in journal()
    say("Restart with a misspelt key: released, and stopped with the key named in the journal")


def passes(check, *arguments):
    try:
        check(*arguments)
    except Exception:
        print(traceback.format_exc(), run("journalctl", "-u", "coopgrid", "-o", "cat", "-n", "25"))
        return False
    return True


def main():
    if not Path("/etc/systemd/system/check.service").exists():
        sys.exit("This installs coopgrid and is for the guest only; run `make guest`.")
    say(f"{run('systemctl', '--version').splitlines()[0]}; interfaces: {socket.if_nameindex()}")
    # A boot takes long, so a failure does not keep the later checks from showing theirs.
    failed = [step for step in (install, flats, tunnel, purge, install_last_release) if not passes(step)]
    bench = Bench()
    checks = (start, upgrade_last_release, kill, hang, stop, release_by_hand, upgrade, misconfigure, remove)
    failed += [check for check in (*checks, install_from_checkout) if not passes(check, bench)]
    verdict = f"Failed: {', '.join(check.__name__ for check in failed)}" if failed else "All checks passed."
    units = ("-u", "coopgrid", "-u", "coopgrid-sim@house")
    print(run("journalctl", *units, "-o", "short-monotonic", "--no-hostname", "-n", "200"))
    print(verdict)


if __name__ == "__main__":
    main()
