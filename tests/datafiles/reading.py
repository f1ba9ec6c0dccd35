"""Writes a file and reads it back, for the tests of this folder."""

from datetime import UTC, datetime, timedelta
from zoneinfo import ZoneInfo

from controller.datafiles.reader import read_file
from controller.documents.file_source import FileSource


def saved(folder, content, name="meter.csv", **hints):
    if not isinstance(content, str | bytes):
        content = "\n".join(content) + "\n"
    (folder / name).write_bytes(content if isinstance(content, bytes) else content.encode())
    return FileSource(name, **hints)


def read(folder, content, **hints):
    return read_file(saved(folder, content, **hints), folder, from_flags=True)


def unix(text):
    return datetime.fromisoformat(text).timestamp()


def kwh(series):
    """The energy of each interval."""
    return [round(value, 9) for value in (series.values * (series.end_s - series.start_s) / 3600).tolist()]


def local_times(first, count, minutes=15, zone="Europe/Vienna"):
    """Evenly spaced instants, as the wall clock shows them."""
    start = datetime.fromisoformat(first).astimezone(UTC)
    return [(start + timedelta(minutes=minutes * n)).astimezone(ZoneInfo(zone)) for n in range(count)]


def nem12_channel(suffix, value, unit="kWh", meter="NMI0000001", quality="A", days=("20240301",)):
    values = ",".join([value] * 48)
    return [f"200,{meter},E1B1,1,{suffix},N1,S1,{unit},30,"] + [
        f"300,{day},{values},{quality},,,20240305000000," for day in days
    ]


def green_button(*streams, prologue=""):
    """Each stream is the fields of a ReadingType and its (start, duration, value) readings."""

    def entry(address, content, related=""):
        links = f'<link rel="self" href="{address}"/><link rel="related" href="{related}"/>'
        return f"<entry>{links}<content>{content}</content></entry>\n"

    entries = [entry("/UsagePoint/1", "<g:UsagePoint/>")]
    for n, (fields, readings) in enumerate(streams):
        owner = f"/UsagePoint/1/MeterReading/{n}"
        block = "".join(
            f"<g:IntervalReading><g:cost>9</g:cost><g:timePeriod><g:duration>{length}</g:duration>"
            f"<g:start>{start}</g:start></g:timePeriod><g:value>{value}</g:value></g:IntervalReading>\n"
            for start, length, value in readings
        )
        described = "".join(f"<g:{name}>{value}</g:{name}>" for name, value in fields.items())
        entries += [
            entry(f"{owner}/IntervalBlock/1", f"<g:IntervalBlock>{block}</g:IntervalBlock>"),
            entry(owner, "<g:MeterReading/>", f"/ReadingType/{n}"),
            entry(f"/ReadingType/{n}", f"<g:ReadingType>{described}</g:ReadingType>"),
        ]
    entries.append(
        entry("/Summary/1", "<g:UsageSummary><g:uom>72</g:uom><g:value>777</g:value></g:UsageSummary>")
    )
    return f'{prologue}<feed xmlns:g="http://naesb.org/espi">{"".join(entries)}</feed>'
