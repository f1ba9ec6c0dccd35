"""What a member pays who has left, and so may never make a statement of a day's latest revision."""

from collections.abc import Mapping

from msgspec.structs import replace

from controller.core.home.bookkeeper import terms_on
from controller.core.home.street import Street
from controller.core.ledger.records import Day
from controller.core.ledger.split import equal_part
from controller.core.protocol.identity import key_bytes
from controller.statements import invoice

_OWN_FIGURES = ("payment_cents", "battery_cents", "discount_cents", "metered_cents", "estimated_slots")
_COMMON_FIGURES = (
    "settlement", "bill_cents", "members", "reported", "missing", "missing_cents", "terms", "basis", "doubt_cents",
    "guessed_prices", "revision", "waiting", "fees_cents", "peaks_cents",
)  # fmt: skip


def deduce(street: Street, lines: Mapping[bytes, Day], finals: Mapping[bytes, Day]) -> dict[bytes, Day]:
    """Lines for those who can no longer be asked for a statement, where the others' settle what they pay.

    That is so for a single one, and for several whose earlier lines differ from the new only by the common part.
    """
    known = finals[min(finals)]
    terms = terms_on(street, known.day)
    if terms is None or known.terms != terms.dated or len({line.settlement for line in finals.values()}) > 1:
        return {}
    absent = set(map(key_bytes, known.missing))
    lacking = [key for key in terms.members if key not in finals and key not in absent]
    if not lacking or any(street.members[key].until is None for key in lacking):
        return {}
    stale = {key: line for key in lacking if (line := lines.get(key)) and line.final and not line.left_out}
    are_alike = all(key in stale and stale[key].basis == known.basis for key in lacking)
    if len(absent) != known.members - known.reported or not (are_alike or len(lacking) == 1):
        return {}
    blank = {name: 0 for name in Day.__struct_fields__ if name.endswith("_wh") or name in _OWN_FIGURES}
    before = [stale.get(key) or replace(known, left_out=False, **blank) for key in lacking]
    paid_cents = sum(line.payment_cents for line in (*finals.values(), *before) if not line.left_out)
    changes = invoice.divide(known.bill_cents - sum(known.missing_cents) - paid_cents, [1] * len(lacking))
    found = {}
    for key, line, more_cents in zip(lacking, before, changes, strict=True):
        payment_cents = line.payment_cents + more_cents
        standing_cents = equal_part(round(100 * terms.standing_charge), terms.members, key, known.day)
        # Under the bargain all have the same discount. Under the price rule it moves no money.
        discount_cents = known.discount_cents if known.rule == "bargain" else line.discount_cents
        found[key] = replace(
            line,
            **{name: getattr(known, name) for name in _COMMON_FIGURES},
            payment_cents=payment_cents,
            standing_cents=standing_cents,
            discount_cents=discount_cents,
            alone_cents=payment_cents - standing_cents + discount_cents + line.battery_cents,
        )
    if known.supplier_cents is not None:
        # What neighbours owe each other adds up to zero.
        owed_cents = sum(
            line.payment_cents - (line.supplier_cents or 0) for line in (*finals.values(), *found.values())
        )
        for key, more_cents in zip(lacking, invoice.divide(owed_cents, [1] * len(lacking)), strict=True):
            found[key] = replace(found[key], supplier_cents=(found[key].supplier_cents or 0) + more_cents)
    return found
