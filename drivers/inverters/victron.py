"""Victron GX with ESS, steered through the grid setpoint override.

External control (mode 3) is not used, because self-consumption does not return after it. A command is ended by
repeating the owner's grid setpoint, since 0 is an override too.
"""

from drivers.control import Control, Known, Values, Words, Write
from drivers.device import Device, Layout
from drivers.errors import Declined, DeviceError
from drivers.mapfile import Condition
from drivers.points import Point, decode, encode
from drivers.ranges import Offer, Span

_STORED_SETPOINT, _OVERRIDE = 2700, 2716
_FEED_IN = Point(2706, "i16", 100)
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
    """Any range, kept by moving the grid setpoint in every cycle in which the battery would leave it.

    The override is in RAM. Owners report that it lapses after three to five minutes, and that 0 is an override
    like any other; the maker documents neither. So it is renewed, but its timer is not relied on, and it is
    ended with the owner's own setpoint, which is right either way.
    """

    revert_timer = wears = renewal_wears = False
    renew_every_s = 20.0
    telltales = (_STORED_SETPOINT, 1), (_OVERRIDE, 2)
    cannot = ("hold a battery power between two cycles: it holds the grid power instead",)

    def offer(self, values: Values, in_force: Span | None) -> Offer:
        return Offer(windows=True)

    def is_outdated(self, span: Span, known: Known) -> bool:
        return not self._override(span, known.values).is_in(known.written)

    async def run(self, span: Span, timer_s: int, known: Known) -> list[Write]:
        return [self._override(span, known.values)]

    def _override(self, span: Span, values: Values) -> Write:
        grid_w, battery_w, stored_w = values["own_grid_w"], values["battery_w"], values["stored_setpoint_w"]
        if grid_w is None or battery_w is None or stored_w is None:
            raise Declined("Its grid or battery power is missing, and the setpoint is made from them.")
        net_w = grid_w + battery_w
        setpoint_w = round(net_w - span.clamp(net_w - stored_w))
        # Where 0 means no override, it would bring the owner's setpoint back.
        words = encode("i32", 1 if setpoint_w == 0 != stored_w else setpoint_w)
        return Write(_OVERRIDE, words, renews=True, flash=False)

    async def own_mode(self, known: Known) -> list[Write]:
        return await self.hand_back(known.values)

    async def hand_back(self, values: Values) -> list[Write]:
        stored_w = decode("i16", await self.holding(_STORED_SETPOINT)) or 0
        return [Write(_OVERRIDE, encode("i32", stored_w), flash=False)]

    def is_forced(self, words: Words) -> bool:
        if _STORED_SETPOINT not in words:
            return False
        override_w = decode("i32", (words[_OVERRIDE], words[_OVERRIDE + 1]))
        return override_w not in (None, 0, decode("i16", (words[_STORED_SETPOINT],)))


class Victron(Device):
    """The GX device, which speaks for the whole system."""

    may_have_timer = False
    needs = ("battery_w", "grid_w")
    settings = ("feed_in_w",)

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
            "stored_setpoint_w": [(Point(_STORED_SETPOINT, "i16"),)],
            "feed_in_w": [(_FEED_IN,)],
            "ess_mode": [(_ESS_MODE,)],
            "dynamic_ess": [(_DYNAMIC_ESS,)],
        }

    async def find_control(self) -> Control | None:
        if await self.registers.read_if_there(_OVERRIDE, 2) is None:
            self.why_no_control = "It lacks the setpoint override; update Venus OS to 3.50 or later."
            return None
        return GridSetpoint(self.registers)

    def refine(self, values: dict[str, float | None]) -> None:
        feed_in_w = values["feed_in_w"]
        values["export_limit_w"] = None if feed_in_w is None or feed_in_w < 0 else feed_in_w
        if self.control:
            self.control.objection = _objection(values["ess_mode"], values["dynamic_ess"])


DEVICE = Victron
