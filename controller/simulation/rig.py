"""Real `coopgrid sim` and `coopgrid run` processes, for the demo, the tests and the benchmarks.

    with Rig(folder, step_s=300) as rig:
        home = rig.add("Elm 4")
        home.start_sim({"house": ..., "devices": [{"kind": "fronius"}]})
        home.configure({"control": True, "battery": {}})
        rig.write_street({"timezone": "UTC", "tariffs": [...]})
        rig.start(start_s)
        rig.introduce()
        houses = rig.step(start_s)      # the simulators' own counters

Without `step_s` everything runs on the real clock, and `start_daemon` takes the place of the last three lines.
"""

import socket
import sys
from collections.abc import Mapping, Sequence
from itertools import zip_longest
from pathlib import Path
from typing import Any, Self

import msgspec

from controller.config.starter import make_home
from controller.core.home.status import Status
from controller.panel.local import Unreachable, ask
from controller.simulation.processes import Answer, Child, ask_all, stop_all
from sim_devices.kinds import KINDS

# -P: a folder called `controller` where the user happens to stand must not be imported.
COOPGRID = (sys.executable, "-P", "-m", "controller")
LOOPBACK = {"host": "127.0.0.1", "port": 0, "zeroconf": False}
"""A `[network]` table with which nothing leaves the machine."""

Table = Mapping[str, Any]


class RigHome:
    """One home's folder, its simulated house and its daemon."""

    sim: Child
    daemon: Child
    """The one started last."""

    def __init__(
        self,
        folder: Path,
        name: str,
        step_s: float | None,
        sim_command: Sequence[str],
        command: Sequence[str],
    ) -> None:
        self.folder = folder
        self.name = name
        self.config = folder / "home.json"
        self.state_dir = folder / "state"
        self.key = make_home(folder, name, self.state_dir.name).key
        self.addresses: list[str] = []
        """For its line in the roster."""
        self.served: list[Answer] | None = None
        """The `kind`, `url` and `unit` of each simulated device, once they listen."""
        self.sims: list[Child] = []
        self.daemons: list[Child] = []
        self._step_s = step_s
        self._sim_command = sim_command
        self._command = command

    def start_sim(self, bench: Table) -> None:
        """`bench` holds the keys of a bench file. It does not wait, so that several can start side by side."""
        path = write_json(self.folder / "bench.json", bench)
        stepped = ["--stepped"] if self._step_s else []
        self.sim = self._start("simulator", "sim.log", [*self._sim_command, "sim", path, "--json", *stepped])
        self.sims.append(self.sim)
        self.served = None

    def devices(self, **keys: object) -> list[Answer]:
        """A `[[devices]]` table for each simulated device, with these keys added. Waits for the simulator."""
        if self.served is None:
            self.served = self.sim.hear()["devices"]
        return [
            {
                "url": device["url"],
                "unit": device["unit"],
                "driver": "sunspec" if device["kind"].startswith("sunspec") else device["kind"],
                "accept_no_revert_timer": True,
            }
            | keys
            for device in self.served
            if not KINDS[device["kind"]].feeds
        ]

    def configure(self, settings: Table, **device_keys: object) -> None:
        """Write the home's configuration: `settings`, over the rig's street and the simulated devices."""
        usual = {"street": "../street.json", "devices": self.devices(**device_keys), "network": LOOPBACK}
        write_json(self.config, {**usual, **settings})

    def start_daemon(self, env: Mapping[str, str] | None = None) -> None:
        stepped = ["--stepped", self._step_s] if self._step_s else []
        command = [*self._command, "run", f"--config={self.config}", *stepped]
        self.daemon = self._start("daemon", "daemon.log", command, env)
        self.daemons.append(self.daemon)

    def house(self, **line: object) -> Answer:
        """The simulator's own account, after this line of steering."""
        self.devices()
        return self.sim.ask(**line)

    def status(self) -> Status | None:
        """What `coopgrid status` would show; None while the daemon does not answer."""
        try:
            return ask(self.state_dir)
        except Unreachable:
            return None

    def _start(
        self, role: str, log: str, command: list[object], env: Mapping[str, str] | None = None
    ) -> Child:
        # Ctrl-C must not stop an inverter before its daemon has released it. Stepped ones end with the rig.
        label = f"the {role} of {self.folder.name}"
        return Child(label, self.folder / log, command, env=env, own_session=bool(self._step_s))


class Rig:
    """A street of `RigHome`s in one folder. Leaving it as a context stops all their processes."""

    def __init__(self, folder: Path, step_s: float | None = None, command: Sequence[str] = COOPGRID) -> None:
        """`command` runs the daemons, and may be another release's. The simulators are always this one's."""
        self.folder = folder
        self.homes: list[RigHome] = []
        self._step_s = step_s
        self._command = command
        self._plans_made = 0

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.stop_daemons()
        stop_all(sim for home in self.homes for sim in home.sims)

    def add(self, name: str, prefix: Sequence[str] = ()) -> RigHome:
        """`prefix` goes before each of the home's commands, as to enter a network namespace."""
        folder = self.folder / f"home-{len(self.homes) + 1}"
        self.homes.append(
            RigHome(folder, name, self._step_s, (*prefix, *COOPGRID), (*prefix, *self._command))
        )
        return self.homes[-1]

    def write_street(self, terms: Table) -> None:
        """`terms` holds the keys of a street file but for `homes`."""
        roster = [{"name": home.name, "key": home.key, "addresses": home.addresses} for home in self.homes]
        write_json(self.folder / "street.json", {**terms, "homes": roster})

    def stop_daemons(self) -> None:
        stop_all(daemon for home in self.homes for daemon in home.daemons)

    # The rest needs a stepped clock.

    def ask_sims(self, **line: object) -> list[Answer]:
        return ask_all([home.sim for home in self.homes], **line)

    def ask_daemons(self, **line: object) -> list[Answer]:
        return ask_all([home.daemon for home in self.homes], **line)

    def start(self, unix_s: float, needs: Sequence[Table | None] = ()) -> None:
        """Start the daemons, and put every clock to this time. `needs` has each one's stepping key of that name."""
        for home in self.homes:
            home.house(now=unix_s)
            home.start_daemon()
        for home, given in zip_longest(self.homes, needs):
            home.daemon.tell({"now": unix_s} | ({"needs": given} if given else {}))
        for home in self.homes:
            home.daemon.hear()

    def introduce(self) -> None:
        """Tell the daemons each other's ports, in place of zeroconf."""
        ports = (answer["port"] for answer in self.ask_daemons())
        self.ask_daemons(addresses={h.name: ("127.0.0.1", p) for h, p in zip(self.homes, ports, strict=True)})

    def step(self, unix_s: float) -> list[Answer]:
        """For a long step: move the clock, and go on once every daemon has planned, followed and written.

        Returns the houses as they were before that write.
        """
        houses = self.ask_sims(now=unix_s)
        plans_made = -1
        while plans_made != self._plans_made:
            plans_made = self._plans_made
            self.ask_daemons(now=unix_s, write=False)
            self.talk()
        self.ask_daemons(now=unix_s)
        return houses

    def cycle(self, unix_s: float) -> list[Answer]:
        """For a step of `cycle_s`: one control cycle and then the talk that it starts, as on the real clock."""
        houses = self.ask_sims(now=unix_s)
        self.ask_daemons(now=unix_s)
        self.talk()
        return houses

    def talk(self) -> None:
        # A home with nothing to wait for may be called a moment later, so ask until a whole round is quiet.
        answers = self.ask_daemons(talk=True)
        while any(answer["waited"] for answer in answers):
            answers = self.ask_daemons(talk=True)
        self._plans_made = sum(answer["plans"] for answer in answers)

    def statuses(self) -> list[Status]:
        return [msgspec.convert(answer["status"], Status) for answer in self.ask_daemons(report=True)]


def write_json(path: Path, content: object) -> Path:
    path.write_bytes(msgspec.json.encode(content))
    return path


def free_port() -> int:
    """For a listener whose port another process must be told before either starts."""
    with socket.create_server(("127.0.0.1", 0)) as listener:
        return int(listener.getsockname()[1])
