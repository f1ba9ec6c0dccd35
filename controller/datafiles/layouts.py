"""What is known about the tables that utilities hand out, beyond what their headings say."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, field

from controller.datafiles.headings import plain


@dataclass(frozen=True)
class Layout:
    """Patterns match headings in lower case, without accents or punctuation."""

    format: str
    headings: tuple[str, ...] = ()
    timezone: str | None = None
    dates: str | None = None
    stamps: str | None = None
    unit: str | None = None
    roles: dict[str, str] = field(default_factory=dict)
    blank_is_zero: bool = False
    # Import and export files have the same headings.
    undirected: bool = False
    # The rows are a sensor's states: energy is a counter, and any other value holds until the next.
    states: bool = False


def _austrian(operator: str, *headings: str, stamps: str = "start", **roles: str) -> Layout:
    patterns = {pattern: role for role, pattern in roles.items()}
    return Layout(operator, headings, "Europe/Vienna", "day-first", stamps, "kWh", patterns)


_LAYOUTS = (
    Layout(
        "Fluvius",
        ("(van|from|du) dat(um|e)", "regist(er|re)", "volume"),
        "Europe/Brussels",
        "day-first",
        blank_is_zero=True,
    ),
    Layout("SMARD", ("datum von|start date|anfang", ".* mwh .*(auflosung|resolution).*"), "Europe/Berlin"),
    Layout("SMARD", ("datum von", "datum bis", ".* mwh.*"), "Europe/Berlin"),
    Layout("Green Button CSV", ("type", "date", "start time", "end time"), dates="month-first"),
    Layout("Octopus", ("consumption kwh", "start", "end"), undirected=True),
    Layout(
        "Home Assistant",
        ("entity id", "state", "last (changed|updated)"),
        "UTC",
        # Dutch meter integrations name the directions as the house sees them.
        roles={r"meter feed in|feed in tariff? \d": "import", r"energy production tariff? \d": "export"},
        states=True,
    ),
    # An energy community's shares are parts of the metered value, which is in a column of its own.
    _austrian(
        "Netz NÖ",
        "messzeitpunkt",
        stamps="end",
        export="gemessene menge",
        ignore="restnetz|eigendeckung|gemeinschaft|ideal",
    ),
    # Before the meter's number stands whatever name the customer gave it, which says nothing.
    _austrian(
        "Wiener Netze",
        "datum",
        "zeit von",
        "zeit bis",
        usage=r"\bat\d\w+ verbrauch kwh$",
        export=r"\bat\d\w+ einspeis(er|ung) kwh$",
        ignore="restnetz|eigendeckung|gemeinschaft",
    ),
    _austrian("Netz Oberösterreich", "datum", "kwh", "kw", "status"),
    _austrian("Kärnten Netz", "datum", "zeit", "kwh", "status"),
    _austrian("Netz Burgenland", "startdatum", "startuhrzeit", "enddatum", "enduhrzeit"),
    _austrian("Netz Burgenland", "start", "ende", "verbrauch kwh gesamtverbrauch"),
    _austrian("Kärnten Netz", "startdatum", "enddatum", "zae?hlpunktbezeichnung", "obis kurzbeschreibung"),
    _austrian("Linz Netz", "datum von", "energiemenge in kwh"),
    _austrian("Linz Netz", "datum von", "datum bis", ".* in kwh?", "ersatzwert"),
    _austrian("Salzburg Netz", "datum", r"\w*(verbrauch|einspeisung|uberschuss|lieferung) kwh", "status"),
    _austrian("Salzburg Netz", "datum und uhrzeit", ".* kwh", "status"),
    _austrian("Stromnetz Graz", "ablesezeitpunkt", "za?e?hlerstand .*", stamps="end"),
    _austrian("E-Control", "ende ablesezeitraum", "messintervall"),
    _austrian(
        "Energienetze Steiermark", "anlagennummer", ".*zeitraum beginn", ignore="nummer|^tarif|messwert"
    ),
    _austrian("Vorarlberg Netz", "beginn der messreihe", "messwert in kwh"),
)


def recognise(header: Sequence[str]) -> Layout:
    names = [plain(name) for name in header]
    for layout in _LAYOUTS:
        if all(any(re.fullmatch(pattern, name) for name in names) for pattern in layout.headings):
            return layout
    return Layout("table")
