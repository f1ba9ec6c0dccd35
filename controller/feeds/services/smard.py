"""The Bundesnetzagentur's SMARD."""

import msgspec

from controller.feeds.reply import Reply, empty_rows_note, rows_from_starts, series_of
from controller.feeds.service import Document, Hints, Service


class Smard(Service):
    """Reads a saved chart of day-ahead prices."""

    title = "SMARD"
    json_keys = ("meta_data",)

    def recognises(self, document: Document) -> bool:
        return document.keys() >= {"meta_data", "series"}

    def read(self, document: Document, hints: Hints) -> Reply:
        points = msgspec.convert(document["series"], list[tuple[float, float | None]])
        rows = rows_from_starts((start_ms / 1000, price) for start_ms, price in points)
        note = "SMARD's JSON names no quantity; it is read as prices in EUR/MWh."
        return Reply(self.title, "prices", series_of(rows, 1000), "EUR", notes=(note, *empty_rows_note(rows)))


SERVICE = Smard()
