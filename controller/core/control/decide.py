"""From a wish to a command. The inverter's own mode stands unless something else is worth what it costs.

Each range that the inverter offers is tried on the last few minutes of the home's own load, and priced. A change
must also pay for its write. Under slot netting an early error can be made up later, so an inverter that takes
few changes has them at shrinking intervals: with four to a slot, at about 0, 63, 86 and 95 % of it.

Of equally cheap ranges the least forced wins. The fuse, the reserve and an override do not wait for their turn.
At the connection limit, a rationed inverter leaves room for loads that keep turning on and off.
"""

from math import inf, isfinite, pow
from typing import NamedTuple

import numpy as np

from controller.core.control.leeway import SLOW_S, Leeway, forced_kw
from controller.core.control.limits import OWN_MODE, Range
from controller.core.control.overrides import Overrides
from controller.core.control.recent import Samples
from controller.core.control.snapshot import Snapshot
from controller.core.control.wish import Wish

_FORCING_KW = 0.004  # Times the mean price, this is the least gain per hour that is worth any command.
_WRITE_KWH = 0.001  # Times the mean price, this is what a scarce change costs while plenty are left.
_SCARCE_S = 200.0
_LASTS_S = 600.0  # how long a choice is expected to stand
_LAST_CHANGE_S = 40.0  # before the slot's end
_TOO_LATE_S = 20.0
_LOST_KWH = 0.02
_CHASING_CYCLES = 2  # from a change of load to the battery's answer
_PRESSING_KW = 0.1
_NOTHING_KW = 1e-6


class Command(NamedTuple):
    """What the devices are told in one cycle."""

    range: Range | None
    """Within this it evens out its own meter; one point is a setpoint. None leaves it in its own mode."""
    reason: str | None = None
    """Why it cannot be steered. None if it can, even where its own mode is the choice."""
    urgent: bool = False
    """The fuse, the reserve or the owner asks for this, so it must not wait for its turn."""
    car_kw: float | None = None
    tank_kw: float | None = None
    pv_limit_kw: float | None = None
    """The most that each may take or make, renewed in every cycle. None leaves it to itself."""


class Decider:
    """Chooses each cycle's command, and remembers when it last changed."""

    def __init__(self, slot_s: int) -> None:
        self._slot_s = slot_s
        self._changed_s = -inf
        self._held: Range | None = None
        self._asked: tuple[Overrides, float | None] = Overrides(), None
        self._obeyed: tuple[Overrides, float | None] = self._asked

    def decide(self, snapshot: Snapshot, leeway: Leeway, wish: Wish | None, recent: Samples) -> Command:
        assert snapshot.battery is not None
        self._asked = snapshot.overrides, snapshot.probe_kw
        asked_kw = forced_kw(snapshot.battery, snapshot.overrides)
        asked_kw = snapshot.probe_kw if asked_kw is None else asked_kw
        if asked_kw is not None:
            return self._insist(snapshot, leeway, asked_kw, recent)
        if wish is None or not isfinite(wish.mean_kw):
            if leeway.is_safe(OWN_MODE) and not (snapshot.overrides.action or snapshot.overrides.reserve):
                return Command(None, "there are no prices to plan with")
            wish = Wish.plain(leeway.able.narrowed(*leeway.kept), recent.columns[0], recent.weights)
        return self._choose(snapshot, leeway, wish)

    def applied(self, in_force: Range | None, unix_s: float) -> None:
        self._obeyed = self._asked
        if in_force != self._held:
            self._held, self._changed_s = in_force, unix_s

    def _insist(self, snapshot: Snapshot, leeway: Leeway, asked_kw: float, recent: Samples) -> Command:
        """As near to the asked power as is safe, whatever it costs."""
        setpoint_kw = leeway.forced.clamp(asked_kw) + 0.0
        point, held = Range(setpoint_kw, setpoint_kw), self._held or OWN_MODE
        new = self._asked != self._obeyed
        battery = snapshot.battery
        assert battery is not None
        # Under the owner's rules it may still take the surplus, or cover the home, but no power can be forced.
        ruled = (asked_kw < 0 and battery.charge_from != "any") or (
            asked_kw > 0 and battery.discharge_to != "any"
        )
        if ruled or not leeway.modes.offers(point):
            span = leeway.able.narrowed(*leeway.kept).narrowed(min(asked_kw, 0.0), max(asked_kw, 0.0))
            wish = Wish.plain(span if ruled else point, recent.columns[0], recent.weights)
            return self._choose(snapshot, leeway, wish._replace(pressed=new))
        close = held.low_kw == held.high_kw and abs(held.low_kw - setpoint_kw) < _PRESSING_KW
        if leeway.modes.change_every_s and close and not new and leeway.permits(held):
            return Command(held)
        return Command(point, urgent=new or not leeway.is_safe(held))

    def _choose(self, snapshot: Snapshot, leeway: Leeway, wish: Wish) -> Command:
        held, modes = self._held or OWN_MODE, leeway.modes
        options = [option for option in _options(wish, leeway) if leeway.permits(option)] or [OWN_MODE]
        options.append(held)
        powers_kw = wish.powers_kw(options, leeway.able)
        if snapshot.own_mode_rests:
            powers_kw[[option.low_kw < option.high_kw for option in options]] = 0.0
        price = wish.stance.prices.mean or 1.0
        forcing = [0.0 if option == OWN_MODE else _FORCING_KW * price for option in options]
        costs = wish.cost_per_hour(powers_kw) + forcing
        best = int(np.argmin(np.round(costs[:-1], 9)))  # Of equals, the first is the least forced.
        if _chasing_pays(wish, leeway, float(costs[best])):
            return self._choose(snapshot, leeway, wish.newest())
        chosen = None if options[best] == OWN_MODE else options[best]
        if not leeway.permits(held):
            return Command(chosen, urgent=True)
        held_kw = float(powers_kw[-1] @ wish.weights)
        if wish.pressed and abs(held_kw - wish.mean_kw) > _PRESSING_KW:
            return Command(chosen, urgent=True)
        gain = float(costs[-1] - costs[best])
        if modes.change_every_s > SLOW_S and not self._is_due(snapshot.now.unix_s, leeway, wish, held_kw):
            return Command(self._held)
        if chosen is None or not modes.change_every_s:
            return Command(chosen if gain >= 0 else self._held)
        scarcity = min(modes.change_every_s / _SCARCE_S, 1.0) * (1 + 10 / max(modes.changes_left, 0.1) ** 2)
        pays = gain * (wish.left_s or _LASTS_S) / 3600 > _WRITE_KWH * price * scarcity
        return Command(chosen if pays else self._held)

    def _is_due(self, unix_s: float, leeway: Leeway, wish: Wish, held_kw: float) -> bool:
        """Whether a slow inverter's next change is best made now."""
        left_s = wish.left_s
        if wish.provisional or left_s is None:
            return not wish.provisional
        if left_s < _TOO_LATE_S:
            return False
        left_then_s = left_s + unix_s - self._changed_s
        if not left_s <= left_then_s <= self._slot_s:
            return True
        changes = max(self._slot_s / leeway.modes.change_every_s - 1, 1.0)
        due_s = left_then_s * pow(min(_LAST_CHANGE_S / self._slot_s, 0.5), 1 / changes)
        if left_s <= due_s:
            return True
        # Waiting is free only if the rest of the slot can make up for it, without turning the battery round.
        wanted_kw = wish.mean_kw
        later_kw = wanted_kw + (wanted_kw - held_kw) * (left_s - due_s) / due_s
        possible = leeway.forced.narrowed(*wish.stance.span)
        possible = possible.narrowed(0.0, inf) if wanted_kw > 0 else possible.narrowed(-inf, 0.0)
        return abs(later_kw - possible.clamp(later_kw)) * due_s / 3600 > _LOST_KWH


def _options(wish: Wish, leeway: Leeway) -> list[Range]:
    """The ranges that are worth trying, the least forced first."""
    forced, wanted_kw = leeway.forced, wish.battery_kw
    options = [OWN_MODE, Range(0.0, inf), Range(-inf, 0.0)]
    setpoints_kw = [wish.mean_kw]
    if len(wanted_kw) > 1 and wish.left_s is None:
        ranked_kw = np.sort(wanted_kw)
        setpoints_kw += [
            float(ranked_kw[int(part * (len(ranked_kw) - 1))]) for part in (0, 0.25, 0.5, 0.75, 1)
        ]
    # An inverter's own loop answers a change of load at once, so leave it free on the side that the wish is.
    low_kw, high_kw = leeway.kept.narrowed(*wish.stance.span)
    least_kw, most_kw = forced.clamp(float(wanted_kw.min())), forced.clamp(float(wanted_kw.max()))
    if low_kw < high_kw and (leeway.modes.windows or leeway.modes.caps):
        options += [Range(low_kw, high_kw), Range(min(least_kw, high_kw), high_kw)]
        options.append(Range(min(low_kw, most_kw), most_kw))
    # With these it can still cover the home or take its surplus, where the owner's limits forbid more.
    options += [leeway.kept, leeway.kept.narrowed(0.0, inf), leeway.kept.narrowed(-inf, 0.0)]
    offered = Range(*(leeway.modes.setpoints_kw or OWN_MODE))
    for setpoint_kw in (*setpoints_kw, 0.0):
        point_kw = offered.clamp(forced.clamp(setpoint_kw))
        point_kw = point_kw if abs(point_kw) > _NOTHING_KW else 0.0
        options.append(Range(point_kw, point_kw))
    return options


def _chasing_pays(wish: Wish, leeway: Leeway, standing_cost: float) -> bool:
    """Whether a quick inverter does better to follow each moment, a little late, than to keep any one range."""
    late = _CHASING_CYCLES + int(leeway.modes.change_every_s // 3)
    if wish.left_s is not None or leeway.modes.change_every_s > SLOW_S or len(wish.weights) == 1:
        return False
    return float(wish.cost_per_hour(np.roll(wish.battery_kw, late)[None, :])[0]) < standing_cost
