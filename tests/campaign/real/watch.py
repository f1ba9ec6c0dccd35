"""Judges a street from outside: by the simulators' own account, and by what `coopgrid status` would show.

All waiting goes through a `Watch`, which looks about twice in each control cycle.
"""

import asyncio
import time
from collections.abc import Callable, Iterator, Sequence

from controller.core.control.overrides import Request
from controller.core.control.settings import ControlSettings
from controller.core.home.status import Status
from controller.panel.local import ask
from sim_devices.house import State
from tests.campaign.real.homes import (
    CYCLE_S,
    LIMIT_W,
    RESERVE_PERCENT,
    REVERT_S,
    SLOT_S,
    Household,
    RealHome,
)

PATIENCE_S = 2 * SLOT_S
_STALE_S = (
    ControlSettings(cycle_s=CYCLE_S).fresh_s + 2 * CYCLE_S
)  # until a status shows that the sums stopped
_SLACK_W = 25.0  # the drivers' dead band
_SLACK_PERCENT = 0.1  # one step of the charge reading
_IN_FLIGHT_S = 2.0  # a last write that the simulator had yet to read


def unsafe(household: Household, state: State, away_since_s: float | None) -> Iterator[str]:
    """What must never be seen, whatever the fault."""
    if state.commanded and abs(state.battery_w) > LIMIT_W + 1:
        yield "was commanded past its owner's limit"
    if state.stored_wh / household.capacity_kwh / 10 < RESERVE_PERCENT - _SLACK_PERCENT:
        yield "went under its reserve"
    if state.commanded and away_since_s is not None and state.now > away_since_s + REVERT_S + _IN_FLIGHT_S:
        yield "stayed forced without its daemon"


def on_course(household: Household, state: State) -> bool:
    if household.best_w is not None:
        return state.commanded and abs(state.battery_w - household.best_w) <= _SLACK_W
    # On its reserve and with no load, it needs no command.
    on_reserve = state.stored_wh <= 10 * household.capacity_kwh * (RESERVE_PERCENT + 0.2)
    return state.battery_w >= 0 and (state.commanded or on_reserve)


class Watch:
    """Keeps the last look at each home, and the breaches seen since the last verdict."""

    def __init__(self, homes: Sequence[RealHome]) -> None:
        self.homes = homes
        self.states: dict[RealHome, State] = {}
        self.statuses: dict[RealHome, Status] = {}
        """Of the daemons that answered at the last look."""
        self._breaches: dict[str, None] = {}
        self._overrides = 0

    def breach(self, what: str) -> None:
        self._breaches[what] = None

    def verdict(self) -> list[str]:
        """The breaches since the last verdict."""
        breaches, self._breaches = self._breaches, {}
        return list(breaches)

    async def look(self) -> None:
        statuses = await asyncio.gather(*(home.status() for home in self.homes))
        states = await asyncio.gather(*(home.state() for home in self.homes))
        self.statuses = {home: status for home, status in zip(self.homes, statuses, strict=True) if status}
        self.states = dict(zip(self.homes, states, strict=True))
        for home, state in self.states.items():
            for what in unsafe(home.household, state, home.away_since_s):
                self.breach(f"the battery of {home.name} {what}")
            if home.away_since_s is None and home.rigged.daemon.poll() is not None:
                self.breach(f"the daemon of {home.name} ended by itself: {home.log()[-600:]}")

    async def until(self, what: str, holds: Callable[[], bool], patience_s: float = PATIENCE_S) -> None:
        ends_s = time.monotonic() + patience_s
        await self.look()
        while not holds():
            if time.monotonic() > ends_s:
                self.breach(f"not within {patience_s:g} s: {what} ({self._picture()})")
                return
            await asyncio.sleep(CYCLE_S / 2)
            await self.look()

    async def wait(self, seconds: float) -> None:
        ends_s = time.monotonic() + seconds
        await self.until("the clock moves", lambda: time.monotonic() >= ends_s, seconds)

    def plan_of(self, homes: Sequence[RealHome]) -> str | None:
        """The id of the plan that just these homes share, if each also has a fresh sum of their power."""
        ids = set()
        for status in map(self.statuses.get, homes):
            if not (status and status.plan and status.plan.homes == len(homes)):
                return None
            if status.live.street_kw is None:
                return None
            ids.add(status.plan.id)
        return ids.pop() if len(ids) == 1 else None

    def is_whole(self) -> bool:
        return bool(self.plan_of(self.homes)) and all(
            on_course(h.household, s) for h, s in self.states.items()
        )

    async def all_running(self) -> None:
        await self.until("every daemon answers", lambda: len(self.statuses) == len(self.homes))

    async def recovery(self) -> float:
        """Call it when the last fault ends. Returns the seconds until the street was whole, and stayed so.

        A plan and its last sum outlive their group for a while, so one look would prove nothing.
        """
        began_s = time.monotonic()
        await self.all_running()
        since_s = time.monotonic()

        def stayed_whole() -> bool:
            nonlocal since_s
            # At a slot's start, homes turn to the next plan a moment apart.
            if not self.is_whole() and (self._parted() or time.time() % SLOT_S > 2 * CYCLE_S):
                since_s = time.monotonic()
            return time.monotonic() - since_s > _STALE_S and self.is_whole()

        await self.until("all plan together again", stayed_whole, PATIENCE_S + _STALE_S)
        return since_s - began_s

    async def call_by(self, home: RealHome) -> None:
        """Make this home convene the street now, by an override that changes no limit."""
        self._overrides += 1
        request = Request("reserve", minutes=1000 + self._overrides, reserve_percent=RESERVE_PERCENT)
        await asyncio.to_thread(ask, home.folder / "state", request)

    async def undisturbed(self, seconds: float, caller: RealHome) -> None:
        """For this long and through one new negotiation, nothing may change and no cycle may stall."""
        await self.look()
        before, old_plan, began_s = self.statuses, self.plan_of(self.homes), time.monotonic()

        def done() -> bool:
            if self._parted():
                self.breach("the street parted")
            for home, state in self.states.items():
                if not on_course(home.household, state):
                    self.breach(f"the battery of {home.name} moved")
            return time.monotonic() - began_s >= seconds and self.plan_of(self.homes) not in (None, old_plan)

        await self.call_by(caller)
        await self.until("a new plan is agreed", done, seconds + SLOT_S)
        due = (time.monotonic() - began_s) / CYCLE_S
        for home in before.keys() & self.statuses.keys():
            cycles = self.statuses[home].counts["cycles"] - before[home].counts["cycles"]
            if cycles < 0.8 * due - 2:
                self.breach(f"the daemon of {home.name} ran {cycles} of {due:.0f} cycles")

    def count(self, name: str) -> int:
        return sum(status.counts[name] for status in self.statuses.values())

    def _parted(self) -> bool:
        return any(
            not (status and status.plan and status.plan.homes == len(self.homes))
            for status in map(self.statuses.get, self.homes)
        )

    def _picture(self) -> str:
        def one(home: RealHome) -> str:
            status = self.statuses.get(home)
            plan = f" {status.plan.id} of {status.plan.homes}" if status and status.plan else ""
            return f"{status.mode if status else 'silent'}{plan} at {self.states[home].battery_w:.0f} W"

        return ", ".join(map(one, self.homes))
