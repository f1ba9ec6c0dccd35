"""A study's price files, which may follow one another as a market's yearly downloads do."""

from pathlib import Path
from typing import NamedTuple

import numpy as np

from controller.backtest.inputs import FileRead
from controller.backtest.study import File, Files, sources
from controller.core.forecast.series import Series
from controller.datafiles.intervals import between, common_edges, slot_values
from controller.datafiles.reader import read_price_file
from controller.documents.errors import InputError
from controller.feeds.reply import utc_text

_ROUNDING_PER_KWH = 1e-4


class FilePrices(NamedTuple):
    """What one side's price files hold, joined."""

    prices: Series
    """Of the side that was asked for. For selling, a file's only prices will do."""
    sell: Series | None
    currency: str | None


class PriceFiles:
    """Reads each list of files once, however many variants name it."""

    def __init__(self, base: Path) -> None:
        self._base = base
        self._known: dict[tuple[str, str], FilePrices] = {}
        self.files: dict[str, FileRead] = {}

    def read(self, files: File | Files, side: str) -> FilePrices:
        key = repr(files), side
        if key not in self._known:
            whole = None
            for source in sources(files):
                data = read_price_file(source, self._base, side, "buy")
                self.files[repr(source)] = FileRead.of(source.path, None, data)
                prices = data.channels.get(side) or data.channels["buy"]
                part = FilePrices(prices, data.channels.get("sell"), data.currency)
                whole = _joined(whole, part, self._base / source.path) if whole else part
            assert whole
            self._known[key] = whole
        return self._known[key]


def _joined(earlier: FilePrices, later: FilePrices, path: Path) -> FilePrices:
    if earlier.currency and later.currency and earlier.currency != later.currency:
        raise InputError(
            f"{path}: is in {later.currency}, but an earlier price file in {earlier.currency}; convert one"
        )
    sell = earlier.sell or later.sell
    if earlier.sell and later.sell:
        sell = _both(earlier.sell, later.sell, path)
    return FilePrices(_both(earlier.prices, later.prices, path), sell, earlier.currency or later.currency)


def _both(earlier: Series, later: Series, path: Path) -> Series:
    edges = common_edges([earlier, later])
    old, new = slot_values(earlier, edges[:-1]), slot_values(later, edges[:-1])
    if (differs := np.abs(new - old) > _ROUNDING_PER_KWH).any():
        raise InputError(
            f"{path}: its price for {utc_text(edges[np.argmax(differs)])} differs from that of an earlier "
            "price file; check that both are for one area, or remove the overlap"
        )
    return between(edges, np.where(np.isnan(new), old, new))
