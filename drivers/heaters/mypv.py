"""my-PV AC THOR and AC ELWA 2. Only the power is ever written: the maker allows others once a day."""

from drivers.appliance import ModbusDriver, Settings, Surroundings
from drivers.appliance_config import HeaterConfig
from drivers.errors import DeviceError
from drivers.heaters.element import Element, ElementState
from drivers.points import decode

_POWER, _OPERATION = 1000, 1077
_HOT, _ERROR = 3, 5
_IDLE_W, _MOST_W = 10, 9000


class MyPv(ModbusDriver, Element):
    """A rod that takes any power, and stops when its command is not renewed."""

    manufacturer = "my-PV"
    on_off = False
    no_fail_safe = "Without the board it heats only by its own hot-water backup, so switch that on first."

    def __init__(self, config: HeaterConfig, around: Surroundings) -> None:
        super().__init__(config, around)
        self._scale = config.scale

    async def poll(self) -> ElementState:
        power_w, tenths, most_tenths, _, timeout_s = await self._read(_POWER, 5)
        if not (power_w <= 2 * _MOST_W and 50 <= most_tenths <= 1000):
            raise DeviceError(
                "It does not answer as a my-PV heater; check the driver, or wait while it starts."
            )
        (operation,) = await self._read(_OPERATION, 1)
        self.renew_s = min(max(timeout_s, 10), 600) / 3
        celsius = (decode("i16", [tenths]) or 0) / 10
        return ElementState(
            power_w=float(power_w) if power_w > _IDLE_W else 0.0,
            temperature_c=celsius if 0 < celsius < 120 else None,
            hot=operation == _HOT,
            fault="It reports an error; see its display." if operation == _ERROR else None,
        )

    async def heat(self, watts: float) -> None:
        await self._write(_POWER, [round(min(watts * self._scale, _MOST_W))])

    async def hand_back(self, settings: Settings) -> None:
        await self.heat(0.0)


ELEMENT = MyPv
