"""The one reader of tables: from columns to candidates, to the chosen series, to checked channels.

"Consumption", "usage" and "Verbrauch" mean import, but load where they stand beside import, or beside PV with no
export. If consumption stops whenever there is generation, the two are import and export; if it holds the PV that
was not exported, it is load. "To the grid" and "from the grid" outrank other words. Beside the meter, an
appliance's use or a billed demand is not the load. A lone column that names nothing is import. In Home Assistant,
`meter_feed_in` and `feed_in_tariff_1` are import, as Dutch meter integrations use them.

Tariff registers and phases (T1 and T2, day and night, L1 to L3) add up, unless their total stands beside them.
Columns with equal headings never do; a hint calls them `VALUE column 3`. Gas, water, costs, codes and the PV that
the home used itself are left out. Any other column of energy must be a copy, counter or balance of those in use,
or the file is refused until `columns` names it.

What is understood:

- Unit: Wh, kWh, MWh, W, kW, MW, or a price such as EUR/MWh, ct/kWh or p/kWh: in the heading, a line below it, a
  column or the cells. Failing those and `unit`, in a title.
- Text: UTF-8, UTF-16, UTF-32 and Windows-1252; comma, semicolon, tab or `|`; any letter case; titles and empty
  rows.
- Numbers: Decimal point or comma, with or without thousands separators.
- Blanks: A blank, `-`, `n/a` or `unavailable` is a gap, unless a register beside it gives the value. In a column
  that never writes 0, it is 0 while energy flows the other way.
- Totals: A row that is the sum of the file, a month or a day is left out, wherever it stands.
- Stamps: ISO 8601, numeric dates, month names, weekdays, AM and PM, 24:00, Unix time and spreadsheet days; in one
  column, or split as far as year, month, day, hour and minute. Of a range such as `14:00 to 15:00`, the start.
  The years 1971 to 2099.
- Numbered intervals: Hours, half or quarter hours beside the date, from 0 or 1. A day of 23 or 25 hours is
  counted from midnight.
- Zone: The stamp's own offset, else `UTC` or `CET/CEST` in the heading or `UTC` in a title, else `timezone`, else
  a zone that a title names.
- Day or month first: Whichever makes every date exist, else whichever makes the days follow one another. Dates
  with dots are day first.
- Start or end: By the heading. If that is silent: starts, unless the rows run from one step after midnight to
  midnight.
- Clock changes: The repeated autumn hour is told apart by row order. A stamp in the hour that spring skips is on
  the old clock, and an error if that time has another value.
- Step: From the end column, else from the stamps. It may change within a file. Missing rows are gaps.
- Row order: Any. A row given twice counts once; two values for one time are an error.
- Counters: Known by the heading, by size, by a day of uneven climbing, or by never falling beside another
  counter. A restart from zero and a brief drop are handled; a new meter leaves a gap.
- A row per series: A column of meters, areas, registers or directions says which series the row belongs to. A
  blank meter continues the one above. If each time has one row only, the other direction is 0.
- Lines above the header: A group's title holds for the blank cells to its right. Lines may give each column's
  meter and direction, as in an Austrian energy community's report.
- Other shapes: A row per day with a column per interval. Tables side by side, of which the finest counts. No
  header: the columns are `column 2` and so on.

Local stamps shuffled across the autumn change cannot be told apart: the first of each pair is taken as summer
time.
"""

from controller.datafiles.body import read_bodies
from controller.datafiles.candidates import Candidate, find_candidates
from controller.datafiles.columns import find_columns
from controller.datafiles.context import FileContext
from controller.datafiles.conversion import Converter
from controller.datafiles.file_data import PRICES, Channels, FileData
from controller.datafiles.intervals import to_channels
from controller.datafiles.layouts import Layout, recognise
from controller.datafiles.leftovers import check_leftovers
from controller.datafiles.plausibility import check_plausible
from controller.datafiles.rows import Table
from controller.datafiles.selection import ask_for_meter, choose, pick_meter, with_meters
from controller.datafiles.shapes import regular
from controller.datafiles.timeline import Timeline


def read_table(context: FileContext, table: Table) -> FileData:
    table = regular(context, table)
    if not table.sample:
        raise context.error("has no rows of readings; export a period that has some")
    layout = recognise(table.header)
    by_meter: dict[str, list[Candidate]] = {}
    for body in read_bodies(context, table, find_columns(context, table)):
        for candidate in find_candidates(context, table, body, Timeline(context, layout, table, body)):
            by_meter.setdefault(candidate.meter, []).append(candidate)
    if not by_meter:
        raise context.error("its unit column names no unit of electricity, such as kWh or W")
    meters = list(by_meter)
    if any(meters) and (meter := pick_meter(context, meters)):
        meters = [meter]
    elif len(meters) > 1 and not by_meter[meters[0]][0].title.meter:
        ask_for_meter(context, meters)
        meters = meters[:1]
    elif len(meters) > 1:
        # A community's report lists members that had no readings yet.
        meters = sorted(m for m in meters if any(c.numbers.has_values(c.rows) for c in by_meter[m])) or meters
    read = {meter: _channels(context, layout, table, by_meter[meter]) for meter in meters}
    return with_meters(context, layout.format, read)


def _channels(context: FileContext, layout: Layout, table: Table, candidates: list[Candidate]) -> Channels:
    converter = Converter(context, layout, table, candidates)
    selection = choose(context, layout, table, candidates, converter.tried)
    for channel in PRICES:
        if len(selection.chosen.get(channel, ())) > 1:
            raise context.error(f"has several series for the {channel} price; keep one, in one unit")
    parts = converter.parts(selection.chosen)
    check_leftovers(context, converter, selection, parts)
    channels = to_channels(context, parts)
    check_plausible(context, channels, candidates[0].timeline.local_offset_s(), selection.is_directed)
    return channels
