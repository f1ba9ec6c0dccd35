"""Following: moving batteries to cover what the street as a whole draws.

Each home starts from what its battery would do for its own meter, and makes an offer: what it would then still
draw, and how far that battery can move. The offers are added up, and each battery takes its part of the
street's grid power from the total. So where every inverter's own mode serves the street, nothing moves.

Room to move comes in four tiers for each direction, used up in order across the whole street. For a street
that imports:

0. stop charging, where the energy is not worth the buy price
1. discharge, where the stored energy is worth less than the buy price
2. stop any other charging, but only beyond the connection limit
3. discharge whatever can, likewise

So all unwanted charging stops before any battery starts to discharge.

Where the street needs more than its own meter does, a battery also starts from its part of the plan.
"""

from collections.abc import Sequence
from math import inf
from typing import NamedTuple

from controller.core.control.limits import Range, battery_range
from controller.core.control.stance import Risks, Willingness, stance_under
from controller.core.planning.alone import plan_alone
from controller.core.planning.problem import Household, Market

LEVEL_1_TERMS = 9
"""A group with a home of protocol level 1 sums only the first three fields of an offer."""


class Tiers(NamedTuple):
    """Room to move in one direction, in kW."""

    stop_unwanted: float
    go_willingly: float
    stop_wanted: float
    go_unwillingly: float


class Offer(NamedTuple):
    """One home's term of the sum, or the total of all."""

    rest_kw: float
    """What is left to the grid before any move. Under slot netting, its expected mean."""
    up: Tiers
    down: Tiers
    now_kw: float
    """The same at this moment, which is what loads the connection."""
    on_plan_kw: float = 0.0
    """What would be left if the battery kept to the plan."""
    charging_kw: float = 0.0
    discharging_kw: float = 0.0
    """What the battery does only because of where in the street it stands."""
    restless_kw: float = 0.0
    """How far the home's own load less PV strays from its mean."""
    slot_kwh: float = 0.0
    """What the meter would show for the whole slot, with no move from now on. This ages little on its way."""
    unshared_kw: float = 0.0
    """What would be left if the battery served only its own meter."""
    unsure: float = 0.0
    """One if the home knows that part of the slot's energy is missing from the total."""
    rise_kw: float = 0.0
    fall_kw: float = 0.0
    """How far a load that keeps turning has lately been above and below where it is now."""

    def terms(self) -> list[float]:
        return [self.rest_kw, *self.up, *self.down, *self[3:]]

    @classmethod
    def of(cls, terms: Sequence[float]) -> "Offer":
        extra = terms[LEVEL_1_TERMS:] if len(terms) > LEVEL_1_TERMS else (terms[0], terms[0])
        return cls(terms[0], Tiers(*terms[1:5]), Tiers(*terms[5:LEVEL_1_TERMS]), *extra)


class Move(NamedTuple):
    """What a total asks of one battery."""

    battery_kw: float
    """How far it departs from where its offer started."""
    street_kw: float
    """What is left to the grid when all have moved."""
    pressed: bool = False
    """Whether the connection limit asks for it."""


def offer(net_kw: float, from_kw: float, allowed: Range, willing: Willingness) -> Offer:
    """`net_kw` is load less PV; the battery starts at `from_kw`, which lies within `allowed`."""
    up, down = _tiers(from_kw, allowed.high_kw, willing.up), _tiers(-from_kw, -allowed.low_kw, willing.down)
    return Offer(net_kw - from_kw, up, down, net_kw - from_kw)


def _tiers(from_kw: float, to_kw: float, willing: int) -> Tiers:
    stop = max(min(to_kw, 0.0) - from_kw, 0.0)
    go = to_kw - from_kw - stop
    return Tiers(
        stop if willing else 0, go if willing == 2 else 0, 0 if willing else stop, 0 if willing == 2 else go
    )


def move(
    own: Offer,
    total: Offer,
    import_limit_kw: float | None,
    export_limit_kw: float | None,
    *,
    stretch: float = 1.0,
    calm: float = 0.0,
    slow: bool = False,
    least_kw: float = -inf,
) -> Move:
    """Every home works this out from the same total, so the parts add up.

    `stretch` is the slot's length over the time in which it must be made up. One battery feeding another loses
    energy, and is stopped where it exceeds `calm` times the street's restlessness. A `slow` inverter cannot give
    way each time that an oven comes on, so it leaves room for that in the connection. The street's peak needs all
    batteries together to move by `least_kw`.
    """
    sign, street = (1, total.up) if total.rest_kw > 0 else (-1, total.down)
    # What batteries draw on purpose is left to the grid.
    beyond_kw = abs(total.rest_kw) - street.stop_unwanted - stretch * street.stop_wanted
    pays_kw = min(abs(total.rest_kw), street.stop_unwanted) + min(max(beyond_kw, 0.0), street.go_willingly)
    within = Range(
        total.now_kw - (inf if import_limit_kw is None else import_limit_kw),
        total.now_kw + (inf if export_limit_kw is None else export_limit_kw),
    )
    if slow:
        within = within.narrowed(
            min(within.low_kw + total.rise_kw, total.up.stop_wanted),
            max(within.high_kw - total.fall_kw, -total.down.stop_wanted),
        )
    wanted_kw = max(sign * pays_kw, least_kw)
    moved_kw = within.clamp(wanted_kw)
    pressed = moved_kw != wanted_kw

    sign, mine, street = (1, own.up, total.up) if moved_kw > 0 else (-1, own.down, total.down)
    willingly_kw = (
        sign * total.now_kw - street.stop_unwanted - street.stop_wanted if abs(moved_kw) > pays_kw else inf
    )
    used = _used(abs(moved_kw), street, willingly_kw)
    battery_kw = sign * sum(
        part * kw / whole for part, kw, whole in zip(mine, used, street, strict=True) if kw > 0
    )

    unstopped = 1 - used.stop_unwanted / street.stop_unwanted if street.stop_unwanted > 0 else 1.0
    charging_kw = total.charging_kw * (unstopped if sign > 0 else 1)
    discharging_kw = total.discharging_kw * (unstopped if sign < 0 else 1)
    fed_kw = min(charging_kw, discharging_kw)
    if fed_kw > 0 and calm < inf and fed_kw > calm * total.restless_kw:
        battery_kw += fed_kw * (
            own.charging_kw / total.charging_kw - own.discharging_kw / total.discharging_kw
        )
    return Move(battery_kw, total.rest_kw - sign * sum(used), pressed)


def _used(needed_kw: float, room: Tiers, willingly_kw: float) -> Tiers:
    """Beyond `willingly_kw`, a discharge would only feed charging that can stop instead."""
    first_kw = min(needed_kw, room.stop_unwanted)
    needed_kw -= first_kw
    stopped_kw = min(max(needed_kw - min(max(willingly_kw, 0.0), room.go_willingly), 0.0), room.stop_wanted)
    second_kw = min(needed_kw - stopped_kw, room.go_willingly)
    return Tiers(
        first_kw, second_kw, stopped_kw, min(needed_kw - stopped_kw - second_kw, room.go_unwillingly)
    )


def alone_kw(
    market: Market, household: Household, net_kw: float, pv_kw: float, hours: float, *, may_wait: bool = True
) -> float:
    """What the home's battery would do by itself in the plan's first slot, at this measured load less PV."""
    battery = household.battery
    assert battery is not None
    schedule = plan_alone(market, household)
    risks = Risks.of(battery.taper, None) if may_wait else None
    stance = stance_under(market, household, schedule, schedule.grid_kw(household), risks)
    allowed = battery_range(battery, hours, net_kw=net_kw, pv_kw=pv_kw)
    from_kw = allowed.clamp(stance.span.clamp(net_kw))
    own = offer(net_kw, from_kw, allowed, stance.willing)
    least_kw = own.rest_kw - min(stance.home_guard, stance.street_guard).most_kw
    return (
        from_kw + move(own, own, market.import_limit_kw, market.export_limit_kw, least_kw=least_kw).battery_kw
    )
