"""A block of flats: one simulated RS-485 bus with a meter for each, and one daemon for all."""

import asyncio
import json
import socket
import threading
import time
from contextlib import contextmanager

from controller.config.editing import edited
from controller.config.flats import flats_at
from controller.config.home import load_config
from controller.panel.local import Unreachable, ask
from controller.simulation.processes import Child, stop_all
from sim_devices.address import Address
from sim_devices.bench import Bench, BenchSpec, DeviceSpec
from sim_devices.house import HouseSpec
from sim_devices.links import SerialLink
from sim_devices.options import Faults
from tests.support import COOPGRID, coopgrid, free_port

METER = "eastron-sdm120"


def load_kw(unit):
    """Each flat has its own, so that a reading shows whose meter it came from."""
    return unit / 10


@contextmanager
def bus(count, reply_s=0.0):
    """Yields its URL and its meters. A pty has no baud rate, so `reply_s` stands in for the time on the wire."""
    loop = asyncio.new_event_loop()
    thread = threading.Thread(target=loop.run_forever)
    meters = []
    for unit in range(1, count + 1):
        meter = DeviceSpec(METER, "pty://", unit, faults=Faults(late_s=reply_s))
        meters += Bench(BenchSpec(HouseSpec(load_kw=(load_kw(unit),)), (meter,)), time.time).devices
    line = SerialLink(Address.parse("pty://"), meters)

    async def call(method):
        return method()

    thread.start()
    try:
        yield asyncio.run_coroutine_threadsafe(call(line.open), loop).result(), meters
    finally:
        asyncio.run_coroutine_threadsafe(call(line.close), loop).result()
        loop.call_soon_threadsafe(loop.stop)
        thread.join()
        loop.close()


def change(path, **keys):
    path.write_text(edited(path, keys))


def make_flats(folder, url, count, **settings):
    """As an owner would, but moved to ports that are free."""
    names = [f"Flat {unit}={unit}" for unit in range(1, count + 1)]
    flags = ("--url", url, "--driver", METER, "--page-host", "127.0.0.1", "--json")
    made = coopgrid("flats", "add", *names, *flags, "--config", folder)
    assert made.returncode == 0, made.stderr
    roster = []
    for flat, path in zip(json.loads(made.stdout)["flats"], flats_at(folder), strict=True):
        network = {"host": "127.0.0.1", "port": free_port(socket.SOCK_DGRAM), "zeroconf": False}
        change(path, network=network, web={"port": free_port()}, **settings)
        roster.append(
            {"name": flat["name"], "key": flat["key"], "addresses": [f"127.0.0.1:{network['port']}"]}
        )
    change(folder / "street.toml", homes=roster)
    return [load_config(path) for path in flats_at(folder)]


@contextmanager
def running(folder, env=None):
    daemon = Child("the board", folder / "daemon.log", [*COOPGRID, "run", f"--config={folder}"], env=env)
    try:
        yield daemon
    finally:
        stop_all([daemon])


def status_of(config):
    try:
        return ask(config.state_dir)
    except Unreachable:
        return None
