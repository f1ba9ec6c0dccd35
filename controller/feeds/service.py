"""What a module in `services/` says about its service: how to read it, ask it, and how often."""

from abc import ABC, abstractmethod
from datetime import time
from typing import TYPE_CHECKING, Any, NamedTuple

from controller.core.forecast.tariff import Source
from controller.feeds.areas import zone_named
from controller.feeds.market import MarketDays
from controller.feeds.reply import Reply

if TYPE_CHECKING:
    from controller.feeds.settings import Plane, PvSettings

Document = dict[str, Any]


class Hints(NamedTuple):
    """What the caller knows that a reply may not say. `until_s` is the end of the span asked for."""

    area: str | None = None
    timezone: str | None = None
    until_s: float | None = None


class Query(NamedTuple):
    """What follows the service's address in a request."""

    path: str
    parameters: dict[str, object]


class Service(ABC):
    """A service whose replies can be read. By itself, that serves files that a user has saved."""

    title: str
    json_keys: tuple[str, ...] = ()
    """Any of these near the start marks a reply as this service's, even one that is cut short."""
    json_list: bool = False
    """Whether a reply is a list of objects. `recognises` then gets the first, and `read` the list."""

    def recognises(self, document: Document) -> bool:
        """Whether this JSON object is one of its replies."""
        return bool(document.keys() & set(self.json_keys))

    def recognises_text(self, head: str) -> bool:
        """Whether a reply that begins so is its own and not JSON. `read` then gets the text."""
        return False

    @abstractmethod
    def read(self, content: Any, hints: Hints, /) -> Reply:
        """Takes what it recognised. Raises BadReply or msgspec.ValidationError."""


class WebService(Service):
    """A service that the daemon asks.

    `calls` in any `per_s` is the most we ask: the service's own limit or, where it is not stated, less.
    """

    url: str
    calls: int
    per_s: int
    empty_statuses: tuple[int, ...] = ()
    """The HTTP statuses, besides 204, by which it says that it has nothing yet."""
    busy_s: int = 600
    """How long it is left alone after HTTP 429, if it does not say."""

    def pause_s(self, document: Any, now_s: float) -> float | None:
        """How long a refusal's JSON asks us to stay away, if it says so in this service's way."""
        return None


class PriceService(WebService):
    """A service that a tariff can name as its `source`."""

    example_area: str
    areas: tuple[str, ...] = ()
    """Its bidding zones, spelt its own way. It may have gained others, so an unknown one is still asked for."""
    example_product: str | None = None
    """None if it has no products."""
    has_currencies: bool = False
    needs_token: bool = False
    days_per_request: int = 1
    publishes_at: time = time(12, 45)
    """On the market's clock, the day before delivery."""

    def area_for(self, source: Source) -> str:
        """Its own name for the source's area, whichever of the zone's names the tariff uses."""
        zone = zone_named(source.area) or source.area
        return next((area for area in self.areas if (zone_named(area) or area.upper()) == zone), source.area)

    def check(self, source: Source) -> None:
        """Raises ValueError if no tariff may name this source."""

    def check_query(self, source: Source) -> None:
        """Raises ValueError if it cannot be asked for this source. A backtest, which asks nothing, skips it."""

    def address(self, source: Source) -> str:
        return self.url

    @abstractmethod
    def query(self, source: Source, days: MarketDays, token: str | None) -> Query: ...


class PvService(WebService):
    """A service that `[feeds.pv]` can name."""

    omits_nights: bool = False
    """Whether it lists whole days and leaves their dark hours out."""

    @abstractmethod
    def check(self, pv: "PvSettings") -> None:
        """Raises ValueError unless the settings give what it needs."""

    @abstractmethod
    def query(self, pv: "PvSettings", plane: "Plane", token: str | None) -> Query: ...


def value_at(value: object, *path: str | int) -> object:
    """What lies at that path of a JSON document, or None."""
    for step in path:
        if isinstance(value, dict):
            value = value.get(step)
        elif isinstance(value, list) and isinstance(step, int) and step < len(value):
            value = value[step]
        else:
            return None
    return value
