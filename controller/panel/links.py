"""Where a phone or a neighbour can reach this board."""

import ipaddress
import os
from urllib.parse import quote

import ifaddr

from controller.config.home import Config
from controller.documents.errors import InputError


def own_networks() -> list[ipaddress.IPv4Interface]:
    """This board's IPv4 addresses, those of a household's usual network first. Loopback is left out."""
    found = {
        ipaddress.IPv4Interface((ip.ip, ip.network_prefix))
        for adapter in ifaddr.get_adapters()
        for ip in adapter.ips
        if isinstance(ip.ip, str) and not ip.ip.startswith("127.")
    }
    return sorted(found, key=lambda own: (not str(own).startswith("192.168."), own.is_link_local, own))


def own_hosts(listening: str) -> list[str]:
    """As they are written before a port."""
    if listening in ("0.0.0.0", "::"):
        return [str(own.ip) for own in own_networks()] or ["127.0.0.1"]
    return [f"[{listening}]" if ":" in listening else listening]


def page_links(config: Config) -> tuple[list[str], str]:
    """Links that sign in to the page, and the code in them, which is made if there is none."""
    from controller.panel.web.access import load_token

    web, path = config.home.web, config.state_dir / "token"
    if web is None or not web.port:
        raise InputError(f'{config.path}: the page has no fixed port; add [web] with host = "0.0.0.0"')
    is_new = not os.path.lexists(path)
    code = load_token(path)
    if is_new and os.geteuid() == 0:
        os.chown(path, path.parent.stat().st_uid, path.parent.stat().st_gid, follow_symlinks=False)
    return [f"http://{host}:{web.port}/#token={quote(code)}" for host in own_hosts(web.host)], code
