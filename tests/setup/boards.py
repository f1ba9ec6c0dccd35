"""Bare boards in network namespaces: each with a home network of its own, and all on one that the street shares."""

import json
import os
import subprocess
import sys
import time
from contextlib import ExitStack
from pathlib import Path

from controller.simulation.processes import Child, stop_all
from tests.support import COOPGRID, missing, system_tool, wait_for

# The daemons' calendar is the real one plus the seconds in a file, so that a test can go on to tomorrow.
SHIFTED = """
import sys, time
real, path = time.time, sys.argv.pop(1)
def shifted():
    with open(path) as file:
        return real() + float(file.read())
time.time = shifted
from controller.cli.main import main
main()
"""


class Namespace:
    def __init__(self, stack):
        if os.geteuid() != 0:
            missing("joining network namespaces needs root")
        holder = subprocess.Popen(
            [system_tool("unshare"), "--net", "sh", "-c", "echo; read _"],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
        )
        stack.callback(holder.communicate)
        if not holder.stdout.readline():
            missing("network namespaces cannot be made here")
        self.pid = holder.pid
        self.enter = [system_tool("nsenter"), f"--net=/proc/{holder.pid}/ns/net"]
        self.ip("link set dev lo up")

    def ip(self, *lines):
        subprocess.run(
            [*self.enter, system_tool("ip"), "-batch", "-"], input="\n".join(lines), text=True, check=True
        )

    def cable(self, name, address, other, other_name):
        self.ip(
            f"link add name {name} type veth peer name {other_name} netns {other.pid}",
            f"address add {address} dev {name}",
            f"link set dev {name} up",
        )
        other.ip(f"link set dev {other_name} up")


class Board:
    """Its devices answer at 192.168.N.40, which no other board can reach."""

    def __init__(self, site, number, house, devices):
        self.folder = site.folder / f"board-{number}"
        self.config = self.folder / "coopgrid/home.toml"
        self.config.parent.mkdir(parents=True)
        self.network, self.address = f"192.168.{number}.0/24", f"10.77.0.{number}"
        self.space, cabinet = Namespace(site.stack), Namespace(site.stack)
        self.space.cable("street", f"{self.address}/24", site.space, f"port{number}")
        site.space.ip(f"link set dev port{number} master switch")
        self.space.cable("home", f"192.168.{number}.2/24", cabinet, "home")
        cabinet.ip(f"address add 192.168.{number}.40/24 dev home")
        devices = [device | {"url": f"tcp://192.168.{number}.40:502"} for device in devices]
        (bench := self.folder / "bench.json").write_text(json.dumps({"house": house, "devices": devices}))
        self.sim = Child(
            "simulator", self.folder / "sim.log", [*cabinet.enter, *COOPGRID, "sim", bench, "--json"]
        )
        site.stack.callback(stop_all, [self.sim])
        # The one command that a home needs.
        command = [
            *self.space.enter,
            sys.executable,
            "-c",
            SHIFTED,
            site.shift,
            "run",
            "--config",
            self.config,
        ]
        self.daemon = Child("daemon", self.folder / "daemon.log", command, env={"PYTHONUNBUFFERED": "1"})
        site.stack.callback(stop_all, [self.daemon])

    def printed_link(self):
        self.sim.hear()
        link = next(line.decode().strip() for line in self.daemon.stdout if self.address.encode() in line)
        wait_for(lambda: "waiting to be set up" in self.daemon.log(), "the set-up")
        return link

    def command(self, *words, status=0):
        done = subprocess.run(
            [*COOPGRID, *words, "--config", self.config, "--json"], capture_output=True, text=True
        )
        assert done.returncode == status, done.stderr + self.daemon.log()
        return json.loads(done.stdout) if done.stdout else done.stderr


class Site:
    """The street's shared network, from which a browser reaches the boards."""

    def __init__(self, folder: Path, stack: ExitStack):
        self.folder, self.stack = folder, stack
        self.shift = folder / "shift"
        self.boards = []
        self.space = Namespace(stack)
        self.space.ip(
            "link add name switch type bridge",
            "address add 10.77.0.254/24 dev switch",
            "link set dev switch up",
        )

    def set_clock(self, unix_s):
        (draft := self.shift.with_suffix(".new")).write_text(str(unix_s - time.time()))
        draft.replace(self.shift)

    def add(self, house, devices):
        self.boards.append(Board(self, len(self.boards) + 1, house, devices))
        return self.boards[-1]

    def chromium(self):
        path = self.folder / "chromium"
        path.write_text(f'#!/bin/sh\nexec {" ".join(self.space.enter)} {system_tool("chromium")} "$@"\n')
        path.chmod(0o755)
        return path
