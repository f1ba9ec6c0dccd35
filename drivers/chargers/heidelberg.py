"""Heidelberg Energy Control, and Amperfied's network models, by the maker's register table."""

from drivers.appliance import ModbusDriver, Settings, Surroundings
from drivers.appliance_config import ChargerConfig
from drivers.chargers.box import Box, BoxState
from drivers.errors import DeviceError
from drivers.points import decode

_VERSION, _STATE, _AMPS, _POWER, _ENERGY, _RATED = 4, 5, 6, 14, 17, 100
_TIMEOUT, _STANDBY, _UNLOCKED, _LIMIT, _FALLBACK = 257, 258, 259, 261, 262
_NEVER_STANDBY = 4
_OUT_OF_SERVICE = 10
_UNLOCKING_S = 30.0
_STARVED = "It gives no current until it is steered. Set control = true, add [car], and end any pause."


class Heidelberg(ModbusDriver, Box):
    """Its settings are in RAM, and any request keeps its watchdog alive."""

    manufacturer = "Heidelberg"
    model = "Energy Control"
    gap_s = 0.1

    def __init__(self, config: ChargerConfig, around: Surroundings) -> None:
        super().__init__(config, around)
        self._timeout_ms = round(1000 * min(max(around.revert_s, 30), 65))
        self.renew_s = self._timeout_ms / 2000
        self._fallback_amps = config.fallback_amps or config.max_amps
        self._settings: dict[int, int] = {}
        self._wanted: dict[int, int] = {}
        self._woken_s: float | None = None

    async def poll(self) -> BoxState:
        seen = dict(enumerate(await self._read(_VERSION, _ENERGY + 2 - _VERSION, "input"), _VERSION))
        if not (0x100 <= seen[_VERSION] < 0x400 and 2 <= (state := seen[_STATE]) <= 11):
            raise DeviceError("It does not answer as a Heidelberg wallbox; check the driver and the unit.")
        (self._rated_amps,) = await self._read(_RATED, 1, "input")
        await self._read_settings()
        waking = state == _OUT_OF_SERVICE and self._around.since_s(self._woken_s) < _UNLOCKING_S
        self.may_be_asleep = state < 4 and self._settings[_STANDBY] != _NEVER_STANDBY
        starved = 4 <= state <= 8 and not (self._wanted or self._settings[_LIMIT])
        self.warning = _STARVED if starved else None
        return BoxState(
            plugged=4 <= state <= 8 or waking,
            charging=state in (7, 8),
            power_w=decode("u16", [seen[_POWER]]),
            energy_wh=decode("u32", [seen[_ENERGY], seen[_ENERGY + 1]]),
            phase_amps=tuple(seen[_AMPS + phase] / 10 for phase in range(3)),
            rated_amps=min(self._rated_amps, 16),
            limit_amps=self._settings[_LIMIT] / 10,
            armed=self._wanted.items() <= self._settings.items(),
            blind=state > 8,
            fault="It is locked, or reports an error; see its light." if state > 8 and not waking else None,
        )

    async def owners_settings(self) -> Settings:
        return {str(address): word for address, word in self._settings.items()}

    async def arm(self, fallback_amps: float) -> None:
        self._wanted = {
            _FALLBACK: round(10 * fallback_amps),
            _TIMEOUT: self._timeout_ms,
            _STANDBY: _NEVER_STANDBY,
        }
        await self._set(self._wanted | {_UNLOCKED: 1})
        self.may_be_asleep = False

    async def limit(self, amps: float) -> None:
        await self._write(_LIMIT, [round(10 * amps)])

    async def wake(self, amps: float) -> None:
        """A lock drops the pilot signal for about 10 s, however soon it is undone."""
        self._woken_s = self._around.clock()
        await self._write(_UNLOCKED, [0])
        await self._write(_UNLOCKED, [1])

    async def hand_back(self, settings: Settings) -> None:
        """From the factory it gives no current without a controller, and that is not put back."""
        words = {int(address): int(word) for address, word in settings.items()} | {_UNLOCKED: 1}
        for address in (_FALLBACK, _LIMIT):
            if words[address] < 60:
                words[address] = round(10 * min(self._fallback_amps, max(self._rated_amps, 6), 16))
                words[_STANDBY] = _NEVER_STANDBY  # which would lose it
        self._wanted = {}
        await self._set(words)
        await self._write(_LIMIT, [words[_LIMIT]])

    async def _read_settings(self) -> None:
        for address, count in ((_TIMEOUT, 3), (_LIMIT, 2)):
            self._settings.update(enumerate(await self._read(address, count), address))

    async def _set(self, words: dict[int, int]) -> None:
        for address, word in words.items():
            if self._settings[address] != word:
                await self._write(address, [word])
        await self._read_settings()
        if not words.items() <= self._settings.items():
            raise DeviceError("It does not keep its settings; stop any other program that steers it.")


BOX = Heidelberg
