"""One line per event on standard error, with a bound on how many."""

import logging
import os
import sys
import time
from collections.abc import Callable, MutableMapping
from typing import Any

LINES_PER_HOUR = 60
"""For each kind of event, after a burst of as many. A flapping device cannot fill the SD card."""
_PRIORITIES = {"debug": 7, "info": 6, "warning": 4, "error": 3, "critical": 2}

Event = MutableMapping[str, Any]


class RateLimit:
    """A token bucket for each kind of event."""

    def __init__(self, clock: Callable[[], float] = time.monotonic) -> None:
        self._clock = clock
        self._kinds: dict[str, tuple[float, float, int]] = {}

    def take(self, kind: str) -> int | None:
        """How many of this kind were left out since the last one, or None to leave this one out too."""
        now_s = self._clock()
        allowance, then_s, left_out = self._kinds.get(kind, (LINES_PER_HOUR, now_s, 0))
        allowance = min(allowance + (now_s - then_s) * LINES_PER_HOUR / 3600, LINES_PER_HOUR)
        if allowance < 1:
            self._kinds[kind] = allowance, now_s, left_out + 1
            return None
        self._kinds[kind] = allowance - 1, now_s, 0
        return left_out


def configure(verbose: bool) -> None:
    """Call this before anything else imports structlog."""
    # structlog would load these where they are installed, for features that we do not use, at a cost of 5 MiB.
    hidden = {"rich", "greenlet"} - sys.modules.keys()
    for name in hidden:
        sys.modules[name] = None  # type: ignore[assignment]
    import structlog

    for name in hidden:
        del sys.modules[name]
    limit, to_journal = RateLimit(), "JOURNAL_STREAM" in os.environ
    render = structlog.processors.LogfmtRenderer(
        key_order=["time", "level", "event"], drop_missing=True, bool_as_flag=False
    )

    def line(logger: Any, level: str, event: Event) -> str:
        left_out = 0 if verbose else limit.take(f"{event['event']} {event.get('flat')}")
        if left_out is None:
            raise structlog.DropEvent
        if left_out:
            event["left_out"] = left_out
        if not to_journal:
            event.update(time=time.strftime("%Y-%m-%dT%H:%M:%S%z"), level=level)
        # A name may hold anything; it must not start a line of its own or steer the terminal.
        text = "".join(c if c.isprintable() else ascii(c)[1:-1] for c in render(logger, level, event))
        return f"<{_PRIORITIES.get(level, 6)}>{text}" if to_journal else text

    structlog.configure(
        processors=[structlog.contextvars.merge_contextvars, structlog.processors.format_exc_info, line],
        wrapper_class=structlog.make_filtering_bound_logger(logging.DEBUG if verbose else logging.INFO),
        logger_factory=structlog.PrintLoggerFactory(sys.stderr),
    )
    # Their failures reach the log as problems, in our own words and once.
    for library in ("pymodbus", "zeroconf"):
        logging.getLogger(library).setLevel(logging.CRITICAL)
