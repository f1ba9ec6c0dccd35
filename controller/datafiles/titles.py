"""What the lines above a header say: of the whole table, and of each group of columns."""

import re
from collections.abc import Iterable
from dataclasses import dataclass

from controller.datafiles.headings import (
    KEYS,
    OTHER_SUPPLY,
    TOTAL_ROW,
    Unit,
    channel_named,
    is_bare_unit,
    plain,
    unit_named,
)
from controller.datafiles.numbers import is_number
from controller.datafiles.stamps import parse_stamp

# A metering point's number: a country and at least twelve more signs, or an EAN.
METER_ID = re.compile(r"[A-Z]{2}\d{3}[0-9A-Z]{9,30}|\d{13,18}", re.IGNORECASE)
_DIRECTION_LINE = re.compile(r"direction|richtung|richting|\b(sens|sentido|direzione)\b")


@dataclass(frozen=True)
class Title:
    """What stands above one column's heading."""

    text: str = ""
    meter: str = ""
    direction: str | None = None


def _filled(cells: list[str]) -> list[str]:
    return [cell.strip(' \t\xa0="\ufeff') for cell in cells if cell.strip(' \t\xa0="\ufeff')]


def names_meters(cells: list[str]) -> bool:
    """Whether this line gives a meter for each of several columns."""
    filled = _filled(cells)
    if len(filled) > 2 and KEYS["meter"].fullmatch(plain(filled[0])):
        return all(any(map(str.isdigit, cell)) and not unit_named(cell) for cell in filled[1:3]) or (
            bool(METER_ID.fullmatch(filled[1])) and filled[1] in filled[2:]
        )
    return sum(bool(METER_ID.fullmatch(cell)) for cell in filled) > max(1, len(filled) / 2)


def _spread(cells: list[str], width: int) -> list[str]:
    """A title holds for the blank cells to its right."""
    spread, last = [], ""
    for cell in (cells + [""] * width)[:width]:
        last = cell.strip(' \t\xa0="\ufeff') or last
        spread.append(last)
    return spread


def column_titles(header: list[str], above: list[list[str]]) -> list[Title]:
    width = len(header)
    first = next((at for at, name in enumerate(header) if name), 0)
    meters, directions, texts = [""] * width, [""] * width, [""] * width
    if line := next(filter(names_meters, above), None):
        meters = _spread(line, width)
        for cells in above:
            if any(_DIRECTION_LINE.search(plain(cell)) for cell in _filled(cells)[:1] + _filled(cells)[-1:]):
                directions = _spread(cells, width)
    for cells in reversed(above):
        # `Name,Anna` is a fact about the file. Only a cell further right, or with no label, heads a group.
        is_grouping = _filled(cells[first + 2 :]) or (_filled(cells) and not _filled(cells[: first + 1]))
        if len(cells) > width + 1 or any(map(is_number, cells)) or any(map(parse_stamp, cells)):
            break
        says = any(
            unit_named(cell) or channel_named(cell) or OTHER_SUPPLY.search(plain(cell)) for cell in cells
        )
        # A sentence that commas happen to split has no blank or repeated cells.
        is_spaced = len(set(_filled(cells))) < len(cells) or len(cells) == width
        if is_grouping and says and is_spaced and not any(directions):
            texts = [
                f"{upper} {lower}".strip() for upper, lower in zip(_spread(cells, width), texts, strict=True)
            ]
    # At a grid operator's meter, consumption is import and generation is export.
    flows = {"usage": "import", "import": "import", "pv": "export", "export": "export"}
    return [
        Title(text, meter, flows.get(channel_named(direction) or ""))
        for text, meter, direction in zip(texts, meters, directions, strict=True)
    ]


def stated_unit(above: list[list[str]]) -> Unit | None:
    """The unit that the titles give, if only one. That of a figure, as in `Fuse: 11 kW`, is not the table's."""
    units = set()
    for cells in above:
        if any(map(is_number, cells)) or TOTAL_ROW.match(plain(" ".join(cells))):
            continue
        for cell in _filled(cells):
            is_figure = re.search(r"\d\s*[km]?w", cell.lower())
            is_set_off = re.search(r"[(\[]\s*[km]?w|\bin [km]?w|kwh|watt|: *[km]?wh?$", cell.lower())
            if not is_figure and (is_set_off or (is_bare_unit(cell) and " " not in cell)):
                units.add(unit_named(cell))
    units.discard(None)
    return units.pop() if len(units) == 1 else None


def stated_zone(header: list[str], first_row: list[str], above: list[list[str]]) -> str | None:
    """The zone that a title or a column gives the stamps. `(UTC+01:00) Berlin` is no fixed offset, and is left."""
    for cells in (*above, *zip(header, first_row, strict=False)):
        line = " ".join(_filled(list(cells)))
        if re.search(
            r"time ?zone|zeitzone|tijdzone|fuseau|^tz\b|times(tamps)? (are|in)\b|zeiten in", plain(line)
        ):
            match = re.search(
                r"\b(?:UTC|GMT)\b(?! ?[+-])|\b(?:Europe|America|Australia|Asia|Africa|Pacific)/[\w/]+",
                line,
                re.IGNORECASE,
            )
            if match:
                return match[0] if "/" in match[0] else "UTC"
    return None


def is_austrian(rows: Iterable[list[str]]) -> bool:
    """Whether these cells name an Austrian metering point."""
    return any(
        re.search(r"(?<![0-9A-Z])AT\d{6}[0-9A-Z]{25}\b", cell.upper()) for cells in rows for cell in cells
    )


_ZONES_BY_WORDS = {
    "Europe/Berlin": r"verbrauch|\bzeit|uhrzeit|bezug|einspeis|zae?hler|\bwert\b|\bpreis|datum von",
    "Europe/Amsterdam": r"verbruik|\btijd|levering|meterstand|afname|\bprijs",
    "Europe/Rome": r"giorno|preliev|prelevat|immess|immissione",
    "Europe/Helsinki": r"kulutus|aika\b|ajankohta",
    "Europe/Copenhagen": r"forbrug|mængde|hourdk",
    "Europe/Oslo": r"forbruk\b",
    "Europe/Stockholm": r"forbrukning",
    "Europe/Warsaw": r"godzina|zuzycie|pobran",
}


def likely_zone(header: list[str]) -> str | None:
    """The zone of a language whose speakers share one clock. It is only ever suggested."""
    words = " ".join(map(plain, header))
    return next((zone for zone, pattern in _ZONES_BY_WORDS.items() if re.search(pattern, words)), None)
