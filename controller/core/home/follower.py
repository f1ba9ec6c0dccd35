"""Runs following for one home: an offer in each cycle, a masked sum, and a setpoint from its total."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from controller.core.control import following
from controller.core.control.limits import Range
from controller.core.control.snapshot import Now, Snapshot
from controller.core.home.plan import MOST_KW_PER_HOME, Plan
from controller.core.protocol.circle import Circle, Nonsense, Script
from controller.core.protocol.conversation import PAUSE

_UNITS_PER_KW = 1e6


class _Offer(NamedTuple):
    plan: Plan
    planned_kw: float
    terms: list[float]
    made: Now


class Follower:
    def __init__(self, fresh_s: float, hold_s: float) -> None:
        self.street_kw: float | None = None
        """The street's grid power if all batteries kept to the plan, while the sum is fresh."""
        self._fresh_s = fresh_s
        self._hold_s = hold_s
        self._offer: _Offer | None = None
        self._followed: tuple[float, float, Now] | None = None

    def wanted_kw(self, plan: Plan, guide: Plan, snapshot: Snapshot, allowed: Range | None) -> float:
        """Make this cycle's offer, and say what power the battery should have.

        `guide` is `plan`, unless that was made while the battery could not be moved.
        """
        inputs, now = plan.inputs, snapshot.now
        expected_kw = float(inputs.load_kw[0] - inputs.pv_kw[0])
        if allowed is None:
            # Whatever the battery does by itself is just part of this home's load.
            measured_kw = snapshot.reading.grid_kw
            net_kw = expected_kw - float(plan.battery_kw[0]) if measured_kw is None else measured_kw
            planned_kw, allowed = 0.0, Range(0.0, 0.0)
        else:
            net_kw = expected_kw if snapshot.net_kw is None else snapshot.net_kw
            planned_kw = allowed.clamp(float(guide.battery_kw[0]))
        terms = following.offer(net_kw, planned_kw, allowed, guide.willingness)
        self._offer = _Offer(plan, planned_kw, terms, now)

        self.street_kw = None
        if plan.agreement is None or len(plan.members) == 1:
            return planned_kw + following.move_kw(terms, terms, *_limits(plan))
        if self._followed:
            # A total from the slot before bridges the cycle or two until the new plan's first.
            wanted_kw, street_kw, made = self._followed
            calendar_s = abs(now.unix_s - made.unix_s) - self._hold_s
            if max(now.monotonic_s - made.monotonic_s, calendar_s) <= self._fresh_s:
                self.street_kw = street_kw
                return wanted_kw
        departure_kw = terms[0] - (expected_kw - float(plan.battery_kw[0]))
        return planned_kw + _own_move_kw(terms, departure_kw, float(plan.agreement.grid_kw[0]), plan)

    def sums(self, circle: Circle, applies: Callable[[Plan], bool]) -> Script[None]:
        """One sum each time it is woken, for as long as the group lives."""
        while True:
            yield PAUSE
            offer = self._offer
            if offer is None or not applies(offer.plan):
                continue
            units, _ = yield from circle.total(
                np.rint(np.array(offer.terms) * _UNITS_PER_KW).astype(np.int64)
            )
            total: list[float] = (units / _UNITS_PER_KW).tolist()
            # Room is never negative, so its total cannot be less than this home's own.
            if max(map(abs, total)) > MOST_KW_PER_HOME * circle.size or any(
                whole < own - 1e-5 for whole, own in zip(total[1:], offer.terms[1:], strict=True)
            ):
                self._followed = None
                raise Nonsense("an impossible total while following")
            moved_kw = following.move_kw(offer.terms, total, *_limits(offer.plan))
            self._followed = offer.planned_kw + moved_kw, total[0], offer.made


def _limits(plan: Plan) -> tuple[float | None, float | None]:
    return plan.inputs.market.import_limit_kw, plan.inputs.market.export_limit_kw


def _own_move_kw(terms: list[float], departure_kw: float, planned_street_kw: float, plan: Plan) -> float:
    """With no fresh sum, answer for no more than this home's own departure from its forecast."""
    street_kw = planned_street_kw + departure_kw
    if street_kw * departure_kw <= 0:
        return 0.0
    mine_kw = min(abs(departure_kw), abs(street_kw))
    others_kw = abs(street_kw) - mine_kw
    up, down = (None if kw is None else max(kw - others_kw, 0.0) for kw in _limits(plan))
    return following.move_kw(terms, [math.copysign(mine_kw, street_kw), *terms[1:]], up, down)
