"""The WireGuard and firewall files that join homes behind separate routers, made from the roster alone.

A home's WireGuard key is the X25519 form of its own key, as for its datagrams, and its address in the tunnel
follows from that too. So nothing has to be exchanged. Root runs these files, and the roster comes from others:
no text of it goes into them but keys.
"""

import base64
import shlex
from datetime import date
from pathlib import Path

from nacl.bindings import crypto_sign_ed25519_pk_to_curve25519

from controller.config.home import Config
from controller.core.home.street import DEFAULT_PORT, SETTLES_AFTER_LEAVING, Member, Street, tunnel_address
from controller.documents.errors import InputError

INTERFACE = "coopgrid"
_MADE_BY = "# Made by `coopgrid wireguard`, which replaces this file."
_KEEPALIVE_S = 25


def members_on(street: Street, today: date) -> list[Member]:
    """Also those who are still to join, and those who have left and still settle."""
    members = [
        member
        for member in street.members.values()
        if member.belongs(max(today, member.since or today), SETTLES_AFTER_LEAVING)
    ]
    places: dict[str, Member] = {}
    for member in members:
        if (other := places.setdefault(tunnel_address(member.public), member)) is not member:
            raise InputError(
                f"{other.name} and {member.name} happen to get the same address in the tunnel; give one a new key"
            )
    return members


def wireguard_file(config: Config, members: list[Member], relay: Member, firewall: Path) -> str:
    identity, tunnel = config.identity(), config.home.network.tunnel
    assert tunnel is not None
    others = [member for member in members if member.public != identity.public]
    lines = [
        f"{_MADE_BY} It holds this home's secret key.",
        "[Interface]",
        f"Address = {tunnel_address(identity.public)}/32",
        f"PrivateKey = {_text(identity.exchange_secret)}",
        f"PreUp = nft -f {shlex.quote(str(firewall))}",
        f"PostDown = nft delete table inet {INTERFACE}",
    ]
    if relay.public == identity.public:
        lines += [f"ListenPort = {tunnel.port}", "PostUp = echo 1 >/proc/sys/net/ipv4/conf/%i/forwarding"]
        for member in others:
            lines += _peer(member, [member])
    else:
        host = f"[{tunnel.host}]" if ":" in tunnel.host else tunnel.host
        lines += _peer(relay, others)
        lines += [f"Endpoint = {host}:{tunnel.port}", f"PersistentKeepalive = {_KEEPALIVE_S}"]
    return "\n".join(lines) + "\n"


def _peer(member: Member, reached: list[Member]) -> list[str]:
    return [
        "",
        "[Peer]",
        f"PublicKey = {_text(crypto_sign_ed25519_pk_to_curve25519(member.public))}",
        *(f"AllowedIPs = {tunnel_address(each.public)}/32" for each in reached),
    ]


def _text(key: bytes) -> str:
    return base64.b64encode(key).decode()


def firewall_file() -> str:
    """The tunnel reaches the daemons and nothing else. Traffic that does not touch it is left as it is."""
    return f"""{_MADE_BY}
table inet {INTERFACE}
delete table inet {INTERFACE}
table inet {INTERFACE} {{
    chain input {{
        type filter hook input priority filter;
        iifname "{INTERFACE}" udp dport {DEFAULT_PORT} accept
        iifname "{INTERFACE}" icmp type {{ echo-request, echo-reply, destination-unreachable }} accept
        iifname "{INTERFACE}" drop
    }}
    chain forward {{
        type filter hook forward priority filter;
        iifname "{INTERFACE}" oifname "{INTERFACE}" udp dport {DEFAULT_PORT} accept
        iifname "{INTERFACE}" drop
        oifname "{INTERFACE}" drop
    }}
}}
"""
