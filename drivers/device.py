"""A device that is read by its register map. Makes that need more build on it in drivers/inverters/."""

from collections.abc import Collection
from pathlib import Path

from drivers.address import Address, parse_url
from drivers.config import DeviceConfig
from drivers.control import Control
from drivers.errors import DeviceError
from drivers.link import Link, Pace
from drivers.mapfile import PART_OF, PARTS, Condition, Part, as_sum, load_map, logic_module
from drivers.points import Point
from drivers.registers import Numbers, Poller, Registers
from drivers.source import RATINGS, Source, possible

# These seldom change, and are not asked for in every poll.
SETTINGS = (*RATINGS, "floor_percent", "ceiling_percent", "grid_charging")
_POLLS_BETWEEN_SETTINGS = 12

# For each value, the sums of points that can give it, best first.
Layout = dict[str, list[tuple[Point, ...]]]


class Device(Source):
    """One Modbus meter or inverter, and where its values are."""

    # The values that its map must have, and the keys of `[[devices]]` that only some makes take.
    needs: tuple[str, ...] = ()
    takes: tuple[str, ...] = ()
    # Whether its parts are known only once it is asked.
    describes_itself = False
    # False where no model of the make ends a command by itself.
    may_have_timer = True
    # Its own names in the layout that are read as seldom as `SETTINGS`.
    settings: tuple[str, ...] = ()
    # The parts that must not be asked for while their `valid_when` fails.
    asked_only_when_valid: tuple[Part, ...] = ()

    def __init__(self, config: DeviceConfig, registers: Registers) -> None:
        super().__init__(config, f"{config.driver} at {config.url} unit {registers.unit}")
        self.registers = registers
        self.map = registers.map
        self.manufacturer = self.map.manufacturer
        self.model = self.map.model if isinstance(self.map.model, str) else None
        self.layout: Layout = {}
        # Points that must keep their value for the layout to be right.
        self.anchors: dict[Point, int] = {}
        self.on_grid, self.off_grid = self.map.on_grid, self.map.off_grid

    @property
    def names(self) -> Collection[str]:
        return self.layout.keys()

    @property
    def sees_power_cut(self) -> bool:
        return self.off_grid is not None or "grid_v" in self.layout

    async def meets(self, condition: Condition) -> bool:
        point = condition.point
        read = self.registers.text if point.type == "text" else self.registers.number
        return condition.holds(await read(point))

    async def is_recognised(self) -> bool:
        for condition in self.map.recognise:
            if not await self.meets(condition):
                return False
        return bool(self.map.recognise)

    async def discover(self) -> None:
        layout = await self.find_layout()
        self.warnings = [caution.say for caution in self.map.warnings if await self.meets(caution.when)]
        # Only values from parts that are in use cost requests.
        reads = self.config.reads or PARTS
        self.layout = {name: sums for name, sums in layout.items() if PART_OF.get(name) in (*reads, None)}
        conditions = (*self.map.valid_when.values(), self.on_grid, self.off_grid)
        live = [*self.anchors, *(condition.point for condition in conditions if condition)]
        settings: list[Point] = []
        guarded: dict[Part | None, list[Point]] = {
            part: [] for part in self.asked_only_when_valid if part in self.map.valid_when
        }
        for name, sums in self.layout.items():
            points = settings if name in SETTINGS + self.settings else guarded.get(PART_OF.get(name), live)
            points.extend(point for terms in sums for point in terms)
        self._live, self._settings = Poller(self.registers, live), Poller(self.registers, settings)
        self._guarded = {part: Poller(self.registers, points) for part, points in guarded.items()}
        self._numbers: Numbers = {}
        self._polls = 0
        self.control = await self.find_control() if "battery" in self.parts else None
        if self.control:
            self.control.consent = self.consent

    def reread_settings(self) -> None:
        self._polls = 0

    async def find_layout(self) -> Layout:
        values = self.map.values
        if isinstance(self.map.model, Point):
            self.model = await self.registers.text(self.map.model)
        if self.map.serial:
            self.serial = await self.registers.text(self.map.serial)
        for variant in self.map.variants:
            if await self.meets(variant.when):
                self.model, values = variant.model, values | variant.values
                break
        layout = {name: [as_sum(terms)] for name, terms in values.items()}
        for name, terms in self.map.fallbacks.items():
            layout.setdefault(name, []).append(as_sum(terms))
        return layout

    async def find_control(self) -> Control | None:
        """Return None, with `why_no_control` set, for a battery that cannot be steered."""
        return None

    def refine(self, values: dict[str, float | None]) -> None:
        """Correct, in place, what a make gets wrong or leaves to be worked out."""

    async def poll(self) -> tuple[dict[str, float | None], bool | None]:
        numbers = self._numbers
        numbers.update(await self._live.poll())
        if self._live.saw_only_ones:
            raise DeviceError("It answers 'no value' to everything; it may be restarting.")
        if any(numbers[point] != expected for point, expected in self.anchors.items()):
            raise DeviceError("Its registers are no longer where they were; it may be restarting.")
        invalid = {part for part, test in self.map.valid_when.items() if not test.holds(numbers[test.point])}
        for part, poller in self._guarded.items():
            numbers.update(dict.fromkeys(poller.points) if part in invalid else await poller.poll())
        if self._polls % _POLLS_BETWEEN_SETTINGS == 0:
            # All at once would take a slow dongle longer than a cycle may last.
            numbers.update(await (self._settings.poll_in_turn() if self._polls else self._settings.poll()))
        self._polls += 1
        values = {name: first_value(sums, numbers) for name, sums in self.layout.items()}
        self.refine(values)
        for name, value in values.items():
            if name in PART_OF:
                values[name] = None if PART_OF[name] in invalid else possible(name, value)
        return values, self.grid_present(values)

    def grid_present(self, values: dict[str, float | None]) -> bool | None:
        if self.off_grid and self.off_grid.holds(self._numbers[self.off_grid.point]):
            return False
        if (measured := super().grid_present(values)) is not None:
            return measured
        return True if self.on_grid and self.on_grid.holds(self._numbers[self.on_grid.point]) else None


def first_value(sums: list[tuple[Point, ...]], numbers: Numbers) -> float | None:
    for terms in sums:
        found = [number for point in terms if (number := numbers[point]) is not None]
        if found and all(point.optional or numbers[point] is not None for point in terms):
            return sum(found)
    return None


def open_device(
    config: DeviceConfig, links: dict[Address, Link], maps_dir: Path | None, *, lenient: bool = False
) -> Device:
    """Make the device, on the link in `links` that it shares with others or on a new one. No I/O."""
    register_map = load_map(config.driver, maps_dir)
    address = parse_url(config.url)
    if address not in links:
        links[address] = Link(address)
    pace = Pace(config.timeout_s or register_map.timeout_s, register_map.gap_s, register_map.settle_s)
    unit = register_map.unit if config.unit is None else config.unit
    kind: type[Device] = logic_module(register_map.logic).DEVICE if register_map.logic else Device
    return kind(config, Registers(links[address], unit, register_map, pace, lenient))
