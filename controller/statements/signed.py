"""One home's statement, and the signature by which a treasurer knows it to be that home's.

The signature covers every other key of the JSON object, in sorted order. So a file may be indented or saved in
another encoding, and a later release may add keys.
"""

import base64
from datetime import date
from pathlib import Path
from typing import Annotated, Any

import msgspec

from controller.core.home.street import Street
from controller.core.ledger.records import Day
from controller.core.protocol.identity import Identity, key_bytes, key_text, verify
from controller.documents import parsing
from controller.documents.errors import InputError
from controller.statements.period import Period

FORMAT = 1
MAX_BYTES = 8 << 20
_PURPOSE = b"coopgrid statement\n"
_SUMMED = (
    "import_wh", "export_wh", "alone_cents", "battery_cents", "discount_cents", "standing_cents", "payment_cents",
)  # fmt: skip


class Statement(msgspec.Struct, frozen=True, kw_only=True):
    """One home's days in a period, as it signs them for the treasurer."""

    format: int
    street: str
    currency: str
    name: str
    key: str
    first: date
    last: date
    days: Annotated[list[Day], msgspec.Meta(max_length=20_000)]
    as_of: date | None = None
    """The latest finished day in the ledger, which tells the newer of two statements."""

    @property
    def period(self) -> Period:
        return Period(self.first, self.last)

    @property
    def total(self) -> dict[str, int]:
        """Provisional days are included. Of a day without this home, only its standing charge is."""
        shared = [day for day in self.days if not day.left_out]
        total = {
            name: sum(getattr(day, name) for day in (self.days if "cents" in name else shared))
            for name in _SUMMED
        }
        if supplied := [day for day in self.days if day.supplier_cents is not None]:
            total["supplier_cents"] = sum(day.supplier_cents or 0 for day in supplied)
            total["neighbours_cents"] = sum(day.payment_cents for day in supplied) - total["supplier_cents"]
        return total | {"days": len(shared), "provisional_days": sum(not day.final for day in shared)}


def make(
    street: Street, name: str, public: bytes, period: Period, days: list[Day], as_of: date | None
) -> Statement:
    return Statement(
        format=FORMAT,
        street=street.name,
        currency=street.currency,
        name=name,
        key=key_text(public),
        first=period.first,
        last=period.last,
        days=days,
        as_of=as_of,
    )


def sign(statement: Statement, identity: Identity) -> dict[str, Any]:
    content = msgspec.to_builtins(statement) | {"total": statement.total}
    signature = base64.urlsafe_b64encode(identity.sign(_message(content))).decode()
    return {**content, "signature": signature}


def load(path: Path, street: Street) -> Statement:
    """Only a statement that a member of this street has signed."""
    content = parsing.parse(path, MAX_BYTES) if path.suffix.lower() != ".csv" else None
    if not isinstance(content, dict) or not {"format", "key", "signature"} <= content.keys():
        raise InputError(f"{path}: not a signed statement; ask for the output of `coopgrid statement --json`")
    if content["format"] != FORMAT:
        raise InputError(f"{path}: a statement in another format than {FORMAT}; install the latest coopgrid")
    try:
        public, signature = key_bytes(content["key"]), base64.urlsafe_b64decode(content.pop("signature"))
        genuine = verify(public, _message(content), signature)
    except (ValueError, TypeError, AttributeError, RecursionError, OverflowError):
        genuine = False
    if not genuine:
        raise InputError(f"{path}: changed since it was signed; ask that home for a new statement")
    if public not in street.members:
        raise InputError(
            f"{path}: signed by a home that is not in the street file; leave it out, or add the home"
        )
    statement = parsing.convert(content, Statement, str(path))
    dates = [day.day for day in statement.days]
    if not 2000 <= statement.first.year <= statement.last.year < 2200 or len(set(dates)) < len(dates):
        raise InputError(f"{path}: its dates are impossible; ask that home for a new statement")
    try:
        for key in (key for day in statement.days for key in day.missing):
            key_bytes(key)
    except ValueError:
        raise InputError(f"{path}: it names a home by something that is no key; ask for a new one") from None
    return statement


def _message(content: dict[str, Any]) -> bytes:
    return _PURPOSE + msgspec.json.encode(content, order="sorted")
