"""Tibber's GraphQL API."""

import msgspec

from controller.feeds.reply import Reply, choose, empty_rows_note, instant_s, rows_from_starts, series_of
from controller.feeds.service import Document, Hints, Service, value_at


class _Price(msgspec.Struct, rename="camel"):
    """One interval's whole price per kWh."""

    total: float | None
    starts_at: str
    currency: str | None = None


class _Days(msgspec.Struct):
    """The prices that are published."""

    today: list[_Price] | None = None
    tomorrow: list[_Price] | None = None


class _Subscription(msgspec.Struct, rename="camel"):
    """A home's contract."""

    price_info: _Days | None = None


class _Home(msgspec.Struct, rename="camel"):
    """One of the account's homes."""

    id: str | None = None
    app_nickname: str | None = None
    current_subscription: _Subscription | None = None


class _Viewer(msgspec.Struct):
    """The account. A query asks for all its homes or for one."""

    homes: list[_Home] = []
    home: _Home | None = None


class Tibber(Service):
    """Reads a saved reply to a query for `priceInfo`."""

    title = "Tibber"
    json_keys = ("viewer",)

    def recognises(self, document: Document) -> bool:
        return isinstance(value_at(document, "data", "viewer"), dict)

    def read(self, document: Document, hints: Hints) -> Reply:
        """The area chooses among the account's homes, by nickname, or by id or number where they have none."""
        viewer = msgspec.convert(document["data"]["viewer"], _Viewer)
        homes: dict[str, list[_Price]] = {}
        for number, home in enumerate([viewer.home] if viewer.home else viewer.homes, 1):
            if home.current_subscription and (days := home.current_subscription.price_info):
                name = next(
                    (name for name in (home.app_nickname, home.id) if name and name not in homes), None
                )
                homes[name or str(number)] = (days.today or []) + (days.tomorrow or [])
        prices = homes.get(choose(homes, hints.area if len(homes) > 1 else None, "homes") or "", [])
        rows = rows_from_starts((instant_s(price.starts_at), price.total) for price in prices)
        currency = next((price.currency for price in prices if price.currency), None)
        return Reply(self.title, "prices", series_of(rows), currency, notes=empty_rows_note(rows))


SERVICE = Tibber()
