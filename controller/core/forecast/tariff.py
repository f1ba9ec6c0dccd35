"""One `[[tariffs]]` table of the street file.

Neighbours compare a hash of it, so it holds nothing that differs between homes. Defaults are left out when it
is encoded, so a key added by a later release does not change the hash of a tariff that does not use it.
"""

import re
from collections.abc import Sequence
from datetime import date
from typing import Annotated, Literal, NamedTuple

import msgspec

from controller.core.forecast.bands import Band, Charge, Price, Window

Side = Literal["buy", "sell"]
SIDES: tuple[Side, Side] = ("buy", "sell")


class Source(NamedTuple):
    """One published price series. Tariffs that differ only in fees and tax share it."""

    service: str
    area: str = ""
    product: str = ""
    currency: str = ""

    def __str__(self) -> str:
        return " ".join(part for part in self if part)


FILE = Source("file")


def _share_defaults(terms: msgspec.Struct) -> None:
    """msgspec leaves out only the default object itself, and `sell = 0` must hash as no `sell` does."""
    for field in msgspec.structs.fields(terms):
        if getattr(terms, field.name) == field.default:
            msgspec.structs.force_setattr(terms, field.name, field.default)


class Dynamic(msgspec.Struct, frozen=True, kw_only=True, forbid_unknown_fields=True, omit_defaults=True):
    """A price that follows a published one: (published * factor ± fee) * (1 + tax).

    The fee is always a cost to the street: it is added when buying and taken off when selling.
    Which services there are, and what each takes, is for `feeds.settings.check_tariffs` to say.
    """

    source: str
    area: str = ""
    product: str = ""
    currency: str = ""
    factor: Annotated[float, msgspec.Meta(gt=0, le=1e6)] = 1.0
    fee: Price = 0.0
    tax_percent: Annotated[float, msgspec.Meta(gt=-100, le=100)] = 0.0
    estimate: bool | None = None

    def __post_init__(self) -> None:
        msgspec.structs.force_setattr(self, "source", self.source.strip().casefold())
        for key in ("area", "product", "currency"):
            if not re.fullmatch(r"[A-Za-z0-9_-]{0,60}", value := getattr(self, key)):
                raise ValueError(f"{key} is {value!r}; use letters, digits and hyphens only")
            msgspec.structs.force_setattr(self, key, value.upper())
        _share_defaults(self)
        if self.source == "file" and self.area:
            raise ValueError("a price file's area belongs in each home's [feeds.price_file]; remove area")
        if self.source == "file" and (self.product or self.currency):
            raise ValueError("a price file has no product or currency; remove it, and convert by factor")
        if self.currency and len(self.currency) != 3:
            raise ValueError(f'currency is {self.currency!r}; use a code like "SEK"')

    @property
    def published_by(self) -> Source:
        return Source(self.source, self.area, self.product, self.currency)

    @property
    def may_estimate(self) -> bool:
        """A service will publish more; a file that ends has ended, unless the tariff says otherwise."""
        return self.source != "file" if self.estimate is None else self.estimate


class PeakCharge(Window, frozen=True, kw_only=True):
    """A price on each calendar month's highest mean import within a window, which by default is always open."""

    per_kw: Charge
    minutes: Annotated[int, msgspec.Meta(ge=1, le=1440)] | None = None
    """The averaging time; None stands for one slot."""
    floor_kw: Annotated[float, msgspec.Meta(ge=0, le=1e6)] = 0.0
    """So much is billed however low the peak."""

    def __post_init__(self) -> None:
        super().__post_init__()
        _share_defaults(self)
        if self.minutes and 1440 % self.minutes:
            raise ValueError(f"minutes is {self.minutes}; use a part of a day, such as 15, 30 or 60")


class Tariff(msgspec.Struct, frozen=True, kw_only=True, forbid_unknown_fields=True, omit_defaults=True):
    """Where bands overlap, the first one that sets a side's price or fee wins."""

    since: date | None = None
    buy: Price | Dynamic
    sell: Price | Dynamic = 0.0
    bands: Annotated[tuple[Band, ...], msgspec.Meta(max_length=100)] = ()
    standing_charge_per_day: Annotated[float, msgspec.Meta(ge=0, le=1e7)] = 0.0
    wear_per_kwh: Annotated[float, msgspec.Meta(ge=0, le=1e6)] = 0.0
    end_value_per_kwh: Price | None = None
    sharing_fee: Charge = 0.0
    home_peak: PeakCharge | None = None
    street_peak: PeakCharge | None = None
    unpaid_when_negative: bool | Dynamic = False
    """Export earns nothing while a published price is negative: this one, or that which sell or buy follows."""
    own_suppliers: bool = False

    def __post_init__(self) -> None:
        _share_defaults(self)
        if self.own_suppliers and self.street_peak:
            raise ValueError(
                "homes with their own suppliers have no joint peak; write home_peak in place of street_peak"
            )
        if self.unpaid_when_negative and self.exchange is None:
            raise ValueError(
                "unpaid_when_negative is true, but neither buy nor sell follows a published price; name one, "
                'like unpaid_when_negative = { source = "energy-charts", area = "DE-LU" }'
            )
        named = self.unpaid_when_negative
        if isinstance(named, Dynamic) and (named.factor, named.fee, named.tax_percent) != (1, 0, 0):
            raise ValueError(
                "unpaid_when_negative goes by the price as published; remove its factor, fee and tax_percent"
            )
        for side in SIDES:
            in_a_band = any(getattr(band, f"{side}_fee") is not None for band in self.bands)
            if in_a_band and not isinstance(getattr(self, side), Dynamic):
                raise ValueError(
                    f"a band has {side}_fee, but {side} is a fixed price; give the band's {side}"
                )

    @property
    def has_charges(self) -> bool:
        """Beyond the prices of energy: a sharing fee or a peak charge."""
        return self.has_fee or bool(self.home_peak or self.street_peak)

    @property
    def has_fee(self) -> bool:
        return bool(self.sharing_fee or any(band.sharing_fee for band in self.bands))

    @property
    def exchange(self) -> Dynamic | None:
        """The price whose sign decides whether export is paid, if any does."""
        named = (self.unpaid_when_negative, self.sell, self.buy) if self.unpaid_when_negative else ()
        return next((price for price in named if isinstance(price, Dynamic)), None)

    @property
    def sources(self) -> set[Source]:
        prices = self.buy, self.sell, self.exchange
        return {price.published_by for price in prices if isinstance(price, Dynamic)}


# For prices that are already final, as in a case.
AS_PUBLISHED = Tariff(buy=Dynamic(source="file"), sell=Dynamic(source="file"))


def in_order(tariffs: Sequence[Tariff]) -> list[Tariff]:
    """Oldest first. Raises ValueError where two begin together, as neither could then be said to apply."""
    seen: set[date | None] = set()
    for tariff in tariffs:
        if tariff.since in seen:
            clash = f"begin on {tariff.since}" if tariff.since else "have no date"
            raise ValueError(f"two tariffs {clash}; give each its own first day, like since = 2027-01-01")
        seen.add(tariff.since)
    return sorted(tariffs, key=lambda tariff: tariff.since or date.min)


def check_slots(tariffs: Sequence[Tariff], slot_minutes: int) -> None:
    """Raises ValueError where a peak cannot be told from slots of this length."""
    for number, tariff in enumerate(tariffs):
        for key, peak in (("home_peak", tariff.home_peak), ("street_peak", tariff.street_peak)):
            if peak and peak.minutes and peak.minutes % slot_minutes:
                raise ValueError(
                    f"tariffs[{number}].{key}.minutes is {peak.minutes}, which is not a whole number of slots of "
                    f"{slot_minutes} minutes; change one of the two"
                )


def tariff_on(ordered: Sequence[Tariff], day: date) -> Tariff | None:
    return next((tariff for tariff in reversed(ordered) if (tariff.since or day) <= day), None)
