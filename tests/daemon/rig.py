"""Real daemons and simulators on loopback and the real clock, joined by roster addresses."""

import json
import socket
import subprocess
from contextlib import contextmanager
from datetime import UTC, datetime, timedelta

from controller.config.starter import make_home
from controller.panel.local import Unreachable, ask
from tests.support import COOPGRID, free_port, wait_for

_RATINGS = {"capacity_kwh": 30, "charge_kw": 5, "discharge_kw": 5}


class RealHome:
    def __init__(self, folder, name, battery, device_faults, kind):
        self.folder, self.port, self.daemon = folder, free_port(socket.SOCK_DGRAM), None
        self.config = folder / "home.json"
        self.member = {"name": name, "key": make_home(folder, name, "state").key}
        self.member["addresses"] = [f"127.0.0.1:{self.port}"]
        kinds = [kind or "sunspec-meter", *(["sunspec-battery"] if battery and not kind else [])]
        bench = {
            "house": {"load_kw": [0.5], "battery": battery},
            "devices": [
                {"kind": kind, "faults": faults} for kind, faults in zip(kinds, device_faults, strict=False)
            ],
        }
        (folder / "bench.json").write_text(json.dumps(bench))
        self.has_battery = battery is not None
        self.sim = subprocess.Popen(
            [*COOPGRID, "sim", folder / "bench.json", "--json"],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            text=True,
        )

    def configure(self, settings):
        devices = [
            {
                "url": d["url"],
                "unit": d["unit"],
                "driver": d["kind"].split("-")[0],
                "accept_no_revert_timer": True,
            }
            for d in json.loads(self.sim.stdout.readline())["devices"]
        ]
        start = datetime.now(UTC) - timedelta(days=1)
        rows = "".join(f"{start + timedelta(hours=h):%Y-%m-%dT%H:00Z},0.5,0\n" for h in range(72))
        (self.folder / "forecast.csv").write_text(f"start,load_kw,pv_kw\n{rows}")
        config = {
            "street": "../street.json",
            "control": self.has_battery,
            "battery": _RATINGS | {"end_value_per_kwh": 0.1} if self.has_battery else None,
            "devices": devices,
            "forecast": {"files": ["forecast.csv"]},
            "network": {"host": "127.0.0.1", "port": self.port, "zeroconf": False, "patience": 0.3},
        }
        self.config.write_text(json.dumps(config | settings))

    def start(self):
        with (self.folder / "log").open("a") as log:
            self.daemon = subprocess.Popen([*COOPGRID, "run", "-c", self.config], stderr=log)

    def status(self):
        assert self.daemon.poll() is None, (self.folder / "log").read_text()
        try:
            return ask(self.folder / "state")
        except Unreachable:
            return None

    def plans_with(self, homes):
        status = self.status()
        return bool(status and status.plan and status.plan.homes == homes)

    def house(self, **line):
        """The simulator's own account."""
        self.sim.stdin.write(json.dumps(line) + "\n")
        self.sim.stdin.flush()
        return json.loads(self.sim.stdout.readline())


BATTERY = {"capacity_kwh": 30, "initial_kwh": 27}
QUICK = {"cycle_s": 0.25, "lag_s": 0.5, "revert_s": 4}


@contextmanager
def real_street(folder, batteries, settings=QUICK, *, faults=({}, {}), kind=None):
    """Power is dear and the batteries are full, so the plan is to cover the street's load."""
    homes = []
    try:
        for i, battery in enumerate(batteries):
            homes.append(RealHome(folder / str(i), f"Дом {i}", battery, faults, kind))
        street = {"timezone": "UTC", "horizon_hours": 4, "tariffs": [{"buy": 0.4, "sell": 0.02}]}
        (folder / "street.json").write_text(json.dumps(street | {"homes": [home.member for home in homes]}))
        for home in homes:
            home.configure(settings)
            home.start()
        wait_for(lambda: all(home.plans_with(len(homes)) for home in homes), "one plan for all")
        yield homes
    finally:
        for process in filter(None, (p for home in homes for p in (home.daemon, home.sim))):
            process.kill()
            process.communicate()


def grid_w(homes):
    return sum(home.house()["grid_w"] for home in homes)
