"""Who may read and who may change.

The token travels only in the Authorization header. There are no cookies, so a browser never adds it to a
request that another site makes.

A token in a query or a cookie is ignored, and the page cannot be framed. The page asks for the token once and
keeps it in the browser's storage. The link of `coopgrid setup link` has it after a "#", which a browser does not
send.
"""

import hmac
import ipaddress
import os
import re
import secrets
from pathlib import Path

from aiohttp.web import BaseRequest

from controller.documents.errors import InputError
from controller.documents.text import decode, read_bytes

_PROXY_HEADERS = ("Forwarded", "X-Forwarded-For", "X-Forwarded-Host", "X-Real-IP", "Via")


def load_token(path: Path) -> str:
    """The token in the file, which is made if absent, and kept from other users."""
    try:
        if not path.exists() or path.stat().st_size == 0:
            with os.fdopen(os.open(path, os.O_WRONLY | os.O_CREAT, 0o600), "w") as file:
                os.fchmod(file.fileno(), 0o600)
                file.write(secrets.token_hex(16) + "\n")
                file.flush()
                os.fsync(file.fileno())
        elif path.stat().st_mode & 0o077:
            path.chmod(0o600)
    except OSError as error:
        raise InputError(f"{path}: {error.strerror}; let the daemon's user own it and its folder") from None
    token = decode(read_bytes(path, 2**20), str(path)).strip()
    if not re.fullmatch(r"[!-~]{16,256}", token):
        raise InputError(f"{path}: a token is 16 to 256 ASCII characters with no spaces; delete the file")
    return token


def has_token(request: BaseRequest, token: str) -> bool:
    scheme, _, given = request.headers.get("Authorization", "").partition(" ")
    return scheme.lower() == "bearer" and given.isascii() and hmac.compare_digest(given.strip(), token)


def is_loopback(host: str) -> bool:
    try:
        return ipaddress.ip_address(host).is_loopback
    except ValueError:
        return host.lower() == "localhost"


def is_addressed_to_loopback(request: BaseRequest) -> bool:
    """False for a site whose name was pointed at 127.0.0.1 (DNS rebinding), and for what a proxy relays."""
    host = re.sub(r":\d+$", "", request.headers.get("Host", "localhost")).strip("[]")
    return is_loopback(host) and not any(name in request.headers for name in _PROXY_HEADERS)


def is_from_another_site(request: BaseRequest) -> bool:
    """Following a link to the page is the only thing that another site may cause."""
    headers = request.headers
    site = headers.get("Sec-Fetch-Site")
    if site is None:  # Browsers send it only over HTTPS and to loopback.
        origin = headers.get("Origin")
        return origin is not None and origin.partition("://")[2].lower() != headers.get("Host", "").lower()
    is_link = (request.method, request.path, headers.get("Sec-Fetch-Dest")) == ("GET", "/", "document")
    return site not in ("same-origin", "none") and not is_link
