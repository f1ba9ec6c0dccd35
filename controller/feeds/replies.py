"""Tells which service a reply is from, by its content, and reads it."""

import re

import msgspec

from controller.documents.errors import InputError
from controller.feeds import price_replies, pv_replies
from controller.feeds.price_replies import Document
from controller.feeds.reply import BadReply, Reply, quoted, service_error

MAX_REPLY_CHARACTERS = 16 * 2**20

_HEAD = 4096
_ENTSOE_ROOT = re.compile(r"<(?:\w+:)?(?:Publication|Acknowledgement)_MarketDocument\b")
_HTML_ROOT = re.compile(r"<(?:!doctype\s+)?html\b", re.IGNORECASE)
_SERVICE_KEYS = re.compile(
    r'"(?:deliveryDateCET|multi(?:Area|Index)Entries|value_inc_vat|marketprice|unix_seconds|viewer'
    r'|watts|watt_hours(?:_period)?|pv_estimate|utc_offset_seconds|meta_data)"'
)


def read_reply(
    text: str,
    name: str,
    *,
    area: str | None = None,
    timezone: str | None = None,
    until_s: float | None = None,
) -> Reply | None:
    """None if it is no service's reply. `until_s` is the end of the span that was asked for, if known."""
    try:
        return _read(text.lstrip("\ufeff \t\r\n"), area, timezone, until_s)
    except BadReply as error:
        raise InputError(f"{name}: {error}") from None
    except msgspec.ValidationError as error:
        raise InputError(f"{name}: not laid out as this service's replies are: {error}") from None


def _read(text: str, area: str | None, timezone: str | None, until_s: float | None) -> Reply | None:
    head = text[:_HEAD]
    is_entsoe = head.startswith("<") and _ENTSOE_ROOT.search(head)
    is_known_json = head.startswith("{") and _SERVICE_KEYS.search(head)
    if len(text) > MAX_REPLY_CHARACTERS:
        if is_entsoe or is_known_json:
            raise BadReply(f"larger than the limit of {MAX_REPLY_CHARACTERS // 2**20} MiB for a reply")
        return None
    if is_entsoe:
        from controller.feeds.entsoe import read_entsoe

        return read_entsoe(text, area)
    if head.startswith("<") and _HTML_ROOT.search(head):
        raise BadReply(f"a web page instead of data, which says {quoted(re.sub('<[^>]*>?', ' ', head))}")
    if not head.startswith("{"):
        return None
    try:
        document = msgspec.json.decode(text)
    except (msgspec.DecodeError, RecursionError, UnicodeError) as error:
        if is_known_json:
            raise BadReply(f"its JSON is damaged or cut short ({error}); download it again") from None
        return None
    if (complaint := _complaint(document)) is not None:
        raise service_error(complaint)
    return _read_document(document, area, timezone, until_s)


def _at(value: object, *path: str | int) -> object:
    """What lies at that path of a JSON document, or None."""
    for step in path:
        if isinstance(value, dict):
            value = value.get(step)
        elif isinstance(value, list) and isinstance(step, int) and step < len(value):
            value = value[step]
        else:
            return None
    return value


def _complaint(document: Document) -> str | None:
    """The words of an error reply. Each service puts them somewhere else."""
    places: list[tuple[str | int, ...]] = [
        ("response_status", "message"),
        ("response_status", "error_code"),
        ("errors", 0, "message"),
        ("detail",),
        ("detail", 0, "msg"),
    ]
    if _at(document, "message", "type") == "error":
        places += [("message", "text"), ("result",), ("message", "type")]
    if document.get("error"):
        places += [("reason",), ("message",), ("error",)]
    if isinstance(document.get("status"), int):
        places.append(("title",))
    return next((words for path in places if isinstance(words := _at(document, *path), str)), None)


def _read_document(
    document: Document, area: str | None, timezone: str | None, until_s: float | None
) -> Reply | None:
    keys = document.keys()
    if keys & {"multiAreaEntries", "multiIndexEntries", "deliveryDateCET"}:
        return price_replies.read_nordpool(document, area)
    if _at(document, "results", 0, "valid_from") or (document.get("results") == [] and "count" in keys):
        return price_replies.read_octopus(document, until_s)
    if _at(document, "data", 0, "start_timestamp") is not None or document.get("data") == []:
        return price_replies.read_awattar(document)
    if keys >= {"unix_seconds", "price"}:
        return price_replies.read_energy_charts(document)
    if keys >= {"meta_data", "series"}:
        return price_replies.read_smard(document)
    if isinstance(_at(document, "data", "viewer"), dict):
        return price_replies.read_tibber(document, area)
    if keys >= {"result", "message"} or _at(document, "result", "watt_hours_period") is not None:
        return pv_replies.read_forecast_solar(document, timezone)
    if keys & {"forecasts", "estimated_actuals"}:
        return pv_replies.read_solcast(document)
    if "utc_offset_seconds" in keys:
        return pv_replies.read_open_meteo(document)
    return None
