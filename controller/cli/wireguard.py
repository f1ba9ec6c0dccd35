"""`coopgrid wireguard`: the tunnel and firewall files for a street behind separate routers.

A home's WireGuard key is the X25519 form of its own key, the one that also seals its datagrams, and its address
in 10.192.0.0/10 follows from that key. The files are coopgrid.conf and the firewall coopgrid.nft, which leaves
other traffic as it is.
"""

import os
import re
from pathlib import Path
from typing import TYPE_CHECKING

import click

from controller.cli.configured import config_option, read_config
from controller.cli.output import json_option, print_json
from controller.cli.status import say
from controller.documents.errors import InputError

if TYPE_CHECKING:
    from controller.config.home import Config


@click.command()
@click.option("--relay", metavar="NAME", help="The home that the internet can reach, as the roster names it.")
@click.option("--host", help="Its router's public name or address.")
@click.option("--port", type=int, help="The UDP port that its router forwards to it.  [default: 51820]")
@click.option(
    "--folder",
    type=click.Path(path_type=Path),
    default="/etc/wireguard",
    show_default=True,
    help="For the files.",
)
@config_option
@json_option
def command(
    relay: str | None, host: str | None, port: int | None, folder: Path, config_path: Path, as_json: bool
) -> None:
    """Write this home's WireGuard and firewall files. The flags are remembered, and are the same in every home."""
    from datetime import datetime

    from controller.config import tunnel
    from controller.config.editing import edited, replace_file
    from controller.core.home.street import tunnel_address

    given = {
        key: value for key, value in (("relay", relay), ("host", host), ("port", port)) if value is not None
    }
    config = _with_tunnel(read_config(config_path), given)
    settings, folder = config.home.network.tunnel, folder.absolute()
    assert settings is not None
    members = tunnel.members_on(config.street, datetime.now(config.street.zone).date())
    named = [member for member in members if member.name == settings.relay]
    if not named or config.name not in [member.name for member in members]:
        raise InputError(
            f"{config.name if named else settings.relay!r} is not a member in {config.street_path}"
        )
    if re.search(r"[#%\x00-\x1f]", str(folder)):
        raise InputError("--folder has a character that WireGuard's file cannot hold; choose another")
    conf, firewall = (folder / f"{tunnel.INTERFACE}.{kind}" for kind in ("conf", "nft"))
    if not folder.is_dir() or not os.access(folder, os.W_OK):
        raise InputError(f"{folder} cannot be written; install wireguard-tools and nftables, and use sudo")
    replace_file(firewall, tunnel.firewall_file().encode())
    if conf.exists():
        conf.chmod(0o600)
    replace_file(conf, tunnel.wireguard_file(config, members, named[-1], firewall).encode(), 0o600)
    if given:
        replace_file(config.path, edited(config.path, {"network": config.home.network}).encode())
    address, is_relay = tunnel_address(config.identity().public), settings.relay == config.name
    if as_json:
        print_json({"files": [str(conf), str(firewall)], "address": address, "is_relay": is_relay})
        return
    say(f"Wrote {conf} and {firewall} for {len(members)} homes. This one is {address} in the tunnel.")
    if is_relay:
        say(f"It relays for the others: have its router forward UDP port {settings.port} to it.")
    unit = f"wg-quick@{tunnel.INTERFACE}"
    say(
        f"Now run: sudo systemctl enable {unit} && sudo systemctl restart {unit}{' coopgrid' if given else ''}"
    )


def _with_tunnel(config: "Config", given: "dict[str, str | int]") -> "Config":
    import msgspec
    from msgspec.structs import replace

    from controller.config.home import Config, TunnelSettings
    from controller.core.home.street import DEFAULT_PORT
    from controller.documents.parsing import convert

    network = config.home.network
    keys = (msgspec.to_builtins(network.tunnel) or {}) | given
    if not {"relay", "host"} <= keys.keys():
        raise InputError('name the home that relays, as in --relay "Elm 4" --host elm4.example.net')
    if network.port != DEFAULT_PORT or network.host not in ("0.0.0.0", "::"):
        raise InputError(
            f'{config.path}: the tunnel needs host = "0.0.0.0" and port = {DEFAULT_PORT} under [network]'
        )
    network = replace(network, tunnel=convert(keys, TunnelSettings, "coopgrid wireguard"))
    return Config(config.path, replace(config.home, network=network))
