"""Victron GX with ESS, steered through the grid setpoint override, which is in RAM and has no timer."""

from drivers.control import Control, Values, Write
from drivers.device import Device, Layout
from drivers.errors import Declined, DeviceError
from drivers.mapfile import Condition
from drivers.points import Point, encode

_OVERRIDE = 2716
_ESS_MODE, _DYNAMIC_ESS = Point(2902), Point(5400)
# The VE.Bus unit depends on the GX model.
_VEBUS_UNITS = (227, 228, 242, 246)
_STATE, _INVERTING = 31, 9


def _objection(ess_mode: float | None, dynamic_ess: float | None) -> str | None:
    if dynamic_ess:
        return "Dynamic ESS is steering it; switch that off in the GX."
    if ess_mode not in (1, 2):
        return "Its ESS is missing or under external control; choose an Optimised mode in the GX."
    return None


class GridSetpoint(Control):
    revert_timer = wears = renewal_wears = False
    tracks_load = True
    cannot = ("hold a battery power between two cycles: it holds the grid power instead",)

    async def force(self, battery_w: float, timer_s: int, values: Values) -> list[Write]:
        grid_w, measured_w = values["own_grid_w"], values["battery_w"]
        if grid_w is None or measured_w is None:
            raise Declined("Its grid or battery power is missing, and the setpoint is made from them.")
        # An override of 0 would mean no override.
        setpoint_w = round(grid_w + measured_w - battery_w) or 1
        return [Write(_OVERRIDE, encode("i32", setpoint_w), flash=False)]

    async def hand_back(self) -> list[Write]:
        return [Write(_OVERRIDE, await self.holding(_OVERRIDE, 2), flash=False)]


class Victron(Device):
    async def find_layout(self) -> Layout:
        layout = await super().find_layout()
        self.on_grid = self.off_grid = None
        for unit in _VEBUS_UNITS:
            state = Point(_STATE, unit=unit)
            try:
                found = await self.registers.number(state)
            except DeviceError:
                break
            if found is not None:
                self.on_grid = Condition(point=state, one_of=(3, 4, 5, 8, 252))
                self.off_grid = Condition(point=state, one_of=(_INVERTING,))
                break
        # The setpoint is made from the GX's own meter, even where the home reads another.
        return layout | {
            "own_grid_w": layout["grid_w"],
            "ess_mode": [(_ESS_MODE,)],
            "dynamic_ess": [(_DYNAMIC_ESS,)],
        }

    async def find_control(self) -> Control | None:
        if await self.registers.read_if_there(_OVERRIDE, 2) is None:
            self.why_no_control = "It lacks the setpoint override; update Venus OS to 3.50 or later."
            return None
        return GridSetpoint(self.registers)

    def refine(self, values: dict[str, float | None]) -> None:
        if self.control:
            self.control.objection = _objection(values["ess_mode"], values["dynamic_ess"])


DEVICE = Victron
