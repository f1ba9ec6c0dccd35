"""Huawei SUN2000 with LUNA2000: a forced mode that ends by itself, or two limits that do not.

Owners have measured that a forced charge holds the array to the commanded power, and that a forced discharge
stops it. PV power then cannot tell day from night, so the strings' voltage does.

While they show over 50 V, only a charge well above what the roof gives is forced. Under the owner's ban on grid
charging none is, since sources differ on whether it would heed the ban. The timer counts whole minutes. Writes
over its own Wi-Fi need a login, which is not implemented. A forced run that it was in is not restored, nor its
power and duration if the battery was asleep.
"""

import math
from collections.abc import Iterable

from drivers.control import Control, Known, Values, Words, Write
from drivers.device import Device, Layout
from drivers.errors import Refused
from drivers.points import Point, decode, encode
from drivers.ranges import Offer, Span

_CHARGE_LIMIT, _DISCHARGE_LIMIT = 47075, 47077
_MINUTES, _GRID_CHARGING, _COMMAND, _END_CONDITION = 47083, 47087, 47100, 47246
_CHARGE_POWER, _DISCHARGE_POWER = 47247, 47249
_STOP, _CHARGE, _DISCHARGE = 0, 1, 2
_AFTER_DURATION = 0
_BATTERY_STATE, _OFFLINE = Point(37762), 0
_STRINGS = {f"string_{n}_v": Point(32016 + 2 * n, "i16", 0.1) for n in range(4)}
_LIT_V = 50.0
# A held array gives some 90 % of the commanded power. A new charge leaves the sun more room than that.
_HELD_FROM, _ABOVE_PV, _ABOVE_PV_W = 0.85, 1.3, 200.0
# A battery that tapers off would hold the array to still less.
_TAPERS_WITHIN_PERCENT = 5.0
_OFF_GRID_BIT = 1
_NO_EXPORT, _EXPORT_IN_WATTS, _EXPORT_IN_SHARE = 5, 6, 7


def _is_lit(values: Values) -> bool:
    """Unknown counts as lit."""
    volts = [v for name in _STRINGS if (v := values.get(name)) is not None]
    return not volts or max(volts) > _LIT_V or (values.get("pv_w") or 0) > 0


def _charges_above_pv(values: Values, in_force: Span | None) -> float:
    """The highest setpoint that leaves a lit array alone."""
    pv_w, percent = values.get("pv_w"), values.get("soc_percent")
    full_percent = (values.get("ceiling_percent") or 100) - _TAPERS_WITHIN_PERCENT
    if pv_w is None or percent is None or percent >= full_percent:
        return -math.inf
    highest_w = -math.ceil(_ABOVE_PV * pv_w + _ABOVE_PV_W)
    if in_force and in_force.high_w < 0:
        return max(highest_w, in_force.high_w) if pv_w < _HELD_FROM * -in_force.high_w else -math.inf
    return highest_w


def _limit_w(words: Words, at: int) -> float | None:
    return decode("u32", (words[at], words[at + 1])) if at in words else None


class ForcedOrLimited(Control):
    """A setpoint is the forced mode. Other ranges are the limits, which need the owner's consent."""

    read_gap = 3
    telltales = (_CHARGE_LIMIT, 4), (_COMMAND, 1)
    grid_charging_at = _GRID_CHARGING
    cannot = ("discharge into the grid while its panels are lit, or charge at less than they give",)

    def offer(self, values: Values, in_force: Span | None) -> Offer:
        # It is disputed whether a forced charge heeds the owner's setting, so none is given against it.
        may_charge = self.consent.grid_charging or values.get("grid_charging")
        setpoints_w = Span(-(values.get("max_charge_w") or math.inf) if may_charge else 0, math.inf)
        offer = Offer(setpoints_w)
        if _is_lit(values):
            offer = offer.up_to(_charges_above_pv(values, in_force))
        return Offer(offer.setpoints_w, caps=self.consent.lasting)

    def _takes_limits(self, span: Span, values: Values) -> bool:
        return not span.is_point or (span.low_w == 0 and _is_lit(values))

    def is_outdated(self, span: Span, known: Known) -> bool:
        """A hold that began in the dark."""
        return self._takes_limits(span, known.values) and bool(known.written.get(_COMMAND))

    async def run(self, span: Span, timer_s: int, known: Known) -> list[Write]:
        if self._takes_limits(span, known.values):
            owners = {**await self.look(range(_CHARGE_LIMIT, _DISCHARGE_LIMIT + 2)), **known.owners}
            limits = [
                Write(at, encode("u32", min(edge_w, owners_w)))
                for at, edge_w in ((_CHARGE_LIMIT, -span.low_w), (_DISCHARGE_LIMIT, span.high_w))
                if (owners_w := _limit_w(owners, at)) is not None
            ]
            return [*limits, Write(_COMMAND, (_STOP,))]
        charging = span.low_w < 0
        return [
            *([Write(_GRID_CHARGING, (1,))] if charging and self.consent.grid_charging else []),
            Write(_CHARGE_POWER if charging else _DISCHARGE_POWER, encode("u32", abs(span.low_w))),
            Write(_MINUTES, (math.ceil(timer_s / 60),)),
            Write(_END_CONDITION, (_AFTER_DURATION,)),
            # It is not known whether a new power counts without the command being given again.
            Write(_COMMAND, (_CHARGE if charging else _DISCHARGE,), renews=True),
            *self._owners_limits(known),
        ]

    async def own_mode(self, known: Known) -> list[Write]:
        return [Write(_COMMAND, (_STOP,)), *self._owners_limits(known)]

    def _owners_limits(self, known: Known) -> list[Write]:
        limits = {at: _limit_w(known.owners, at) for at in (_CHARGE_LIMIT, _DISCHARGE_LIMIT)}
        return [Write(at, encode("u32", w)) for at, w in limits.items() if w is not None]

    async def hand_back(self, values: Values) -> list[Write]:
        # A forced run of the owner's is not started again: its time has gone.
        writes = [Write(_COMMAND, (_STOP,))]
        if minutes := (await self.look([_MINUTES])).get(_MINUTES):
            # A device that was never forced shows a duration that it will not take.
            writes.append(Write(_MINUTES, (minutes,), optional=minutes > 1440))
        elif values.get("asleep"):
            if self.consent.grid_charging and values.get("grid_charging") == 0:
                writes.append(Write(_GRID_CHARGING, (0,)))
        else:
            writes.append(Write(_MINUTES, (0,), optional=True))
        return writes

    async def reset(self, values: Values) -> list[Write]:
        found = await self.look(range(_CHARGE_LIMIT, _DISCHARGE_LIMIT + 2))
        ratings = {_CHARGE_LIMIT: values.get("max_charge_w"), _DISCHARGE_LIMIT: values.get("max_discharge_w")}
        opened = [Write(at, encode("u32", w)) for at, w in ratings.items() if w and _limit_w(found, at) == 0]
        return [Write(_COMMAND, (_STOP,)), *opened]

    def is_forced(self, words: Words) -> bool:
        closed = 0 in (_limit_w(words, _CHARGE_LIMIT), _limit_w(words, _DISCHARGE_LIMIT))
        return closed or words.get(_COMMAND) in (_CHARGE, _DISCHARGE)

    async def look(self, offsets: Iterable[int]) -> dict[int, int]:
        """While an empty battery sleeps, its settings can be written but not read."""
        try:
            return await super().look(offsets)
        except Refused:
            if await self.registers.number(_BATTERY_STATE) == _OFFLINE:
                return {}
            raise


class Huawei(Device):
    """The inverter, with its meter and battery behind it."""

    settings = ("export_mode", "export_w", "export_share")
    # It hangs up on a client that asks for the values of its offline meter.
    asked_only_when_valid = ("grid",)
    sleeps_when_empty = True

    async def find_layout(self) -> Layout:
        points = _STRINGS | {
            "state_bits": Point(32003),
            "grid_charging": Point(_GRID_CHARGING),
            "export_mode": Point(47415),
            "export_w": Point(47416, "i32"),
            "export_share": Point(47418, "i16", 0.001),
        }
        return await super().find_layout() | {name: [(point,)] for name, point in points.items()}

    def refine(self, values: dict[str, float | None]) -> None:
        share, rated_w = values["export_share"], values.get("max_inverter_w")
        by_mode: dict[float | None, float | None] = {
            _NO_EXPORT: 0.0,
            _EXPORT_IN_WATTS: values["export_w"],
            _EXPORT_IN_SHARE: None if share is None or rated_w is None else share * rated_w,
        }
        values["export_limit_w"] = by_mode.get(values["export_mode"])

    def grid_present(self, values: dict[str, float | None]) -> bool | None:
        return False if int(values["state_bits"] or 0) & _OFF_GRID_BIT else super().grid_present(values)

    async def find_control(self) -> Control | None:
        return ForcedOrLimited(self.registers)


DEVICE = Huawei
