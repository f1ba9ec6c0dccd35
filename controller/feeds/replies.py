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
    try:
        return _read(text.lstrip("\ufeff \t\r\n"), Hints(area, timezone, until_s), asked)
    except BadReply as error:
        raise InputError(f"{name}: {error}") from None
    except msgspec.ValidationError as error:
        raise InputError(f"{name}: not laid out as this service's replies are: {error}") from None


def begins_like_a_reply(head: str) -> bool:
    """Whether a service claims a text that begins so. A reply that is empty or an error may go unclaimed."""
    head = head[:_HEAD]
    return any(s.recognises_text(head) or _has_json_of(s, head) for s in all_services().values())


def _has_json_of(service: Service, head: str) -> bool:
    opens = head.startswith("[" if service.json_list else "{")
    return opens and any(f'"{key}"' in head for key in service.json_keys)


def _read(text: str, hints: Hints, asked: Service | None) -> Reply | None:
    head = text[:_HEAD]
    services = sorted(all_services().values(), key=lambda service: service is not asked)
    if len(text) > MAX_REPLY_CHARACTERS:
        if begins_like_a_reply(head):
            raise BadReply(f"larger than the limit of {MAX_REPLY_CHARACTERS // 2**20} MiB for a reply")
        return None
    if text_reader := next((service for service in services if service.recognises_text(head)), None):
        return text_reader.read(text, hints)
    if head.startswith("<") and _HTML_ROOT.search(head):
        raise BadReply(f"a web page instead of data, which says {quoted(re.sub('<[^>]*>?', ' ', head))}")
    if not head.startswith(("{", "[")):
        return None
    try:
        document = msgspec.json.decode(text)
    except (msgspec.DecodeError, RecursionError, UnicodeError) as error:
        if begins_like_a_reply(head):
            raise BadReply(f"its JSON is damaged or cut short ({error}); download it again") from None
        return None
    if isinstance(document, dict) and (complaint := _complaint(document)) is not None:
        raise service_error(complaint)
    return next((s.read(document, hints) for s in services if _is_from(s, document, s is asked)), None)


def _is_from(service: Service, document: Document | list[object], was_asked: bool) -> bool:
    if isinstance(document, dict):
        return not service.json_list and service.recognises(document)
    if not document:
        return service.json_list and was_asked
    return service.json_list and isinstance(document[0], dict) and service.recognises(document[0])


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
