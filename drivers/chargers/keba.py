"""KEBA KeContact P30 (c and x series) and P40, by the maker's Modbus guide for the P40."""

import asyncio
import math
import time

from drivers.appliance import ModbusDriver, Settings, Surroundings
from drivers.appliance_config import ChargerConfig
from drivers.chargers.box import Box, BoxState
from drivers.errors import DeviceError
from drivers.points import decode

_STATE, _CABLE, _AMPS, _SERIAL, _PRODUCT, _FIRMWARE, _POWER, _ENERGY = (
    1000, 1004, 1008, 1014, 1016, 1018, 1020, 1036,
)  # fmt: skip
_LIMIT_NOW, _RATED, _FALLBACK_NOW, _TIMEOUT_NOW = 1100, 1110, 1600, 1602
_LIMIT, _ENABLE, _FALLBACK, _TIMEOUT = 5004, 5014, 5016, 5018
_STARTING, _CHARGING, _ERROR = 0, 3, 4
_MOST_MA = 32_000
_WRITE_GAP_S, _CHECK_S = 5.0, 60.0


class Keba(ModbusDriver, Box):
    """The fail-safe is never stored (register 5020), so it wears nothing and a restart clears it."""

    manufacturer = "KEBA"
    usual_unit = 255
    gap_s = 0.5
    wears = True

    def __init__(self, config: ChargerConfig, around: Surroundings) -> None:
        super().__init__(config, around)
        # A poll and a write together take up to 10 s, at the pace that the maker asks for.
        self._timeout_s = round(min(max(around.revert_s, 60), 600))
        self.renew_s = self._timeout_s / 3
        self._checked_s: float | None = None
        self._wrote_s = -math.inf
        self._fail_safe = self._wanted = (0.0, 0.0)
        self._enabled = False

    async def poll(self) -> BoxState:
        checked_s, self._checked_s = self._checked_s, None
        if checked_s is None:
            await self._identify()
        if self._around.since_s(checked_s) >= _CHECK_S:
            self._rated_ma = await self._value(_RATED)
            self._fail_safe = await self._value(_FALLBACK_NOW), await self._value(_TIMEOUT_NOW)
            checked_s = self._around.clock()
        cable, state = await self._value(_CABLE), await self._value(_STATE)
        measured = self._metered and state == _CHARGING
        found = BoxState(
            plugged=cable in (5, 7),
            charging=state == _CHARGING,
            power_w=await self._value(_POWER) / 1000 if measured else None if state == _CHARGING else 0.0,
            energy_wh=await self._value(_ENERGY) / self._per_wh if self._metered else None,
            phase_amps=tuple([await self._value(_AMPS + 2 * phase) / 1000 for phase in range(3 * measured)]),
            rated_amps=min(self._rated_ma, _MOST_MA) / 1000,
            limit_amps=await self._value(_LIMIT_NOW) / 1000,
            armed=self._fail_safe == self._wanted,
            blind=state in (_STARTING, _ERROR),
            fault="It reports an error; see its display." if state == _ERROR else None,
        )
        self._checked_s = checked_s
        return found

    async def _identify(self) -> None:
        product = f"{await self._value(_PRODUCT):.0f}"
        if (product[0], len(product)) not in (("3", 6), ("4", 7)):
            raise DeviceError(f"Its product code {product} is no KEBA P30 or P40; check the driver.")
        self._p30, self._metered = product[0] == "3", product[4] != "0"
        self.model, self.serial = f"KeContact P{product[0]}0", f"{await self._value(_SERIAL):.0f}"
        self._per_wh = 10 if self._p30 or await self._value(_FIRMWARE) >= 10_201 else 1
        self.no_fail_safe = "Nothing says that a P30's fail-safe ends a pause." if self._p30 else None

    async def owners_settings(self) -> Settings:
        fallback_ma, timeout_s = self._fail_safe
        return {"fallback_ma": fallback_ma, "timeout_s": timeout_s, "limit_ma": await self._value(_LIMIT_NOW)}

    async def arm(self, fallback_amps: float) -> None:
        self._wanted, self._enabled = (round(1000 * fallback_amps), self._timeout_s), False
        await self._set_fail_safe(*self._wanted)

    async def limit(self, amps: float) -> None:
        if amps or not self._p30:
            await self._set(_LIMIT, 1000 * amps)
        if self._p30 and not (amps and self._enabled):
            self._enabled = False
            await self._set(_ENABLE, bool(amps))
            self._enabled = bool(amps)

    async def renew(self, amps: float) -> None:
        await self._set(_TIMEOUT, self._timeout_s)

    async def hand_back(self, settings: Settings) -> None:
        limit_ma, self._enabled = float(settings["limit_ma"]), False
        await self.limit(min(limit_ma if limit_ma >= 6000 else self._rated_ma, _MOST_MA) / 1000)
        fallback_ma, timeout_s = float(settings["fallback_ma"]), float(settings["timeout_s"])
        # A fail-safe of no current would stop the car now that nothing keeps it alive.
        await self._set_fail_safe(fallback_ma, timeout_s if fallback_ma else 0)

    async def _set_fail_safe(self, fallback_ma: float, timeout_s: float) -> None:
        if self._fail_safe == (fallback_ma, timeout_s):
            return
        writes = [(_FALLBACK, fallback_ma), (_TIMEOUT, timeout_s)]
        for address, value in writes if timeout_s else reversed(writes):
            await self._set(address, value)
        self._fail_safe = await self._value(_FALLBACK_NOW), await self._value(_TIMEOUT_NOW)
        if self._fail_safe != (fallback_ma, timeout_s):
            raise DeviceError("It does not keep its fail-safe settings; update its firmware.")

    async def _value(self, address: int) -> float:
        if (value := decode("u32", await self._read(address, 2))) is None:
            raise DeviceError("It gives no values; it may be starting.")
        return value

    async def _set(self, address: int, value: float) -> None:
        if not self._around.stepped:
            await asyncio.sleep(self._wrote_s + _WRITE_GAP_S - time.monotonic())
        self._wrote_s = time.monotonic()
        await self._write(address, [round(value)])


BOX = Keba
