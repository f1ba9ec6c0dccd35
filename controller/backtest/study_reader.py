"""Reads a case, or a study file and all that it points at, into scenarios that cover the same slots."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from datetime import date, datetime, time, timedelta
from functools import partial
from pathlib import Path
from typing import Any
from zoneinfo import ZoneInfo

import msgspec
import numpy as np

from controller.backtest.charges import charged, is_blurred
from controller.backtest.inputs import FileRead, Inputs
from controller.backtest.scenario import Gap, History, Scenario
from controller.backtest.study import (
    BASE,
    MAX_HOMES,
    YEARS,
    Study,
    StudyBattery,
    Terms,
    Variant,
    plain_name,
    sources,
)
from controller.backtest.study_prices import PriceFiles
from controller.backtest.whole_homes import Equipment
from controller.config.case import (
    MAX_BYTES,
    MAX_KW,
    MAX_PRICE,
    MAX_SLOTS,
    Case,
    CaseBattery,
    as_case,
    load_case,
)
from controller.core.forecast.end_value import end_value_per_kwh
from controller.core.forecast.prices import PriceBook, Published
from controller.core.forecast.series import Series
from controller.core.forecast.tariff import AS_PUBLISHED, Dynamic, Tariff, in_order
from controller.core.ledger.terms import HALF_YEAR, fitting_slot_s
from controller.core.planning.problem import Battery, Market, Vector
from controller.datafiles.clock import find_zone
from controller.datafiles.context import FileContext, listed
from controller.datafiles.file_data import FileData
from controller.datafiles.intervals import IMPLAUSIBLE_KW
from controller.datafiles.reader import read_home
from controller.documents import parsing
from controller.documents.errors import InputError
from controller.documents.file_source import FileSource
from controller.feeds.settings import check_tariffs

MOST_MISSING = 0.2  # of a home's scored slots
SHORTEST_SLOT_S = 300
_DAY_S = 86400
_A_MONDAY = datetime.fromisoformat("2024-01-01T00:00Z")


def load_study(
    path: Path, learn_days: int, warn: Callable[[str], None] = lambda text: None
) -> tuple[list[Scenario], list[Gap]]:
    """The base scenario and then the variants, and what the meter files lack. `warn` hears of likely slips."""
    inputs = read_study(path, learn_days)
    for warning in inputs.warnings:
        warn(warning)
    return list(inputs.scenarios), list(inputs.gaps)


def read_study(path: Path, learn_days: int) -> Inputs:
    data = parsing.parse(path, MAX_BYTES)
    keys = {key.strip().casefold() for key in data} if isinstance(data, dict) else set()
    case: Case | None
    if _is_case(data, keys):
        study, case = Study(case=path.name), as_case(data, path)
    elif stray := sorted(keys & {"buy", "sell"}):
        raise InputError(f"{path}: in a study, {stray[0]} belongs to a tariff; write [[tariffs]] above it")
    else:
        study = parsing.convert(data, Study, str(path))
        check_tariffs(study.tariffs, f"{path}: tariffs")
        for i, variant in enumerate(study.variants):
            check_tariffs(variant.tariffs, f"{path}: variants[{i}].tariffs")
        case = None if study.case is None else load_case(path.parent / study.case)
    reader = _Reader(path, study, case, learn_days)
    places = {f"variants[{i}].": variant for i, variant in enumerate(study.variants)}
    scenarios = [reader.scenario(*entry) for entry in {"": Variant(name=BASE), **places}.items()]
    prices = {BASE: study.price} | {variant.name: variant.price for variant in study.variants}
    for file in reader.files:
        # A peak that is too high has been said of the home already.
        reader.warnings += [f"{file.path}: {text}" for text in file.warnings if " reaches " not in text]
    return Inputs(
        scenarios,
        reader.gaps,
        reader.currency,
        {name: price for name, price in prices.items() if price},
        reader.files,
        study.case,
        list(dict.fromkeys(reader.warnings)),
    )


def _is_case(data: dict[str, object], keys: set[str]) -> bool:
    """A case has a list of prices. One that lacks it is still known by having no key of a study's."""
    listed_prices = any(key.strip().casefold() == "buy" and isinstance(data[key], list) for key in data)
    return listed_prices or bool(keys & {"step_minutes", "buy"} and not keys & {"timezone", "case"})


@dataclass(frozen=True)
class _Readings:
    """A home's load and PV as its files give them, before they are cut into slots."""

    name: str
    load: Series
    pv: Series
    battery: StudyBattery | CaseBattery | None
    equipment: Equipment


class _Reader:
    """Reads the homes' files once, chooses the slots, and makes a scenario for each variant."""

    def __init__(self, path: Path, study: Study, case: Case | None, learn_days: int) -> None:
        self._path, self._study, self._case = path, study, case
        zone = find_zone(FileContext(str(path), FileSource(path.name)), study.timezone or "UTC")
        if not isinstance(zone, ZoneInfo):
            raise self._error(f'timezone is {study.timezone!r}; use a name like "Europe/Vienna"')
        self._zone = zone
        self._price_files = PriceFiles(path.parent)
        self.warnings: list[str] = []
        self._case_fees: Series | None = None
        self._case_prices: tuple[Series, Series] | None = None
        self._meter_files: list[FileRead] = []
        self.currency = study.currency.strip()
        homes = (self._read_case(case) if case else []) + self._read_homes()
        self._homes = {plain_name(home.name): home for home in homes}
        if len(self._homes) < len(homes):
            raise self._error("a home has the name of one in the case; give each its own name")
        if len(homes) > MAX_HOMES:
            raise self._error(f"there are {len(homes)} homes; a backtest's limit is {MAX_HOMES}")
        self._slot_s = self._choose_slot_s()
        self._slots, self._learn_slots = self._choose_period(learn_days)
        self.gaps: list[Gap] = []
        self._histories = {name: self._history(home) for name, home in self._homes.items()}

    @property
    def files(self) -> list[FileRead]:
        return [*self._meter_files, *self._price_files.files.values()]

    def scenario(self, place: str, variant: Variant) -> Scenario:
        for key, names in (("members", variant.members or ()), ("batteries", variant.batteries)):
            if unknown := [name for name in names if plain_name(name) not in self._homes]:
                raise self._error(f"{place}{key} names {unknown[0]!r}; the homes are {listed(self._homes)}")
        members = {plain_name(name) for name in variant.members or self._homes}
        changed = {plain_name(name): battery for name, battery in variant.batteries.items()}
        tariffs = in_order(variant.tariffs or self._study.tariffs or (AS_PUBLISHED,))
        layers = [layer for layer in (variant, self._study, self._case) if layer is not None]
        connection: dict[str, Any] = {
            key: next((value for layer in layers if (value := getattr(layer, key)) is not None), None)
            for key in ("import_limit_kw", "export_limit_kw", "overload_per_kwh")
        }
        buy, sell = self._prices(place, variant, tariffs)
        market = Market(self._slot_s / 3600, buy, sell, **connection)
        homes = []
        for name, home in self._homes.items():
            if name in members:
                history, given = self._histories[name], changed.get(name, home.battery)
                if given and given != "none" and given.capacity_kwh * variant.battery_factor > 0:
                    battery = _scaled(_battery(given, tariffs[-1], market), variant.battery_factor)
                    history = replace(
                        history, battery=battery, end_value_stated=given.end_value_per_kwh is not None
                    )
                homes.append(history)
        scenario = Scenario(
            name=variant.name,
            zone=self._zone,
            slot_s=self._slot_s,
            first_slot=self._slots.start,
            learn_slots=self._learn_slots,
            homes=homes,
            market=market,
            tariffs=tariffs,
            method=next((layer.method for layer in layers if layer.method), "admm"),
            split=self._study.split,
        )
        return self._charged(place, scenario)

    def _charged(self, place: str, scenario: Scenario) -> Scenario:
        scenario = charged(scenario, self._case, self._case_fees)
        market = scenario.market
        if market.sharing_fee is not None and np.isnan(market.sharing_fee).any():
            raise self._error(
                f"{place}the case's sharing_fee does not cover these days; narrow first_day and last_day"
            )
        has_charges = market.sharing_fee is not None or market.peaks or any(h.peaks for h in scenario.homes)
        if scenario.method == "codes" and (has_charges or any(t.has_charges for t in scenario.tariffs)):
            raise self._error(
                f'{place}method "codes" cannot plan for a sharing fee or a peak charge; use "admm"'
            )
        peaks = (
            peak for tariff in scenario.tariffs for peak in (tariff.home_peak, tariff.street_peak) if peak
        )
        for minutes in {peak.minutes for peak in peaks if is_blurred(peak, self._slot_s)}:
            text = (
                f"a peak over {minutes} minutes cannot be told from slots of {self._slot_s // 60}, so the highest "
                "slot stands in for it, and the charge may be off"
            )
            self.warnings += [text] * (text not in self.warnings)
        return scenario

    def _read_case(self, case: Case) -> list[_Readings]:
        study, step_s = self._study, 60 * case.step_minutes
        if step_s % 60 or _DAY_S % step_s or step_s < SHORTEST_SLOT_S:
            raise self._error(
                f"step_minutes is {case.step_minutes:g}; a backtest needs whole minutes that divide a day, "
                f"from {SHORTEST_SLOT_S // 60} up"
            )
        for i, home in enumerate(case.homes):
            if home.battery and home.battery.initial_kwh > home.battery.capacity_kwh > 0:
                raise self._error(
                    f"the case's homes[{i}].battery.initial_kwh is above its capacity; lower it"
                )
        start = case.start or _A_MONDAY
        if start.year not in YEARS:
            raise self._error(f"start is in {start.year}; use a year from {YEARS[0]} to {YEARS[-1]}")
        if study.timezone is None:
            if study.homes or any(t.price_file or t.sell_price_file for t in (study, *study.variants)):
                raise self._error('timezone is missing; files beside a case need one, like "Europe/Vienna"')
            # The case's own clock stands in for UTC, so that its days and slots begin where it says.
            start_s = start.replace(tzinfo=self._zone).timestamp() // step_s * step_s
        elif case.start is None:
            raise self._error(
                "the case has no start to place in a timezone; add one to it, or remove timezone"
            )
        else:
            start_s = start.timestamp()

        def series(values: list[float] | None) -> Series:
            return Series.regular(start_s, step_s, np.array(values or [0.0] * len(case.buy)))

        self._case_prices = series(case.buy), series(case.sell)
        if (fees := case.market().sharing_fee) is not None:
            self._case_fees = series(fees.tolist())
        return [
            _Readings(
                h.name, series(h.load_kw), series(h.pv_kw), h.battery, Equipment.of_case(h, start_s, step_s)
            )
            for h in case.homes
        ]

    def _read_homes(self) -> list[_Readings]:
        """What is wrong with any of them is said in one message."""
        homes, faults = [], []
        for home in self._study.homes:
            try:
                load, pv = read_home(sources(home.files), self._path.parent, partial(self._seen, home.name))
                equipment = Equipment.of_study(home, self._path.parent, self._zone)
                homes.append(_Readings(home.name, load, pv, home.battery, equipment))
                self._check_size(homes[-1])
            except InputError as error:
                faults.append(str(error))
        if faults:
            raise InputError("\n".join(dict.fromkeys(faults)))
        return homes

    def _seen(self, home: str, source: FileSource, data: FileData) -> None:
        self._meter_files.append(FileRead.of(source.path, home, data))

    def _check_currency(self, place: str, of_file: str | None, tariffs: list[Tariff]) -> None:
        """A study that names none takes its price file's. A sign or a word cannot be compared with a code."""
        if not of_file or any(map(_converts, tariffs)) or not any(tariff.sources for tariff in tariffs):
            return
        self.currency = self.currency or of_file
        if len(self.currency) == 3 and self.currency.isupper() and self.currency != of_file.upper():
            self.warnings.append(
                f"{place}price_file is in {of_file}, but the study in {self.currency}; "
                "give the exchange rate as a tariff's factor"
            )

    def _check_size(self, home: _Readings) -> None:
        peak_kw = max(np.abs(series.values).max() for series in (home.load, home.pv))
        text = (
            f"{home.name!r} reaches {peak_kw:,.0f} kW, which is too much for a home; check its files' units"
        )
        if peak_kw > MAX_KW:
            raise self._error(text)
        if peak_kw > IMPLAUSIBLE_KW:
            self.warnings.append(text)

    def _choose_slot_s(self) -> int:
        """Slots finer than the readings would let the forecasts see the rest of a reading's interval."""
        if self._case:
            return round(60 * self._case.step_minutes)
        steps_s = {step_s: home.name for home in self._homes.values() for step_s in _steps_s(home)}
        if (coarsest_s := max(steps_s)) > 3600:
            raise self._error(
                f"the readings of {steps_s[coarsest_s]!r} cover {coarsest_s / 3600:g} hours each; "
                "export them by the hour or finer"
            )
        if self._study.slot_minutes:
            return 60 * self._study.slot_minutes
        last_s = min(home.load.end_s[-1] for home in self._homes.values())
        slot_s = next(step_s for step_s in (900, 1800, 3600) if step_s >= coarsest_s)
        return max(900, fitting_slot_s(self._zone, slot_s, self._time(last_s).date() - HALF_YEAR))

    def _covered(self, learn_days: int) -> tuple[float, float, dict[str, tuple[float, float]]]:
        """From when to when every file has data, and each one's own span. Learning needs no prices."""
        study = self._study
        spans = {
            name: (series.start_s[0], series.end_s[-1])
            for home in self._homes.values()
            for name, series in (
                (repr(home.name), home.load),
                (f"the export or PV of {home.name!r}", home.pv),
            )
        }
        start_s, end_s = max(span[0] for span in spans.values()), min(span[1] for span in spans.values())
        for terms in (study, *study.variants):
            for files, side in ((terms.price_file, "buy"), (terms.sell_price_file, "sell")):
                if not files:
                    continue
                prices = self._price_files.read(files, side).prices
                spans[" with ".join(file.path for file in sources(files))] = (
                    prices.start_s[0],
                    prices.end_s[-1],
                )
                start_s, end_s = (
                    max(start_s, prices.start_s[0] - learn_days * _DAY_S),
                    min(end_s, prices.end_s[-1]),
                )
        return start_s, end_s, spans

    def _choose_period(self, learn_days: int) -> tuple[range, int]:
        """All the slots, and how many of the first are only learnt from."""
        study = self._study
        start_s, end_s, spans = self._covered(learn_days)
        if study.homes:
            start_s = self._midnight_s(self._time(start_s - 1).date(), 1)
            end_s = self._midnight_s(self._time(end_s).date(), 0)
        start_s = self._midnight_s(study.first_day, 0) if study.first_day else start_s
        end_s = self._midnight_s(study.last_day, 1) if study.last_day else end_s
        learnt_s = (self._time(start_s) + timedelta(learn_days)).timestamp()
        first, scored = (math.ceil(at_s / self._slot_s) for at_s in (start_s, learnt_s))
        slots = range(first, math.ceil(end_s / self._slot_s) if study.homes else int(end_s // self._slot_s))
        if slots.stop <= first:
            latest, earliest = max(spans, key=lambda k: spans[k][0]), min(spans, key=lambda k: spans[k][1])
            raise self._error(
                f"no whole day is covered by everything: {latest} begins on {self._time(spans[latest][0]):%F} and "
                f"{earliest} ends on {self._time(spans[earliest][1]):%F}; check the files, first_day and last_day"
            )
        if odd := {self._time(at_s).year for at_s in (start_s, end_s - 1)}.difference(YEARS):
            raise self._error(
                f"it reaches into {min(odd)}, but a backtest needs days from {YEARS[0]} to {YEARS[-1]}; "
                "check the files' dates, or set first_day and last_day"
            )
        if slots.stop <= scored:
            days = round(float(end_s - start_s) / _DAY_S, 1)
            raise self._error(
                f"it covers {days:g} day{'s' * (days != 1)} from {self._time(start_s):%F}, which leaves none to "
                f"score after {learn_days} of learning; give a lower --learn-days"
            )
        if len(slots) > MAX_SLOTS:
            raise self._error(
                f"it covers {len(slots)} slots; the limit is {MAX_SLOTS}: set first_day and last_day"
            )
        return slots, scored - first

    def _history(self, home: _Readings) -> History:
        learn, count = self._learn_slots, len(self._slots)
        kw = np.array(
            [s.means(self._slots.start * self._slot_s, self._slot_s, count) for s in (home.load, home.pv)]
        )
        missing = np.isnan(kw).any(axis=0)
        if missing.any():
            first = self._slot_time(int(missing.argmax()))
            self.gaps.append(Gap(home.name, int(missing[:learn].sum()), int(missing[learn:].sum()), first))
            if missing[learn:].mean() > MOST_MISSING or not _fill(kw, missing, learn, _DAY_S // self._slot_s):
                raise self._error(
                    f"{home.name!r} has no readings for {missing[learn:].mean():.0%} of the scored slots, the first "
                    f"on {self._slot_time(learn + int(missing[learn:].argmax())):%F %R}, which is too much to "
                    "fill from other days; add a file, or narrow first_day and last_day"
                )
        try:
            return home.equipment.added_to(History(home.name, kw[0], kw[1]), self._slots, learn, self._slot_s)
        except ValueError as error:
            raise self._error(str(error)) from None

    def _published(
        self, place: str, variant: Variant, tariffs: list[Tariff]
    ) -> tuple[Series | None, Series | None]:
        """The buying and selling prices that the tariffs follow: the variant's, the study's or the case's."""
        terms: Terms = variant if variant.price_file else self._study
        buy: Series | None
        sell: Series | None
        buy, sell = self._case_prices or (None, None)
        currency = None
        if terms.price_file:
            buy, sell, currency = self._price_files.read(terms.price_file, "buy")
        if sell_file := variant.sell_price_file or terms.sell_price_file:
            sell, _, other = self._price_files.read(sell_file, "sell")
            if currency and other and currency != other and not any(map(_converts, tariffs)):
                raise self._error(
                    f"{place}price_file is in {currency} but sell_price_file in {other}; convert one, "
                    "or give the exchange rate as a tariff's factor"
                )
        self._check_currency(place, currency, tariffs)
        if tariffs == [AS_PUBLISHED] and sell is None:
            raise self._error(
                f"{place}price_file has no selling price; add sell_price_file, or [[tariffs]] with "
                'buy = { source = "file" } and sell = 0.05'
            )
        if not any(tariff.sources for tariff in tariffs):
            # A variant with fixed prices may leave the study's files unused, but not its own.
            is_base = not place
            has_own_file = variant.price_file or variant.sell_price_file
            if has_own_file or (is_base and (terms.price_file or sell_file)):
                raise self._error(f'no tariff uses {place}price_file; write buy = {{ source = "file" }}')
        elif buy is None and (sell is None or any(isinstance(tariff.buy, Dynamic) for tariff in tariffs)):
            raise self._error(
                f"{place}tariffs follow published prices, which a backtest reads from a file; add price_file"
            )
        return buy, sell

    def _prices(self, place: str, variant: Variant, tariffs: list[Tariff]) -> tuple[Vector, Vector]:
        """What the street pays and is paid in each scored slot."""
        buy, sell = self._published(place, variant, tariffs)
        book = PriceBook(tariffs, self._zone, self._slot_s)
        if either := buy or sell:
            for source in {source for tariff in tariffs for source in tariff.sources}:
                book.update(Published(source, either, sell))
        scored = self._slots[self._learn_slots :]
        prices = book.ahead(scored.start, len(scored))
        known = len(prices) if prices.firm.all() else int(prices.firm.argmin())
        if known < len(scored):
            raise self._error(
                f"{place}tariffs give no price for {self._slot_time(self._learn_slots + known):%F %R}; "
                "complete the price file, check each tariff's since, or narrow first_day and last_day"
            )
        if (highest := np.abs([prices.buy, prices.sell]).max()) > MAX_PRICE:
            raise self._error(
                f"{place}tariffs give a price of {highest:.3g} per kWh; check the price file's unit and the factor"
            )
        return prices.buy, prices.sell

    def _time(self, unix_s: float) -> datetime:
        return datetime.fromtimestamp(unix_s, self._zone)

    def _slot_time(self, index: int) -> datetime:
        return self._time(self._slots[index] * self._slot_s)

    def _midnight_s(self, day: date, days_later: int) -> float:
        return datetime.combine(day + timedelta(days_later), time(), self._zone).timestamp()

    def _error(self, text: str) -> InputError:
        return InputError(f"{self._path}: {text}")


def _steps_s(home: _Readings) -> list[float]:
    """How long its readings of load and of PV usually are. A sensor may give one zero for a whole night."""
    load_s, pv_s = (series.end_s - series.start_s for series in (home.load, home.pv))
    return [
        float(np.median(lengths_s)) for lengths_s in (load_s, pv_s[home.pv.values != 0]) if len(lengths_s)
    ]


def _converts(tariff: Tariff) -> bool:
    return any(isinstance(side, Dynamic) and side.factor != 1 for side in (tariff.buy, tariff.sell))


def _fill(kw: Vector, missing: np.ndarray, first: int, day: int) -> bool:
    """Gaps from `first` on take that time of the last day that has it, or else of the next. False if none has."""
    for time_of_day in np.unique((np.flatnonzero(missing[first:]) + first) % day):
        slots = np.arange(time_of_day, len(missing), day)
        known, wanted = slots[~missing[slots]], slots[missing[slots] & (slots >= first)]
        if not len(known):
            return False
        kw[:, wanted] = kw[:, known[np.maximum(np.searchsorted(known, wanted) - 1, 0)]]
    return True


def _battery(given: StudyBattery | CaseBattery, tariff: Tariff, market: Market) -> Battery:
    defaults: dict[str, Any] = {
        "initial_kwh": (given.min_kwh + given.capacity_kwh) / 2,
        "wear_per_kwh": tariff.wear_per_kwh,
    }
    stated = {key: value for key, value in msgspec.structs.asdict(given).items() if value is not None}
    battery = Battery(idle_slots=0, **defaults | stated)
    if "end_value_per_kwh" in stated:
        return battery
    value = tariff.end_value_per_kwh
    if value is None:
        last_day = slice(-round(24 / market.slot_hours), None)
        value = end_value_per_kwh(market.buy[last_day], market.sell[last_day], battery)
    return replace(battery, end_value_per_kwh=value)


def _scaled(battery: Battery, factor: float) -> Battery:
    sizes = ("capacity_kwh", "initial_kwh", "min_kwh", "charge_kw", "discharge_kw")
    return replace(battery, **{key: getattr(battery, key) * factor for key in sizes})
