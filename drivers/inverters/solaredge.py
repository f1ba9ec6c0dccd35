"""SolarEdge StorEdge and Home Hub: SunSpec models at fixed addresses, and a battery outside the chain.

Export control is left alone. Several batteries add up in capacity, not in power. A charge that may use the grid
cuts PV beyond its power, so it charges from PV alone when that is enough, and holds with the mode that still
stores clipped PV. A command register that held no command is not restored.
"""

import math

from msgspec.structs import replace

from drivers.chain import Model
from drivers.control import Control, Known, Values, Words, Write
from drivers.device import Device, Layout
from drivers.errors import Silent
from drivers.models import INVERTERS, METERS, layout_of
from drivers.points import Point, encode
from drivers.ranges import NO_CHARGE, OWN_MODE, Offer, Span

_INVERTER = Model(103, 40069, 50)
# Model 160, on inverters with several units, moves the meter by 50 or 70.
_METER_ADDRESSES = (40188, 40238, 40258)
_BATTERY_SHIFTS = (0, 0x100, 0x300)
_LARGEST_WH = 1e7
_SLEEPING = 2
_BATTERY_SERIAL = 0xE130

_CONTROL_MODE, _AC_CHARGING, _DEFAULT_MODE = 0xE004, 0xE005, 0xE00A
_TIMER, _COMMAND, _CHARGE_LIMIT, _DISCHARGE_LIMIT = 0xE00B, 0xE00D, 0xE00E, 0xE010
_REMOTE = 4
_OFF, _STORE_CLIPPED, _CHARGE_FROM_PV, _CHARGE, _DISCHARGE, _COVER_LOAD, _SELF_CONSUMPTION = (
    0,
    1,
    2,
    3,
    4,
    5,
    7,
)
_SETTINGS = {
    "export_control": Point(0xE000),
    "export_w": Point(0xE002, "f32", word_order="low_first"),
    "grid_charging": Point(_AC_CHARGING),
    "floor_percent": Point(0xE008, "f32", word_order="low_first"),
    "max_inverter_w": Point(0xF304, "f32", word_order="low_first"),
}
_EXPORT_LIMITED = 0b111
# The part of a charge that PV must give for the grid to be left out, and for it to stay out.
_FROM_PV_ABOVE, _STAYS_FROM_PV_ABOVE = 0.9, 0.8


def _limit(at: int, watts: float, optional: bool = False) -> Write:
    return Write(at, encode("f32", watts, "low_first"), optional=optional)


class RemoteControl(Control):
    """A mode, which lapses, and two limits, which may outlive it.

    Remote control is a stored setting, so it is switched on once and stays on until the release.
    """

    telltales = (_CONTROL_MODE, 1), (_COMMAND, 1)
    grid_charging_at = _AC_CHARGING
    cannot = ("discharge beyond what PV leaves of the inverter's AC limit",)

    def offer(self, values: Values, in_force: Span | None) -> Offer:
        can_charge = self._may_use_grid(values) or values.get("pv_w")
        return Offer(OWN_MODE if can_charge else Span(0, math.inf), caps=self.consent.lasting, no_charge=True)

    def _may_use_grid(self, values: Values) -> bool:
        return self.consent.grid_charging or bool(values.get("grid_charging"))

    def _command(self, span: Span, known: Known) -> int:
        if not span.is_point:
            return _COVER_LOAD if span == NO_CHARGE else _SELF_CONSUMPTION
        if span.low_w >= 0:
            return _DISCHARGE if span.low_w else _STORE_CLIPPED
        # A charge that may use the grid is reported to cut PV beyond its power.
        from_pv = known.written.get(_COMMAND) == _CHARGE_FROM_PV
        enough_w = -span.low_w * (_STAYS_FROM_PV_ABOVE if from_pv else _FROM_PV_ABOVE)
        needs_grid = (known.values.get("pv_w") or 0) < enough_w
        return _CHARGE if needs_grid and self._may_use_grid(known.values) else _CHARGE_FROM_PV

    def is_outdated(self, span: Span, known: Known) -> bool:
        command = self._command(span, known)
        return command != known.written.get(_COMMAND, command)

    async def run(self, span: Span, timer_s: int, known: Known) -> list[Write]:
        command = self._command(span, known)
        writes = [Write(_CONTROL_MODE, (_REMOTE,))]
        if command == _CHARGE and self.consent.grid_charging and await self.holding(_AC_CHARGING) == (0,):
            writes.append(Write(_AC_CHARGING, (1,)))
        # Most leave the factory with a default mode that would park the battery after a time-out.
        writes.append(Write(_DEFAULT_MODE, (_SELF_CONSUMPTION,)))
        writes.append(Write(_TIMER, encode("u32", timer_s, "low_first"), renews=True))
        edges_w = {_CHARGE_LIMIT: -span.low_w, _DISCHARGE_LIMIT: span.high_w}
        if span.is_point:
            edges_w = {at: edge_w for at, edge_w in edges_w.items() if edge_w > 0}
        narrowed = {at: w + 0.0 for at, w in edges_w.items() if w < math.inf and span != NO_CHARGE}
        writes += [_limit(at, edge_w) for at, edge_w in narrowed.items()]
        writes.append(Write(_COMMAND, (command,), renews=True))
        # A limit outlives the time-out, so none stays low for longer than it is needed.
        opened = self._open_limits(known, optional=span.is_point)
        return writes + [write for write in opened if write.offset not in narrowed]

    def _open_limits(self, known: Known, optional: bool) -> list[Write]:
        ratings = {_CHARGE_LIMIT: "max_charge_w", _DISCHARGE_LIMIT: "max_discharge_w"}
        writes = []
        for at, name in ratings.items():
            if rating_w := known.values.get(name):
                writes.append(_limit(at, rating_w, optional))
            elif at in known.owners:
                writes.append(Write(at, (known.owners[at], known.owners[at + 1]), optional=optional))
        return writes

    async def own_mode(self, known: Known) -> list[Write]:
        modes = [Write(at, (_SELF_CONSUMPTION,)) for at in (_COMMAND, _DEFAULT_MODE)]
        return modes + self._open_limits(known, optional=False)

    async def reset(self, values: Values) -> list[Write]:
        return await super().reset(values) if await self.holding(_CONTROL_MODE) == (_REMOTE,) else []

    def is_forced(self, words: Words) -> bool:
        return words.get(_CONTROL_MODE) == _REMOTE and _OFF <= words.get(_COMMAND, -1) <= _COVER_LOAD

    async def hand_back(self, values: Values) -> list[Write]:
        places = (_CHARGE_LIMIT, 2), (_DISCHARGE_LIMIT, 2), (_TIMER, 2), (_DEFAULT_MODE, 1)
        *settings, mode = await self.as_found(*places, (_CONTROL_MODE, 1))
        # Outside remote control the command means nothing, and often reads as a value that it will not take.
        command = await self.holding(_COMMAND)
        exact = command[0] <= _SELF_CONSUMPTION
        # The owner's own command goes last: it may be a stale "charge", which must not meet open limits.
        owners = [Write(_COMMAND, command, optional=mode.words != (_REMOTE,))] if exact else []
        return [Write(_COMMAND, (_SELF_CONSUMPTION,), optional=True), *settings, mode, *owners]


class SolarEdge(Device):
    """The inverter, its first meter, and up to three batteries."""

    needs = ("battery_w", "capacity_wh")
    describes_itself = True
    settings = ("export_control", "export_w")

    async def find_layout(self) -> Layout:
        one_battery = await super().find_layout()
        layout = layout_of([_INVERTER], INVERTERS)
        produced = layout.pop("produced_wh")
        layout["state"] = [(_INVERTER.point(38),)]
        if batteries := await self._batteries(one_battery):
            # The DC side is PV and battery together.
            pv = (_INVERTER.point(31, "i16", 32), *(point.negated() for point in batteries["battery_w"][0]))
            layout |= batteries | {"pv_w": [pv]} | {name: [(point,)] for name, point in _SETTINGS.items()}
        else:
            layout |= {"pv_w": layout["inverter_w"], "pv_wh": produced}
        for address in _METER_ADDRESSES:
            model_id = await self.registers.number(Point(address))
            if model_id in (201, 202, 203, 204):
                meter = Model(int(model_id), address, 105)
                layout |= layout_of([meter], METERS)
                self.serials["grid"] = await self.registers.text(Point(address - 17, "text", length=16))
                layout["grid_w"] = [(layout["grid_w"][0][0].negated(),)]
                return layout | {"grid_a": [(meter.point(2, "i16", 6),)]}
        return layout

    async def _batteries(self, one: Layout) -> Layout:
        """Up to three batteries as one. They run one after the other, so their power ratings do not add up."""
        serials: list[str] = []
        sizes_wh: dict[int, float] = {}
        size = one["capacity_wh"][0][0]
        for shift in _BATTERY_SHIFTS:
            try:
                size_wh = await self.registers.number(replace(size, address=size.address + shift))
            except Silent:
                if not shift:
                    raise
                break
            if size_wh is None or not 1 <= size_wh <= _LARGEST_WH:
                break
            serial = await self.registers.text(Point(_BATTERY_SERIAL + shift, "text", length=16))
            if serial not in serials:  # some show one battery twice
                serials += [serial] if serial else []
                sizes_wh[shift] = size_wh
        self.serials["battery"] = " + ".join(serials) or self.serial
        layout: Layout = {}
        for name, (points, *_) in one.items() if sizes_wh else ():
            if name in ("max_charge_w", "max_discharge_w"):
                each = [replace(points[0], address=points[0].address + shift) for shift in sizes_wh]
                ratings_w = [rating_w or 0 for rating_w in await self.registers.numbers(*each)]
                layout[name] = [(each[ratings_w.index(max(ratings_w))],)]
                continue
            weights = {
                shift: size_wh / sum(sizes_wh.values()) if name == "soc_percent" else 1
                for shift, size_wh in sizes_wh.items()
            }
            terms = (
                replace(point, address=point.address + shift, scale=point.scale * weight)
                for shift, weight in weights.items()
                for point in points
            )
            layout[name] = [tuple(terms)]
        return layout

    def refine(self, values: dict[str, float | None]) -> None:
        if int(values.get("export_control") or 0) & _EXPORT_LIMITED:
            values["export_limit_w"] = values["export_w"]
        # While it sleeps, it passes on zeros for a meter that it is not asking.
        if values["state"] == _SLEEPING and values.get("grid_w") == 0 and not values["grid_a"]:
            values |= dict.fromkeys(("grid_w", "grid_v", "grid_hz"))

    async def find_control(self) -> Control | None:
        if await self.registers.number(Point(_CONTROL_MODE)) is None:
            self.why_no_control = "Its storage control is not available; ask the installer to switch it on."
            return None
        return RemoteControl(self.registers)


DEVICE = SolarEdge
