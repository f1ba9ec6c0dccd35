"""Three homes, each behind a router that translates addresses, joined by the files of `coopgrid wireguard`.

It runs in a sandbox, and prints what it saw as JSON. WireGuard is the kernel's where there is one, or wireguard-go.
"""

import json
import subprocess
import sys
from pathlib import Path

sys.path.insert(0, str(Path(__file__).parents[3]))

from controller.simulation.processes import Child
from controller.simulation.rig import COOPGRID, Rig
from tests.campaign.real import sandbox
from tests.campaign.real.network import Host, Subnet
from tests.daemon.dear_street import plans_with
from tests.support import wait_for

_ECHO = """
import socket
with socket.socket(type=socket.SOCK_DGRAM) as link:
    link.bind(("0.0.0.0", 502))
    while True:
        link.sendto(*link.recvfrom(99))
"""
_ASK = """
import socket, sys
with socket.socket(type=socket.SOCK_DGRAM) as link:
    link.settimeout(float(sys.argv[2]))
    link.sendto(b"there?", (sys.argv[1], 502))
    link.recv(99)
"""


def run(host, *command, **options):
    return subprocess.run([*host.enter, *map(str, command)], stdout=subprocess.PIPE, text=True, **options)


def behind_router(internet, number, is_relay):
    """Every household uses the same private network, as real ones do."""
    lan, router, board = Subnet("198.51.100.0/24"), Host(), Host()
    router.plug(internet, number, "wan")
    router.plug(lan, 1, "lan")
    router.forward(True, 4)
    board.plug(lan, 2)
    board.ip(f"route add default via {router.address}")
    forwarded = f'iifname "wan" udp dport 51820 dnat to {board.address};' if is_relay else ""
    rules = f"""table ip router {{
        chain inward {{ type nat hook prerouting priority -100; {forwarded} }}
        chain outward {{ type nat hook postrouting priority 100; oifname "wan" masquerade; }}
    }}\n"""
    run(router, "nft", "-f", "-", input=rules, check=True)
    return board


def tunnel_up(board, home, relay_address):
    flags = ("--relay", "Home 0", "--host", relay_address, "--folder", home.folder, "--json")
    made = json.loads(run(board, *COOPGRID, "wireguard", *flags, "-c", home.config, check=True).stdout)
    # wireguard-go keeps a socket named after the interface in /run, and all three have the same name.
    script = 'mount -t tmpfs tmpfs /run && wg-quick up "$1" >"$1.log" 2>&1 || { cat "$1.log" >&2; exit 1; }'
    run(board, "unshare", "--mount", "sh", "-c", script, "sh", made["files"][0], check=True)
    return made["address"]


def answers(board, address, wait_s):
    return run(board, sys.executable, "-c", _ASK, address, wait_s, stderr=subprocess.DEVNULL).returncode == 0


def main():
    sandbox.move_in()
    internet = Subnet("203.0.113.0/24")
    boards = [behind_router(internet, 1 + i, is_relay=i == 0) for i in range(3)]
    with Rig(sandbox.FOLDER / "street") as rig:
        for i, board in enumerate(boards):
            rig.add(f"Home {i}", board.enter).start_sim({"devices": [{"kind": "sunspec-meter"}]})
            Child("a device", sandbox.FOLDER / f"echo{i}.log", [*board.enter, sys.executable, "-c", _ECHO])
        rig.write_street({"timezone": "UTC", "horizon_hours": 2, "tariffs": [{"buy": 0.4}]})
        addresses = []
        for board, home in zip(boards, rig.homes, strict=True):
            home.configure({"cycle_s": 1, "network": {"zeroconf": False}})
            addresses.append(tunnel_up(board, home, internet.address(1)))
            home.start_daemon()
        wait_for(lambda: all(plans_with(home, 3) for home in rig.homes), "one plan for all")
        seen = {"planned": [home.status().plan.homes for home in rig.homes]}
        seen["reached"] = [answers(boards[1], addresses[to], 1) for to in (0, 2)]
        for board in boards:
            board.mend()
        seen["reached_without_firewall"] = [answers(boards[1], addresses[to], 60) for to in (0, 2)]
    print(json.dumps(seen))


if __name__ == "__main__":
    main()
