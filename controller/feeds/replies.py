"""Tells which service a reply is from, by its content, and reads it."""

import re

import msgspec

from controller.documents.errors import InputError
from controller.feeds.reply import BadReply, Reply, quoted, service_error
from controller.feeds.service import Document, Hints, Service, value_at
from controller.feeds.services import all_services

MAX_REPLY_CHARACTERS = 16 * 2**20

_HEAD = 4096
_HTML_ROOT = re.compile(r"<(?:!doctype\s+)?html\b", re.IGNORECASE)


def read_reply(
    text: str,
    name: str,
    *,
    area: str | None = None,
    timezone: str | None = None,
    until_s: float | None = None,
    asked: Service | None = None,
) -> Reply | None:
    """None if it is no service's reply.

    `until_s` is the end of the span that was asked for, and `asked` the service, if known. It is tried first,
    because two services' empty replies can look alike.
    """
    services = sorted(all_services().values(), key=lambda service: service is not asked)
    try:
        return _read(text.lstrip("\ufeff \t\r\n"), Hints(area, timezone, until_s), services)
    except BadReply as error:
        raise InputError(f"{name}: {error}") from None
    except msgspec.ValidationError as error:
        raise InputError(f"{name}: not laid out as this service's replies are: {error}") from None


def _read(text: str, hints: Hints, services: list[Service]) -> Reply | None:
    head = text[:_HEAD]
    text_reader = next((service for service in services if service.recognises_text(head)), None)
    is_known_json = head.startswith("{") and any(
        f'"{key}"' in head for service in services for key in service.json_keys
    )
    if len(text) > MAX_REPLY_CHARACTERS:
        if text_reader or is_known_json:
            raise BadReply(f"larger than the limit of {MAX_REPLY_CHARACTERS // 2**20} MiB for a reply")
        return None
    if text_reader:
        return text_reader.read(text, hints)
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
    return next((service.read(document, hints) for service in services if service.recognises(document)), None)


def _complaint(document: Document) -> str | None:
    """The words of an error reply. Each service puts them somewhere else."""
    places: list[tuple[str | int, ...]] = [
        ("response_status", "message"),
        ("response_status", "error_code"),
        ("errors", 0, "message"),
        ("detail",),
        ("detail", 0, "msg"),
    ]
    if value_at(document, "message", "type") == "error":
        places += [("message", "text"), ("result",), ("message", "type")]
    if document.get("error"):
        places += [("reason",), ("message",), ("error",)]
    if isinstance(document.get("status"), int):
        places.append(("title",))
    return next((words for path in places if isinstance(words := value_at(document, *path), str)), None)
