"""What the words of a heading say, in English, German, Dutch and French."""

import re
import unicodedata
from dataclasses import dataclass
from functools import lru_cache
from typing import Literal


@lru_cache(maxsize=1024)
def plain(text: str) -> str:
    """Lower-case words without accents or punctuation, one space apart."""
    text = unicodedata.normalize("NFKD", text[:300].casefold())
    text = "".join(letter for letter in text if not unicodedata.combining(letter))
    return " ".join(re.findall(r"[^\W_]+|[€£$¢%]", text))


TIME = re.compile(
    r"time|date|datum|zeit|tijd|stamp|start|begin|period|interval|heure|debut|last (changed|updated)"
    r"|\b(from|von|van|end|ende|to|bis|tot|until|day|tag|hour|ts|utc|mtu|epoch|unix|when)\b"
)
HOUR = re.compile(r"(hour|stunde|uur|heure)( (of day|start|starting|beginning|end|ending))?")
START = re.compile(r"start|begin|debut|\b(from|von|van|ab)\b")
END = re.compile(r"\b(end|eind)|(end|ende|ending)\b|\b(to|bis|tot|until|till|fin|stop)\b")
TOTAL_ROW = re.compile(r"(grand |sub)?(total|totaal|sum|gesamt|average|mean|mittel|durchschnitt)")

# Columns whose text says which series a row belongs to.
KEYS = {
    "meter": re.compile(
        r"(home|house|household|site|customer|meter|nmi|mpan|ean|zahlpunkt|zaehlpunkt)"
        r"( ?(id|name|code|number|nummer))?"
    ),
    "label": re.compile(
        r"register|(entity|statistic|sensor)( id)?|type?|(flow )?direction|channel|richtung|obis ?(code)?"
    ),
    "area": re.compile(r"(price |bidding |delivery )?(area|zone|region)|bzn|country|gebiet|gebotszone"),
    "unit": re.compile(r"units?|uom|einheit|eenheid|unite|unit of measure(ment)?"),
}

# A label that says how a value was got, not what it is.
QUALITY = re.compile(r"actual|estimated?|measured|read|substituted?|gemessen|geschatzt|ersatzwert|[aefs]")
UNRELATED = re.compile(
    r"cost|kosten|charge\b|status|qualit|ersatzwert|reactive|blind|apparent|temperat|voltage|spannung|batter"
    r"|(eigen|direkt)verbrauch|self ?consum"
    r"|frequen|humid|factor|%|\b(kvar|k?varh|k?vah?|soc|gas|water|m3|therms?|notes?|ean|serial)\b"
)
# A line above the header that says which way the energy flows, in words or by its OBIS code.
SAYS_EXPORT = re.compile(r"(richtung|direction) (netz)?(einspeis|export)|\b1 [01] 2 (8|9|29) 0\b")
PRICE = re.compile(r"price|preis|prijs|prix|\b(rates?|spot|buy|sell|tariff?$)\b")
COUNTER = re.compile(r"counter|cumul|kumul|za?e?hlerstand|meterstand|lifetime")
PERHAPS_COUNTER = re.compile(r"total|reading|meter|register|index|\bsum\b|\bstand\b|\b[12] 8 \d\b")
# Parts of one quantity, which add up, and the column that already holds their sum.
PART = re.compile(
    r"tarif+ ?\d|tarief ?\d|(hoch|nieder)tarif|phase|\b([tl] ?[123]|ht|nt|day|night|dag|nacht|jour|nuit|(off ?)?peak"
    r"|shoulder|low|normal|[12] 8 [12])\b"
)
WHOLE = re.compile(r"total|totaal|gesamt|einheitstarif|\b[12] 8 0\b")

# The first match wins. "usage" is the grid's import, unless it stands beside PV with no export.
_CHANNELS = {
    channel: re.compile(pattern)
    for channel, pattern in {
        "export": r"export|ein(ge)?speis|inject|teruglever|feed ?(in|out)|returned|received|surplus|uberschuss"
        r"|to grid|\b(sell|sold|2 (8|29) \d)\b|verkauf|rue?ckliefer|^(kwh|grid) out\b",
        "import": r"import|bezug|bezogen|afname|offtake|delivered|from grid|grid (consum|usage)|soutirage|prelevement"
        r"|purchase|\b(buy|bought|levering|1 (8|29) \d)\b|^(kwh in|grid in)$",
        "pv": r"\bpv|solar|photovolt|generat|produ[ck]|erzeug|opwek|yield|ertrag",
        "load": r"\bload|demand|hausverbrauch|\b(house|home|household) (consum|power|usage|k?wh?$)|\blast\b",
        "grid": r"\b(grid|net|netz|mains)\b",
        "usage": r"consum|consomm|usage|verbrauch|verbruik|\bused?\b",
    }.items()
}


def channel_named(text: str) -> str | None:
    return next((channel for channel, pattern in _CHANNELS.items() if pattern.search(plain(text))), None)


@dataclass(frozen=True)
class Unit:
    """A value divided by `per` is in kWh, kW or the main currency unit per kWh."""

    name: str
    kind: Literal["energy", "power", "price"]
    per: float = 1.0
    currency: str | None = None


_PREFIXES = {"": ("", 1000.0), "k": ("k", 1.0), "m": ("M", 0.001)}
_SYMBOLS = {"€": "EUR", "euro": "EUR", "euros": "EUR", "£": "GBP"}
_CODES = "eur|gbp|usd|aud|cad|nzd|chf|sek|nok|dkk|pln|czk|huf|ron|bgn|jpy|zar"
_MONEY = re.compile(rf"\b({_CODES}|euros?|kr)\b|[€£$]")
_HUNDREDTHS = re.compile(r"\b(p|pence|c|ct|cts|(euro)?cents?|ore|øre|rp|rappen)\b|¢")
_QUANTITY = re.compile(r"\b([km]?)w( ?h)?\b")


def unit_named(text: str) -> Unit | None:
    """The unit in a heading such as `Verbrauch [Wh]`, `load_kw` or `buy_p_per_kwh`."""
    words = re.sub(r"watts?(?: ?(h)(?:ours?)?)?\b", r"w\1", plain(text).replace("kilo", "k"))
    words = re.sub(r"(?<=[a-z])(kwh?)\b", r" \1", re.sub(r"\b([km]) (w ?h?)\b", r"\1\2", words))
    found = list(_QUANTITY.finditer(words))
    if not found:
        return None
    prefix, per = _PREFIXES[found[-1][1]]
    if not found[-1][2]:
        return None if re.search(r"\bw m2\b", words) else Unit(f"{prefix}W", "power", per)
    before = words[: found[-1].start()]
    money = _MONEY.search(words)
    # Single letters are money only right before the unit: `p_kwh` and `load_c_kwh` are energy.
    small = _HUNDREDTHS.search(" ".join(before.split()[-2:]))
    divided = re.search(r"/\s*[km]?wh", text.casefold()) or re.search(r"\b(per|pro|je) $", before)
    if not (money or divided or re.search(r"price|preis|prijs|prix|\b(rate|ct|cents?|pence)\b", words)):
        return Unit(f"{prefix}Wh", "energy", per)
    currency = None
    if money and money[0] not in ("$", "kr"):
        currency = _SYMBOLS.get(money[0], money[0].upper())
    elif small and small[0] in ("p", "pence"):
        currency = "GBP"
    elif small and small[0].startswith("euro"):
        currency = "EUR"
    name = f"{small[0] if small else currency or 'price'}/{prefix}Wh"
    return Unit(name, "price", (100 if small else 1) * {"": 0.001, "k": 1, "M": 1000}[prefix], currency)
