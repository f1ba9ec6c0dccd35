"""Runs following for one home: an offer in each cycle, a masked sum, and a wish from its total.

A total is a cycle old when it is used. So the home keeps what the others offered, and adds its own newest offer:
its own load then counts at once, as it does for its inverter.

Under slot netting, what a slot owes is made up within the connection limit. Nothing is made up in a slot whose
energy is not known: one in which a member has restarted, lost its meter or dropped out.
"""

import math
from functools import partial
from typing import NamedTuple

import numpy as np

from controller.core.control import following
from controller.core.control.following import LEVEL_1_TERMS, Move, Offer
from controller.core.control.leeway import SLOW_S, Leeway
from controller.core.control.limits import Range
from controller.core.control.peak_guard import Guard
from controller.core.control.recent import Recent, Samples
from controller.core.control.settings import ControlSettings
from controller.core.control.snapshot import Now, Snapshot
from controller.core.control.stance import Stance
from controller.core.control.wish import Wish
from controller.core.home.plan import MOST_KW_PER_HOME, Plan
from controller.core.home.street import Street
from controller.core.planning.problem import Vector
from controller.core.protocol.circle import Circle, ProtocolViolation, Script
from controller.core.protocol.conversation import PAUSE

_UNITS_PER_KW = 1e6
_WINDOW_S = 1000.0
_MAKE_UP_S = 25.0  # What a slot owes is never made up faster than this.
_UNSEEN_S = 45.0  # of a slot, beyond which its energy is not known
_AHEAD_S = 120.0  # how far following power looks
_SHARING_KW = 0.2
_USUAL_KW = 15.0
_UNDER_PEAK = 0.95  # Each slot that passed the peak by a little would raise it for the next.
_CALM = {"slot": 0.5, "instant": 5.0}


class _Offered(NamedTuple):
    """An offer, or the others' part of a total, with the plan and the cycle that it belongs to."""

    plan: Plan
    terms: Vector
    made: Now


class _Start(NamedTuple):
    """Where the battery starts from at each moment, and the least and the most that it could do instead."""

    net_kw: Vector
    from_kw: Vector
    low_kw: Vector
    high_kw: Vector

    @classmethod
    def of(cls, net_kw: Vector, stance: Stance, leeway: Leeway | None, shift_kw: float) -> "_Start":
        if leeway is None:
            return cls(net_kw, *np.zeros((3, len(net_kw))))
        span = stance.span if stance.flexible else Range(stance.planned_kw, stance.planned_kw)
        reaches = [(leeway.reach(kw), span.clamp(kw + shift_kw)) for kw in net_kw.tolist()]
        return cls(net_kw, *np.array([(reach.clamp(kw), *reach) for reach, kw in reaches]).T)

    def held_under(self, most_kw: float, weights: Vector) -> "_Start":
        """With the home's mean import no higher than this, as far as the battery can see to it."""
        if most_kw == math.inf:
            return self
        low_kw = self.moved(float(weights @ (self.net_kw - self.from_kw)) - most_kw)
        return self._replace(from_kw=np.maximum(self.from_kw, low_kw), low_kw=low_kw)

    def moved(self, by_kw: Vector | float) -> Vector:
        return np.minimum(np.maximum(self.from_kw + by_kw, self.low_kw), self.high_kw)


class Follower:
    """Holds the home's recent load, what the slot owes, and the last total."""

    def __init__(self, street: Street, settings: ControlSettings) -> None:
        self.street_kw: float | None = None
        """The street's grid power if all batteries kept to the plan, while the sum is fresh."""
        self.street = street
        self._settings = settings
        window_s = min(_WINDOW_S, 1.5 * street.slot_s)
        self._load, self._meter, self._moves = Recent(window_s), Recent(window_s), Recent(window_s)
        self._owed_kws = self._grid_kw = self._lived_s = self._left_s = 0.0
        self._slot, self._seen_s = -1, 0.0
        self._members: set[bytes] = set()  # all that have been in this slot's plans
        self._offer: _Offered | None = None
        self._others: _Offered | None = None
        self._plan_since_s = self._others_moved_kw = self._shift_kw = self._unshared_kw = 0.0
        self._holds_street_peak = False

    def watch(self, snapshot: Snapshot) -> Samples | None:
        """Call it in every cycle. Returns load less PV for the near future, in a home with a battery."""
        slot_s, unix_s = self.street.slot_s, snapshot.now.unix_s
        slot, passed_s = int(unix_s // slot_s), snapshot.lived_s - self._lived_s
        self._lived_s, self._left_s = snapshot.lived_s, (slot + 1) * slot_s - unix_s
        if slot != self._slot:
            self._slot, self._owed_kws, self._seen_s, self._members = slot, 0.0, 0.0, set()
        if (grid_kw := snapshot.reading.grid_kw) is not None:
            # One wild reading must not leave a debt for the rest of the slot.
            most_kw, self._grid_kw = 2 * max(abs(self._grid_kw), _USUAL_KW), grid_kw
            seen_s = min(passed_s, slot_s - self._left_s)
            self._owed_kws += Range(-most_kw, most_kw).clamp(grid_kw) * seen_s
            self._seen_s += seen_s
        if snapshot.net_kw is None or snapshot.battery is None:
            self._load.clear()
            return None
        self._load.add(snapshot.lived_s, snapshot.net_kw)
        return self._load.ahead(self._ahead_s(self._offer and self._offer.plan))

    def wish(
        self, plan: Plan, stance: Stance, snapshot: Snapshot, leeway: Leeway | None, recent: Samples | None
    ) -> Wish | None:
        """Make this cycle's offer, and say what the battery should do, if it can be steered."""
        if self._offer is None or self._offer.plan is not plan:
            self._take_up(plan, stance, snapshot.lived_s)
        if leeway is None or recent is None:
            recent = self._metered(plan, snapshot)
        by_slot = self._nets_by_slot(plan)
        start = _Start.of(
            recent.columns[0] if by_slot else recent.columns[0][-1:], stance, leeway, self._shift_kw
        )
        weights = recent.weights if by_slot else np.ones(1)
        most_kw = self._home_room_kw(plan, stance, snapshot)
        start = start.held_under(most_kw, weights)
        own = self._own_offer(start, weights, stance, snapshot, recent)
        if by_slot or stance.street_guard.most_kw < math.inf:
            slot_kws = snapshot.meter_sign * self._owed_kws + own.rest_kw * self._left_s
            unseen_s = self.street.slot_s - self._left_s - self._seen_s
            unsure = abs(unseen_s) > _UNSEEN_S or len(self._members) > len(plan.members)
            own = own._replace(slot_kwh=slot_kws / 3600, unsure=float(unsure))
        self._offer = _Offered(plan, np.array(own.terms()), snapshot.now)
        move, summed = self._move(plan, own, float(weights @ start.from_kw), stance, snapshot)
        if leeway is None:
            self._moves.clear()
            return None
        provisional = not summed and snapshot.lived_s - self._plan_since_s < self._settings.fresh_s
        if by_slot and summed:
            self._moves.clear()
            street_kw = np.full(len(weights), move.street_kw)
            battery_kw = start.from_kw + move.battery_kw
            wish = Wish(start.net_kw, battery_kw, street_kw, weights, stance, self._left_s, move.pressed)
            return self._guarded(wish, most_kw)
        self._moves.add(snapshot.lived_s, float(start.net_kw[-1]), move.battery_kw, move.street_kw)
        (net_kw, moved_kw, street_kw), weights = self._moves.ahead(_AHEAD_S)
        battery_kw = (
            _Start.of(net_kw, stance, leeway, self._shift_kw).held_under(most_kw, weights).moved(moved_kw)
        )
        wish = Wish(net_kw, battery_kw, street_kw, weights, stance, None, move.pressed, provisional)
        return self._guarded(wish, most_kw)

    def sums(self, circle: Circle, group_id: bytes) -> Script[None]:
        """One sum each time it is woken, for as long as the group lives."""
        while True:
            yield PAUSE
            offer = self._offer
            if offer is None or offer.plan.id != group_id:
                continue
            own = np.rint(offer.terms[: LEVEL_1_TERMS if offer.plan.level < 2 else None] * _UNITS_PER_KW)
            total, _ = yield from circle.total(own.astype(np.int64))
            others = (total - own) / _UNITS_PER_KW
            rest = Offer.of(others.tolist())
            least_kw = min(*rest.up, *rest.down, rest.charging_kw, rest.discharging_kw, rest.restless_kw)
            if max(map(abs, others[:LEVEL_1_TERMS])) > MOST_KW_PER_HOME * circle.size or least_kw < -1e-5:
                self._others = None
                raise ProtocolViolation("an impossible total while following")
            self._others = _Offered(offer.plan, np.array(rest.terms()), offer.made)

    def _aim(self, guard: Guard) -> Guard:
        return guard if self._settings.stepped else guard._replace(most_kw=_UNDER_PEAK * guard.most_kw)

    def _home_room_kw(self, plan: Plan, stance: Stance, snapshot: Snapshot) -> float:
        """The mean import that this home may have in the rest of the slot. Alone, the street's peak is its own."""
        guard = stance.home_guard if len(plan.members) > 1 else min(stance.home_guard, stance.street_guard)
        used_kws = snapshot.meter_sign * self._owed_kws
        return self._aim(guard).left_kw(used_kws, self._seen_s, max(self._left_s, _MAKE_UP_S))

    def _guarded(self, wish: Wish, most_kw: float) -> Wish:
        least_kw = wish.mean_kw if self._holds_street_peak else float(wish.weights @ wish.net_kw) - most_kw
        return wish._replace(least_kw=least_kw) if least_kw > -math.inf else wish

    def _take_up(self, plan: Plan, stance: Stance, lived_s: float) -> None:
        """Where batteries must be commanded anyway, they share the work as planned, so that all of them last."""
        self._plan_since_s, self._others_moved_kw, self._shift_kw = lived_s, 0.0, 0.0
        self._members.update(plan.members)
        if abs(self._unshared_kw) > _SHARING_KW and len(plan.members) > 1 and not stance.charged:
            net_kw = plan.inputs.household.net_kw[0] + plan.schedule.steered_kw[0]
            self._shift_kw = stance.planned_kw - stance.span.clamp(float(net_kw))
        if self._offer and (self._shift_kw or self._offer.plan.stance.span != stance.span):
            self._moves.clear()

    def _nets_by_slot(self, plan: Plan | None) -> bool:
        """A home by itself has an inverter that follows power, and level 1 knows nothing else."""
        return plan is not None and self.street.netting == "slot" and len(plan.members) > 1 and plan.level > 1

    def _ahead_s(self, plan: Plan | None) -> float:
        return max(self._left_s, _MAKE_UP_S) if self._nets_by_slot(plan) else _AHEAD_S

    def _metered(self, plan: Plan, snapshot: Snapshot) -> Samples:
        """Whatever a battery does by itself is just part of this home's load."""
        grid_kw = snapshot.reading.grid_kw
        self._meter.add(
            snapshot.lived_s, _planned_grid_kw(plan) if grid_kw is None else snapshot.meter_sign * grid_kw
        )
        return self._meter.ahead(self._ahead_s(plan))

    def _own_offer(
        self, start: _Start, weights: Vector, stance: Stance, snapshot: Snapshot, recent: Samples
    ) -> Offer:
        net_kw, from_kw, low_kw, high_kw = (np.array(start) @ weights).tolist()
        allowed = Range(min(low_kw, from_kw), max(high_kw, from_kw))
        now_kw, held, loads_kw = float(start.net_kw[-1]), snapshot.held, recent.columns[0]
        standing = held is not None and held.low_kw == held.high_kw
        return following.offer(net_kw, from_kw, allowed, stance.offered)._replace(
            now_kw=now_kw - (from_kw if standing else float(start.from_kw[-1])),
            on_plan_kw=now_kw - allowed.clamp(stance.planned_kw),
            unshared_kw=net_kw - allowed.clamp(stance.span.clamp(net_kw)),
            charging_kw=max(-from_kw, 0.0) if stance.flexible and stance.willing.up else 0.0,
            discharging_kw=max(from_kw, 0.0) if stance.flexible and stance.willing.down else 0.0,
            restless_kw=float(recent.weights @ abs(loads_kw - recent.weights @ loads_kw)),
            rise_kw=float(loads_kw.max() - loads_kw[-1]),
            fall_kw=float(loads_kw[-1] - loads_kw.min()),
        )

    def _move(
        self, plan: Plan, own: Offer, from_kw: float, stance: Stance, snapshot: Snapshot
    ) -> tuple[Move, bool]:
        """The battery's move, and whether it comes from a total of this very plan."""
        self.street_kw, self._holds_street_peak, now = None, False, snapshot.now
        move_for = partial(following.move, own, slow=snapshot.reading.modes.change_every_s > SLOW_S)
        if plan.agreement is None or len(plan.members) == 1:
            return move_for(own, *_limits(plan)), True
        others, settings = self._others, self._settings
        if others is None or settings.fresh_s < max(
            now.monotonic_s - others.made.monotonic_s, abs(now.unix_s - others.made.unix_s) - settings.hold_s
        ):
            return _unsummed_move(plan, own, from_kw, stance), False
        total = Offer.of((others.terms + own.terms()).tolist())
        self.street_kw, self._unshared_kw = total.on_plan_kw, total.unshared_kw
        if others.plan is not plan:
            # A total from the plan before bridges a cycle or two, but what its slot owed is past.
            return move_for(total, *_limits(plan), calm=math.inf), False
        left_s, make_up_s = self._left_s, max(self._left_s, _MAKE_UP_S)
        past_s = self.street.slot_s - left_s
        made_up_kws = self._others_moved_kw * (now.unix_s - others.made.unix_s)
        owed_kws = 3600 * total.slot_kwh - total.rest_kw * left_s - made_up_kws
        guard = self._aim(stance.street_guard)
        least_kw = total.rest_kw - (
            guard.most_kw if total.unsure > 0.5 else guard.left_kw(owed_kws, past_s, make_up_s)
        )
        self._holds_street_peak = least_kw > 0
        calm = math.inf if stance.charged or plan.level < 2 else _CALM[self.street.netting]
        move_for = partial(move_for, least_kw=least_kw, calm=calm)
        if not self._nets_by_slot(plan):
            return move_for(total, *_limits(plan)), True
        stretch = 1 + past_s / make_up_s
        if total.unsure > 0.5:
            # What one home gave, the missing one may have taken. Making up half of that would only buy or sell.
            owed_kws, stretch = 0.0, 1.0
        total = total._replace(rest_kw=total.rest_kw + owed_kws / make_up_s)
        move = move_for(total, *_limits(plan), stretch=stretch)
        self._others_moved_kw = total.rest_kw - move.street_kw - move.battery_kw
        return move, True


def _limits(plan: Plan) -> tuple[float | None, float | None]:
    return plan.inputs.market.import_limit_kw, plan.inputs.market.export_limit_kw


def _planned_grid_kw(plan: Plan) -> float:
    return float(
        plan.inputs.load_kw[0] - plan.inputs.pv_kw[0] + plan.schedule.steered_kw[0] - plan.battery_kw[0]
    )


def _unsummed_move(plan: Plan, own: Offer, from_kw: float, stance: Stance) -> Move:
    """With no fresh sum, keep to the plan, and answer for no more than this home's own departure from it."""
    assert plan.agreement is not None
    allowed = Range(from_kw - sum(own.down), from_kw + sum(own.up))
    planned_kw = allowed.clamp(stance.planned_kw)
    departure_kw = own.on_plan_kw - _planned_grid_kw(plan)
    street_kw = float(plan.agreement.grid_kw[0]) + departure_kw
    mine_kw = math.copysign(min(abs(departure_kw), abs(street_kw)), street_kw) * (
        street_kw * departure_kw > 0
    )
    up, down = (None if kw is None else max(kw - abs(street_kw - mine_kw), 0.0) for kw in _limits(plan))
    mine = following.offer(planned_kw + mine_kw, planned_kw, allowed, stance.willing)
    moved_kw = following.move(mine, mine, up, down).battery_kw
    return Move(planned_kw + moved_kw - from_kw, street_kw - moved_kw)
