"""The faults. Each begins with a whole street, ends with the fault mended, and says what it saw."""

import asyncio
import random
import time
from collections.abc import Sequence

from tests.campaign.real.homes import CYCLE_S, REVERT_S, SLOT_S, RealHome
from tests.campaign.real.network import Subnet
from tests.campaign.real.stranger import Input, Stranger
from tests.campaign.real.watch import Watch

FLOOD_PER_S = 40_000
_TRICKLE_PER_S = 300
_RECORDS_PER_S = 30
_SHORTEST_LOSS_S = 12.0  # past the daemons' own time-outs


class Faults:
    """The faults that can be tried on one street, a method each."""

    def __init__(self, watch: Watch, subnet: Subnet, hold_s: float, rng: random.Random) -> None:
        """Each fault lasts for at least `hold_s`."""
        self._watch = watch
        self._homes = watch.homes
        self._subnet = subnet
        self._hold_s = hold_s
        self._rng = rng
        self._free_numbers = list(range(100, 200))
        self.stranger = Stranger(subnet.join(250), watch.homes, rng)

    async def outsider(self) -> str:
        return await self._refused(self.stranger.calls())

    async def altered(self) -> str:
        return await self._refused(self.stranger.alterations())

    async def replayed(self) -> str:
        return f"{await self._endure(self._anyone(), (self.stranger.replays(), _TRICKLE_PER_S)):,} sent"

    async def false_records(self) -> str:
        self.stranger.answers()
        sent = await self._endure(self._anyone(), (self.stranger.false_records(), _RECORDS_PER_S))
        if self.stranger.answers():
            self._watch.breach("a daemon believed a false record")
        return f"{sent:,} sent"

    async def flood(self) -> str:
        home, began_s = self._anyone(), time.monotonic()
        sent = await self._endure(home, (self.stranger.flood(home), FLOOD_PER_S))
        return f"{sent:,} sent, {sent / (time.monotonic() - began_s):,.0f} a second"

    async def all_unwelcome(self) -> str:
        home, stranger = self._anyone(), self.stranger
        inputs = [
            (each, _TRICKLE_PER_S) for each in (stranger.calls(), stranger.replays(), stranger.alterations())
        ]
        inputs += [(stranger.false_records(), _RECORDS_PER_S), (stranger.flood(home), FLOOD_PER_S // 4)]
        return f"{await self._endure(home, *inputs):,} sent"

    async def loss(self, percent: int) -> str:
        for home in self._homes:
            home.host.lose(percent)
        await self._watch.call_by(self._anyone())
        await self._watch.wait(max(self._hold_s, _SHORTEST_LOSS_S))
        return self._mend()

    async def split(self, *, both_ways: bool) -> str:
        one, other = self._cut(both_ways)
        await self._lasting(time.monotonic(), "each side plans for itself", one, other)
        return self._mend()

    async def kill_member(self) -> str:
        convener = await self._convener()
        return await self._kill(self._rng.choice(self._without(convener)))

    async def kill_convener(self) -> str:
        return await self._kill(await self._convener())

    async def freeze(self) -> str:
        home = self._anyone()
        home.freeze()
        note = await self._do_without(home)
        home.thaw()
        return note

    async def move(self) -> str:
        home = self._anyone()
        home.host.move(self._subnet, self._free_numbers.pop())
        await self._watch.call_by(self._rng.choice(self._without(home)))
        return ""

    async def medley(self) -> str:
        """All of them on top of each other, at any point of a negotiation."""
        rng, watch = self._rng, self._watch
        killed, frozen, moved = rng.sample(self._homes, 3)
        moved.host.move(self._subnet, self._free_numbers.pop())
        for home in self._homes:
            home.host.lose(rng.randint(10, 50))
        await watch.call_by(killed)
        await watch.wait(rng.uniform(0, 3 * CYCLE_S))
        await killed.kill()
        self._cut(both_ways=rng.random() < 0.5)
        await watch.wait(rng.uniform(0, REVERT_S))
        frozen.freeze()
        killed.start_daemon()
        await watch.wait(rng.uniform(0, 3 * REVERT_S))
        frozen.thaw()
        return self._mend()

    def _anyone(self) -> RealHome:
        return self._rng.choice(self._homes)

    def _without(self, home: RealHome) -> list[RealHome]:
        return [other for other in self._homes if other is not home]

    async def _endure(self, caller: RealHome, *inputs: tuple[Input, int]) -> int:
        before = self.stranger.sent
        tasks = [asyncio.create_task(self.stranger.send(*each)) for each in inputs]
        await self._watch.undisturbed(self._hold_s, caller)
        for task in tasks:
            if not task.cancel():
                task.result()
        if self.stranger.sent == before:
            self._watch.breach("nothing was sent, so nothing was tried")
        return self.stranger.sent - before

    async def _refused(self, input: Input) -> str:
        self.stranger.answers()
        before = self._watch.count("datagrams_dropped")
        sent = await self._endure(self._anyone(), (input, _TRICKLE_PER_S))
        await self._watch.until(
            f"all {sent} datagrams are counted as dropped",
            lambda: self._watch.count("datagrams_dropped") - before >= sent,
            REVERT_S,
        )
        if self.stranger.answers():
            self._watch.breach("a daemon answered")
        return f"{sent:,} sent, all dropped"

    def _cut(self, both_ways: bool) -> tuple[list[RealHome], list[RealHome]]:
        homes = self._rng.sample(self._homes, len(self._homes))
        at = self._rng.randint(2, len(homes) - 2)
        one, other = homes[:at], homes[at:]
        for deaf, unheard in ((one, other), (other, one))[: 1 + both_ways]:
            for home in deaf:
                home.host.ignore(each.host for each in unheard)
        return one, other

    def _mend(self) -> str:
        lost = sum(home.host.mend() for home in self._homes)
        if not lost:
            self._watch.breach("no packet was lost, so nothing was tried")
        return f"{lost:,} packets lost"

    async def _lasting(self, began_s: float, what: str, *groups: Sequence[RealHome]) -> None:
        await self._watch.until(what, lambda: all(map(self._watch.plan_of, groups)))
        await self._watch.wait(max(began_s + self._hold_s - time.monotonic(), 0))

    async def _convener(self) -> RealHome:
        """The status does not say who convened, so have the home whose turn it is do so again."""
        watch = self._watch
        await watch.until("the slot has time left", lambda: 2 * CYCLE_S < time.time() % SLOT_S < SLOT_S - 6)
        home, old_plan = (
            self._homes[int(time.time() // SLOT_S) % len(self._homes)],
            watch.plan_of(self._homes),
        )
        await watch.call_by(home)
        await watch.until("a new plan is agreed", lambda: watch.plan_of(self._homes) not in (None, old_plan))
        return home

    async def _kill(self, home: RealHome) -> str:
        await home.kill()
        note = await self._do_without(home)
        home.start_daemon()
        return note

    async def _do_without(self, home: RealHome) -> str:
        watch, began_s = self._watch, time.monotonic()
        await watch.until("its battery reverts", lambda: not watch.states[home].commanded, 2 * REVERT_S)
        reverted_s = time.monotonic() - began_s
        await self._lasting(began_s, "the others plan on", self._without(home))
        return f"reverted after {reverted_s:.0f} s"
