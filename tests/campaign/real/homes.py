"""A street of `coopgrid run` and `coopgrid sim` processes, made so that its best plan is plain to see.

The price is flat and the street draws far more than its batteries can give. So while it plans together, every
battery runs at its owner's limit or rests on its reserve, both well inside what the inverter would allow.
"""

import asyncio
import signal
import time
from collections.abc import Sequence
from typing import NamedTuple

import msgspec

from controller.core.home.status import Status
from controller.core.protocol.identity import key_bytes
from controller.simulation.processes import stop_all
from controller.simulation.rig import Rig
from sim_devices.house import State
from tests.campaign.real.network import Host
from tests.campaign.real.sandbox import FOLDER

SLOT_S = 60
CYCLE_S = 1.0
REVERT_S = 10.0
LIMIT_W = 2000.0
"""The owner's, in both directions. The inverters can do 5 kW."""
RESERVE_PERCENT = 20.0
_PATIENCE = 0.3


class Household(NamedTuple):
    """One kind of home in the street."""

    load_kw: float
    capacity_kwh: float
    initial_kwh: float
    worth_per_kwh: float
    best_w: float | None
    """The battery's power in the street's best plan. None where that is to run down to the reserve."""


_HOUSEHOLDS = (
    Household(14.0, 40.0, 30.0, 0.1, LIMIT_W),
    Household(0.4, 40.0, 30.0, 0.1, LIMIT_W),
    Household(0.4, 40.0, 10.0, 0.5, -LIMIT_W),
    # No load, or the inverter's own mode would take it under the reserve while its daemon is away.
    Household(0.0, 1.0, 0.205, 0.1, None),
)


class RealHome:
    """A home of the rig on a host of its own, which the campaign may kill, freeze and look at without blocking."""

    def __init__(self, rig: Rig, host: Host) -> None:
        index = len(rig.homes)
        self.name = f"{rig.folder.name}-{index:02}"
        self.host = host
        self.household = own = _HOUSEHOLDS[index % len(_HOUSEHOLDS)]
        self.rigged = rig.add(self.name, host.enter)
        self.folder = self.rigged.folder
        self.key = key_bytes(self.rigged.key)
        self.away_since_s: float | None = time.time()
        """Since when the daemon has been dead or frozen on purpose."""
        battery = {"capacity_kwh": own.capacity_kwh, "initial_kwh": own.initial_kwh}
        self.rigged.start_sim(
            {
                "house": {"load_kw": [own.load_kw], "battery": battery},
                "devices": [{"kind": "sunspec-meter"}, {"kind": "sunspec-battery"}],
            }
        )

    def configure(self) -> None:
        config = {
            "control": True,
            "battery": {
                "charge_kw": LIMIT_W / 1000,
                "discharge_kw": LIMIT_W / 1000,
                "reserve_percent": RESERVE_PERCENT,
                "end_value_per_kwh": self.household.worth_per_kwh,
            },
            "cycle_s": CYCLE_S,
            "lag_s": 0,
            "revert_s": REVERT_S,
            "network": {"host": "::" if ":" in self.host.address else "0.0.0.0", "patience": _PATIENCE},
        }
        self.rigged.configure(config, writes_per_day=100_000, accept_no_revert_timer=False)

    def start_daemon(self) -> None:
        self.rigged.start_daemon()
        self.away_since_s = None

    async def kill(self) -> None:
        self.away_since_s = time.time()
        self.rigged.daemon.kill()
        await asyncio.to_thread(self.rigged.daemon.wait)

    def freeze(self) -> None:
        self.away_since_s = time.time()
        self.rigged.daemon.send_signal(signal.SIGSTOP)

    def thaw(self) -> None:
        self.rigged.daemon.send_signal(signal.SIGCONT)
        self.away_since_s = None

    async def stop_daemon(self) -> int | None:
        """Its exit status, which is negative if it had to be killed."""
        self.away_since_s = time.time()
        await asyncio.to_thread(stop_all, [self.rigged.daemon])
        return self.rigged.daemon.returncode

    async def stop_bench(self) -> None:
        await asyncio.to_thread(stop_all, [self.rigged.sim])

    async def state(self, **line: object) -> State:
        return msgspec.convert(await asyncio.to_thread(self.rigged.house, **line), State)

    async def status(self) -> Status | None:
        return await asyncio.to_thread(self.rigged.status) if self.away_since_s is None else None

    def log(self) -> str:
        return self.rigged.daemon.log()


async def build_street(name: str, hosts: Sequence[Host], *, listed: bool = False) -> list[RealHome]:
    """Homes in the roster's order, with their simulators running. With `listed`, the roster has addresses."""
    rig = Rig(FOLDER / name)
    homes = [RealHome(rig, host) for host in hosts]
    for home in homes if listed else ():
        home.rigged.addresses = [f"[{home.host.address}]" if ":" in home.host.address else home.host.address]
    street = {
        "timezone": "UTC",
        "slot_minutes": SLOT_S // 60,
        "horizon_hours": 0.25,
        "tariffs": [{"buy": 0.3, "sell": 0.05}],
    }
    rig.write_street(street)
    await asyncio.gather(*(asyncio.to_thread(home.configure) for home in homes))
    return homes
