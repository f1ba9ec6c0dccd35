"""`make footprint`: the memory and CPU of real daemons in a street of three. docs/figures.md has the method.

Everything runs in a network namespace of its own, so zeroconf stays off the real network and all ports are free.

Bytecode is compiled beforehand, as by the installer. With everything on, MQTT goes to a local Mosquitto and
prices come from a local server; two homes have an OCPP charger and a Shelly relay, and one an Alfen and a my-PV.
"""

import json
import math
import os
import shutil
import sys
import tempfile
import threading
import time
import urllib.request
from collections.abc import Callable, Sequence
from contextlib import ExitStack, closing
from http.server import BaseHTTPRequestHandler, HTTPServer
from pathlib import Path
from typing import NamedTuple
from urllib.parse import parse_qsl, urlsplit

import click
import msgspec

from controller.core.home.status import Status
from controller.core.ledger.records import Slot
from controller.demo import appliances
from controller.simulation.processes import Child, stop_all
from controller.simulation.rig import Rig, RigHome
from controller.store import Store
from sim_devices.bench import FAMILY_HOUSE
from sim_devices.specs import CarSpec, TankSpec
from tests import support

HOMES = 3
_WEB_PORT, _PRICE_PORT = 8400, 8000
_SETTLE_S = 180.0
_PAGE_EVERY_S, _METRICS_EVERY_S = 2, 10
_WINDOWS = 3
_AGE_DAYS, _SLOT_S = 90, 900
_WHOLE_HOUSE = msgspec.structs.replace(FAMILY_HOUSE, car=CarSpec(), tank=TankSpec())


class Setup(NamedTuple):
    """What is switched on, and the limits that then hold."""

    name: str
    everything: bool
    most_mib: float
    most_percent: float


SETUPS = (Setup("plain", False, 60, 1), Setup("everything on", True, 110, 2))


class Usage(NamedTuple):
    """What one process has used so far."""

    resident_mib: float
    peak_mib: float
    cpu_s: float


def usage(pid: int) -> Usage:
    status = dict(line.split(":", 1) for line in Path(f"/proc/{pid}/status").read_text().splitlines())
    resident_mib, peak_mib = (int(status[key].split()[0]) / 1024 for key in ("VmRSS", "VmHWM"))
    user, system = Path(f"/proc/{pid}/stat").read_text().rpartition(")")[2].split()[11:13]
    return Usage(resident_mib, peak_mib, (int(user) + int(system)) / os.sysconf("SC_CLK_TCK"))


class _Prices(BaseHTTPRequestHandler):
    """Quarter-hourly prices with two peaks a day, as aWATTar would send them."""

    def do_GET(self) -> None:
        query = dict(parse_qsl(urlsplit(self.path).query))
        rows = [
            {
                "start_timestamp": ms,
                "end_timestamp": ms + 900_000,
                "marketprice": 120 - 90 * math.cos(math.tau * ms / 43_200_000),
            }
            for ms in range(int(query["start"]), int(query["end"]), 900_000)
        ]
        self.send_response(200)
        self.end_headers()
        self.wfile.write(json.dumps({"data": rows}).encode())

    def log_message(self, format: str, *args: object) -> None:
        pass


def _build_street(rig: Rig, everything: bool) -> None:
    for i in range(HOMES):
        more = appliances.devices(_WHOLE_HOUSE, i, i + 1, 60) if everything else []
        bench = {
            "house": _WHOLE_HOUSE,
            "devices": [{"kind": "sunspec-battery"}, {"kind": "sunspec-meter"}, *more],
        }
        rig.add(f"home-{i}").start_sim(bench if everything else {})
    fixed = {"buy": 0.25, "sell": 0.05, "bands": [{"hours": "17:00-21:00", "buy": 0.45}]}
    dynamic = {"buy": {"source": "awattar", "area": "AT", "fee": 0.15}, "sell": 0.05}
    rig.write_street({"timezone": "Europe/Vienna", "tariffs": [dynamic if everything else fixed]})
    for i, home in enumerate(rig.homes):
        config = {"control": True, "battery": {}, "network": {"port": 0}}
        if everything:
            home.devices()
            config |= appliances.tables(_WHOLE_HOUSE, home.served)
            config |= {"car": {"needs": [{"kwh": 15}]}, "tank": {"capacity_kwh": 5, "heat_kw": 3}}
            config["web"] = {"port": _WEB_PORT + i}
            config["mqtt"] = {"host": "127.0.0.1", "allow_control": True}
            config["feeds"] = {"urls": {"awattar": f"http://127.0.0.1:{_PRICE_PORT}"}}
        home.configure(config)


def _age(state_dir: Path) -> None:
    """Gives the home a past to learn from, and makes it fetch its prices again."""
    shutil.rmtree(state_dir / "feeds", ignore_errors=True)
    yesterday_s = int(time.time()) // _SLOT_S * _SLOT_S - 86_400
    with closing(Store(state_dir)) as store:
        for day_s in range(yesterday_s - _AGE_DAYS * 86_400, yesterday_s, 86_400):
            slots = [
                Slot(
                    start_s, _SLOT_S, import_wh=100 + start_s % 397, pv_wh=start_s % 499, buy=0.25, sell=0.05
                )
                for start_s in range(day_s, day_s + 86_400, _SLOT_S)
            ]
            if not store.write(slots):
                raise click.ClickException(" ".join(store.problems))


def _settled(homes: Sequence[RigHome]) -> list[Status]:
    """Waits until every home follows the whole street's plan, and has nothing to complain of."""
    deadline_s = time.monotonic() + _SETTLE_S
    while True:
        statuses = [status for home in homes if (status := home.status())]
        if len(statuses) < len(homes):
            trouble = "".join(home.daemon.log()[-1000:] for home in homes)
        elif all(s.mode == "street" and s.live.street_kw is not None and not s.problems for s in statuses):
            return statuses
        else:
            trouble = " ".join(text for s in statuses for text in (s.summary, *s.problems))
        if time.monotonic() > deadline_s:
            raise click.ClickException(f"the street did not settle: {trouble}")
        time.sleep(1)


def _visit(second: int) -> None:
    """As a page left open and a Prometheus server would."""
    for route, every_s in (("", _PAGE_EVERY_S), ("metrics", _METRICS_EVERY_S)):
        for i in range(HOMES if second % every_s == 0 else 0):
            opener = urllib.request.build_opener(urllib.request.ProxyHandler({}))
            with opener.open(f"http://127.0.0.1:{_WEB_PORT + i}/{route}", timeout=30) as reply:
                reply.read()


def _watch(
    homes: Sequence[RigHome], pids: Sequence[int], seconds: int, visit: Callable[[int], None]
) -> tuple[float, float, float]:
    """The worst home's resident MiB, peak MiB and percent of a core, in a window with no negotiation."""
    for _ in range(_WINDOWS):
        negotiations = [status.counts["negotiations"] for status in _settled(homes)]
        began_s, before = time.monotonic(), [usage(pid) for pid in pids]
        for second in range(seconds):
            visit(second)
            time.sleep(max(began_s + second + 1 - time.monotonic(), 0))
        took_s, after = time.monotonic() - began_s, [usage(pid) for pid in pids]
        if negotiations == [status.counts["negotiations"] for status in _settled(homes)]:
            cpu_s = max(end.cpu_s - start.cpu_s for start, end in zip(before, after, strict=True))
            return max(u.resident_mib for u in after), max(u.peak_mib for u in after), 100 * cpu_s / took_s
    raise click.ClickException(f"the street negotiated in each of {_WINDOWS} windows; try fewer --seconds")


def _measure(setup: Setup, seconds: int) -> tuple[float, float, float]:
    with ExitStack() as stack:
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory()))
        if setup.everything:
            prices = stack.enter_context(HTTPServer(("127.0.0.1", _PRICE_PORT), _Prices))
            threading.Thread(target=prices.serve_forever).start()
            stack.callback(prices.shutdown)
            broker = folder / "mosquitto.conf"
            broker.write_text("user root\nlistener 1883 127.0.0.1\nallow_anonymous true\n")
            mosquitto = Child("mosquitto", folder / "mosquitto.log", ["mosquitto", "-c", broker])
            stack.callback(stop_all, [mosquitto])
        rig = stack.enter_context(Rig(folder))
        _build_street(rig, setup.everything)
        visit = _visit if setup.everything else lambda second: None
        for home in rig.homes:  # A first run, to compile the bytecode and to start the ledgers.
            home.start_daemon()
        _settled(rig.homes)
        visit(0)
        rig.stop_daemons()
        for home in rig.homes:
            _age(home.state_dir)
        for home in rig.homes:
            home.start_daemon()
        return _watch(rig.homes, [home.daemon.pid for home in rig.homes], seconds, visit)


def _report(seconds: int, bytecode: str) -> None:
    # An installed daemon has its bytecode. One that compiles as it starts keeps 2 to 6 MiB more.
    os.environ.pop("PYTHONDONTWRITEBYTECODE", None)
    os.environ["PYTHONPYCACHEPREFIX"] = bytecode
    click.echo("| setup | resident MiB | peak MiB | % of a core | limits |\n|---|---|---|---|---|")
    missed = []
    for setup in SETUPS:
        resident_mib, peak_mib, percent = _measure(setup, seconds)
        limits = f"{setup.most_mib} MiB, {setup.most_percent} %"
        click.echo(f"| {setup.name} | {resident_mib:.1f} | {peak_mib:.1f} | {percent:.2f} | {limits} |")
        if peak_mib > setup.most_mib or percent >= setup.most_percent:
            missed.append(setup.name)
    if missed:
        raise click.ClickException(f"over the limit: {', '.join(missed)}")


@click.command()
@click.option("--seconds", type=click.IntRange(10, 600), default=60, help="Length of each window.")
@click.option("--wheels", "of_wheels", is_flag=True, help="Instead, download every dependency for aarch64.")
@click.option("--in-namespace", is_flag=True, hidden=True)
def main(seconds: int, of_wheels: bool, in_namespace: bool) -> None:
    """Measure three daemons against the limits of a small board; exit with 1 if one is missed."""
    if of_wheels:
        wheels = support.wheels()
        for python in wheels.PYTHONS:
            with tempfile.TemporaryDirectory() as folder:
                count = wheels.download(Path(folder), "aarch64", python)
            click.echo(f"Python {python}: all {count} pinned packages have a wheel for aarch64")
    elif in_namespace:
        with tempfile.TemporaryDirectory() as folder:
            _report(seconds, folder)
    else:
        os.environ["PATH"] += ":/usr/sbin:/sbin"
        if not all(map(shutil.which, ("unshare", "ip", "mosquitto"))):
            raise click.ClickException("this needs Linux and: sudo apt install iproute2 mosquitto util-linux")
        isolated = ["unshare", "--net", "--map-root-user", "sh", "-c", 'ip link set lo up && exec "$@"', "sh"]
        again = [
            sys.executable,
            "-m",
            "tests.benchmarks.footprint",
            f"--seconds={seconds}",
            "--in-namespace",
        ]
        os.execvp(isolated[0], isolated + again)


if __name__ == "__main__":
    main()
