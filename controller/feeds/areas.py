"""The bidding zones' names and the EIC codes by which ENTSO-E knows them."""

import re
import unicodedata

_EIC_CODES = {
    "AT": "10YAT-APG------L",
    "BE": "10YBE----------2",
    "BG": "10YCA-BULGARIA-R",
    "CH": "10YCH-SWISSGRIDZ",
    "CZ": "10YCZ-CEPS-----N",
    "DE-LU": "10Y1001A1001A82H",
    "DK1": "10YDK-1--------W",
    "DK2": "10YDK-2--------M",
    "EE": "10Y1001A1001A39I",
    "ES": "10YES-REE------0",
    "FI": "10YFI-1--------U",
    "FR": "10YFR-RTE------C",
    "GR": "10YGR-HTSO-----Y",
    "HR": "10YHR-HEP------M",
    "HU": "10YHU-MAVIR----U",
    "IE-SEM": "10Y1001A1001A59C",
    "IT-NORTH": "10Y1001A1001A73I",
    "LT": "10YLT-1001A0008Q",
    "LV": "10YLV-1001A00074",
    "NL": "10YNL----------L",
    "NO1": "10YNO-1--------2",
    "NO2": "10YNO-2--------T",
    "NO3": "10YNO-3--------J",
    "NO4": "10YNO-4--------9",
    "NO5": "10Y1001A1001A48H",
    "PL": "10YPL-AREA-----S",
    "PT": "10YPT-REN------W",
    "RO": "10YRO-TEL------P",
    "RS": "10YCS-SERBIATSOV",
    "SE1": "10Y1001A1001A44P",
    "SE2": "10Y1001A1001A45N",
    "SE3": "10Y1001A1001A46L",
    "SE4": "10Y1001A1001A47J",
    "SI": "10YSI-ELES-----O",
    "SK": "10YSK-SEPS-----K",
}
AREAS = tuple(_EIC_CODES)
# As SMARD names the zones in German, in English and by its filter number, and as Nord Pool does.
_OTHER_NAMES = {
    "AT": ("Österreich", "Oesterreich", "Austria", "4170"),
    "BE": ("Belgien", "Belgium"),
    "CH": ("Schweiz", "Switzerland"),
    "CZ": ("Tschechien", "Czech Republic"),
    "DE-LU": (
        "DE", "LU", "GER", "Deutschland", "Germany", "Deutschland/Luxemburg", "Germany/Luxembourg", "4169",
    ),
    "DK1": ("Dänemark 1", "Denmark 1"),
    "DK2": ("Dänemark 2", "Denmark 2"),
    "FR": ("Frankreich", "France"),
    "HU": ("Ungarn", "Hungary"),
    "IT-NORTH": ("Italien (Nord)", "Northern Italy"),
    "NL": ("Niederlande", "Netherlands"),
    "NO2": ("Norwegen 2", "Norway 2"),
    "PL": ("Polen", "Poland"),
    "RO": ("TEL", "Romania"),
    "SE4": ("Schweden 4", "Sweden 4"),
    "SI": ("Slowenien", "Slovenia"),
}  # fmt: skip
_OTHER_CODES = {"DE": "DE-LU", "LU": "DE-LU", "GER": "DE-LU", "TEL": "RO"}
_EIC_DIGITS = "0123456789ABCDEFGHIJKLMNOPQRSTUVWXYZ-"


def _bare(name: str) -> str:
    return re.sub(r"[\W_]", "", unicodedata.normalize("NFKD", name.casefold()))


_ZONES = {
    _bare(name): zone
    for zone, code in _EIC_CODES.items()
    for name in (zone, code, *_OTHER_NAMES.get(zone, ()))
}


def zone_named(name: str) -> str | None:
    """A known zone's short name, from any of its names or its EIC code, however they are spelt."""
    return _ZONES.get(_bare(name))


def eic_code(area: str) -> str | None:
    """For a zone's short name, or for any EIC code whose check character is right."""
    name = area.upper().replace("_", "-")
    code = _EIC_CODES.get(_OTHER_CODES.get(name, name), name)
    if not re.fullmatch(r"[0-9A-Z-]{16}", code):
        return None
    weighted = sum((16 - place) * _EIC_DIGITS.index(digit) for place, digit in enumerate(code))
    return code if weighted % 37 == 0 else None
