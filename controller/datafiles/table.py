"""The one reader of tables: from columns to candidates, to the chosen series, to checked channels."""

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
