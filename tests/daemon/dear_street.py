"""A street on the real clock where power is dear and the batteries are full, so the plan is to cover its load."""

import socket
from contextlib import contextmanager
from datetime import UTC, datetime, timedelta

from controller.simulation.rig import LOOPBACK, Rig
from tests.support import free_port, wait_for

BATTERY = {"capacity_kwh": 30, "initial_kwh": 27}
QUICK = {"cycle_s": 0.25, "lag_s": 0.5, "revert_s": 4}
_SETTINGS = {"capacity_kwh": 30, "charge_kw": 5, "discharge_kw": 5, "end_value_per_kwh": 0.1}


@contextmanager
def real_street(folder, batteries, settings=QUICK, *, faults=({}, {}), kind=None):
    with Rig(folder) as rig:
        for i, battery in enumerate(batteries):
            home = rig.add(f"Дом {i}")
            home.addresses = [f"127.0.0.1:{free_port(socket.SOCK_DGRAM)}"]
            kinds = [kind or "sunspec-meter", *(["sunspec-battery"] if battery and not kind else [])]
            devices = [{"kind": kind, "faults": own} for kind, own in zip(kinds, faults, strict=False)]
            home.start_sim({"house": {"load_kw": [0.5], "battery": battery}, "devices": devices})
        rig.write_street({"timezone": "UTC", "horizon_hours": 4, "tariffs": [{"buy": 0.4, "sell": 0.02}]})
        start = datetime.now(UTC) - timedelta(days=1)
        rows = "".join(f"{start + timedelta(hours=h):%Y-%m-%dT%H:00Z},0.5,0\n" for h in range(72))
        (folder / "forecast.csv").write_text(f"start,load_kw,pv_kw\n{rows}")
        for home, battery in zip(rig.homes, batteries, strict=True):
            config = {
                "control": battery is not None,
                "battery": _SETTINGS if battery else None,
                "forecast": {"files": ["../forecast.csv"]},
                "network": LOOPBACK | {"port": port_of(home), "patience": 0.3},
            }
            home.configure(config | settings)
            home.start_daemon()
        wait_for(lambda: all(plans_with(home, len(batteries)) for home in rig.homes), "one plan for all")
        yield rig.homes


def port_of(home):
    return int(home.addresses[0].rpartition(":")[2])


def plans_with(home, count):
    assert home.daemon.poll() is None, home.daemon.log()
    status = home.status()
    return bool(status and status.plan and status.plan.homes == count)


def grid_w(homes):
    return sum(home.house()["grid_w"] for home in homes)
