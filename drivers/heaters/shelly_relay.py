"""A Shelly relay of generation 2 or later, in a water heater's supply. It is only ever switched off with a timer."""

from typing import TypeVar

import aiohttp
import msgspec

from drivers.appliance import Settings, Surroundings
from drivers.appliance_config import HeaterConfig
from drivers.errors import Declined, DeviceError, Silent, Unreachable
from drivers.heaters.element import Element, ElementState

Reply = TypeVar("Reply")
_MOST_BYTES = 16_384
_LEAST_OFF_S = 120.0


class _Info(msgspec.Struct):
    mac: str
    model: str | None = None


class _Config(msgspec.Struct):
    initial_state: str
    auto_off: bool = False


class _Counter(msgspec.Struct):
    total: float | None = None


class _Status(msgspec.Struct):
    output: bool
    timer_started_at: float | None = None
    timer_duration: float | None = None
    apower: float | None = None
    aenergy: _Counter = msgspec.field(default_factory=_Counter)
    errors: list[str] = []


class _Temperature(msgspec.Struct):
    celsius: float | None = msgspec.field(name="tC", default=None)


class ShellyRelay(Element):
    """Each command is read back, with its timer."""

    manufacturer = "Shelly"
    on_off = True

    def __init__(self, config: HeaterConfig, around: Surroundings) -> None:
        self._config, self._around = config, around
        self._off_s = max(around.revert_s, _LEAST_OFF_S)
        self.renew_s = self._off_s / 3
        self._client: aiohttp.ClientSession | None = None
        self._settings: _Config | None = None

    async def close(self) -> None:
        if self._client:
            await self._client.close()
            self._client = None

    async def poll(self) -> ElementState:
        settings, self._settings = self._settings, None
        if settings is None:
            info = await self._ask("Shelly.GetDeviceInfo", _Info)
            self.serial, self.model = _plain(info.mac), _plain(info.model or "")
            settings = await self._switch("GetConfig", _Config)
            self.no_fail_safe = "Its own auto-off timer would end the heating." if settings.auto_off else None
        status = await self._switch("GetStatus", _Status)
        metered, temperature_c = self._config.metered, await self._temperature_c()
        self._settings = settings
        power_w = abs(status.apower) if metered and status.apower is not None else None
        return ElementState(
            power_w=power_w if status.output else 0.0,
            energy_wh=status.aenergy.total if metered else None,
            temperature_c=temperature_c,
            on=status.output,
            fault=f"It reports {_plain(', '.join(status.errors))}; have it checked."
            if status.errors
            else None,
        )

    async def _temperature_c(self) -> float | None:
        if (sensor := self._config.sensor) is None:
            return None
        try:
            celsius = (await self._ask("Temperature.GetStatus", _Temperature, id=str(sensor))).celsius
        except (Silent, Unreachable):
            raise
        except DeviceError:
            celsius = None
        self.warning = f"Its temperature sensor {sensor} gives no value." if celsius is None else None
        return celsius

    async def owners_settings(self) -> Settings:
        return {"initial_state": (await self._switch("GetConfig", _Config)).initial_state}

    async def arm(self) -> None:
        """The timer does not survive a power cut."""
        await self._start_as("on")

    async def heat(self, watts: float) -> None:
        """A relay that has tripped for heat or overload is not switched on again."""
        before = await self._switch("GetStatus", _Status)
        if before.errors:
            raise DeviceError(f"It reports {_plain(', '.join(before.errors))}, and is left as it is.")
        if watts and before.output and before.timer_duration is None:
            return
        timer = {} if watts else {"toggle_after": f"{self._off_s:g}"}
        await self._switch("Set", object, on="true" if watts else "false", **timer)
        status = await self._switch("GetStatus", _Status)
        if status.output != bool(watts):
            raise DeviceError("It does not switch; check its input mode, schedules and scripts.")
        if not watts and status.timer_duration is None and not self._config.accept_no_fail_safe:
            await self._switch("Set", object, on="true")
            self.no_fail_safe = "It shows no timer after being switched off; update its firmware."
            raise Declined(self.no_fail_safe)

    async def hand_back(self, settings: Settings) -> None:
        """It is left on, however it was found: nothing else may be there to switch it on."""
        if not (await self._switch("GetStatus", _Status)).errors:
            await self.heat(1.0)
        await self._start_as(str(settings["initial_state"]))

    async def _start_as(self, state: str) -> None:
        if (await self._switch("GetConfig", _Config)).initial_state != state:
            await self._switch(
                "SetConfig", object, config=msgspec.json.encode({"initial_state": state}).decode()
            )
            if (await self._switch("GetConfig", _Config)).initial_state != state:
                raise Declined(
                    f'It does not take "{state}" as its state after a power cut; set that in its app.'
                )

    async def _switch(self, method: str, shape: type[Reply], **query: str) -> Reply:
        return await self._ask(f"Switch.{method}", shape, id=str(self._config.channel), **query)

    async def _ask(self, method: str, shape: type[Reply], **query: str) -> Reply:
        url = f"{self._config.url.strip().rstrip('/')}/rpc/{method}"
        try:
            async with self._session().get(url, params=query, allow_redirects=False) as response:
                body = b""
                while len(body) <= _MOST_BYTES and (more := await response.content.read(_MOST_BYTES)):
                    body += more
            if response.status == 401:
                await self.close()  # So that the password is read again.
                raise DeviceError(
                    "It wants a password; put the right one in the file that password_file names."
                )
            if response.status == 200 and len(body) <= _MOST_BYTES:
                return msgspec.json.decode(body, type=shape)
        except TimeoutError:
            raise Silent("It did not answer in time; check its Wi-Fi.") from None
        except aiohttp.ClientError:
            raise Unreachable(
                "Could not connect; check the address, and that it is on this network."
            ) from None
        except (msgspec.DecodeError, RecursionError, UnicodeError):
            pass
        raise DeviceError(
            f"It does not answer {method} as a Shelly relay of generation 2 or later; check channel."
        )

    def _session(self) -> aiohttp.ClientSession:
        if self._client is None:
            try:
                password = self._config.password()
            except ValueError as error:
                raise DeviceError(f"{error}.") from None
            self._client = aiohttp.ClientSession(
                timeout=aiohttp.ClientTimeout(self._config.timeout_s or 5.0),
                middlewares=(aiohttp.DigestAuthMiddleware("admin", password),) if password else (),
                auto_decompress=False,
                skip_auto_headers=("Accept-Encoding",),
            )
        return self._client


def _plain(text: str) -> str | None:
    return "".join(filter(str.isprintable, text[:60])) or None


ELEMENT = ShellyRelay
