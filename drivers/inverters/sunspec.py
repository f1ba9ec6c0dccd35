"""Any SunSpec meter, PV inverter or battery inverter, found by walking its chain of models.

Model 124's limits are not used, but on a Fronius. A timer that does not count down is treated as none.
"""

import msgspec

from drivers.chain import Model, find_base, walk
from drivers.control import Control
from drivers.device import Device, Layout
from drivers.errors import DeviceError
from drivers.inverters.setpoint import find_setpoint
from drivers.inverters.window import find_window
from drivers.mapfile import Condition
from drivers.models import HYBRID, INVERTERS, METERS, STORAGE, layout_of
from drivers.points import Point

_MOST_INPUTS = 24
_DISCHARGING, _CHARGING = 3, 4
_THROTTLED, _THROTTLED_701 = 5, 4

_Sums = dict[str, list[Point]]


class SunSpec(Device):
    """A device that lists its own models."""

    takes = ("meter_unit",)
    describes_itself = True
    meter_unit: int | None = None
    _had_meter = False

    @property
    def is_fronius(self) -> bool:
        return (self.manufacturer or "").lower().startswith("fronius")

    def first(self, model_id: int, last_offset: int) -> Model | None:
        return next((m for m in self.models if m.id == model_id and m.reaches(last_offset)), None)

    async def is_recognised(self) -> bool:
        return (
            await super().is_recognised()
            if self.map.recognise
            else await find_base(self.registers) is not None
        )

    async def discover(self) -> None:
        await super().discover()
        if (
            (self.manufacturer or "").startswith("SolarEdge")
            and "grid" in self.parts
            and not self.config.reversed
        ):
            self.warnings.append('A SolarEdge meter counts export as positive; use driver = "solaredge".')

    async def find_layout(self) -> Layout:
        self.models = await walk(self.registers)
        if common := self.first(1, 65):
            names = [Point(common.address + offset, "text", length=16) for offset in (2, 18, 50)]
            self.manufacturer, self.model, self.serial = [await self.registers.text(name) for name in names]
        inverter = layout_of(self.models, INVERTERS)
        produced = inverter.pop("produced_wh", [])
        inputs = await self._dc_inputs()
        storage = layout_of(self.models, STORAGE)
        self.on_grid = self.off_grid = None
        if await self._has_battery(storage, inputs):
            layout = inverter | storage | self._split(inverter, inputs)
            layout |= layout_of(self.models, HYBRID if "pv_w" in layout else {})
            # Only a battery inverter's word counts: a PV inverter disconnects every night.
            if ac := self.first(701, 5):
                self.on_grid = Condition(point=ac.point(5), one_of=(1,))
                self.off_grid = Condition(point=ac.point(5), one_of=(0,))
        elif inverter:
            layout = inverter | {"pv_w": inverter["inverter_w"], "pv_wh": produced}
        else:
            layout = {name: [tuple(points)] for name, points in inputs.items()}
        self.anchors = {m.point(0): m.id for m in self.models if m.id in INVERTERS or m.id in (124, 713)}
        return layout | await self._meter()

    @property
    def _has_only_model_124(self) -> bool:
        return not (self.first(713, 8) or self.first(802, 56))

    async def _has_battery(self, storage: Layout, inputs: _Sums) -> bool:
        """A listed model proves nothing: it may hold only sentinels, or a Fronius's charge rating of 0."""
        if window := self.first(124, 22):
            rating_w = await self.registers.number(window.point(2, "u16", 18))
            if rating_w or (rating_w == 0 and self.is_fronius):
                return bool(rating_w)
            if rating_w == 0 and self._has_only_model_124:
                return bool(await self.registers.number(window.point(8, "u16", 22)))
        signs = [point for name in ("soc_percent", "capacity_wh") for (point,) in storage.get(name, [])]
        found = await self.registers.numbers(*signs)
        charges = found[: len(storage.get("soc_percent", []))]
        return "battery_w" in inputs or any(found) or any(soc is not None for soc in charges)

    async def _dc_inputs(self) -> _Sums:
        """The DC side, from model 714's ports or else model 160's modules."""
        sums: _Sums = {}

        def add(**points: Point) -> None:
            for name, point in points.items():
                sums.setdefault(name, []).append(point)

        if dc := self.first(714, 44):
            for start in range(20, dc.length - 22, 25)[:_MOST_INPUTS]:
                power, given = dc.point(start + 12, "i16", 17), dc.point(start + 13, "u64", 18)
                kind = await self.registers.number(dc.point(start))
                if kind == 0:
                    add(pv_w=power, pv_wh=given)
                elif kind == 1:
                    add(battery_w=power, discharged_wh=given, charged_wh=dc.point(start + 17, "u64", 18))
        if "battery_w" not in sums and (dc := self.first(160, 29)):
            sums.clear()
            for start in range(10, dc.length - 17, 20)[:_MOST_INPUTS]:
                power, energy = dc.point(start + 11, "u16", 4), dc.point(start + 12, "acc32", 5)
                label = await self.registers.text(Point(dc.address + start + 1, "text", length=8)) or ""
                if label.lower().startswith("stcha"):
                    add(battery_w=power.negated(), charged_wh=energy)
                elif label.lower().startswith("stdischa"):
                    add(battery_w=power, discharged_wh=energy)
                else:
                    add(pv_w=power, pv_wh=msgspec.structs.replace(energy, optional=True))
        return sums

    def _split(self, inverter: Layout, inputs: _Sums) -> Layout:
        """Tell battery from PV. AC power is the two together, so either one gives the other."""
        layout: Layout = {name: [tuple(points)] for name, points in inputs.items()}
        # Model 124 is an addition to a PV inverter, whose sunshine must not pass for discharge.
        ac = [] if self._has_only_model_124 and not inputs else inverter.get("inverter_w", [])
        if "pv_w" in inputs and "battery_w" in inputs:
            layout["pv_w"] += [(*terms, *(p.negated() for p in inputs["battery_w"])) for terms in ac]
        if "battery_w" not in inputs or "pv_w" not in inputs:
            less_pv = [point.negated() for point in inputs.get("pv_w", [])]
            layout["battery_w"] = layout.get("battery_w", []) + [(*terms, *less_pv) for terms in ac]
        if "battery_w" not in inputs and (battery := self.first(802, 63)):
            layout |= {"either_way_w": [(battery.point(47, "i16", 63),)], "way": [(battery.point(16),)]}
        return layout

    async def _meter(self) -> Layout:
        """The first meter in the chain that measures anything, or the one on the meter's own unit."""
        models = self.models
        unit = self.meter_unit if self.config.meter_unit is None else self.config.meter_unit
        own = self.config.meter_unit is None and any(model.id in METERS for model in models)
        if unit is not None and not own and "grid" in (self.config.reads or ("grid",)):
            try:
                models = await walk(self.registers, unit)
            except DeviceError:
                return {}
        meters = [(model, layout_of([model], METERS)) for model in models]
        meters = [(model, layout) for model, layout in meters if "grid_w" in layout]
        for model, layout in meters:
            if len(meters) == 1 or await self.registers.number(layout["grid_w"][0][0]) is not None:
                if model.unit is None:
                    self.anchors[model.point(0)] = model.id
                commons = [m for m in models if m.id == 1 and m.address < model.address and m.reaches(65)]
                if commons:
                    serial = Point(commons[-1].address + 50, "text", length=16, unit=model.unit)
                    self.serials["grid"] = await self.registers.text(serial)
                return layout
        return {}

    async def find_control(self) -> Control | None:
        if self.is_fronius and (model := self.first(124, 25)):
            self.why_no_control = "Its storage control is off; allow inverter control in its web interface."
            return await find_window(self.registers, model, self.model)
        if (model := self.first(704, 56)) and (
            control := await find_setpoint(self.registers, model, self.first(702, 45))
        ):
            return control
        self.why_no_control = "It has no working power setpoint (SunSpec model 704)."
        if self.first(124, 25):
            self.why_no_control += " Model 124 forces power only on a Fronius."
        return None

    def refine(self, values: dict[str, float | None]) -> None:
        values["throttled"] = values.get("state") == _THROTTLED or values.get("state_701") == _THROTTLED_701
        # Model 802 does not say which sign means charging, but its status does.
        power_w, way = values.get("either_way_w"), values.get("way")
        if power_w is not None and (way in (_DISCHARGING, _CHARGING) or power_w == 0):
            values["battery_w"] = (-abs(power_w) if way == _CHARGING else abs(power_w)) + 0.0

    def grid_present(self, values: dict[str, float | None]) -> bool | None:
        # A Fronius in backup switches its meter off, and goes on running.
        self._had_meter |= values.get("grid_w") is not None
        lost_meter = self.is_fronius and self._had_meter and values.get("grid_w") is None
        return False if lost_meter and values.get("battery_w") is not None else super().grid_present(values)

    def turn_meter_round(self, values: dict[str, float | None]) -> dict[str, float | None]:
        # A clamp fitted backwards swaps the counters too; a maker's other sign does not. We cannot tell.
        return super().turn_meter_round(values) | {"import_wh": None, "export_wh": None}


DEVICE = SunSpec
