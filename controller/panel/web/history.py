"""The pages and downloads that are made from the ledger. Imported at the first visit, and run off the event loop."""

from collections.abc import Callable, Mapping, Sequence
from datetime import date, timedelta
from decimal import Decimal
from itertools import groupby
from typing import NamedTuple, cast

import msgspec

from controller.core.home.status import Month, Status
from controller.core.ledger.records import Day, Slot
from controller.core.ledger.terms import Calendar
from controller.documents.errors import InputError
from controller.panel import sentences
from controller.panel.web import charts, page
from controller.panel.web.charts import Axis, Mark, Point
from controller.panel.web.page import Chart, Layer
from controller.statements import merging, signed, tables
from controller.statements.books import Books
from controller.statements.invoice import Share
from controller.statements.period import Period, month_of, parse_cents, parse_period
from controller.statements.tables import Cell, Table

MOST_DAYS, MOST_DAYS_BY_SLOT = 366, 31
Query = Mapping[str, str]


class Reply(NamedTuple):
    """A page, or with a name a file to save."""

    body: bytes
    content_type: str = "text/html; charset=utf-8"
    file_name: str | None = None
    status: int = 200


class Link(NamedTuple):
    """To another period of the same page."""

    label: str
    period: str


class Heading(NamedTuple):
    """The period that a page shows, and the ways out of it."""

    title: str
    period: str
    earlier: Link | None
    later: Link | None
    wider: Link | None


class Shown(NamedTuple):
    """A table as text. A row's first cell may lead to a period."""

    headings: list[str]
    rows: list[tuple[list[str], str | None]]
    total: list[str] | None
    notes: Sequence[str]


def answer(route: str, query: Query, books: Books, status: Status) -> Reply:
    try:
        period = parse_period(query["period"]) if query.get("period") else books.latest_month()
        most_days = MOST_DAYS_BY_SLOT if "slots" in query else MOST_DAYS
        if (period.last - period.first).days >= most_days:
            raise InputError(f"the period is too long; give at most {most_days} days")
        return _ROUTES[route](books, period, query, status)
    except InputError as error:
        message = str(error).replace("--", "")
        if route.startswith("/api/"):
            return Reply(msgspec.json.encode({"error": message}), "application/json", status=400)
        return Reply(_render("mistake.html", books, status, route=route[1:], message=message), status=400)


def _render(template: str, books: Books, status: Status, **values: object) -> bytes:
    is_treasurer = books.street.members[books.identity.public].treasurer
    return page.render_template(template, status=status, tabs=page.tabs(is_treasurer), **values)


def _history(books: Books, period: Period, query: Query, status: Status) -> Reply:
    statement = books.own(period)
    days, total = statement.days, statement.total
    table = tables.of_days(statement, books.street)
    if period.first == period.last:
        figures = _day_charts(books, period, status)
    else:
        figures = _period_charts(period, days, status.currency) if days else []
    by_month = len(period.days) > MOST_DAYS_BY_SLOT
    html = _render(
        "history.html",
        books,
        status,
        heading=_heading(period, status),
        period=period,
        month=Month(total["payment_cents"], total["discount_cents"], len(days), total["provisional_days"]),
        charts=figures,
        table=_shown(_by_month(table) if by_month else table, by_month),
        has_slots=not by_month,
        members=_members(books),
    )
    return Reply(html)


def _merged(books: Books, period: Period, query: Query) -> merging.Merged:
    if not books.has_list:
        raise InputError("only the treasurer's home has the list of who owes what")
    invoice_cents = parse_cents(query["invoice"]) if query.get("invoice") else None
    if (share := query.get("share") or None) not in (None, "equal", "energy"):
        raise InputError("share must be equal or energy")
    if share and invoice_cents is None:
        raise InputError("to share the difference from the invoice, give the invoice's total too")
    return merging.merge(
        books.everyones(period), books.street, period, invoice_cents, cast(Share | None, share)
    )


def _treasurer(books: Books, period: Period, query: Query, status: Status) -> Reply:
    merged = _merged(books, period, query)
    html = _render(
        "treasurer.html",
        books,
        status,
        heading=_heading(period, status),
        period=period,
        merged=merged,
        table=_shown(tables.of_homes(merged)),
        invoice=query.get("invoice", ""),
        share=query.get("share", ""),
        members=_members(books),
    )
    return Reply(html)


def _statement_file(books: Books, period: Period, query: Query, status: Status) -> Reply:
    if "slots" in query:
        slots = books.slots(period)
        table = tables.of_slots(status.name, period, slots, books.street)
        return _file("slots", period, query, {"name": status.name, "slots": slots}, table)
    statement = books.own(period)
    table = tables.of_days(statement, books.street)
    return _file("statement", period, query, signed.sign(statement, books.identity), table)


def _list_file(books: Books, period: Period, query: Query, status: Status) -> Reply:
    merged = _merged(books, period, query)
    return _file("who-owes-what", period, query, merged, tables.of_homes(merged))


_ROUTES: dict[str, Callable[[Books, Period, Query, Status], Reply]] = {
    "/history": _history,
    "/treasurer": _treasurer,
    "/api/statement": _statement_file,
    "/api/list": _list_file,
}


def _file(what: str, period: Period, query: Query, content: object, table: Table) -> Reply:
    name = f"{what}-{_link(period).period.replace('..', '-to-')}"
    match query.get("format", "json"):
        case "json":
            return Reply(msgspec.json.encode(content), "application/json", f"{name}.json")
        case "csv":
            return Reply(tables.as_csv(table), "text/csv; charset=utf-8", f"{name}.csv")
    raise InputError("format must be json or csv")


def _members(books: Books) -> list[tuple[str, str]]:
    """Those whose estimates this home may accept, each with its key as a correction's JSON has it."""
    members, own = books.street.members, books.identity.public
    keys = [key for key in members if key != own] or [own]
    return [(members[key].name, msgspec.to_builtins(key)) for key in keys]


def _year_of(day: date) -> Period:
    return Period(day.replace(month=1, day=1), day.replace(month=12, day=31))


def _link(period: Period) -> Link:
    first = period.first
    if first == period.last:
        return Link(f"{first:%a} {first.day} {first:%B %Y}", str(first))
    if period == month_of(first):
        return Link(f"{first:%B %Y}", f"{first:%Y-%m}")
    if period == _year_of(first):
        return Link(str(first.year), str(first.year))
    return Link(str(period), f"{first}..{period.last}")


def _heading(period: Period, status: Status) -> Heading:
    spans: list[Callable[[date], Period]] = [lambda day: Period(day, day), month_of, _year_of]
    for span, wider in zip(spans, [*spans[1:], None], strict=True):
        if span(period.first) == period:
            before, after = period.first - timedelta(1), period.last + timedelta(1)
            has_begun = after <= sentences.local(status, status.time_s).date()
            return Heading(
                *_link(period),
                earlier=_link(span(before)) if before.year >= 2000 else None,
                later=_link(span(after)) if has_begun else None,
                wider=_link(wider(period.first)) if wider else None,
            )
    return Heading(*_link(period), None, None, _link(month_of(period.first)))


def _by_month(table: Table) -> Table:
    """Adds up the columns that the table itself totals."""
    at = list(table.columns).index("day")
    rows = []
    for first, group in groupby(table.rows, lambda row: cast(date, row[at]).replace(day=1)):
        columns = zip(table.total or (), zip(*group, strict=True), strict=True)
        row: list[Cell] = [
            sum((cell for cell in cells if cell is not None), Decimal()) if isinstance(t, Decimal) else None
            for t, cells in columns
        ]
        row[at] = first
        rows.append(row)
    return table._replace(columns=table.columns | {"day": "Month"}, rows=rows)


def _shown(table: Table, by_month: bool = False) -> Shown:
    names = list(table.columns)
    places = [names.index(name) for name in table.order or names if table.columns[name]]
    # What is to be paid comes second, since a phone shows only the first few columns.
    result = names.index("due" if "due" in table.order else "payment")
    places.insert(1, places.pop(places.index(result)))

    def text(cell: Cell) -> str:
        if isinstance(cell, date):
            return f"{cell:%b %Y}" if by_month else f"{cell:%a} {cell.day} {cell:%b}"
        return "" if cell is None else str(cell)

    def target(cell: Cell) -> str | None:
        return (f"{cell:%Y-%m}" if by_month else str(cell)) if isinstance(cell, date) else None

    return Shown(
        [table.columns[names[place]] or "" for place in places],
        [([text(row[place]) for place in places], target(row[places[0]])) for row in table.rows],
        [text(table.total[place]) for place in places] if table.total else None,
        table.notes,
    )


def _period_charts(period: Period, days: list[Day], currency: str) -> list[Chart]:
    x = Axis(period.first.toordinal(), period.last.toordinal() + 1, [])
    for day in period.days:
        if len(period.days) <= MOST_DAYS_BY_SLOT and day.day % 5 == 0:
            x.marks.append(Mark(x.place(day.toordinal() + 0.5), str(day.day)))
        elif len(period.days) > MOST_DAYS_BY_SLOT and day.day == 1 and day.month % 2:
            x.marks.append(Mark(x.place(day.toordinal()), f"{day:%b}"))

    def chart(title: str, unit: str, *series: tuple[str, str, list[Point]]) -> Chart:
        y = charts.value_axis([point for *_, points in series for point in points], 1)
        layers = (Layer(style, legend, charts.bars(points, x, y)) for style, legend, points in series)
        return page.chart(title, unit, x, y, *layers)

    def each(value: Callable[[Day], float | None]) -> list[Point]:
        return [(day.day.toordinal(), value(day)) for day in days]

    return [
        chart(
            "Payment",
            f"{currency} a day".strip(),
            ("area battery", "final", each(lambda day: day.payment_cents / 100 if day.final else None)),
            (
                "area soft sell",
                "provisional",
                each(lambda day: None if day.final else day.payment_cents / 100),
            ),
        ),
        chart(
            "Energy",
            "kWh a day",
            ("area grid", "imported", each(lambda day: day.import_wh / 1000)),
            ("area pv", "exported", each(lambda day: -day.export_wh / 1000 or None)),
        ),
    ]


def _day_charts(books: Books, period: Period, status: Status) -> list[Chart]:
    if not (slots := books.slots(period)):
        return []
    calendar = Calendar(books.street.zone, books.street.slot_s)
    x = charts.time_axis(status, calendar.start_s(period.first), calendar.end_s(period.last))

    def chart(
        title: str, unit: str, least: float, *series: tuple[str, str, Callable[[Slot], float | None]]
    ) -> Chart:
        points: list[list[Point]] = [[(slot.start_s, value(slot)) for slot in slots] for *_, value in series]
        y = charts.value_axis([point for each in points for point in each], least)
        layers = (
            Layer(style, legend, charts.steps(each, slots[0].length_s, x, y, filled="area" in style))
            for (style, legend, _), each in zip(series, points, strict=True)
        )
        return page.chart(title, unit, x, y, *layers)

    figures = [
        chart(
            "Grid",
            "kW imported",
            1,
            ("area soft grid", "measured", lambda s: None if s.estimated else s.mean_kw(s.grid_wh)),
            ("area soft sell", "estimated", lambda s: s.mean_kw(s.grid_wh) if s.estimated else None),
            ("line planned", "planned", lambda s: s.planned_grid_kw),
        )
    ]
    if any(slot.pv_wh or slot.battery_wh for slot in slots):
        solar = ("area soft pv", "solar", lambda s: s.pv_kw or None)
        figures.append(chart("Home", "kW", 1, solar, ("line load", "in use", lambda s: s.load_kw)))
    if any(slot.charged_wh or slot.discharged_wh for slot in slots):
        measured = ("area soft battery", "measured", lambda s: s.mean_kw(s.battery_wh))
        planned = ("line planned", "planned", lambda s: s.planned_battery_kw)
        figures.append(chart("Battery", "kW discharged", 1, measured, planned))
    prices = ("line buy", "buy", lambda s: s.buy), ("line sell", "sell", lambda s: s.sell)
    figures.append(chart("Price", sentences.price_unit(status), 0.01, *prices))
    return [figure for figure in figures if figure.layers]
