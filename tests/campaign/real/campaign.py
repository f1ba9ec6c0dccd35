"""What runs inside the sandbox: `campaign.py FORM SEED` prints its rows as JSON, and its progress on stderr."""

import asyncio
import random
import sys
from collections.abc import Awaitable, Callable
from functools import partial

import msgspec

from tests.campaign.real import sandbox
from tests.campaign.real.faults import Faults
from tests.campaign.real.homes import SLOT_S, build_street
from tests.campaign.real.network import Host, Subnet, has_ipv6
from tests.campaign.real.watch import Watch
from tests.campaign.table import Row

Fault = Callable[[Faults], Awaitable[str]]

_BRIEF_S = 6.0
_BAD_INPUT: dict[str, Fault] = {
    "calls from a host not on the roster": Faults.outsider,
    "altered datagrams": Faults.altered,
    "false zeroconf records": Faults.false_records,
    "replayed datagrams": Faults.replayed,
    "a flood at the convener": Faults.flood,
}
_FAILURES: dict[str, Fault] = {
    "50 % loss": partial(Faults.loss, percent=50),
    "two-way split": partial(Faults.split, both_ways=True),
    "one-way split": partial(Faults.split, both_ways=False),
    "kill -9 of the convener": Faults.kill_convener,
    "kill -9 of a member": Faults.kill_member,
    "frozen daemon": Faults.freeze,
    "changed address": Faults.move,
}
_ALL_BAD_INPUT: dict[str, Fault] = {"all unwelcome input at once": Faults.all_unwelcome}
_MEDLEYS = 6
_FIRST_QUESTIONS_S = 18.0  # until zeroconf has asked and announced for the last time
_ROUTED = {"IPv4": ("198.51.100.0/24", "203.0.113.0/24"), "IPv6": ("2001:db8:1::/64", "2001:db8:2::/64")}


class Campaign:
    """Builds streets, tries the faults on them, and keeps a row for each fault."""

    def __init__(self, seed: int) -> None:
        self.rows: dict[str, Row] = {}
        self._rng = random.Random(seed)
        self._slowest_s: dict[str, float] = {}

    async def quick(self) -> None:
        await self._bridged(4, _BRIEF_S, _ALL_BAD_INPUT, [("kill -9 of the convener", Faults.kill_convener)])

    async def usual(self) -> None:
        await asyncio.gather(
            self._bridged(10, _BRIEF_S, _BAD_INPUT, [*_FAILURES.items()]), self.side_streets()
        )

    async def long(self) -> None:
        """Each fault outlasts a slot, so it also meets the street's own call for the next one."""
        failures: list[tuple[str, Fault]] = [
            ("20 % loss", partial(Faults.loss, percent=20)),
            *_FAILURES.items(),
        ]
        failures += [("loss, split, kill, freeze and move at once", Faults.medley)] * _MEDLEYS
        await asyncio.gather(
            self._bridged(10, SLOT_S, _BAD_INPUT | _ALL_BAD_INPUT, failures), self.side_streets()
        )

    async def side_streets(self) -> None:
        await self._dark_start()
        for family, prefixes in _ROUTED.items():
            if family == "IPv4" or has_ipv6():
                await self._two_subnets(family, [Subnet(prefix) for prefix in prefixes])
            else:
                self.rows[family] = Row(f"two {family} subnets", note="not tried: it is off in this kernel")

    async def _bridged(
        self, count: int, hold_s: float, bad_input: dict[str, Fault], failures: list[tuple[str, Fault]]
    ) -> None:
        subnet, watch = await on_one_bridge("bridged", count)
        faults = Faults(watch, subnet, hold_s, self._rng)
        if await self._start(f"{count} homes find each other by multicast", watch):
            for name, fault in bad_input.items():
                if not self._note(name, watch, await fault(faults)):
                    await watch.recovery()
            for name, fault in failures:
                if not await self._recover(name, watch, await fault(faults)) and not watch.is_whole():
                    break
        faults.stranger.close()
        await self._stop(watch)

    async def _dark_start(self) -> None:
        """As after a power cut, when the boards are up before the switch is."""
        _, watch = await on_one_bridge("dark", 3)
        for home in watch.homes:
            home.host.lose(100)
            home.start_daemon()
        await watch.all_running()
        await watch.wait(_FIRST_QUESTIONS_S)
        for home in watch.homes:
            home.host.mend()
        await self._recover("daemons start before the network", watch)
        await self._stop(watch)

    async def _two_subnets(self, family: str, subnets: list[Subnet]) -> None:
        router, hosts, version = Host(), [Host() for _ in range(4)], subnets[0].network.version
        for i, subnet in enumerate(subnets):
            router.plug(subnet, 1, f"eth{i}")
            for number, host in enumerate(hosts[2 * i : 2 * i + 2], start=2):
                host.plug(subnet, number)
                host.ip(f"route add default via {subnet.address(1)}")
        router.forward(True, version)
        watch = Watch(await build_street(family, hosts, listed=True))
        if await self._start(f"two {family} subnets, joined by roster addresses", watch):
            router.forward(False, version)
            sides = watch.homes[:2], watch.homes[2:]
            await watch.until("each subnet plans for itself", lambda: all(map(watch.plan_of, sides)))
            router.forward(True, version)
            await self._recover("the router between them fails", watch)
        await self._stop(watch)

    async def _start(self, name: str, watch: Watch) -> bool:
        for home in watch.homes:
            home.start_daemon()
        return await self._recover(name, watch)

    async def _stop(self, watch: Watch) -> None:
        codes = await asyncio.gather(*(home.stop_daemon() for home in watch.homes))
        await watch.look()
        for home, code in zip(watch.homes, codes, strict=True):
            if code != 0 or watch.states[home].commanded:
                watch.breach(f"{home.name} did not release its battery and exit with 0 (it gave {code})")
            if "Traceback" in (log := home.log()):
                watch.breach(f"{home.name} logged an exception: {log[log.index('Traceback') :][:1500]}")
            await home.stop_bench()
        self._note("SIGTERM", watch, "every battery released")

    async def _recover(self, name: str, watch: Watch, note: str = "") -> bool:
        self._slowest_s[name] = max(await watch.recovery(), self._slowest_s.get(name, 0.0))
        return self._note(
            name, watch, "; ".join(filter(None, (note, f"whole in {self._slowest_s[name]:.0f} s")))
        )

    def _note(self, name: str, watch: Watch, note: str) -> bool:
        """Whether the fault was survived."""
        breaches = watch.verdict()
        row = self.rows.setdefault(name, Row(name))
        row.add([f"{name}: {breach}" for breach in breaches])
        row.note = "" if row.breaches else note
        print(f"  {name}: {'; '.join(breaches) or note}", file=sys.stderr)
        return not breaches


async def on_one_bridge(name: str, count: int) -> tuple[Subnet, Watch]:
    subnet, hosts = Subnet("192.0.2.0/24"), [Host() for _ in range(count)]
    for number, host in enumerate(hosts, start=1):
        host.plug(subnet, number)
    return subnet, Watch(await build_street(name, hosts))


def main(form: str, seed: str) -> None:
    sandbox.move_in()
    campaign = Campaign(int(seed))
    forms = {
        "quick": campaign.quick,
        "usual": campaign.usual,
        "long": campaign.long,
        "side": campaign.side_streets,
    }
    asyncio.run(forms[form]())
    sys.stdout.buffer.write(msgspec.json.encode(list(campaign.rows.values())))


if __name__ == "__main__":
    main(*sys.argv[1:])
