"""`coopgrid probe` against simulators, real captures, and SunSpec chains made up from the standard's files."""

import asyncio
import contextlib
import json
import os
import random
import socket
import struct
import tomllib
from importlib.resources import files

import msgspec
import pytest
from click.testing import CliRunner
from pymodbus.server import ModbusTcpServer
from pymodbus.simulator import DataType, SimData, SimDevice

from controller.cli.main import coopgrid
from drivers.config import DeviceConfig
from drivers.errors import DeviceError
from drivers.probe import probe
from sim_devices.house import HouseSpec
from sim_devices.kinds import KINDS
from tests.drivers.rig import NO_BATTERY, Rig, driver_for, in_loop, sim, without_pauses
from tests.support import shared

MARKER = [0x5375, 0x6E53]


@contextlib.asynccontextmanager
async def serving(runs):
    """pymodbus's own server, which shares nothing with our simulators. Gaps give exception 2."""
    blocks = [SimData(int(at), values=words, datatype=DataType.REGISTERS) for at, words in runs.items()]
    server = ModbusTcpServer(SimDevice(1, blocks), address=("127.0.0.1", 0))
    await server.serve_forever(background=True)
    try:
        with without_pauses():
            yield f"tcp://127.0.0.1:{server.transport.sockets[0].getsockname()[1]}"
    finally:
        await server.shutdown()


async def run(*args):
    return await asyncio.to_thread(CliRunner().invoke, coopgrid, ["probe", *args])


@pytest.mark.parametrize("kind", sorted({k for k in KINDS if not KINDS[k].feeds} - {"replay", "dsmr-reader"}))
@in_loop
async def test_each_device_is_identified_and_never_written_to(tmp_path, kind):
    async with Rig(tmp_path, kind) as rig:
        found = await probe(rig.device.url)
        assert (found.driver, found.unit) == (driver_for(kind), rig.device.modbus_unit)
        assert found.can_control == (KINDS[kind].has_battery and kind != "deye")
        assert not rig.device.writes
        (table,) = tomllib.loads(found.configuration)["devices"]
        assert msgspec.convert(table, DeviceConfig) == rig.configs[0]


CAPTURES = {
    "solaredge-se10k-storedge": {
        "driver": "solaredge", "manufacturer": "SolarEdge", "model": "SE10K-RWS48BEN4", "inverter_w": -5008,
        "grid_w": -3484, "battery_w": -5002, "pv_w": 0, "soc_percent": 66.67, "capacity_wh": 23_000,
        "export_wh": 2_278_607, "import_wh": 125_534, "can_control": True,
    },
    "outback-sunspec-700": {
        "driver": "sunspec", "manufacturer": "OutBack Power", "model": "OGHI8048A", "inverter_w": 0,
        "battery_w": 0, "pv_w": None, "soc_percent": 100, "capacity_wh": None, "max_charge_w": 7680,
        "can_control": True, "revert_timer": False, "grid_present": False,
    },
    "eastron-sdm630": {
        "driver": "eastron-sdm630", "grid_w": 1820.892, "grid_v": 234.636, "grid_hz": 49.9, "import_wh": 8608,
        "export_wh": 0, "inverter_w": None, "battery_w": None, "soc_percent": None, "can_control": False,
    },
}  # fmt: skip


@pytest.mark.parametrize("gaps", ["refused", "zeros"])
@pytest.mark.parametrize("name", CAPTURES)
@in_loop
async def test_captures_of_real_devices(name, gaps):
    capture = json.loads(shared(f"devices/{name}.json").read_text())
    runs = capture.get("holding") or capture["input"]
    if gaps == "zeros":
        words = [0] * 0xFFFF
        for at, run_of_words in runs.items():
            words[int(at) : int(at) + len(run_of_words)] = run_of_words
        runs = {0: words}
    async with serving(runs) as url:
        keys = json.loads((await run(url, "--json")).stdout)
    for key, expected in CAPTURES[name].items():
        number = type(expected) in (int, float)
        assert keys[key] == (
            pytest.approx(expected, abs=0.5 if key.endswith("_wh") else 0.005) if number else expected
        ), key


def standard_model(model_id, values):
    """The registers of a model as pysunspec2's own files lay it out, with all else not implemented."""
    text = (files("sunspec2") / "models" / "json" / f"model_{model_id}.json").read_text()
    words = []
    for point in json.loads(text)["group"]["points"][2:]:
        kind, size, value = point["type"], point["size"], values.get(point["name"])
        if kind == "float32":
            raw = struct.pack(">f", float("nan") if value is None else value)
        elif kind == "string":
            raw = (value or "").encode().ljust(2 * size, b"\0")
        elif value is not None:
            raw = value.to_bytes(2 * size, signed=value < 0)
        elif kind.startswith(("int", "sunssf", "pad")):
            raw = b"\x80".ljust(2 * size, b"\0")
        else:
            raw = (b"\0" if kind.startswith("acc") else b"\xff") * 2 * size
        words += struct.unpack(f">{size}H", raw)
    return [model_id, len(words), *words]


def random_chain(draw):
    """A valid chain, and the values that it holds."""

    def power(model_id):
        raw, exponent = draw.randint(-30_000, 30_000), draw.randint(-3, 1)
        if model_id in (111, 112, 113, 211, 212, 213, 214):
            return standard_model(model_id, {"W": raw}), raw
        return standard_model(model_id, {"W": raw, "W_SF": exponent}), raw * 10**exponent

    models, expected = [], dict.fromkeys(("grid_w", "inverter_w", "soc_percent"))
    for name, ids in (
        ("grid_w", (201, 202, 203, 204, 211, 212, 213, 214)),
        ("inverter_w", (101, 102, 103, 111, 112, 113, 701)),
    ):
        if draw.random() < 0.8:
            model, expected[name] = power(draw.choice(ids))
            models.append(model)
        if draw.random() < 0.3:
            models.append(standard_model(ids[-1] if name == "grid_w" else ids[3], {}))
            if expected[name] is not None and models[-1][0] == models[-2][0]:
                models.pop()
    if draw.random() < 0.6:
        model_id, point, factor = draw.choice(
            [(713, "SoC", "Pct_SF"), (802, "SoC", "SoC_SF"), (124, "ChaState", "ChaState_SF")]
        )
        digits = draw.randint(0, 2)
        raw = draw.randint(0, 100 * 10**digits)
        models.append(standard_model(model_id, {point: raw, factor: -digits}))
        expected["soc_percent"] = raw / 10**digits
    for _ in range(draw.randint(0, 4)):
        length = draw.choice([0, 1, 7, 130, 400])
        models.append([draw.randint(64_000, 65_534), length, *(draw.getrandbits(16) for _ in range(length))])
    draw.shuffle(models)
    common = standard_model(1, {"Mn": "Acme ", "Md": "Stromspeicher Größe 3"})
    if draw.random() < 0.5:
        common = [1, 65, *common[2:-1]]
    return [*MARKER, *common, *(word for model in models for word in model), 0xFFFF, 0], expected


@pytest.mark.parametrize("seed", range(30))
@in_loop
async def test_any_valid_sunspec_chain(seed):
    draw = random.Random(seed)
    words, expected = random_chain(draw)
    async with serving({draw.choice([0, 40_000, 50_000]): words}) as url:
        found = await probe(url)
    assert (found.driver, found.manufacturer, found.model) == ("sunspec", "Acme", "Stromspeicher Größe 3")
    assert {name: found.values[name] for name in expected} == pytest.approx(expected)


@pytest.mark.parametrize("seeds", [range(40), pytest.param(range(40, 1500), marks=pytest.mark.long)])
@in_loop
async def test_a_mangled_chain_gives_findings_or_a_message(seeds):
    known = [1, 101, 113, 120, 124, 160, 203, 213, 701, 702, 704, 713, 714, 802]
    for seed in seeds:
        draw = random.Random(seed)
        odd = [0, 1, 2, 0x8000, 0xFFFF, 0xFFFE, 0x7FFF, 0x7F80]
        words = list(MARKER)
        for _ in range(draw.randint(0, 9)):
            length = draw.choice([draw.randint(0, 160), 24, 65, 88, 153])
            body = [draw.choice([*odd, draw.getrandbits(16)]) for _ in range(length)]
            words += [draw.choice(known), draw.choice([length] * 6 + [0, 0xFFFF, 25_000]), *body]
        async with serving({draw.choice([0, 40_000, 50_000]): words}) as url:
            try:
                found = await probe(url, draw.choice(["sunspec", "fronius"]))
            except DeviceError as error:
                assert ";" in str(error), seed
            else:
                assert 0 <= (found.values["soc_percent"] or 0) <= 100, seed
                json.dumps(found.values, allow_nan=False)


@in_loop
async def test_an_endless_chain_is_cut_short():
    async with serving({40_000: MARKER + [64_000, 0] * 5000}) as url:
        with pytest.raises(DeviceError, match="over 256 models"):
            await probe(url)


@pytest.mark.parametrize(
    ("kind", "warning"), [("fronius", "likely reversed"), ("eastron-sdm630", "may be reversed")]
)
@pytest.mark.parametrize("backwards", [True, False])
@in_loop
async def test_a_reversed_meter_is_pointed_out(tmp_path, kind, warning, backwards):
    async with Rig(tmp_path, sim(kind, reversed=backwards), house=HouseSpec(load_kw=(2.0,))) as rig:
        assert (warning in (await run(rig.device.url)).stdout) == backwards


@in_loop
async def test_the_text_shows_values_and_configuration(tmp_path):
    async with Rig(tmp_path, "goodwe") as rig:
        text = (await run(rig.device.url)).stdout
    for piece in (
        "GoodWe GW10K-ET",
        "-800.0 W",
        "has no revert timer",
        "unit = 247",
        "# accept_no_revert_timer",
    ):
        assert piece in text


@in_loop
async def test_failures_say_what_to_try(tmp_path):
    async def message(*args, status=1):
        result = await run(*args)
        assert (result.exit_code, result.stdout) == (status, "")
        return result.stderr

    with socket.socket() as unused:
        unused.bind(("127.0.0.1", 0))
        assert "switch on Modbus TCP" in await message(f"tcp://127.0.0.1:{unused.getsockname()[1]}")
    async with Rig(tmp_path, sim("sunspec-meter", unit=7), house=NO_BATTERY) as rig:
        assert "name another with --unit" in await message(rig.device.url)
        assert "try another unit" in await message(rig.device.url, "--driver", "sunspec", "--unit", "8")
    async with Rig(tmp_path, "solaredge") as rig:
        await rig.site.read()
        assert "one client at a time" in await message(rig.device.url)
    async with serving({0: [0] * 10}) as url:
        assert "no device that coopgrid knows" in await message(url)
    ours, theirs = os.openpty()
    try:
        port = f"rtu://{os.ttyname(theirs)}"
        assert "baud rate" in await message(f"{port}?baud=2400", "--timeout", "0.05")
        assert "parity" in await message(f"{port}?parity=E", "--timeout", "0.05")
    finally:
        os.close(ours)
        os.close(theirs)
    assert "plug in the adapter" in await message(f"rtu://{tmp_path}/ttyUSB9")
    assert "tcp://HOST:PORT" in await message("inverter:502", status=2)
    assert "did you mean 'fronius'" in await message("tcp://127.0.0.1:1", "--driver", "fronis", status=2)
    assert "timeout" in await message("tcp://127.0.0.1:1", "--timeout", "nan", status=2)


INVERTER = standard_model(103, {"W": 1234, "W_SF": 0})
WINDOW = {"WChaMax": 5000, "WChaMax_SF": 0, "ChaState": 55, "ChaState_SF": 0, "StorCtl_Mod": 0}
ONE_INPUT = [160, 28, *standard_model(160, {"DCW_SF": 1, "N": 1})[2:], *[0] * 11, 70, *[0] * 8]
ODD_CHAINS = {
    "an empty inverter before the real one": ("Acme", [standard_model(103, {}), INVERTER], {"inverter_w": 1234}),
    "empty storage before the real one": (
        "Acme",
        [standard_model(713, {}), standard_model(713, {"SoC": 50, "Pct_SF": 0})],
        {"soc_percent": 50},
    ),
    "a hybrid that does not tell PV from battery": (
        "Acme",
        [INVERTER, standard_model(124, WINDOW)],
        {"battery_w": None, "pv_w": None, "soc_percent": 55, "can_control": False},
    ),
    "a charge but no rating": ("Acme", [standard_model(124, WINDOW | {"WChaMax": 0})], {"soc_percent": 55}),
    "a Fronius at another base": ("Fronius", [INVERTER, standard_model(124, WINDOW)], {"can_control": True}),
    "a Fronius without storage control": (
        "Fronius",
        [INVERTER, standard_model(124, WINDOW | {"StorCtl_Mod": None})],
        {"soc_percent": 55, "can_control": False},
    ),
    "DC inputs alone": ("Acme", [ONE_INPUT], {"pv_w": 700, "inverter_w": None}),
}  # fmt: skip


@pytest.mark.parametrize("name", ODD_CHAINS)
@in_loop
async def test_odd_but_valid_chains(name):
    maker, models, expected = ODD_CHAINS[name]
    words = [*MARKER, *standard_model(1, {"Mn": maker}), *(word for model in models for word in model)]
    async with serving({0: words}) as url:
        keys = json.loads((await run(url, "--json")).stdout)
    assert {key: keys[key] for key in expected} == expected


@in_loop
async def test_a_driver_that_finds_nothing_of_its_own_is_a_failure():
    async with serving({1000: [0]}) as url:
        result = await run(url, "--driver", "solaredge", "--json")
    assert (result.exit_code, result.stdout) == (1, "") and "try without --driver" in result.stderr
