"""A street of `coopgrid run` and `coopgrid sim` processes, made so that its best plan is plain to see.

The price is flat and the street draws far more than its batteries can give. So while it plans together, every
battery runs at its owner's limit or rests on its reserve, both well inside what the inverter would allow.
"""

import asyncio
import contextlib
import os
import signal
import sys
import time
from collections.abc import Sequence
from typing import Any, NamedTuple

import msgspec

from controller.config.home import SECRET_PREFIX
from controller.core.home.status import Status
from controller.core.protocol.identity import KEY_BYTES, Identity, key_text
from controller.demo.children import Child
from controller.panel.local import Unreachable, ask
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
_EXIT_S = 30.0


class Household(NamedTuple):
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
    def __init__(self, street: str, index: int, host: Host) -> None:
        self.name = f"{street}-{index:02}"
        self.host = host
        self.household = _HOUSEHOLDS[index % len(_HOUSEHOLDS)]
        self.folder = FOLDER / street / self.name
        self.folder.mkdir(parents=True)
        seed = os.urandom(KEY_BYTES)
        self.key = Identity(seed).public
        (self.folder / "home.key").touch(0o600)
        (self.folder / "home.key").write_text(SECRET_PREFIX + key_text(seed))
        self.away_since_s: float | None = time.time()
        """Since when the daemon has been dead or frozen on purpose."""
        self.daemon: asyncio.subprocess.Process
        self.bench: Child
        self._simulator: asyncio.subprocess.Process

    async def start_bench(self) -> None:
        own = self.household
        battery = {"capacity_kwh": own.capacity_kwh, "initial_kwh": own.initial_kwh}
        bench = {
            "house": {"load_kw": [own.load_kw], "battery": battery},
            "devices": [{"kind": "sunspec-meter"}, {"kind": "sunspec-battery"}],
        }
        (self.folder / "bench.json").write_bytes(msgspec.json.encode(bench))
        self._simulator = await self._spawn("sim", "bench.json", "--json")
        self.bench = Child(self._simulator, f"the simulator of {self.name}", self.folder / "sim.log")
        config = {
            "street": "../street.json",
            "control": True,
            "battery": {
                "charge_kw": LIMIT_W / 1000,
                "discharge_kw": LIMIT_W / 1000,
                "reserve_percent": RESERVE_PERCENT,
                "end_value_per_kwh": own.worth_per_kwh,
            },
            "cycle_s": CYCLE_S,
            "lag_s": 0,
            "revert_s": REVERT_S,
            "devices": [
                {"url": device["url"], "unit": device["unit"], "writes_per_day": 100_000}
                for device in (await self.bench.hear())["devices"]
            ],
            "network": {"host": "::" if ":" in self.host.address else "0.0.0.0", "patience": _PATIENCE},
        }
        (self.folder / "home.json").write_bytes(msgspec.json.encode(config))

    async def start_daemon(self) -> None:
        self.daemon = await self._spawn("run", "--config=home.json")
        self.away_since_s = None

    async def kill(self) -> None:
        self.away_since_s = time.time()
        self.daemon.kill()
        await self.daemon.wait()

    def freeze(self) -> None:
        self.away_since_s = time.time()
        self.daemon.send_signal(signal.SIGSTOP)

    def thaw(self) -> None:
        self.daemon.send_signal(signal.SIGCONT)
        self.away_since_s = None

    async def stop_daemon(self) -> int | None:
        """Its exit status; None if it does not end."""
        self.away_since_s = time.time()
        with contextlib.suppress(ProcessLookupError, TimeoutError):
            self.daemon.terminate()
            await asyncio.wait_for(self.daemon.wait(), _EXIT_S)
        return self.daemon.returncode

    async def stop_bench(self) -> None:
        self._simulator.terminate()
        await self.bench.stop()

    async def state(self) -> State:
        return msgspec.convert(await self.bench.ask({}), State)

    async def status(self) -> Status | None:
        if self.away_since_s is None:
            with contextlib.suppress(Unreachable):
                return await asyncio.to_thread(ask, self.folder / "state")
        return None

    def log(self) -> str:
        return (self.folder / "run.log").read_text(errors="replace")

    async def _spawn(self, command: str, *arguments: str) -> asyncio.subprocess.Process:
        with (self.folder / f"{command}.log").open("ab") as log:
            return await asyncio.create_subprocess_exec(
                *(*self.host.enter, sys.executable, "-m", "controller", command, *arguments),
                stdin=asyncio.subprocess.PIPE,
                stdout=asyncio.subprocess.PIPE,
                stderr=log,
                cwd=self.folder,
            )


async def build_street(name: str, hosts: Sequence[Host], *, listed: bool = False) -> list[RealHome]:
    """Homes in the roster's order, with their simulators running. With `listed`, the roster has addresses."""
    homes = [RealHome(name, index, host) for index, host in enumerate(hosts)]

    def member(home: RealHome) -> dict[str, Any]:
        address = f"[{home.host.address}]" if ":" in home.host.address else home.host.address
        return {"name": home.name, "key": key_text(home.key), "addresses": [address] if listed else []}

    street = {
        "timezone": "UTC",
        "slot_minutes": SLOT_S // 60,
        "horizon_hours": 0.25,
        "homes": [member(home) for home in homes],
        "tariffs": [{"buy": 0.3, "sell": 0.05}],
    }
    (FOLDER / name / "street.json").write_bytes(msgspec.json.encode(street))
    await asyncio.gather(*(home.start_bench() for home in homes))
    return homes
