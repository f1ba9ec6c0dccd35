"""SolarEdge StorEdge and Home Hub: SunSpec models at fixed addresses, and a battery outside the chain."""

from msgspec.structs import replace

from drivers.chain import Model
from drivers.control import Control, Values, Write
from drivers.device import Device, Layout
from drivers.errors import Silent
from drivers.models import INVERTERS, METERS, layout_of
from drivers.points import Point, encode

_INVERTER = Model(103, 40069, 50)
# Model 160, on inverters with several units, moves the meter by 50 or 70.
_METER_ADDRESSES = (40188, 40238, 40258)
_BATTERY_SHIFTS = (0, 0x100, 0x300)
_LARGEST_WH = 1e7
_SLEEPING = 2

_CONTROL_MODE, _AC_CHARGING, _DEFAULT_MODE = 0xE004, 0xE005, 0xE00A
_TIMER, _COMMAND, _CHARGE_LIMIT, _DISCHARGE_LIMIT = 0xE00B, 0xE00D, 0xE00E, 0xE010
_REMOTE = 4
_OFF, _CHARGE, _DISCHARGE, _SELF_CONSUMPTION = 0, 3, 4, 7


class RemoteControl(Control):
    cannot = ("discharge beyond what PV leaves of the inverter's AC limit",)

    async def force(self, battery_w: float, timer_s: int, values: Values) -> list[Write]:
        writes = [Write(_CONTROL_MODE, (_REMOTE,))]
        if battery_w < 0:
            writes.append(Write(_AC_CHARGING, (1,)))
        # Most leave the factory with a default mode that would park the battery after a time-out.
        writes.append(Write(_DEFAULT_MODE, (_SELF_CONSUMPTION,)))
        writes.append(Write(_TIMER, encode("u32", timer_s, "low_first"), renews=True))
        ratings = {_CHARGE_LIMIT: values.get("max_charge_w"), _DISCHARGE_LIMIT: values.get("max_discharge_w")}
        command = _OFF
        if battery_w:
            command, limit = (_CHARGE, _CHARGE_LIMIT) if battery_w < 0 else (_DISCHARGE, _DISCHARGE_LIMIT)
            writes.append(Write(limit, encode("f32", abs(battery_w), "low_first")))
            del ratings[limit]
        writes.append(Write(_COMMAND, (command,), renews=True))
        # A limit outlives the time-out, so none stays low for longer than it is needed.
        opened = [(limit, rating_w) for limit, rating_w in ratings.items() if rating_w]
        return writes + [Write(limit, encode("f32", w, "low_first"), optional=True) for limit, w in opened]

    async def hand_back(self) -> list[Write]:
        places = (_CHARGE_LIMIT, 2), (_DISCHARGE_LIMIT, 2), (_TIMER, 2), (_DEFAULT_MODE, 1), (_AC_CHARGING, 1)
        *settings, mode = await self.as_found(*places, (_CONTROL_MODE, 1))
        # Outside remote control the command means nothing, and often reads as a value that it will not take.
        command = await self.holding(_COMMAND)
        exact = command[0] <= _SELF_CONSUMPTION
        # The owner's own command goes last: it may be a stale "charge", which must not meet open limits.
        owners = [Write(_COMMAND, command, optional=mode.words != (_REMOTE,))] if exact else []
        return [Write(_COMMAND, (_SELF_CONSUMPTION,), optional=True), *settings, mode, *owners]


class SolarEdge(Device):
    async def find_layout(self) -> Layout:
        one_battery = await super().find_layout()
        layout = layout_of([_INVERTER], INVERTERS)
        produced = layout.pop("produced_wh")
        layout["state"] = [(_INVERTER.point(38),)]
        if batteries := await self._batteries(one_battery):
            # The DC side is PV and battery together.
            pv = (_INVERTER.point(31, "i16", 32), *(point.negated() for point in batteries["battery_w"][0]))
            layout |= batteries | {"pv_w": [pv]}
        else:
            layout |= {"pv_w": layout["inverter_w"], "pv_wh": produced}
        for address in _METER_ADDRESSES:
            model_id = await self.registers.number(Point(address))
            if model_id in (201, 202, 203, 204):
                meter = Model(int(model_id), address, 105)
                layout |= layout_of([meter], METERS)
                layout["grid_w"] = [(layout["grid_w"][0][0].negated(),)]
                return layout | {"grid_a": [(meter.point(2, "i16", 6),)]}
        return layout

    async def _batteries(self, one: Layout) -> Layout:
        """Up to three batteries as one: values add up, and the state of charge is weighted by size."""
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
            sizes_wh[shift] = size_wh
        layout: Layout = {}
        for name, (points, *_) in one.items() if sizes_wh else ():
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
        # While it sleeps, it passes on zeros for a meter that it is not asking.
        if values["state"] == _SLEEPING and values.get("grid_w") == 0 and not values["grid_a"]:
            values |= dict.fromkeys(("grid_w", "grid_v", "grid_hz"))

    async def find_control(self) -> Control | None:
        if await self.registers.number(Point(_CONTROL_MODE)) is None:
            self.why_no_control = "Its storage control is not available; ask the installer to switch it on."
            return None
        return RemoteControl(self.registers)


DEVICE = SolarEdge
