"""Reads a home's files back to its owner, so that a slip such as cents for euros can be seen."""

import json
from collections.abc import Iterable, Iterator
from datetime import date, datetime, time, timedelta
from itertools import groupby

import msgspec

from controller.config.home import HomeFile
from controller.core.forecast.bands import Band, Window
from controller.core.forecast.prices import PriceBook, Prices
from controller.core.forecast.tariff import Dynamic, PeakCharge, Tariff, in_order
from controller.core.home.street import Member, Street

_NAMES_SHOWN = 30
_RUNS_SHOWN = 12


def street_lines(street: Street, today: date) -> list[str]:
    members = [home for home in street.members.values() if home.belongs(today)]
    offset = f"{datetime.combine(today, time(12), street.zone):%z}"
    lines = [
        f"Clock: {street.zone.key} (UTC{offset[:3]}:{offset[3:]} today), in slots of {street.slot_minutes} minutes.",
        f"Members today: {_listed([_member(home) for home in members]) or 'none'}.",
    ]
    for way, limit_kw in (("import", street.import_limit_kw), ("export", street.export_limit_kw)):
        if limit_kw is not None:
            lines.append(f"The street may {way} up to {limit_kw:g} kW.")
    said = {"name", "timezone", "currency", "slot_minutes", "homes", "tariffs", "links"}
    return lines + _other_keys(street, said | {"import_limit_kw", "export_limit_kw"})


def tariff_lines(tariff: Tariff, currency: str) -> list[str]:
    unit = f"{currency} per kWh".strip()
    lines = [f"Buy at {_price(tariff.buy, 'plus', unit)}; sell at {_price(tariff.sell, 'less', unit)}."]
    lines += [_band(band) for band in tariff.bands]
    if tariff.standing_charge_per_day:
        lines.append(f"Standing charge: {f'{tariff.standing_charge_per_day:g} {currency}'.strip()} a day.")
    if tariff.wear_per_kwh:
        lines.append(f"A battery's owner is owed {tariff.wear_per_kwh:g} {unit} discharged.")
    if tariff.sharing_fee:
        lines.append(f"Energy that passes between homes costs a fee of {tariff.sharing_fee:g} {unit}.")
    for whose, peak in (("Each home's", tariff.home_peak), ("The street's", tariff.street_peak)):
        lines += [f"{whose} {_peak(peak, currency)}."] if peak else []
    if tariff.exchange:
        lines.append(f"Export earns nothing while the price of {tariff.exchange.published_by} is negative.")
    if tariff.own_suppliers:
        lines.append("Each home keeps its own supplier.")
    said = {"since", "buy", "sell", "bands", "standing_charge_per_day", "wear_per_kwh", "sharing_fee"}
    said |= {"home_peak", "street_peak", "unpaid_when_negative", "own_suppliers"}
    return lines + _other_keys(tariff, said)


def prices_on(street: Street, day: date, book: PriceBook) -> tuple[int, Prices]:
    """The day's first slot and its prices. They end early where a published price is needed and not known."""
    first, after = (
        int(datetime.combine(edge, time(), street.zone).timestamp() // street.slot_s)
        for edge in (day, day + timedelta(1))
    )
    return first, book.ahead(first, after - first)


def price_lines(street: Street, first_slot: int, prices: Prices) -> list[str]:
    """One line for each stretch of equal prices, or their range if there are many."""

    def clock(slot: int) -> str:
        return f"{datetime.fromtimestamp((first_slot + slot) * street.slot_s, street.zone):%H:%M}"

    lines, slot = [], 0
    for (buy, sell), run in groupby(zip(prices.buy.round(6), prices.sell.round(6), strict=True)):
        start, slot = slot, slot + len(list(run))
        lines.append(f"{clock(start)} to {clock(slot).replace('00:00', '24:00')}: buy {buy:g}, sell {sell:g}")
    if len(lines) <= _RUNS_SHOWN:
        return lines
    return [
        f"{side} from {values.min():.4g} at {clock(int(values.argmin()))} "
        f"to {values.max():.4g} at {clock(int(values.argmax()))}"
        for side, values in (("Buy", prices.buy), ("Sell", prices.sell))
    ]


def coming_lines(street: Street, today: date) -> list[str]:
    """What changes after today, in order."""
    changes = [
        (tariff.since, f"a new tariff. {' '.join(tariff_lines(tariff, street.currency))}")
        for tariff in in_order(street.tariffs)
        if tariff.since and tariff.since > today
    ]
    for home in street.members.values():
        if home.since and home.since > today:
            changes.append((home.since, f"{home.name} is a member."))
        if home.until and today <= home.until < date.max:
            changes.append((home.until + timedelta(1), f"{home.name} is no longer a member."))
    return [f"From {day}: {what}" for day, what in sorted(changes)]


def battery_line(home: HomeFile) -> str:
    battery = home.battery
    if battery is None:
        return "No battery: the home is metered, and shares the bill."

    def rating(value: float | None, unit: str) -> str:
        return "what the inverter reports" if value is None else f"{value:g} {unit}"

    return (
        f"The battery is {'steered' if home.control else 'only watched'}. "
        f"Capacity: {rating(battery.capacity_kwh, 'kWh')}. Charging: {rating(battery.charge_kw, 'kW')}. "
        f"Discharging: {rating(battery.discharge_kw, 'kW')}. Reserve: {battery.least_percent:g} %."
    )


def appliance_lines(home: HomeFile) -> list[str]:
    lines = []
    if home.charger:
        needs = [
            f"{need.kwh:g} kWh by {need.by} on {need.days or 'every day'}"
            for need in (home.car.needs if home.car else ())
        ]
        wish = f"The car needs {'; '.join(needs)}." if needs else "The car charges at once."
        lines.append(f"Charger: {home.charger.driver} at {home.charger.url}. {wish}")
    if home.heater:
        tank = home.tank
        wish = (
            f" The tank holds {tank.capacity_kwh:g} kWh, and keeps {tank.reserve_percent:g} %."
            if tank
            else ""
        )
        lines.append(f"Heater: {home.heater.driver} at {home.heater.url}.{wish}")
    if home.curtail:
        lines.append("Solar may be curtailed.")
    for way, limit_kw in (("import", home.fuse_kw), ("export", home.export_limit_kw)):
        if limit_kw is not None:
            lines.append(f"This home may {way} up to {limit_kw:g} kW.")
    return lines


def _member(home: Member) -> str:
    return f"{home.name} (treasurer)" if home.treasurer else home.name


def _listed(names: list[str]) -> str:
    more = len(names) - _NAMES_SHOWN
    return ", ".join(names[:_NAMES_SHOWN]) + (f" and {more} more" if more > 0 else "")


def _price(price: float | Dynamic, fee_is: str, unit: str) -> str:
    if not isinstance(price, Dynamic):
        return f"{price:g} {unit}"
    parts = ["the price file's price" if price.source == "file" else f"the price of {price.published_by}"]
    if price.factor != 1:
        parts.append(f"times {price.factor:g}")
    if price.fee:
        parts.append(f"{fee_is} {price.fee:g} {unit}")
    if price.tax_percent:
        parts.append(f"with {price.tax_percent:g} % tax")
    return ", ".join(parts)


def _when(window: Window) -> str:
    return ", ".join(filter(None, (window.hours, window.days, window.season, window.timezone)))


def _peak(peak: PeakCharge, currency: str) -> str:
    over = f"{peak.minutes} minutes" if peak.minutes else "a slot"
    during = f" during {_when(peak)}" if _when(peak) else ""
    floor = f", for at least {peak.floor_kw:g} kW" if peak.floor_kw else ""
    price = f"{peak.per_kw:g} {currency}".strip()
    return f"highest import over {over}{during} costs {price} per kW in each month{floor}"


def _band(band: Band) -> str:
    prices = map(" ".join, _set_keys(band, ("hours", "days", "season", "timezone")))
    return f"During {_when(band)}: {', '.join(prices).replace('_', ' ')}."


def _other_keys(table: msgspec.Struct, said: Iterable[str]) -> list[str]:
    """Whatever else is set, as it was read, so that no setting goes unmentioned."""
    rest = [f"{key} = {value}" for key, value in _set_keys(table, said)]
    return [f"Also set: {', '.join(rest)}."] if rest else []


def _set_keys(table: msgspec.Struct, but: Iterable[str]) -> Iterator[tuple[str, str]]:
    for field in msgspec.structs.fields(table):
        if field.name not in but and (value := getattr(table, field.name)) != field.default:
            yield field.name, json.dumps(msgspec.to_builtins(value), ensure_ascii=False)
