"""A bench: one house and the devices that measure and drive it, each served in its own protocol.

spec = BenchSpec(HouseSpec(load_kw=(0.5,), battery=BatterySpec()), (DeviceSpec("sunspec-battery"),))
async with Bench(spec, clock) as bench:
    inverter = bench.devices[0]  # .url, .unit, .writes, .settings, .set_faults(), .restart()
    print(bench.state().battery_w)
"""

import time
from collections.abc import Callable
from typing import Annotated, Self

import msgspec
from msgspec import Meta

from sim_devices.address import Address
from sim_devices.device import Device
from sim_devices.house import BatterySpec, House, HouseSpec, State
from sim_devices.kinds import KINDS
from sim_devices.links import Link
from sim_devices.options import Faults, Options, Unit, Word
from sim_devices.specs import CarSpec, TankSpec
from sim_devices.text_links import link_for

ANY_PORT = "tcp://127.0.0.1:0"

FAMILY_HOUSE = HouseSpec(
    load_kw=(
        0.3, 0.3, 0.3, 0.3, 0.3, 0.4, 0.8, 1.4, 0.9, 0.5, 0.5, 0.6,
        0.9, 0.6, 0.5, 0.5, 0.8, 1.6, 2.4, 2.0, 1.4, 1.0, 0.7, 0.4,
    ),
    pv_kw=(
        0.0, 0.0, 0.0, 0.0, 0.0, 0.0, 0.2, 0.8, 1.7, 2.7, 3.5, 4.0,
        4.0, 3.5, 2.7, 1.7, 0.8, 0.2, 0.0, 0.0, 0.0, 0.0, 0.0, 0.0,
    ),
    battery=BatterySpec(),
)  # fmt: skip


class DeviceSpec(msgspec.Struct, frozen=True, forbid_unknown_fields=True):
    """Modbus devices with the same `url` share a link, also when it asks for any free port or a new pty."""

    kind: str
    url: str = ANY_PORT
    unit: Unit | None = None  # the kind's usual unit, or the next one that is free on the link
    options: Options = Options()
    faults: Faults = Faults()
    settings: dict[str, Word] = {}  # registers as the owner left them, by address

    def __post_init__(self) -> None:
        msgspec.structs.force_setattr(self, "kind", self.kind.strip().lower())
        if self.kind not in KINDS:
            raise ValueError(f"kind is {self.kind!r}; use one of {', '.join(KINDS)}")
        is_broker = Address.parse(self.url).scheme == "mqtt"
        if is_broker and KINDS[self.kind].protocol != "mqtt":
            raise ValueError(f"{self.kind} does not speak MQTT; give it a url such as {ANY_PORT}")
        if not is_broker and KINDS[self.kind].protocol == "mqtt":
            raise ValueError(f"{self.kind} needs a running broker; give its url, as mqtt://HOST:PORT")
        if (Address.parse(self.url).scheme == "ws") != (self.kind == "ocpp"):
            raise ValueError(
                "an ocpp charger, and nothing else, dials a url such as ws://127.0.0.1:9000/garage"
            )
        takes = (*KINDS[self.kind].takes, "max_clients")
        for name in Options.__struct_fields__:
            if name not in takes and getattr(self.options, name) != getattr(Options(), name):
                raise ValueError(f"{self.kind} has no option {name}; it takes {', '.join(takes)}")
        self.presets()

    def presets(self) -> dict[int, int]:
        try:
            return {int(address, 0): word for address, word in self.settings.items()}
        except ValueError:
            raise ValueError("a key of settings is not an address; write it as 57348 or 0xE004") from None


class BenchSpec(msgspec.Struct, frozen=True, forbid_unknown_fields=True):
    """A whole bench file."""

    house: HouseSpec = FAMILY_HOUSE
    devices: Annotated[tuple[DeviceSpec, ...], Meta(min_length=1, max_length=64)] = (
        DeviceSpec("sunspec-battery"),
        DeviceSpec("sunspec-meter"),
    )

    def __post_init__(self) -> None:
        inverters = [device.kind for device in self.devices if KINDS[device.kind].has_battery]
        if len(inverters) > 1:
            raise ValueError(
                f"{' and '.join(inverters)} would drive the house's one battery; run a bench for each"
            )
        for fed, usual in ("car", CarSpec()), ("tank", TankSpec()):
            feeders = [device.kind for device in self.devices if KINDS[device.kind].feeds == fed]
            if len(feeders) > 1:
                raise ValueError(
                    f"{' and '.join(feeders)} would feed the house's one {fed}; run a bench for each"
                )
            if feeders and getattr(self.house, fed) is None:
                house = msgspec.structs.replace(self.house, **{fed: usual})
                msgspec.structs.force_setattr(self, "house", house)


class Bench:
    """Making one raises ValueError for devices that clash; entering it raises OSError for a link in use.

    Use it from the thread of its event loop.
    """

    def __init__(self, spec: BenchSpec, clock: Callable[[], float] = time.time) -> None:
        self._clock = clock
        self._house = House(spec.house, clock(), remember=True)
        self.devices: list[Device] = []
        sharing: dict[tuple[Address, int | None], list[Device]] = {}
        # PV inverters share the roof equally. Without any, the panels are on the battery inverter.
        pv_inverters = sum(entry.kind == "sunspec-pv" for entry in spec.devices)
        for place, entry in enumerate(spec.devices):
            alone = KINDS[entry.kind].protocol != "modbus"
            neighbours = sharing.setdefault((Address.parse(entry.url), place if alone else None), [])
            taken = {unit for device in neighbours for unit in device.units}
            unit = entry.unit
            if unit is None:
                named = {other.unit for other in spec.devices if other.url == entry.url}
                usual = KINDS[entry.kind].default_unit
                unit = next(free for free in (usual, *range(1, 248)) if free not in taken | named)
            device = KINDS[entry.kind](self._house, clock, unit, entry.options)
            if taken.intersection(device.units) or len(set(device.units)) < len(device.units):
                raise ValueError(
                    f"{entry.kind} needs a unit already in use on {entry.url}; change unit or url"
                )
            if pv_inverters:
                device.pv_share = 1 / pv_inverters if device.kind == "sunspec-pv" else 0.0
            device.preset(entry.presets())
            device.faults = entry.faults
            neighbours.append(device)
            self.devices.append(device)
        self._links: list[Link] = []
        for (address, _), devices in sharing.items():
            while (
                address.port and address.scheme != "mqtt" and any(address == x.address for x in self._links)
            ):
                address = address._replace(port=address.port + 1)
            self._links.append(link_for(address, devices))

    async def __aenter__(self) -> Self:
        for link in self._links:
            try:
                url = link.open()
            except OSError as error:
                await self.__aexit__()
                where = link.address.path or f"{link.address.host}:{link.address.port}"
                raise OSError(f"cannot serve on {where}: {error.strerror or error}") from None
            for device in link.devices:
                device.url = url
        return self

    async def __aexit__(self, *_: object) -> None:
        for link in self._links:
            link.close()

    @property
    def house(self) -> House:
        """The house, brought to the clock's time."""
        for device in self.devices:
            device.catch_up()
        return self._house

    def state(self) -> State:
        return self.house.state()

    def device(self, which: str | int) -> Device:
        """A device by its kind, or by its place in the list counting from 0."""
        found = [device for place, device in enumerate(self.devices) if which in (place, device.kind)]
        if len(found) != 1:
            names = ", ".join(f"{place} ({device.kind})" for place, device in enumerate(self.devices))
            raise ValueError(f"device is {which!r}; use one of {names}")
        return found[0]
