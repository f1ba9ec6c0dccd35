"""Finds a charger or a water heater at an address, without writing to it."""

import asyncio
import contextlib
import json
import tempfile
import time
from dataclasses import dataclass
from pathlib import Path

from drivers.appliance import ModbusDriver, Surroundings
from drivers.appliance_config import ChargerConfig, HeaterConfig
from drivers.chargers.charger import Charger, ChargerReading
from drivers.errors import DeviceError
from drivers.heaters.heater import Heater, HeaterReading

_CHARGERS, _HEATERS = ("keba", "alfen", "heidelberg", "ocpp"), ("mypv", "shelly-relay")
DRIVERS = (*_CHARGERS, *_HEATERS)
_BY_SCHEME = {"ws": ("ocpp",), "http": ("shelly-relay",), "tcp": ("alfen", "keba", "heidelberg", "mypv")}
_SEARCH_TIMEOUT_S, _DIAL_S = 0.8, 60.0


@dataclass(frozen=True)
class Found:
    """A charger or heater that answered."""

    driver: str
    unit: int | None
    manufacturer: str | None
    model: str | None
    serial: str | None
    reading: ChargerReading | HeaterReading
    no_fail_safe: str | None
    configuration: str


def candidates(url: str) -> tuple[str, ...]:
    scheme = url.strip().partition(":")[0].lower()
    return _BY_SCHEME.get(scheme, ("heidelberg",) if scheme.startswith("rtu") else ())


async def probe_appliance(
    url: str, driver: str | None, unit: int | None, timeout_s: float | None, password: str | None = None
) -> Found:
    """Raises ValueError for bad arguments and DeviceError when none answers."""
    problem = DeviceError("It answers as no charger or heater that coopgrid knows.")
    with tempfile.TemporaryDirectory() as folder:
        password_file = Path(folder, "password")
        password_file.write_text(password or "")
        for name in (driver,) if driver else candidates(url):
            keys = {
                "url": url,
                "driver": name,
                "unit": unit,
                "timeout_s": timeout_s or (None if driver or name == "ocpp" else _SEARCH_TIMEOUT_S),
                "password_file": str(password_file) if password else None,
            }
            around = Surroundings(Path(folder), time.time)
            appliance = (
                Charger(ChargerConfig(**keys, max_amps=63), around)  # type: ignore[arg-type]
                if name in _CHARGERS
                else Heater(HeaterConfig(**keys), around)  # type: ignore[arg-type]
            )
            try:
                return _found(appliance, await _read(appliance, (timeout_s or _DIAL_S) * (name == "ocpp")))
            except DeviceError as error:
                problem = error
            finally:
                await appliance.close()
    raise problem


async def _read(appliance: Charger | Heater, wait_s: float) -> ChargerReading | HeaterReading:
    until_s = time.monotonic() + wait_s
    while time.monotonic() < until_s:
        with contextlib.suppress(DeviceError):
            return await appliance.poll()
        await asyncio.sleep(0.2)
    return await appliance.poll()


def _found(appliance: Charger | Heater, reading: ChargerReading | HeaterReading) -> Found:
    config, driver = appliance.config, appliance.driver
    unit = driver.unit if isinstance(driver, ModbusDriver) else None
    lines = [f"[{appliance.role}]", f"url = {json.dumps(config.url)}", f'driver = "{config.driver}"']
    if unit is not None:
        lines.append(f"unit = {unit}")
    if config.password_file:
        lines.append(f'password_file = "{appliance.role}.password"')
    if isinstance(appliance, Charger):
        lines += ["phases = 3  # as it is wired", "max_amps = 16  # what its circuit bears"]
    if driver.no_fail_safe:
        lines += [f"# {driver.no_fail_safe} To have it steered all the same:", "# accept_no_fail_safe = true"]
    return Found(
        config.driver, unit, driver.manufacturer, driver.model, driver.serial, reading, driver.no_fail_safe,
        "\n".join(lines) + "\n",
    )  # fmt: skip
