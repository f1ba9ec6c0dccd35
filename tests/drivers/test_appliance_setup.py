"""Finding a charger or heater, and mistakes in its table."""

import json
import tomllib

import msgspec
import pytest

from drivers.appliance_config import ChargerConfig, HeaterConfig
from drivers.chargers.keba import Keba
from tests.drivers.appliance_rig import CHARGERS, HEATERS, Rig
from tests.drivers.rig import in_loop, without_pauses
from tests.drivers.test_probe import run


@pytest.mark.parametrize("kind", CHARGERS + HEATERS)
@in_loop
async def test_probe_finds_it_without_writing_and_prints_its_table(tmp_path, kind, monkeypatch):
    monkeypatch.setattr(Keba, "gap_s", 0.0)
    async with Rig(tmp_path, kind) as rig:
        with without_pauses():
            result = await run(rig.device.url, "--json", "--timeout", "10")
        assert result.exit_code == 0, result.output
        found = json.loads(result.stdout)
        assert (found["driver"], found["grid_w"], rig.device.write_requests) == (kind, None, 0)
        assert found["plugged"] == (rig.is_charger or None)
        role, shape = ("charger", ChargerConfig) if rig.is_charger else ("heater", HeaterConfig)
        assert msgspec.convert(tomllib.loads(found["configuration"])[role], shape).url == rig.device.url


@pytest.mark.parametrize(
    ("shape", "keys", "said"),
    [
        (ChargerConfig, {"driver": "ocpp", "url": "ws://0.0.0.0:9000"}, "charger's id"),
        (ChargerConfig, {"driver": "ocpp", "url": "tcp://10.0.0.2"}, "ws://0.0.0.0"),
        (
            ChargerConfig,
            {"driver": "keba", "url": "tcp://10.0.0.2", "quirks": ["watts"]},
            "only for the driver ocpp",
        ),
        (ChargerConfig, {"driver": "keba", "url": "tcp://10.0.0.2", "fallback_amps": 20}, "6 to 16"),
        (ChargerConfig, {"driver": "keba", "url": "tcp://10.0.0.2", "min_amps": 5}, ">= 6"),
        (HeaterConfig, {"driver": "shelly-relay", "url": "http://admin:pw@10.0.0.2"}, "address alone"),
        (
            HeaterConfig,
            {"driver": "mypv", "url": "tcp://10.0.0.2", "password_file": "x"},
            "not for the driver",
        ),
    ],
)
def test_a_mistake_in_the_table_is_named(shape, keys, said):
    with pytest.raises(msgspec.ValidationError, match=said):
        msgspec.convert(keys, shape)
