"""Decides which columns of a table hold the time, which name a row's series, and which hold values."""

import re
from collections import Counter
from dataclasses import dataclass, field
from itertools import pairwise

from controller.datafiles.context import MAX_SERIES, FileContext, listed
from controller.datafiles.headings import (
    DELIVERY,
    END,
    HOUR,
    KEYS,
    OTHER_SUPPLY,
    PRICE,
    REMARK,
    START,
    TIME,
    TIME_WORD,
    WRITTEN,
    channel_named,
    is_bare_unit,
    plain,
    unit_named,
    zone_named_in,
)
from controller.datafiles.numbers import is_number
from controller.datafiles.rows import Table
from controller.datafiles.stamps import interval_number, is_range, parse_clock, parse_stamp, range_start

_FEW = 8
_OBIS = re.compile(r"(\d-\d+:)?\d\.\d\d?\.\d\b.*")


@dataclass(frozen=True)
class When:
    """The column of a stamp, or those of a date and a time of day."""

    date: int
    clock: int | None = None


@dataclass(frozen=True)
class Columns:
    """`side` is what the heading says that `when` marks. With an `end`, `when` is the start."""

    when: When
    end: When | None
    side: str | None
    keys: dict[int, str]
    values: list[int]
    # "hour" or "period", if the time of day is an interval's number.
    numbered: str | None = None
    # Text with few values under a heading that says nothing. It may turn out to tell series apart.
    spare: list[int] = field(default_factory=list)


def find_columns(context: FileContext, table: Table) -> list[Columns]:
    """Sorts the columns by their headings and a sample of their cells. Tables side by side give one each."""
    told: dict[str, str] = {plain(name): role for name, role in context.hints.columns.items()}
    cells = [
        [row[at].strip() for row in table.sample if at < len(row) and row[at].strip()]
        for at in range(len(table.header))
    ]
    kinds = _time_kinds(table, cells, told)
    if not {"stamp", "date"} & {*kinds.values()}:
        raise context.error(
            f"no column holds dates throughout; point it out with {context.column_hint('NAME', 'start')}"
        )
    keys: dict[int, str] = {}
    values, texts = [], []
    for at, heading in enumerate(table.header):
        name, role = plain(heading), told.get(plain(heading))
        key = next((key for key, pattern in KEYS.items() if pattern.fullmatch(name)), None)
        numeric = any(map(is_number, cells[at])) and not all(map(_OBIS.fullmatch, cells[at]))
        if key == "meter" and cells[at] and all(map(is_number, cells[at])) and channel_named(name):
            # Where no time comes twice, ever new numbers under `Home` are readings.
            times = {tuple(row[place] for place in kinds if place < len(row)) for row in table.sample}
            key = None if len(times) == len(table.sample) and len(set(cells[at])) > _FEW else key
        elif key == "meter" and {*map(channel_named, cells[at])} == {"import", "export"}:
            key = "label" if len({*map(plain, cells[at])}) == 2 else key
        if role == "ignore":
            context.note(f"not used, as asked: {listed([heading])}")
        elif at in kinds:
            continue
        elif (
            key
            and not role
            and not (numeric and any(re.fullmatch(r"\d+[.,]\d+", cell) for cell in cells[at]))
        ):
            # Of a connection's number and its meter's, the first: meters get replaced.
            if key == "label" or key not in keys.values():
                keys[at] = key
        elif (
            role
            or numeric
            or unit_named(name)
            or name in ("state", "volume", "value")
            or (not cells[at] and (channel_named(name) or PRICE.search(name)))
        ):
            values.append(at)
        elif cells[at] and not REMARK.search(name):
            texts.append(at)
    if not values:
        raise context.error(f"none of the columns {listed(table.header)} holds numbers; check the separator")
    if len(values) > MAX_SERIES:
        raise context.too_large(f"{MAX_SERIES} series")
    is_directed = any(channel_named(table.header[at]) not in (None, "usage") for at in values)
    for at in texts:
        key = _key_by_content(set(cells[at]))
        if (key == "label" and not is_directed) or (key == "unit" and key not in keys.values()):
            keys[at] = key
    spare = [at for at in texts if at not in keys and len(set(cells[at])) <= _FEW]
    spare += [at for at in values if all(re.fullmatch(r"\d{7,}", cell) for cell in cells[at] or [""])]
    blocks = _blocks(table, cells, kinds, values)
    return [
        _columns(
            table,
            cells,
            {at: kind for at, kind in kinds.items() if at in block},
            told,
            {at: key for at, key in keys.items() if at in block or at < min(kinds)},
            [at for at in values if at in block],
            [at for at in spare if at in block and len(set(cells[at])) <= _FEW][:_FEW],
        )
        for block in blocks
    ]


def _key_by_content(cells: set[str]) -> str | None:
    """A few repeated texts that give each row's unit, or its direction."""
    if len(cells) > _FEW:
        return None
    if any(map(is_bare_unit, cells)) and all(len(cell) < 16 and not channel_named(cell) for cell in cells):
        return "unit"
    said = [channel_named(cell) or unit_named(cell) or OTHER_SUPPLY.search(plain(cell)) for cell in cells]
    # Beside one direction, the other may go by any word.
    is_pair = len(cells) == 2 and (
        "export" in said or ("import" in said and DELIVERY.search(plain(" ".join(cells))))
    )
    return "label" if is_pair or all(said) or sum(map(bool, said)) > 1 else None


def _time_kinds(table: Table, cells: list[list[str]], told: dict[str, str]) -> dict[int, str]:
    """The columns whose cells are mostly a "stamp", a "date" alone, a "clock" time or an interval's "number"."""
    kinds, counted = {}, {}
    roles = [told.get(plain(heading)) for heading in table.header]
    open_to = [at for at, role in enumerate(roles) if cells[at] and role in (None, "start", "end")]
    for at in open_to:
        name = plain(table.header[at])
        # A counter or a connection's number can pass for Unix time, so numbers need a heading that says time.
        if not any(is_number(cell) or cell.strip("=\"'").isdecimal() for cell in cells[at]):
            kinds[at] = _time_kind(cells[at])
        elif roles[at] or (TIME.search(name) and not (unit_named(name) or channel_named(name))):
            counted[at] = _time_kind(cells[at])
    has_dates = bool({"stamp", "date"} & {*kinds.values()})
    for at, kind in counted.items():
        is_plain = TIME_WORD.search(plain(table.header[at]))
        if (
            kind == "clock"
            and not roles[at]
            and ("stamp" in kinds.values() or any(s % 300 for s in _steps(cells[at]) if s != 60))
        ):
            continue
        is_first_date = not has_dates and kind != "clock"
        if roles[at] or (is_first_date and is_plain) or ((is_first_date or is_plain) and _ticks(cells[at])):
            kinds[at] = kind
    found = {at: kind for at, kind in kinds.items() if kind}
    written = [at for at in found if WRITTEN.search(plain(table.header[at])) and not roles[at]]
    if any(kind != "clock" for at, kind in found.items() if at not in written):
        found |= dict.fromkeys(written, "unused")
    # The report's period, or each row's duration, is the same on every row.
    moving = {kind for at, kind in found.items() if len(set(cells[at])) > 1}
    for at, kind in list(found.items()):
        is_replaced = {"stamp", kind} & moving or (kind == "stamp" and moving)
        is_date_of_clock = kind == "date" and "clock" in moving
        if len(set(cells[at])) == 1 < len(cells[at]) and is_replaced and not (roles[at] or is_date_of_clock):
            found[at] = "unused"
    if not {"stamp", "clock"} & {*found.values()} and (dates := [at for at in found if found[at] == "date"]):
        for at in sorted(open_to, key=lambda at: not (roles[at] or HOUR.fullmatch(plain(table.header[at])))):
            if at not in found and _counts_intervals(table, dates[0], at, bool(roles[at])):
                return found | {at: "number"}
    return found


def _time_kind(cells: list[str]) -> str | None:
    stamps = [stamp for stamp in map(parse_stamp, cells) if stamp]
    if 2 * len(stamps) >= len(cells):
        return "stamp" if any(stamp.clock_s for stamp in stamps) else "date"
    clocks = [cell for cell in cells if parse_clock(range_start(cell))]
    clocks = [cell for cell in clocks if re.search(r"\d[:.h]\d\d|\d\s*[ap]\.?m", cell.lower())]
    return "clock" if 2 * len(clocks) > len(cells) else None


def _steps(cells: list[str]) -> list[float]:
    """From each time to the next that differs, in a measure that is only good for comparing."""
    times = []
    for cell in cells:
        if stamp := parse_stamp(cell):
            times.append(abs(stamp.day) * 86400 + stamp.clock_s)
        elif clock := parse_clock(range_start(cell)):
            times.append(clock[0])
    return [round(later - earlier) for earlier, later in pairwise(times) if later != earlier]


def _ticks(cells: list[str]) -> bool:
    """Whether numbers, read as times, advance evenly, or at least in one direction within a day or so."""
    steps = _steps(cells)
    if not steps or 2 * Counter(steps).most_common(1)[0][1] > len(steps):
        return True
    return all(len(cell) >= 10 for cell in cells) and (min(steps) > 0 or max(steps) < 0)


def _counts_intervals(table: Table, date: int, at: int, pointed_out: bool) -> bool:
    """Whether a column numbers the hours or other intervals of each day, whatever its heading."""
    rows = [row for row in table.sample if max(date, at) < len(row) and parse_stamp(row[date])]
    numbers = [interval_number(row[at]) for row in rows]
    if sum(number is None for number in numbers) > len(numbers) // 10 or unit_named(table.header[at]):
        return False
    if pointed_out or HOUR.fullmatch(plain(table.header[at])):
        return True
    steps = [
        abs(later - earlier)
        for (row, earlier), (next_row, later) in pairwise(zip(rows, numbers, strict=True))
        if row[date] == next_row[date] and earlier is not None and later is not None and earlier != later
    ]
    return len(steps) >= 3 and steps.count(1) >= 0.8 * len(steps)


def _blocks(table: Table, cells: list[list[str]], kinds: dict[int, str], values: list[int]) -> list[range]:
    """A further table begins where values are followed by times of their own, and then by more values."""
    dated = [at for at in sorted(kinds) if kinds[at] in ("stamp", "date")]
    names = [re.sub(r"[\d ]", "", plain(name)) for name in table.header]
    if len(dated) > 1 and values[0] < dated[0] and names[dated[0]] in names[dated[0] + 1 :]:
        # The values stand before their times, so a table begins where the first heading comes again.
        starts = [at for at in values if names[at] == names[values[0]]]
        blocks = [range(start, stop) for start, stop in pairwise([0, *starts[1:], len(names)])]
        if all(any(at in block for at in dated) for block in blocks):
            return blocks
    firsts = dated[:1]
    for at in dated[1:]:
        if not (any(firsts[-1] < value < at for value in values) and values[-1] > at):
            continue
        name, first_name = names[at], names[dated[0]]
        has_own_pace = len(cells[at]) != len(cells[dated[0]]) or (
            len(set(cells[at])) == len(cells[at]) and _steps(cells[at][:3]) != _steps(cells[dated[0]][:3])
        )
        if name == first_name or (
            has_own_pace and TIME.search(name) and not END.search(plain(table.header[at]))
        ):
            firsts.append(at)
    return [range(start, stop) for start, stop in pairwise([0, *firsts[1:], len(table.header)])]


def _when(kinds: dict[int, str], among: list[int], dates: list[int]) -> When | None:
    """The first stamp among these columns. A time of day with no date of its own takes one of `dates`."""
    stamp, date, clock = (
        next((at for at in among if kinds[at] == kind), None) for kind in ("stamp", "date", "clock")
    )
    if stamp is not None:
        return When(stamp)
    if date is not None:
        return When(date, clock)
    return When(dates[0], clock) if clock is not None and dates else None


def _columns(
    table: Table,
    cells: list[list[str]],
    found: dict[int, str],
    told: dict[str, str],
    keys: dict[int, str],
    values: list[int],
    spare: list[int],
) -> Columns:
    """Picks the start and the end among one table's time columns."""
    kinds = {at: kind.replace("number", "clock") for at, kind in found.items() if kind != "unused"}
    sides: dict[int, str | None] = {}
    for at in kinds:
        name = plain(table.header[at])
        said = (
            "start" if START.search(name) or is_range(cells[at][0]) else "end" if END.search(name) else None
        )
        sides[at] = told.get(name) or said
    # Columns that were pointed out come first, then those whose stamps carry an offset.
    order = sorted(
        kinds, key=lambda at: (plain(table.header[at]) not in told, _lacks_zone(table, at), not sides[at])
    )
    dates = [at for at in order if kinds[at] != "clock"]
    start = _when(kinds, [at for at in order if sides[at] != "end"], dates)
    end = _when(kinds, [at for at in order if sides[at] == "end"], [start.date] if start else dates)
    if start and end and kinds[start.date] == "date" and start.clock is None and not sides[start.date]:
        start = None
    when = start or end or When(dates[0])
    time = when.date if when.clock is None else when.clock
    numbered = None
    if found[time] == "number":
        numbered = "hour" if HOUR.fullmatch(plain(table.header[time])) else "period"
    return Columns(when, end if start and not numbered else None, sides[time], keys, values, numbered, spare)


def _lacks_zone(table: Table, at: int) -> bool:
    stamp = parse_stamp("".join(table.sample[0][at : at + 1]))
    return not (stamp and abs(stamp.offset_s) >= 0) and not zone_named_in(table.header[at])
