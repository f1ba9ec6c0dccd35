"""A device that is read by its register map. Makes that need more build on it in drivers/inverters/."""

import importlib
from pathlib import Path

from drivers.address import Address, parse_url
from drivers.config import DeviceConfig
from drivers.control import Control
from drivers.errors import DeviceError
from drivers.link import Link, Pace
from drivers.mapfile import PART_OF, PARTS, Condition, Part, as_sum, load_map
from drivers.points import Point
from drivers.registers import Numbers, Poller, Registers

RATINGS = ("capacity_wh", "max_charge_w", "max_discharge_w")
_POLLS_BETWEEN_RATINGS = 60
_SIGNED = ("grid_w", "battery_w", "inverter_w")
# PV power is often a difference of two measurements, and an inverter draws a little at night.
_PV_NOISE_W = 300.0
_LIVE_GRID_V, _LIVE_GRID_HZ = 50.0, 40.0

# For each value, the sums of points that can give it, best first.
Layout = dict[str, list[tuple[Point, ...]]]


class Device:
    def __init__(self, config: DeviceConfig, registers: Registers) -> None:
        self.config = config
        self.registers = registers
        self.map = registers.map
        self.name = f"{config.driver} at {config.url} unit {registers.unit}"
        self.manufacturer = self.map.manufacturer
        self.model = self.map.model if isinstance(self.map.model, str) else None
        self.serial: str | None = None
        self.warnings: list[str] = []
        self.layout: Layout = {}
        # Points that must keep their value for the layout to be right.
        self.anchors: dict[Point, int] = {}
        self.on_grid, self.off_grid = self.map.on_grid, self.map.off_grid
        self.control: Control | None = None
        self.why_no_control = "This driver only reads."

    @property
    def parts(self) -> frozenset[Part]:
        return frozenset(part for part in PARTS if f"{part}_w" in self.layout)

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
        """Find out what the device is and has. Needed before `poll`, and again after any failure."""
        layout = await self.find_layout()
        self.warnings = [caution.say for caution in self.map.warnings if await self.meets(caution.when)]
        # Only values from parts that are in use cost requests.
        reads = self.config.reads or PARTS
        self.layout = {name: sums for name, sums in layout.items() if PART_OF.get(name) in (*reads, None)}
        conditions = (*self.map.valid_when.values(), self.on_grid, self.off_grid)
        live = [*self.anchors, *(condition.point for condition in conditions if condition)]
        ratings: list[Point] = []
        for name, sums in self.layout.items():
            (ratings if name in RATINGS else live).extend(point for terms in sums for point in terms)
        self._live, self._ratings = Poller(self.registers, live), Poller(self.registers, ratings)
        self._numbers: Numbers = {}
        self._polls = 0
        self.control = await self.find_control() if "battery" in self.parts else None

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
        """The values in our units and signs, and whether the grid is there."""
        numbers = self._numbers
        numbers.update(await self._live.poll())
        if self._live.saw_only_ones:
            raise DeviceError("It answers 'no value' to everything; it may be restarting.")
        if any(numbers[point] != expected for point, expected in self.anchors.items()):
            raise DeviceError("Its registers are no longer where they were; it may be restarting.")
        if self._polls % _POLLS_BETWEEN_RATINGS == 0:
            numbers.update(await self._ratings.poll())
        self._polls += 1
        values = {name: first_value(sums, numbers) for name, sums in self.layout.items()}
        self.refine(values)
        invalid = {part for part, test in self.map.valid_when.items() if not test.holds(numbers[test.point])}
        for name, value in values.items():
            if name in PART_OF:
                values[name] = None if PART_OF[name] in invalid else _possible(name, value)
        return values, self._grid_present(values.get("grid_v"), values.get("grid_hz"))

    def turn_meter_round(self, values: dict[str, float | None]) -> dict[str, float | None]:
        grid_w = values.get("grid_w")
        return values | {
            "grid_w": grid_w and -grid_w,
            "import_wh": values.get("export_wh"),
            "export_wh": values.get("import_wh"),
        }

    def _grid_present(self, grid_v: float | None, grid_hz: float | None) -> bool | None:
        if self.off_grid and self.off_grid.holds(self._numbers[self.off_grid.point]):
            return False
        if grid_v is not None:
            return grid_v > _LIVE_GRID_V or (grid_hz or 0) > _LIVE_GRID_HZ
        return True if self.on_grid and self.on_grid.holds(self._numbers[self.on_grid.point]) else None


def first_value(sums: list[tuple[Point, ...]], numbers: Numbers) -> float | None:
    for terms in sums:
        found = [number for point in terms if (number := numbers[point]) is not None]
        if found and all(point.optional or numbers[point] is not None for point in terms):
            return sum(found)
    return None


def _possible(name: str, value: float | None) -> float | None:
    if value is None or name in _SIGNED:
        return value
    if name == "pv_w" and -_PV_NOISE_W <= value < 0:
        return 0.0
    if value < 0 or (name == "soc_percent" and value > 100) or (name in RATINGS and value == 0):
        return None
    return value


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
    kind: type[Device] = Device
    if register_map.logic:
        kind = importlib.import_module(f"drivers.inverters.{register_map.logic}").DEVICE
    return kind(config, Registers(links[address], unit, register_map, pace, lenient))
