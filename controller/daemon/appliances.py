"""The home's charger and water heater, in the controller's units."""

import asyncio
from collections.abc import Callable

from controller.config.home import Config
from controller.core.control.decide import Command
from controller.core.control.reading import CarReading, TankReading
from controller.core.home.status import DeviceStatus
from drivers.address import Address
from drivers.appliance import Surroundings, load_saved
from drivers.appliance_config import ChargerConfig, HeaterConfig, Table, saved_path
from drivers.chargers.charger import Charger
from drivers.errors import DeviceError
from drivers.heaters.heater import Heater
from drivers.link import Link


class Appliances:
    """One that the configuration no longer names, but whose settings are still saved, is only ever released."""

    def __init__(
        self, config: Config, clock: Callable[[], float], stepped: bool, links: dict[Address, Link]
    ) -> None:
        self._home = home = config.home
        around = Surroundings(config.state_dir, clock, home.revert_s, stepped, links)
        self._unreadable: list[str] = []
        charger = (
            config.beside(home.charger) if home.charger else self._saved(config, "charger", ChargerConfig)
        )
        heater = config.beside(home.heater) if home.heater else self._saved(config, "heater", HeaterConfig)
        self._charger = Charger(charger, around) if charger else None
        self._heater = Heater(heater, around) if heater else None

    def _saved(self, config: Config, role: str, shape: type[Table]) -> Table | None:
        path = saved_path(config.state_dir, role)
        try:
            return load_saved(path, shape).device if path.exists() else None
        except (DeviceError, OSError) as error:
            self._unreadable.append(str(error))
            return None

    @property
    def _all(self) -> list[Charger | Heater]:
        return [each for each in (self._charger, self._heater) if each]

    @property
    def holding(self) -> bool:
        return bool(self._unreadable) or any(each.holding for each in self._all)

    async def read(self) -> tuple[CarReading | None, TankReading | None, list[str]]:
        if not self._home.charger and self._charger and not self._charger.holding:
            await self._charger.close()
            self._charger = None
        if not self._home.heater and self._heater and not self._heater.holding:
            await self._heater.close()
            self._heater = None
        car, tank = await asyncio.gather(self._read_car(), self._read_tank())
        return car, tank, [*self._unreadable, *(problem for each in self._all for problem in each.problems)]

    def statuses(self, car: CarReading | None, tank: TankReading | None) -> list[DeviceStatus]:
        home, found = self._home, []
        for part, each, table, read in (
            ("car", self._charger, home.car, car),
            ("tank", self._heater, home.tank, tank),
        ):
            if each:
                driver, steers = each.driver, home.control and table and not (read and read.uncontrollable)
                model = " ".join(filter(None, (driver.manufacturer, driver.model))) or None
                name = f"{each.config.driver} at {each.config.url}"
                lapses = not (driver.no_fail_safe or driver.unproven)
                found.append(DeviceStatus(name, model, [part], bool(read), [part] * bool(steers), lapses))
        return found

    async def _read_car(self) -> CarReading | None:
        if not (self._charger and (read := await self._charger.read())):
            return None
        return CarReading(
            plugged=read.plugged,
            power_kw=_kilo(read.power_w),
            least_kw=read.least_w / 1000,
            most_kw=read.most_w / 1000,
            session_kwh=_kilo(read.session_wh),
            full=read.full,
            uncontrollable=read.uncontrollable,
        )

    async def _read_tank(self) -> TankReading | None:
        if not (self._heater and (read := await self._heater.read())):
            return None
        return TankReading(
            power_kw=_kilo(read.power_w),
            most_kw=_kilo(read.most_w),
            on_off=read.on_off,
            temperature_c=read.temperature_c,
            satisfied=read.satisfied,
            heated_kwh=_kilo(read.energy_wh),
            uncontrollable=read.uncontrollable,
        )

    async def apply(self, command: Command, *, steering: bool, grid_kw: float | None) -> None:
        """Without `steering`, or without its `[car]` or `[tank]` table, each is only watched."""
        home = self._home
        overloaded = home.fuse_kw is not None and grid_kw is not None and grid_kw > home.fuse_kw
        orders = (self._charger, home.car, command.car_kw), (self._heater, home.tank, command.tank_kw)
        await asyncio.gather(
            *(
                each.command(kw and 1000 * kw, overloaded)
                if steering and home.control and table
                else each.release()
                for each, table, kw in orders
                if each
            )
        )

    async def hand_back(self) -> list[str]:
        """Release for good, and drop the connections. Returns what went wrong."""
        return [*self._unreadable, *filter(None, await asyncio.gather(*(e.hand_back() for e in self._all)))]

    async def close(self) -> None:
        await asyncio.gather(*(each.close() for each in self._all))


def _kilo(value: float | None) -> float | None:
    return None if value is None else value / 1000
