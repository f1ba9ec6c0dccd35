"""Alfen Eve (NG9xx). Its fail-safe is the installer's, and can only be read."""

import struct

from drivers.appliance import ModbusDriver, Settings, Surroundings
from drivers.appliance_config import ChargerConfig
from drivers.chargers.box import Box, BoxState
from drivers.errors import DeviceError
from drivers.points import decode, encode, text

_STATION, _MAKER, _SERIAL, _RATED = 200, 117, 157, 1100
_AMPS, _POWER, _ENERGY = 320, 344, 374
_STATE, _LEFT, _LIMIT, _SAFE = 1201, 1208, 1210, 1212
_CHARGING, _PLUGGED = ("C2", "D2"), ("B1", "B2", "C1", "C2", "D1", "D2")


class Alfen(ModbusDriver, Box):
    """The limit lapses to the safe current unless it is written again."""

    manufacturer = "Alfen"
    model = "Eve"
    renew_s = 25.0

    def __init__(self, config: ChargerConfig, around: Surroundings) -> None:
        super().__init__(config, around)
        self._known = False
        self._safe_amps = 0.0

    async def poll(self) -> BoxState:
        known, self._known = self._known, False
        if not known:
            if "alfen" not in (text(await self._read(_MAKER, 5, unit=_STATION)) or "").lower():
                raise DeviceError("It does not name Alfen as its maker; check the driver.")
            self.serial = text(await self._read(_SERIAL, 11, unit=_STATION))
            self._rated_amps = decode("f32", await self._read(_RATED, 2, unit=_STATION))
        status = dict(enumerate(await self._read(_STATE, _SAFE + 2 - _STATE), _STATE))
        meter = dict(enumerate(await self._read(_AMPS, _ENERGY + 4 - _AMPS), _AMPS))
        state = text([status[_STATE + word] for word in range(5)])
        if state not in (*_PLUGGED, "A", "E", "F"):
            raise DeviceError("It gives no values; it may be starting.")
        self._safe_amps = _float(status, _SAFE) or 0.0
        self.no_fail_safe = (
            None if self._safe_amps >= 6 else "Its safe current is under 6 A; the installer can raise that."
        )
        energy_wh: float = struct.unpack(">d", struct.pack(">4H", *(meter[_ENERGY + k] for k in range(4))))[0]
        power_w, lapsed = _float(meter, _POWER), not (status[_LEFT] or status[_LEFT + 1])
        self._known = True
        return BoxState(
            plugged=state in _PLUGGED,
            charging=state in _CHARGING,
            power_w=power_w and max(power_w, 0.0),
            energy_wh=energy_wh if 0 <= energy_wh < 1e12 else None,
            phase_amps=tuple(amps for k in range(3) if (amps := _float(meter, _AMPS + 2 * k)) is not None),
            rated_amps=self._rated_amps,
            limit_amps=self._safe_amps if lapsed else _float(status, _LIMIT),
            blind=state == "F",
            # E is also what it shows without a car.
            fault="It reports an error; see its display." if state == "F" else None,
        )

    async def limit(self, amps: float) -> None:
        await self._write(_LIMIT, encode("f32", amps))
        if valid_s := decode("u32", await self._read(_LEFT, 2)):
            self.renew_s = min(valid_s / 2, Alfen.renew_s)

    async def hand_back(self, settings: Settings) -> None:
        await self.limit(self._safe_amps)


def _float(words: dict[int, int], address: int) -> float | None:
    return decode("f32", [words[address], words[address + 1]])


BOX = Alfen
