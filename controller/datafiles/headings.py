"""What the words of a heading say, in the languages of Europe's portals. Patterns match `plain` text."""

import re
import unicodedata
from dataclasses import dataclass
from functools import lru_cache
from typing import Literal

# Meters call active energy A+ on its way in, and A- on its way out.
_SIGNED = re.compile(r"(?<![^\s(\[_])(?<!phase )(?:[ap]([+-])|([+-])a)(?![^\s)\]_/(\[])")


@lru_cache(maxsize=4096)
def plain(text: str) -> str:
    """Lower-case words without accents or punctuation, one space apart."""
    text = unicodedata.normalize("NFKD", text[:300].casefold())
    text = "".join(letter for letter in text if not unicodedata.combining(letter))
    text = _SIGNED.sub(lambda match: "aplus" if "+" in match.groups() else "aminus", text)
    return " ".join(re.findall(r"[^\W_]+|[€£$¢%]", text.replace("ł", "l")))


# `TIME` finds such words inside compounds too. Only `TIME_WORD` can make a time of a bare number.
TIME_WORD = re.compile(
    r"\b(time|date|datetime|timestamp|datum|zeit|uhrzeit|zeitstempel|tijd|tijdstip|stamp|start|begin|heure|debut"
    r"|from|von|van|end|ende|to|bis|tot|until|day|tag|hour|ts|utc|mtu|epoch|unix|when|fecha|hora|dia|data|ora"
    r"|giorno|jour|dato|tid|aika|pvm|czas|godzina|cas|stunde|uur)\b"
)
TIME = re.compile(
    rf"{TIME_WORD.pattern}|time|date(?!n\b)|datum|zeit|tijd|stamp|start|begin|period|interval|last (changed|updated)"
    r"|hour(utc|dk)|horodat|aika\b|^data ?(odcz|czas|ora)|ajankohta|paivamaara|tidspunkt|tidpunkt|dato\b"
)
HOUR = re.compile(
    r"(hour|hr|he|stunde|uur|heure|hora|ora|godzina|hodina|tunti|timme)"
    r"( (of day|start|starting|beginning|end|ending))?"
)
START = re.compile(
    r"start|begin|debut|inicio|inizio|\balku|\b(from\d?|von|van|vanaf|ab|fra|fran|desde|dal|od)\b"
)
END = re.compile(
    r"\b(end|eind|slut|loppu)|(end|ende|ending)\b|\b(to\d?|bis|tot|until|till?|fin|fine|fim|stop|hasta)\b|\bdo$"
)
# When a row was written, not when its energy flowed.
WRITTEN = re.compile(r"revis|created|modified|publi|erstellt|geandert|exported|download")
TOTAL_ROW = re.compile(
    r"(grand |sub|spalten|zwischen|tages|monats)?(total|totaal|sum|gesamt|average|mean|mittel|durchschnitt)"
    r"|(min|max)(imum)?\b|som(me|ma|a)?\b|yhteensa|razem|celkem|i alt|gemiddeld|moyenne"
)

# Columns whose text says which series a row belongs to.
KEYS = {
    "meter": re.compile(
        r"(home|house|household|site|customer|meter|nmi|mpan|mprn|ean|cups|pod|pdl|prm|icp|cpe|zae?hlpunkt"
        r"|metering ?point|messlokation|malepunkt|mittauspisteen)( ?(id|name|code|number|nummer|bezeichnung|tunnus))?"
    ),
    "label": re.compile(
        r"register|(entity|statistic|sensor)( id)?|type?|(flow )?direction|channel|richtung|obis ?(code)?"
    ),
    "area": re.compile(r"((price|bidding|delivery) ?)?(area|zone|region)|bzn|country|gebiet|gebotszone"),
    "unit": re.compile(r"units?|uom|einheit|eenheid|unite|unit of measure(ment)?"),
}
# Columns of text that people wrote, or that say how good a value is.
REMARK = re.compile(
    r"na[am]?me?\b|nombre|\bnom\b|add?ress|status|[qk][uv]?alit|\bnotes?\b|comment|remark|bemerk"
)

# A label that says how a value was got, not what it is.
QUALITY = re.compile(r"actual|estimated?|measured|read|substituted?|gemessen|geschatzt|ersatzwert|[aefs]")
OTHER_SUPPLY = re.compile(
    r"\b((erd|aard)?gas(verbr\w+|meter\w*|zae?hler\w*)?|gazu?|plynu?|kaasu|water|wasser|eau|agua|acqua|m3|therms?|ccf|gj"
    r"|(fern)?warme|(stads)?warmte|fjernvarme|fjarrvarme|kaukolampo|district heat\w*)\b"
)
BATTERY = re.compile(r"batter|bateri|\b(akku|accu|speicher)")
UNRELATED = re.compile(
    r"cost|kosten|\bcout|charge\b|status|qualit|ersatzwert|rea[ck]ti[vf]|reattiv|indu[ckt]+iv|capacitiv|blind|apparent"
    r"|temperat|voltage|spannung|frequen|humid|factor|%|\b(kvar|k?varh|k?vah?|soc|notes?|ean|serial|co2|importe)\b"
    # PV that the home used itself is neither its load nor its PV.
    r"|(eigen|direkt|selbst|zelf) ?verbr|self ?(consum|use)|auto ?cons|dire[ck]t(ly)? (consum|use|verbruik|forbru)"
    rf"|\b(pv|solar) to (home|house|load|consum)|^from (pv|solar)"
    rf"|(cons[uo]m+\w*|used) dire[ct]?t(?!ion)|egenfor|{BATTERY.pattern}|{OTHER_SUPPLY.pattern}"
)
# Energy that may be a part of the home's, on a meter of its own, or only there for comparison.
ASIDE = re.compile(
    r"wallbox|charger|laadpaal|heat ?pump|wae?rmepumpe|warmtepomp|pompe a chaleur|heizstab|boiler|vorjahr|neighbo"
    r"|baseline|contracted|renewable|(daily|day|month|monthly) total"
    r"|\b(ev|car|heat(ing|er)?|heizung|(last|previous|prior) (year|month|week)|vorig jaar|similar homes|to home)\b"
)
# What an energy community covered or left over: parts of the metered value.
SHARE = re.compile(
    r"anteil|eigendeckung|teilnahmefaktor|gemeinschaftsuberschuss|\brest(netz|verbrauch|uberschuss)"
)
# A line above the header that says which way the energy flows, in words or by its OBIS code.
SAYS_EXPORT = re.compile(
    r"(richtung|direction) (netz)?(einspeis|export)|\b1 [01] 2 (8|9|29) 0\b|active production"
)
PRICE = re.compile(r"price|preis|prijs|prix|precio|prezzo|preco|hinta|pris\b|\b(cena|spot|buy|sell)\b")
# A price, or the name of a register.
TARIFF = re.compile(r"\b(rates?|tariff?$)\b")
COUNTER = re.compile(r"counter|cumul|kumul|za?e?hlerstand|meterstand|lifetime|matarstallning|ma+lerstand")
READING = re.compile(r"reading|register|index|lectura|lettura|\bstand\b|\b[12] 8 \d\b")
PERHAPS_COUNTER = re.compile(rf"total|meter|\bsum\b|{READING.pattern}")
# Not what flowed, but its bounds or its forecast.
EXTREME = re.compile(r"\b(max|min)(imum|imal\w*)?\b|peak (demand|power)|limit|begrenzung|forecast|prognos")
# Parts of one quantity, which add up, and the column that already holds their sum.
PART = re.compile(
    r"(tarif+|tarief|tariffa|tarifa|rate|fascia|strefa) ?\d|(hoch|nieder|hoog|laag|dal|piek|normaal)tarie?f|phase"
    r"|(levering|verbruik|stand)(normaal|dal|laag|hoog|piek)|controlled load|general usage"
    r"|\b([tlfp] ?[123]|ht|nt|vt|hp|hc|day|night|dag|nacht|jour|nuit|(off ?)?peak|shoulder|low|high|normal|normaal"
    r"|laag|hoog|dal|piek|pleines?|creuses?|punta|llano|valle|ponta|cheias?|vazio|natt?|paiva|yo|[12] 8 [1-4])\b"
)
WHOLE = re.compile(r"total|totaal|gesamt|einheitstarif|\b[12] 8 0\b")

# The first match wins. "usage" is the grid's import, unless it stands beside PV with no export.
_CHANNELS = {
    channel: re.compile(pattern)
    for channel, pattern in {
        "export": r"e[xk]s?port|esporta|ein(ge)?speis|inje[ck]?[tc]|inyec|terug(ge)?lever|feed ?(in|out)|returned"
        r"|received|surplus|uberschuss|to grid|verkauf|rue?ckliefer|^(kwh|grid) out\b|vertid|exceden|immis|immess"
        r"|oddan|verkkoon|myynti|ylijaama|inmat|\b(sell|sold|solgt|sald|aminus|2 (8|29) \d|1 [01] 2 [59] 0)\b"
        r"|pretok|^as kwh$|cedut|innmat|\b(reverse|retour|negative? (consum|verbr)\w*|(energy|power) out)\b"
        r"|^out( k?wh?)?$",
        "import": r"import|bezug|bezogen|afname|offtake|delivered|from grid|grid (consum|usage)|soutir|prelev|preliev"
        r"|purchase|pobran|pobor|verkosta|^(kwh in|grid in)$|\b(buy|bought|levering|uttag|odber|aplus|1 (8|29) \d)\b"
        r"|\b(1 [01] 1 [59] 0|osto|kopt|kjøpt|købt)\b|^ae kwh$",
        "pv": r"\bpv|solar|photovolt|fotovolt|genera[tczd]|produ[ckz]|prodott|erzeug|opwek|yield|ertrag"
        r"|tuotanto|vyroba|tootmine",
        "load": r"(?<!controlled )\bload|demand|hausverbrauch|\b(house|home|household) (consum|power|usage|k?wh?$)"
        r"|\blast\b|^(house|home)$",
        "grid": r"\b(grid|net|netz|mains)\b",
        "usage": r"consum|consomm|usage|verbrauch|verbruik|\bused?\b|forbru[gk]|kulutus|zuzycie|spotreba|tarbimine"
        r"|controlled load",
    }.items()
}

# "Delivered" and "received" depend on who speaks. "To the grid" and "from the grid" do not.
_GRID = r" ?((the|d[ae][sm]|het|l[ae]) )?(grid|netz?|net(work|tet)|nett|natet|reseau|rete|rede?|sieci)\b"
_WAYS = {
    "export": re.compile(
        rf"\b(to|into|ins|in(?= das)|ans|an(?= das)|zum|aan|naar|till?|dans|vers|au|alla|nella|a(?= la)|do){_GRID}"
    ),
    "import": re.compile(rf"\b(from|vom|aus|van|uit|fra|fran|dalla|z|ze|provenant du){_GRID}|^grid to "),
}
# The supplier delivers import. Beside the import, the same word is the other direction.
DELIVERY = re.compile(r"lieferung|abgabe|dodavka")


def channel_named(text: str) -> str | None:
    name = plain(text)
    patterns = (*_WAYS.items(), *_CHANNELS.items())
    return next((channel for channel, pattern in patterns if pattern.search(name)), None)


def is_bare_unit(text: str) -> bool:
    """Whether the text is a unit and nothing more, as in a unit column."""
    return (
        len(plain(text).split()) <= 3
        and len(text) < 16
        and not channel_named(text)
        and bool(unit_named(text))
    )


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


@lru_cache(maxsize=4096)
def unit_named(text: str) -> Unit | None:
    """The unit in a heading such as `Verbrauch [Wh]`, `load_kw` or `buy_p_per_kwh`."""
    words = re.sub(
        r"watts?(?: ?(h)(?:ours?)?)?\b", r"w\1", plain(text).replace("kilo", "k").replace("mwhe", "mwh")
    )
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


def zone_named_in(heading: str) -> str | None:
    """The zone in a heading such as `time_utc`, `HourUTC` or `Start (UTC+1)`."""
    if match := re.search(
        r"(?:utc|gmt|zulu) ?([+-]\d\d?(?::\d\d)?)?", re.sub("dutch|outc|mgmt", "", heading.lower())
    ):
        return match[1] or "UTC"
    return "Europe/Brussels" if re.search(r"\b(cet cest|mez mesz)\b", plain(heading)) else None


def currency_named(heading: str) -> str | None:
    """The currency in a heading that has no whole unit, such as `SpotPriceEUR`."""
    match = re.search(rf"(?:\b|price|pris|preis)({_CODES})\b", plain(heading))
    return match[1].upper() if match else None
