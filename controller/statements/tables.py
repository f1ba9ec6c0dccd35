"""Statements as rows, which are printed as a table for a person or as CSV for a spreadsheet."""

import csv
import io
import re
from collections.abc import Sequence
from datetime import date, datetime
from decimal import Decimal
from typing import NamedTuple

from msgspec.structs import asdict
from rich.cells import cell_len

from controller.core.home.street import Street
from controller.core.ledger.records import Day, Slot
from controller.core.protocol.identity import key_text
from controller.statements.merging import Account, Merged
from controller.statements.period import Period, runs
from controller.statements.signed import Statement

Cell = str | int | Decimal | float | date | None
_DATE_LIKE = r"(jan|feb|m[aä]r|apr|ma[iy]|jun|jul|aug|sep|o[ck]t|nov|de[cz])[a-z]*\W*\d.*"
_SUPPLIED = ["supplier", "neighbours"]
_SUPPLIERS = (
    "Payment = supplier + neighbours. Supplier is what the home's own supplier and grid operator should bill. "
    "Only neighbours is to be paid among the homes."
)


class Table(NamedTuple):
    """Figures that can be printed for a person or saved as CSV."""

    title: str
    columns: dict[str, str | None]
    """CSV names, with the heading for a person; None keeps a column out of the printed table."""
    rows: list[list[Cell]]
    total: list[Cell] | None = None
    notes: Sequence[str] = ()
    order: Sequence[str] = ()
    """The printed columns, where their order is not that of the CSV, which only ever grows at its end."""


def _money(cents: int) -> Decimal:
    return Decimal(cents).scaleb(-2)


def _kwh(wh: int) -> Decimal:
    return Decimal(wh).scaleb(-3)


def _title(subject: str, period: Period, currency: str) -> str:
    return f"{subject}, {period}" + (f", in {currency}" if currency else "")


def of_days(statement: Statement, street: Street) -> Table:
    names = {key_text(key): member.name for key, member in street.members.items()}
    columns: dict[str, str | None] = {
        "name": None, "day": "Day", "import_kwh": "In kWh", "export_kwh": "Out kWh", "alone": "Alone",
        "battery": "Battery", "discount": "Discount", "standing": "Standing", "payment": "Payment",
        "metered": None, "street_bill": None, "state": None, "estimated_slots": None, "notes": "Notes",
        "revision": None, "doubt": None, "supplier": "Supplier", "neighbours": "Neighbours",
    }  # fmt: skip

    def figures(of: dict[str, int]) -> list[Cell]:
        money = ("alone", "battery", "discount", "standing", "payment")
        return [
            _kwh(of["import_wh"]),
            _kwh(of["export_wh"]),
            *(_money(of[f"{name}_cents"]) for name in money),
        ]

    rows: list[list[Cell]] = [
        [
            statement.name,
            day.day,
            *figures(asdict(day)),
            _money(day.metered_cents),
            _money(day.bill_cents),
            "left out" if day.left_out else "final" if day.final else "provisional",
            day.estimated_slots,
            "; ".join(_remarks(day, names)),
            day.revision,
            None if day.doubt_cents is None else _money(day.doubt_cents),
            *_divided(day.supplier_cents, day.payment_cents - (day.supplier_cents or 0)),
        ]
        for day in statement.days
    ]
    title = _title(statement.name, statement.period, statement.currency)
    if not rows:
        return Table(title, columns, rows, None, ["The ledger has no finished day in this period."])
    total = statement.total | {
        name: sum(getattr(day, name) for day in statement.days) for name in ("import_wh", "export_wh")
    }
    remark = f"{total['provisional_days']} provisional" if total["provisional_days"] else ""
    notes = [
        "Payment = alone - battery - discount + standing. Battery is wear, less the value of charge gained."
    ]
    order = [*list(columns)[1:9], *_SUPPLIED * ("supplier_cents" in total), "notes"]
    notes += [_SUPPLIERS] * ("supplier_cents" in total)
    notes += _charges(
        *(sum(getattr(day, key) for day in statement.days) for key in ("fees_cents", "peaks_cents"))
    )
    notes += _doubt([day.doubt_cents for day in statement.days if day.final], "the final days' total")
    waiting: dict[str, list[date]] = {}
    for day in statement.days:
        for reason in day.waiting:
            waiting.setdefault(reason, []).append(day.day)
    notes += [f"{runs(days)}: {reason}." for reason, days in waiting.items()]
    divided = _divided(total.get("supplier_cents"), total.get("neighbours_cents"))
    last_row = [None, "Total", *figures(total), *[None] * 4, remark, None, None, *divided]
    return Table(title, columns, rows, last_row, notes, order)


def _divided(supplier_cents: int | None, neighbours_cents: int | None) -> list[Cell]:
    return [None, None] if supplier_cents is None else [_money(supplier_cents), _money(neighbours_cents or 0)]


def _charges(fees_cents: int, peaks_cents: int) -> list[str]:
    parts = (fees_cents, "in sharing fees"), (peaks_cents, "for raising monthly peaks")
    said = " and ".join(f"{_money(cents)} {what}" for cents, what in parts if cents)
    return [f"The street's bill includes {said}."] if said else []


def _doubt(cents: Sequence[int | None], what: str) -> list[str]:
    if None in cents:
        return [f"Some energy is an accepted guess, so nobody can say how far {what} is off."]
    total_cents = sum(filter(None, cents))
    return [f"Estimates may have moved {what} by up to {_money(total_cents)}."] if total_cents else []


def _remarks(day: Day, names: dict[str, str]) -> list[str]:
    absent = day.members - day.reported
    named = [names.get(key, key) for key in day.missing[:3]]
    more = absent - len(named)
    who = (
        ", ".join(named) + (f" and {more} more" if more else "")
        if named
        else f"{absent} of {day.members} homes"
    )
    remarks = []
    if day.left_out:
        remarks.append(
            f"settled without this home, whose energy cost {_money(day.metered_cents)}; that is not in the total"
        )
    elif not day.final:
        remarks.append(f"provisional: waiting for {who}" if absent and day.missing else "provisional")
    elif absent:
        remarks.append(f"settled without {who}")
    payments_cents = [*(earlier.payment_cents for earlier in day.earlier[1:]), day.payment_cents]
    for earlier, cents in zip(day.earlier, payments_cents, strict=False):
        remarks.append(f"corrected by {_money(cents - earlier.payment_cents):+} ({earlier.reason})")
    if day.final and day.waiting:
        remarks.append("to be revised")
    if day.guessed_prices:
        remarks.append(f"guessed prices: {day.guessed_prices}")
    if day.discount_cents < 0:
        remarks.append("cooperating lost money")
    if day.estimated_slots:
        remarks.append(f"estimated slots: {day.estimated_slots}")
    elif day.estimated_homes:
        remarks.append("a neighbour's energy is partly estimated")
    return remarks


def of_slots(name: str, period: Period, slots: list[Slot], street: Street) -> Table:
    energies = {
        "import": "In", "export": "Out", "pv": "PV", "charged": "Charged", "discharged": "Discharged",
        "stored_change": None, "shadow_charged": None, "shadow_discharged": None, "shadow_stored_change": None,
        "shadow_grid": "Alone",
    }  # fmt: skip
    others = {
        "buy": "Buy", "sell": "Sell", "internal_price": "Internal", "planned_grid_kw": None,
        "planned_battery_kw": None,
    }  # fmt: skip
    rows: list[list[Cell]] = [
        [
            datetime.fromtimestamp(slot.start_s, street.zone),
            *(_kwh(getattr(slot, f"{energy}_wh")) for energy in energies),
            *(getattr(slot, other) for other in others),
            "estimated" if slot.estimated else "",
        ]
        for slot in slots
    ]
    columns = {"start": "Start", **{f"{k}_kwh": v for k, v in energies.items()}, **others, "notes": "Notes"}
    notes = ["Energy in kWh. Alone is what the meter would have shown with the shadow battery."]
    return Table(_title(name, period, street.currency), columns, rows, None, notes)


def of_homes(merged: Merged) -> Table:
    has_suppliers = any(home.supplier_cents is not None for home in merged.homes)
    columns = {
        "name": "Home", "days": "Days", "alone": "Alone", "discount": "Discount", "standing": "Standing",
        "payment": "Payment" if merged.shared or has_suppliers else "Owes",
        "provisional_days": None, "provisional": "Provisional",
        "left_out_days": None, "left_out": "Left out", "estimated_days": None, "missing_days": None,
        "battery": "Battery", "share": "Difference", "due": "With it" if has_suppliers else "Owes",
        "corrected_days": None, "notes": "Notes", "supplier": "Supplier", "neighbours": "Neighbours",
    }  # fmt: skip
    order = [
        "name",
        "days",
        "alone",
        "battery",
        "discount",
        "standing",
        "payment",
        *_SUPPLIED * has_suppliers,
    ]
    order += [*(["share", "due"] if merged.shared else []), "provisional", "left_out", "notes"]

    def figures(homes: list[Account]) -> list[Cell]:
        return [
            sum(getattr(home, name) for home in homes)
            if name.endswith("days")
            else _money(sum(getattr(home, f"{name}_cents") for home in homes))
            for name in list(columns)[2:-3]
        ]

    def divided(homes: list[Account]) -> list[Cell]:
        supplier_cents = sum(home.supplier_cents or 0 for home in homes) if has_suppliers else None
        return _divided(supplier_cents, sum(home.neighbours_cents or 0 for home in homes))

    def remarks(home: Account) -> str:
        counts = {
            "estimated": home.estimated_days, "corrected": home.corrected_days, "open": home.provisional_days,
            "left out": home.left_out_days, "missing": home.missing_days,
        }  # fmt: skip
        return ", ".join(f"{days} {what}" for what, days in counts.items() if days)

    notes = [
        "Payment = alone - battery - discount + standing. The notes count days.",
        f"The metered bill of the final days is {_money(merged.bill_cents)}.",
        *_charges(merged.fees_cents, merged.peaks_cents),
        *[_SUPPLIERS] * has_suppliers,
    ]
    if unassigned_cents := merged.bill_cents - merged.payments_cents:
        notes.append(f"These statements leave {_money(unassigned_cents)} of it unassigned.")
    if merged.invoice_cents is not None:
        cents = merged.invoice_cents - merged.bill_cents
        verdict = f"{_money(abs(cents))} {'more' if cents > 0 else 'less'} than that" if cents else "the same"
        how = {"equal": ", shared equally", "energy": ", shared by imported energy", None: ""}[merged.shared]
        notes.append(f"The invoice is {_money(merged.invoice_cents)}: {verdict}{how}.")
    doubts = [home.doubt_cents for home in merged.homes]
    notes += _doubt([None if None in doubts else max(filter(None, doubts), default=0)], "a home's payment")
    return Table(
        _title(merged.street or "Who owes what", Period(merged.first, merged.last), merged.currency),
        columns,
        [[home.name, home.days, *figures([home]), remarks(home), *divided([home])] for home in merged.homes],
        ["Total", None, *figures(merged.homes), None, *divided(merged.homes)],
        [*notes, *merged.corrections, *merged.warnings, *merged.problems],
        order,
    )


def printable(text: str) -> str:
    return re.sub(r"[\x00-\x1f\x7f-\x9f\u2028\u2029\u202a-\u202e\u2066-\u2069]", " ", text)


def as_text(table: Table) -> str:
    """Lines are never folded or cut to the terminal's width, so that no figure loses a digit."""
    names = list(table.columns)
    shown = [names.index(name) for name in table.order or names if table.columns[name]]
    rows: list[list[Cell]] = [[*table.columns.values()], *table.rows, *([table.total] if table.total else [])]
    columns = []
    for index in shown if table.rows else []:
        cells = [_text(row[index]) for row in rows]
        width, left = max(map(cell_len, cells)), isinstance(table.rows[0][index], str | date)
        columns.append([c + " " * (width - cell_len(c)) if left else c.rjust(width) for c in cells])
    lines = ["  ".join(line).rstrip() for line in zip(*columns, strict=True)]
    parts = [printable(table.title)], lines, [printable(note) for note in table.notes]
    return "\n\n".join("\n".join(part) for part in parts if part)


def _text(cell: Cell) -> str:
    if isinstance(cell, datetime):
        return cell.isoformat(" ", "minutes")
    return "" if cell is None else f"{cell:.4f}" if isinstance(cell, float) else printable(str(cell))


def as_csv(table: Table) -> bytes:
    """UTF-8, with the mark that Excel needs wherever there is more than ASCII."""
    out = io.StringIO()
    csv.writer(out).writerow(table.columns)
    csv.writer(out, quoting=csv.QUOTE_NONNUMERIC).writerows([map(_field, row) for row in table.rows])
    return out.getvalue().encode("utf-8" if out.getvalue().isascii() else "utf-8-sig")


def _field(cell: Cell) -> Cell:
    """An apostrophe keeps a spreadsheet from taking a name for a formula, a number, a date or a truth value."""
    if not isinstance(cell, str) or not cell:
        return cell.isoformat() if isinstance(cell, date) else cell
    # Where the list separator is a semicolon, a spreadsheet starts a new cell after one.
    text = re.sub(r";(?=[\s\"]*[-=+@])", ";'", printable(cell))
    is_plain = text[0].isalpha() and not re.fullmatch(f"true|false|{_DATE_LIKE}", text.strip(), re.IGNORECASE)
    return text if is_plain else f"'{text}"
