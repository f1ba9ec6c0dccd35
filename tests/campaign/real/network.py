"""Bridges, hosts and packet filters inside the sandbox. All addresses are from the ranges for documentation."""

import itertools
import subprocess
from collections.abc import Iterable
from ipaddress import IPv4Network, IPv6Network, ip_network
from pathlib import Path

import msgspec

from tests.campaign.real.sandbox import FOLDER

_serial = itertools.count()


def has_ipv6() -> bool:
    switch = Path("/proc/sys/net/ipv6/conf/default/disable_ipv6")
    return switch.exists() and switch.read_text().strip() == "0"


def _run(*arguments: str, script: str = "") -> str:
    return subprocess.run(arguments, input=script, stdout=subprocess.PIPE, text=True, check=True).stdout


class Subnet:
    """A bridge in the sandbox's own namespace."""

    def __init__(self, prefix: str) -> None:
        self.network: IPv4Network | IPv6Network = ip_network(prefix)
        self.bridge = f"bridge{next(_serial)}"
        _run("ip", "link", "add", self.bridge, "up", "type", "bridge", "mcast_snooping", "0")

    def address(self, number: int) -> str:
        return str(self.network[number])

    def assignment(self, number: int, link: str) -> str:
        at_once = "nodad" if self.network.version == 6 else ""
        return f"address add {self.address(number)}/{self.network.prefixlen} dev {link} {at_once}"

    def join(self, number: int) -> str:
        """Give the sandbox's own namespace an address here."""
        _run("ip", *self.assignment(number, self.bridge).split())
        return self.address(number)


class Host:
    """A network namespace, with a loopback of its own."""

    def __init__(self) -> None:
        self._handle = FOLDER / f"host{next(_serial)}"
        self._handle.touch()
        _run("unshare", f"--net={self._handle}", "ip", "link", "set", "lo", "up")
        self.enter = ("nsenter", f"--net={self._handle}")
        """What to put before a program's arguments."""
        self.address = ""

    def ip(self, *lines: str) -> None:
        _run(*self.enter, "ip", "-batch", "-", script="\n".join(lines) + "\n")

    def plug(self, subnet: Subnet, number: int, link: str = "eth0") -> None:
        port = f"port{next(_serial)}"
        peer = ("peer", "name", link, "netns", str(self._handle))
        _run("ip", "link", "add", port, "up", "master", subnet.bridge, "type", "veth", *peer)
        self.ip(subnet.assignment(number, link), f"link set {link} up")
        self.address = subnet.address(number)

    def move(self, subnet: Subnet, number: int) -> None:
        self.ip("address flush dev eth0 scope global", subnet.assignment(number, "eth0"))
        self.address = subnet.address(number)

    def forward(self, on: bool, version: int) -> None:
        switch = "ipv4/ip_forward" if version == 4 else "ipv6/conf/all/forwarding"
        _run(*self.enter, "tee", f"/proc/sys/net/{switch}", script=str(int(on)))

    def lose(self, percent: int) -> None:
        self._drop(f"numgen random mod 100 <= {percent - 1}")

    def ignore(self, others: Iterable["Host"]) -> None:
        self._drop(f"ip saddr {{ {', '.join(other.address for other in others)} }}")

    def mend(self) -> int:
        """Take the filters away. Returns how many packets they dropped."""
        listing = msgspec.json.decode(_run(*self.enter, "nft", "--json", "list", "ruleset"))
        _run(*self.enter, "nft", "flush", "ruleset")
        steps = (step for item in listing["nftables"] for step in item.get("rule", {}).get("expr", ()))
        return sum(step["counter"]["packets"] for step in steps if "counter" in step)

    def _drop(self, match: str) -> None:
        # On the way in, so that the sender gets no error to learn from. Modbus, on loopback, is spared.
        chain = f'type filter hook input priority 0; iifname "eth0" {match} counter drop;'
        _run(*self.enter, "nft", "-f", "-", script=f"table inet faults {{ chain input {{ {chain} }}; }}\n")
