"""Meters without Modbus: one contract for all, and then each protocol's own traps."""

import asyncio
import contextlib
import os
import re
import subprocess
import sys
import tty
from types import SimpleNamespace

import pytest

from controller.core.control.reading import Counters, Reading
from controller.core.ledger import meter as ledger
from drivers.config import DeviceConfig, check_devices
from drivers.meters.fieldmap import Field, field_map_files, load_field_map
from drivers.meters.telegram import Splitter, checksum
from drivers.probe import probe
from drivers.site import Site
from sim_devices.house import HouseSpec
from tests.drivers.rig import NO_BATTERY, Rig, in_loop, sim
from tests.panel.test_mqtt import Broker
from tests.support import ROOT

LOGIN = {"user": "admin", "password": "bench"}
METERS = {
    "p1": ("p1", {"url": "pty://"}, {}),
    "p1-dsmr4-gateway": ("p1", {"old_firmware": True}, {}),
    "homewizard": ("homewizard-p1", {}, {}),
    "homewizard-old": ("homewizard-p1", {"old_firmware": True}, {}),
    "shelly": ("shelly-pro-3em", {}, {}),
    "shelly-login": ("shelly-pro-3em", {"login_needed": True}, LOGIN),
    "mqtt": ("dsmr-reader", {}, {}),
}
every_meter = pytest.mark.parametrize("name", METERS)


@pytest.fixture
def broker(tmp_path):
    started = Broker(tmp_path)
    started.start()
    started.url = f"mqtt://127.0.0.1:{started.port}"
    yield started
    started.kill()


@pytest.fixture
def rig_of(tmp_path, request):
    def make(name, house=NO_BATTERY, **more):
        kind, options, config = METERS[name]
        if name == "mqtt":
            options = {"url": request.getfixturevalue("broker").url}
        return Rig(tmp_path, sim(kind, **options), house=house, **config | more)

    return make


async def step(rig, seconds):
    """A reading after so long, which is more than any value lasts."""
    rig.now_s += seconds
    return await rig.site.read()


def has_power(reading):
    return reading.grid_w is not None


def impatient(site):
    site._watches[0].device.timeout_s = 0.1


def test_every_map_is_under_contract():
    assert {kind for kind, _, _ in METERS.values()} == {
        "p1",
        *field_map_files("http"),
        *field_map_files("mqtt"),
    }


@every_meter
@in_loop
async def test_import_is_positive_and_the_counters_follow(rig_of, name):
    async with rig_of(name, HouseSpec(load_kw=(2.5, 0.0), pv_kw=(0.0, 1.0))) as rig:
        first = await rig.read_until(has_power)
        assert (first.grid_w, first.problems, first.battery_w) == (2500, (), None)
        last = await step(rig, 5400)
        assert last.grid_w == -1000
        assert last.import_wh - first.import_wh == pytest.approx(2500, abs=45)
        assert last.export_wh - first.export_wh == pytest.approx(500, abs=1)
        assert last.sources == first.sources and (last.sources or name in ("mqtt", "homewizard-old"))


@pytest.mark.parametrize("fault", ["silent", "garbled"])
@pytest.mark.parametrize("name", ["p1", "homewizard", "mqtt"])
@in_loop
async def test_a_stale_or_spoilt_value_is_missing_until_it_is_mended(rig_of, name, fault):
    async with rig_of(name) as rig:
        await rig.read_until(has_power)
        impatient(rig.site)
        rig.device.set_faults(**{fault: True})
        reading = await step(rig, 31)
        assert (reading.grid_w, reading.import_wh, len(reading.problems)) == (None, None, 1)
        rig.device.set_faults(**{fault: False})
        assert (await rig.read_until(has_power)).grid_w == -800


@pytest.mark.parametrize("name", ["p1-dsmr4-gateway", "homewizard"])
@in_loop
async def test_a_gateway_that_repeats_its_last_reading_is_not_believed(rig_of, name):
    async with rig_of(name) as rig:
        await rig.read_until(has_power)
        impatient(rig.site)
        rig.device.set_faults(meter_lost=True)
        since_s = rig.now_s
        reading = await rig.read_until(lambda reading: not has_power(reading))
        assert re.search("repeats one old|stopped changing", reading.problems[0])
        assert rig.now_s - since_s <= 21 * 20


@pytest.mark.parametrize("name", ["p1", "homewizard", "shelly", "mqtt"])
@in_loop
async def test_the_ledger_books_what_passed_the_utilitys_meter(rig_of, name):
    """The board restarts while the sun covers the load, which a Shelly counts both ways."""
    house = HouseSpec(load_kw=(2.0, 1.5, 0.5), pv_kw=(0.5, 1.5, 3.0), step_s=300, repeat=False)
    async with rig_of(name, house) as rig:
        await rig.read_until(has_power)
        meter, slots, before = None, [], rig.bench.state()
        for cycle in range(17):
            if cycle == 9:
                await rig.crash()
            read = await (step(rig, 60) if cycle else rig.site.read())
            read = read if has_power(read) else await rig.read_until(has_power)
            counters = Counters(read.import_wh / 1000, read.export_wh / 1000)
            reading = Reading(grid_kw=read.grid_w / 1000, counters=counters, sources=read.sources)
            meter = meter or ledger.Meter(ledger.begin(reading, rig.now_s, 900), 900, False, False)
            slots += meter.read(reading, rig.now_s).finished
        booked = [sum(slot.kwh[way] for slot in [*slots, meter.progress.open]) for way in (0, 1)]
        after = rig.bench.state()
        true = [(after.import_wh - before.import_wh) / 1000, (after.export_wh - before.export_wh) / 1000]
        assert booked == pytest.approx(true, abs=0.005) and min(true) > 0.1


@in_loop
async def test_a_shellys_overlap_is_netted_and_its_record_is_part_of_the_counters_identity(rig_of, tmp_path):
    async with rig_of("shelly", HouseSpec(load_kw=(3.0,), pv_kw=(3.0,))) as rig:
        first = await rig.site.read()
        for _ in range(20):
            last = await step(rig, 60)
        assert (last.import_wh, last.export_wh) == (first.import_wh, first.export_wh)
        assert (await probe(rig.device.url)).values["import_wh"] == first.import_wh + 1000
        await rig.crash()
        again = await rig.site.read()
        assert (again.import_wh, again.sources) == (first.import_wh, first.sources)
        (tmp_path / "last-seen.json").unlink()
        await rig.crash()
        assert (await rig.site.read()).sources != first.sources


@in_loop
async def test_a_battery_is_steered_beside_a_p1_meter(tmp_path):
    async with Rig(tmp_path, "sunspec-battery", sim("p1", "pty://")) as rig:
        assert (await rig.cycle(-3000)).applied
        assert (await step(rig, 30)).grid_w == 2200
        assert (await rig.site.release()).applied


def sealed(*lines):
    body = "\r\n".join(["/ABC5 meter", "", *lines, "!"]).encode("latin-1")
    return body + b"%X\r\n" % checksum(body)


# One counter each way and no tariffs, as in Sweden; and a month's history, as in Belgium and Hungary.
NORDIC = sealed(
    "0-0:96.13.0(å/!)",
    "1-0:1.8.0(00006678.394*kWh)",
    "1-0:1.8.1(00006000.000*kWh)",
    "1-0:2.8.0(12500*Wh)",
    "1-0:1.7.0(0001.727*kW)",
    "1-0:2.7.0(0000.027*kW)",
    "1-0:3.8.0(00000021.988*kvarh)",
    "0-0:98.1.0(1)(1-0:1.8.0)(230801000000S)(000040.777*kWh)",
    "0-1:96.1.1(4741533132)",
    "1-0:32.7.0(000.0*V)",
    "1-0:52.7.0(240.1*V)",
)
NORDIC_VALUES = {"grid_w": 1700, "import_wh": 6_678_394, "export_wh": 12_500, "grid_v": 240.1}


def test_the_checksum_is_crc16_arc():
    assert checksum(b"123456789") == 0xBB3D


@pytest.mark.parametrize("size", [1, 7, 10_000])
def test_telegrams_are_found_among_noise_however_they_are_cut(size):
    stream = NORDIC[90:] + b"\0\xff/" + NORDIC + NORDIC[:120] + NORDIC
    splitter = Splitter()
    found = [t for at in range(0, len(stream), size) for t in splitter.feed(stream[at : at + size])]
    assert [(t.values, t.serial) for t in found] == [(NORDIC_VALUES, None)] * 2


def test_no_flipped_bit_gives_a_wrong_value():
    for at in range(len(NORDIC)):
        for bit in range(8):
            spoilt = NORDIC[:at] + bytes([NORDIC[at] ^ 1 << bit]) + NORDIC[at + 1 :]
            assert all(telegram.values == NORDIC_VALUES for telegram in Splitter().feed(spoilt))


@pytest.mark.parametrize(
    ("sent", "says"),
    [
        (b"", "No telegram has come"),
        (b"\xdb\x08SAG" * 5000, "no DSMR telegram"),
        (NORDIC[: NORDIC.rindex(b"!")] + b"!\r\n", "no checksum"),
        (NORDIC.replace(b"727", b"728"), "fail their checksum"),
        (sealed("1-0:1.7.0(01.000*kW)"), "lack the power"),
    ],
    ids=range(5),
)
@in_loop
async def test_a_p1_port_says_what_is_wrong(tmp_path, sent, says):
    ours, theirs = os.openpty()
    tty.setraw(theirs)
    site = Site([DeviceConfig(f"p1://{os.ttyname(theirs)}", timeout_s=0.05)], tmp_path)
    try:
        await site.read()
        await asyncio.to_thread(os.write, ours, sent)
        assert says in await problem_of(site, says)
        os.close(ours)
        assert "Could not open" in await problem_of(site, "Could not open")
    finally:
        await site.close()
        os.close(theirs)


async def problem_of(site, wanted):
    for _ in range(100):
        site._watches[0].backoff.failures = 0
        if wanted in (problem := " ".join((await site.read()).problems)):
            break
        await asyncio.sleep(0.01)
    return problem


@contextlib.asynccontextmanager
async def serving(reply, tmp_path, scheme="http", driver="mine"):
    async def answer(reader, writer):
        with contextlib.suppress(OSError, asyncio.IncompleteReadError), contextlib.closing(writer):
            if scheme == "http":
                await reader.readuntil(b"\r\n\r\n")
            writer.write(reply)
            await writer.drain()

    (tmp_path / "mine.toml").write_text('protocol = "http"\npath = "/"\nvalues.grid_w.field = "m.1.w"')
    async with await asyncio.start_server(answer, "127.0.0.1", 0) as server:
        url = f"{scheme}://127.0.0.1:{server.sockets[0].getsockname()[1]}"
        site = Site([DeviceConfig(url, driver)], tmp_path, maps_dir=tmp_path)
        yield site
        await site.close()


OK = b"HTTP/1.0 200 OK\r\n\r\n"


@pytest.mark.parametrize(
    ("reply", "expected"),
    [
        (OK + b'\xef\xbb\xbf{"m": [0, {"w": -12.5}], "name": "Z\xe4hler"}', -12.5),
        (OK + b'{"m": [0, {"w": " 1e3"}]}', 1000),
        (
            b'HTTP/1.1 200 OK\r\nTransfer-Encoding: chunked\r\n\r\n6\r\n{"m":[\r\nb\r\n0,{"w":7}]}\r\n0\r\n\r\n',
            7,
        ),
        (OK + b'{"m": [0, {"w": "1,5"}]}', "not a plain number"),
        (OK + b'{"m": [0, {"w": true}]}', "not a plain number"),
        (OK + b'{"m": [0, {"w": "nan"}]}', "not a plain number"),
        (OK + b'{"m": [0, {"w": null}]}', "has no m.1.w"),
        (OK + b'{"m": [0, {"w": 1e999}]}', "has no m.1.w"),
        (OK + b"[" * 60_000, "has no m.1.w"),
        (OK + b" " * 70_000, "over 64 KiB"),
        (b"HTTP/1.1 200 OK\r\nContent-Length: 99\r\n\r\n{}", "broke off"),
        (b"HTTP/1.1 302 Found\r\nLocation: /other\r\n\r\n", "HTTP 302"),
        (b"HTTP/1.1 401 Unauthorized\r\n\r\n", "wants a login"),
        (b"SSH-2.0\r\n", "not HTTP"),
    ],
    ids=range(14),
)
@in_loop
async def test_an_http_reply_gives_its_number_or_a_cause(tmp_path, reply, expected):
    async with serving(reply, tmp_path) as site:
        reading = await site.read()
        if isinstance(expected, str):
            assert reading.grid_w is None and expected in reading.problems[0]
        else:
            assert (reading.grid_w, reading.problems) == (expected, ())


@in_loop
async def test_a_flooding_gateway_is_cut_off(tmp_path):
    async with serving(b"x" * 1_000_000, tmp_path, "p1+tcp", "p1") as site:
        assert "far more than a meter" in (await site.read()).problems[0]


@in_loop
async def test_http_is_asked_once_a_second_and_a_wrong_password_is_named(rig_of, monkeypatch):
    monkeypatch.setattr("drivers.meters.meter.time", SimpleNamespace(monotonic=lambda: 0.0))
    async with rig_of("shelly-login", password="wrong") as rig:
        for _ in range(10):
            assert "check this device's user and password" in (await step(rig, 0.05)).problems[0]
        assert rig.device.reads == 2 and "wrong" not in repr(rig.configs)


@in_loop
async def test_the_manuals_home_assistant_map_against_a_real_broker(tmp_path, broker):
    text = re.search(r"(?s)# maps/my-sensors.toml\n(.*?)```", (ROOT / "docs/bench.md").read_text())[1]
    (tmp_path / "ha.toml").write_text(text)
    now = [0.0]
    site = Site(
        [DeviceConfig(broker.url, "ha", timeout_s=0.1)], tmp_path, maps_dir=tmp_path, clock=lambda: now[0]
    )
    with broker.watcher() as client:

        def publish(sensor, state):
            client.publish(f"ha/sensor/{sensor}/state", state, qos=1, retain=True).wait_for_publish()

        for sensor, state in {"grid_power": "999", "solar_power": "0", "energy_in": "12.5"}.items():
            publish(sensor, state)
        assert "only a retained" in await problem_of(site, "only a retained")
        publish("grid_power", "-450.5")
        while (reading := await site.read()).grid_w is None:
            now[0] += 1
        assert (reading.grid_w, reading.pv_w, reading.import_wh, reading.export_wh) == (
            -450.5,
            0,
            12_500,
            None,
        )
        publish("grid_power", "1" * 70_000)
        now[0] += 31
        reading = await site.read()
        assert (reading.grid_w, reading.pv_w, reading.import_wh) == (None, None, None)
    broker.kill()
    assert "cannot be reached" in await problem_of(site, "cannot be reached")
    await site.close()


@in_loop
async def test_probe_finds_an_mqtt_meter(rig_of):
    async with rig_of("mqtt") as rig:
        found = await probe(rig.device.url)
        assert (found.driver, found.values["grid_w"]) == ("dsmr-reader", -800)


@pytest.mark.parametrize(
    ("keys", "says"),
    [
        ({"url": "p1://dev/ttyUSB0"}, "not understood"),
        ({"url": "p1+tcp://gateway"}, "not understood"),
        ({"url": "p1:///dev/ttyUSB0?parity=E"}, "bad option"),
        ({"url": "p1:///dev/ttyUSB0", "driver": "sma"}, 'use "p1"'),
        ({"url": "p1:///dev/ttyUSB0", "reads": ("pv",)}, "cannot read the pv"),
        ({"url": "p1:///dev/ttyUSB0", "unit": 1}, "unit is only for modbus"),
        ({"url": "http://meter", "driver": "shelly"}, "homewizard-p1, shelly-pro-3em"),
        ({"url": "http://meter/api/v1/data"}, "belong in the driver's map"),
        ({"url": "mqtt://me:secret@broker"}, "^url has a login in it; give that as user and password$"),
        ({"url": "mqtt://broker", "driver": "homewizard-p1"}, 'protocol = "mqtt"'),
        ({"url": "tcp://inverter", "stale_s": 5}, "only for p1 and mqtt"),
    ],
)
def test_a_wrong_table_names_the_fix(keys, says):
    with pytest.raises(ValueError, match=says):
        check_devices([DeviceConfig(**keys)])


@pytest.mark.parametrize(
    ("values", "says"),
    [
        ('grid_w.topic = "meter/#"', "without \\+ or #"),
        ('grid_kw.topic = "meter"', "'grid_kw' is not a value"),
        ('import_wh.topic = "meter"', "reads no power"),
        ('grid_w = { topic = "meter", on_change = true }', "none could go stale"),
    ],
)
def test_a_wrong_map_names_the_fix(tmp_path, values, says):
    (tmp_path / "mine.toml").write_text(f'protocol = "MQTT"\n[values]\n{values}')
    with pytest.raises(ValueError, match=says):
        load_field_map("mine", "mqtt", tmp_path)


def test_a_protocol_is_imported_only_where_it_is_used(tmp_path):
    script = (
        "import sys, pathlib; from drivers.site import Site, DeviceConfig\n"
        "Site([DeviceConfig('p1:///dev/null')], pathlib.Path())\n"
        "print({'aiomqtt', 'aiohttp', 'http.client', 'drivers.meters.p1'} & set(sys.modules))"
    )
    printed = subprocess.check_output([sys.executable, "-c", script], cwd=ROOT, text=True)
    assert printed == "{'drivers.meters.p1'}\n"


@pytest.mark.parametrize(
    "typed", ["meters.0.power", "meters[0].power", "$.meters[0].power", ".meters[0].power"]
)
def test_a_field_may_be_typed_as_in_jsonpath_or_jq(typed):
    assert Field(typed).keys == ("meters", "0", "power")
