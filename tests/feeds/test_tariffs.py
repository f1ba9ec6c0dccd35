import random
import re
from datetime import date, datetime
from zoneinfo import ZoneInfo

import msgspec
import numpy as np
import pytest

from controller.config.feeds import check_feeds
from controller.core.forecast.prices import PriceBook, Published
from controller.core.forecast.series import Series
from controller.core.forecast.tariff import AS_PUBLISHED, FILE, Source, Tariff
from controller.documents.errors import InputError
from controller.documents.parsing import load
from controller.feeds.settings import FeedSettings
from tests.feeds.samples import at
from tests.support import ROOT

BERLIN = ZoneInfo("Europe/Berlin")
MARKET = Source("awattar", "AT")
SPOT = 'buy = {source = "awattar", area = "at"}'
MONDAY = at("2026-03-02T00:00+01:00")


def tariff(text):
    return msgspec.toml.decode(text, type=Tariff)


def book(*texts, slot_s=3600, zone=BERLIN, published=None):
    made = PriceBook([tariff(text) for text in texts], zone, slot_s)
    if published is not None:
        made.update(Published(MARKET, published))
    return made


def hours(prices, start_s, count):
    return prices.ahead(int(start_s // 3600), count)


@pytest.mark.parametrize(
    ("midnight", "expected"),
    [
        ("2026-03-29T00:00+01:00", [1] * 5 + [3] * 16 + [1] * 2),
        ("2026-10-25T00:00+02:00", [1] * 7 + [3] * 16 + [1] * 2),
    ],
)
def test_a_night_band_follows_the_clock_on_days_of_23_and_25_hours(midnight, expected):
    prices = hours(book('buy = 3\nbands = [{hours = "22:00-06:00", buy = 1}]'), at(midnight), len(expected))
    assert list(prices.buy) == expected
    assert prices.firm.all() and not prices.sell.any()


@pytest.mark.parametrize(
    "zone", ["Europe/London", "Asia/Kathmandu", "Australia/Lord_Howe", "America/Santiago"]
)
@pytest.mark.parametrize("slot_s", [900, 3600, 420])
def test_bands_match_reading_the_clock_minute_by_minute(zone, slot_s):
    zone = ZoneInfo(zone)
    prices = book(
        """buy = 3
        bands = [
            {season = "25 Dec, Jan 1", buy = 0.5},
            {hours = "16:10-19:00, 7-9", days = "mon-FRI", season = "15 October - March", buy = 5},
            {hours = "23:30 to 02:30", days = "Sat-Mon", buy = 1},
        ]""",
        slot_s=slot_s,
        zone=zone,
    )

    def price(time_s):
        now = datetime.fromtimestamp(time_s, zone)
        day, clock = (now.month, now.day), (now.hour, now.minute)
        if day in ((12, 25), (1, 1)):
            return 0.5
        peak = (16, 10) <= clock < (19, 0) or 7 <= now.hour < 9
        if peak and now.weekday() < 5 and (day >= (10, 15) or now.month <= 3):
            return 5
        return 1 if not (2, 30) <= clock < (23, 30) and now.weekday() in (5, 6, 0) else 3

    for day in ("03-28", "03-31", "04-04", "09-05", "10-03", "10-14", "10-24", "12-31"):
        first, count = int(at(f"2026-{day}T00:00Z") // slot_s), 2 * 86400 // slot_s
        minutes = [price(time_s) for time_s in range(first * slot_s, (first + count) * slot_s, 60)]
        assert prices.ahead(first, count).buy == pytest.approx(np.reshape(minutes, (count, -1)).mean(axis=1))


def test_a_season_that_ends_with_february_includes_the_leap_day():
    prices = book('buy = 3\nbands = [{season = "Dec-Feb", buy = 1}]')
    assert list(hours(prices, at("2028-02-29T23:00+01:00"), 2).buy) == [1, 3]


def test_each_day_keeps_its_tariff_and_there_is_none_before_the_first():
    prices = book("since = 2026-03-03\nbuy = 2", "since = 2026-03-02\nbuy = 1")
    assert list(hours(prices, MONDAY + 23 * 3600, 2).buy) == [1, 2]
    assert len(hours(prices, MONDAY - 3600, 5)) == 0
    assert prices.tariff_on(date(2026, 3, 1)) is None
    assert prices.tariff_on(date(2026, 3, 2)).buy == 1
    with pytest.raises(ValueError, match="two tariffs have no date"):
        book("buy = 1", "buy = 2")


def test_fees_and_tax_apply_to_each_side_and_bands_change_them():
    prices = book(
        """buy = {source = "awattar", area = "AT", fee = 0.1, tax_percent = 20}
        sell = {source = "awattar", area = "AT", factor = 0.5, fee = 0.01}
        bands = [{hours = "1-2", buy_fee = 0.2}, {hours = "1-3", buy = 0.07, sell_fee = 0}]""",
        published=Series.regular(MONDAY, 3600, [0.1, -0.1, 0.3]),
    )
    assert hours(prices, MONDAY, 3).buy == pytest.approx([0.24, 0.12, 0.07])
    assert hours(prices, MONDAY, 3).sell == pytest.approx([0.04, -0.05, 0.15])


@pytest.mark.parametrize("step_s", [900, 1800, 3600])
@pytest.mark.parametrize("slot_s", [900, 1800, 3600])
def test_any_resolution_maps_onto_any_slot(step_s, slot_s):
    values = np.array([random.Random(n).uniform(-1, 1) for n in range(86400 // step_s)])
    prices = book(SPOT, slot_s=slot_s, published=Series.regular(MONDAY, step_s, values))
    quarters = np.repeat(values, step_s // 900)
    got = prices.ahead(int(MONDAY // slot_s), 86400 // slot_s)
    assert got.buy == pytest.approx(quarters.reshape(-1, slot_s // 900).mean(axis=1))
    assert got.firm.all()


def test_estimates_keep_to_the_clock_across_its_change_and_give_way_to_published_prices():
    start_s = at("2026-03-26T00:00+01:00")
    prices = book(SPOT, published=Series.regular(start_s, 3600, np.tile(np.arange(24.0), 3)))
    got = hours(prices, start_s + 71 * 3600, 24)
    assert got.buy == pytest.approx([23, 0, 1, *range(3, 24)])
    assert list(got.firm) == [True] + [False] * 23
    assert hours(prices, at("2026-07-01T05:00+02:00"), 1).buy == pytest.approx([5])
    prices.update(Published(MARKET, Series.regular(start_s, 3600, np.full(100, 7.0))))
    assert list(hours(prices, start_s + 80 * 3600, 1).buy) == [7]


def test_a_weekend_is_estimated_mostly_from_weekends():
    fortnight = np.repeat([1.0] * 5 + [0.0] * 2 + [1.0] * 5 + [0.0] * 2, 24)
    prices = book(SPOT, published=Series.regular(MONDAY, 3600, fortnight))
    monday, saturday = (hours(prices, MONDAY + day * 86400, 1).buy[0] for day in (14, 19))
    assert saturday < 0.4 and monday > 0.8


def test_homes_that_fetched_different_amounts_agree_to_the_bit_where_both_are_firm():
    values = np.random.default_rng(1).normal(0.1, 0.1, 96 * 9)
    less = book(SPOT, published=Series.regular(MONDAY + 86400 * 6, 900, values[96 * 6 : 96 * 8]))
    more = book(SPOT, published=Series.regular(MONDAY, 900, values))
    one, other = (hours(prices, MONDAY + 6 * 86400, 72) for prices in (less, more))
    assert one.firm.sum() == 48 and other.firm.all()
    assert np.array_equal(one.buy[:48], other.buy[:48])


def test_nothing_is_said_without_prices_or_past_a_files_end_unless_asked():
    assert len(hours(book(SPOT), MONDAY, 24)) == 0
    prices = PriceBook([AS_PUBLISHED], BERLIN, 3600)
    prices.update(Published.from_arrays(MONDAY, 3600, [0.3, 0.1], [0.07, 0.2]))
    got = hours(prices, MONDAY, 24)
    assert (list(got.buy), list(got.sell)) == ([0.3, 0.1], [0.07, 0.2])
    asked = book('buy = {source = "file", estimate = true}')
    asked.update(Published(FILE, Series.regular(MONDAY, 3600, [0.3, 0.1])))
    assert list(hours(asked, MONDAY, 4).firm) == [True, True, False, False]


def test_the_encoding_that_neighbours_hash_holds_only_what_is_set():
    assert msgspec.json.encode(tariff("sell = 0\nbuy = 1\nbands = []")) == b'{"buy":1.0}'
    spelt_out = tariff('buy = {source = "awattar", area = "AT", factor = 1, fee = 0.0}')
    assert msgspec.json.encode(spelt_out) == msgspec.json.encode(tariff(SPOT))


class Example(msgspec.Struct, forbid_unknown_fields=True):
    tariffs: list[Tariff] = []
    feeds: FeedSettings = FeedSettings()


PV = '[feeds.pv]\nservice = "forecast-solar"\nplanes = [{peak_kw = 4, tilt_deg = 30, compass_deg = 180}]\n'


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ('tariffs = [{buy = 1, bands = [{hours = "22:00", buy = 1}]}]', "a start and a different end"),
        ('tariffs = [{buy = 1, bands = [{hours = "22-25", buy = 1}]}]', "hours is '22-25'"),
        ('tariffs = [{buy = 1, bands = [{days = "work", buy = 1}]}]', "Mon-Fri"),
        ('tariffs = [{buy = 1, bands = [{season = "01-03", buy = 1}]}]', "name the months"),
        ('tariffs = [{buy = 1, bands = [{season = "31 Apr", buy = 1}]}]', "season is"),
        ('tariffs = [{buy = 1, bands = [{days = "Mon"}]}]', "must change a price"),
        ('tariffs = [{buy = 1, bands = [{days = "Mon", buy_fee = 1}]}]', "buy is a fixed price"),
        ('tariffs = [{buy = {source = "nordpool"}}]', "needs an area"),
        ('tariffs = [{buy = {source = "octopus", area = "C"}}]', "needs a product"),
        ('tariffs = [{buy = {source = "octopus", area = "C", product = "../x"}}]', "letters, digits"),
        ('tariffs = [{buy = {source = "entsoe", area = "BE"}}]', "set token or token_file"),
        ('tariffs = [{buy = {source = "entsoe", area = "Belgium"}}]', "one of AT, BE"),
        ('tariffs = [{buy = {source = "file"}}]', "set price_file"),
        ('tariffs = [{buy = {source = "file"}}]\nfeeds.price_file = "gone.csv"', "gone.csv"),
        ('feeds.token_file = "gone.txt"', "gone.txt"),
        ('feeds.token = "private words"', "does not look like one"),
        ('feeds.tokn = "private-words"', "tokn"),
        ('feeds.urls.entsoe = "https://me:private@host"', "no query or password"),
        (PV, "set latitude and longitude"),
        (PV + "tilt = 3", "tilt"),
        (PV.replace("forecast-solar", "solcast") + 'token = "private-words"', "give each plane a site"),
    ],
)
def test_mistakes_are_named_without_showing_secrets(tmp_path, text, cause):
    (path := tmp_path / "example.toml").write_text(text)
    with pytest.raises(InputError, match=cause) as caught:
        example = load(path, Example)
        check_feeds(example.feeds, example.tariffs, tmp_path)
    assert "private" not in str(caught.value).replace(str(tmp_path), "")


def test_the_examples_in_the_manual_load(tmp_path):
    blocks = re.findall(r"```toml\n(.*?)```", (ROOT / "docs/prices.md").read_text(), re.DOTALL)
    assert len(blocks) >= 5
    for block in blocks:
        (path := tmp_path / "example.toml").write_text(block)
        assert load(path, Example) != Example()


@pytest.mark.parametrize(
    ("zone", "clock", "midnight", "cheap"),
    [
        ("Europe/London", "UTC", "2026-07-01T00:00+01:00", range(2, 8)),
        ("Europe/London", " gmt", "2026-01-07T00:00Z", range(1, 7)),
        ("Europe/Berlin", "UTC+1", "2026-07-01T00:00+02:00", range(2, 8)),
        ("Europe/Berlin", "+01:00", "2026-03-29T00:00+01:00", range(1, 7)),
        ("America/New_York", "UTC-05", "2026-07-01T00:00-04:00", range(2, 8)),
        ("Australia/Sydney", "Australia/Brisbane", "2026-01-07T00:00+11:00", range(2, 8)),
    ],
)
def test_a_band_with_its_own_clock_ignores_the_streets_summer_time(zone, clock, midnight, cheap):
    text = f'buy = 3\nbands = [{{hours = "01:00-07:00", timezone = "{clock}", buy = 1}}]'
    prices = hours(book(text, zone=ZoneInfo(zone)), at(midnight), 23)
    assert list(prices.buy) == [1 if hour in cheap else 3 for hour in range(23)]


def test_a_bands_days_go_by_its_own_clock_beside_bands_on_the_streets():
    text = 'buy = 3\nbands = [{hours = "02:00-04:00", buy = 2}, {days = "Sun", timezone = "UTC", buy = 1}]'
    assert list(hours(book(text), MONDAY, 5).buy) == [1, 3, 2, 2, 3]


@pytest.mark.parametrize("clock", ["CET", "BST", "Etc/GMT+1", "UTC+15", "", "Europe/Londn", "../x/y"])
def test_a_bands_clock_that_is_unknown_or_misleading_is_refused(clock):
    with pytest.raises(msgspec.ValidationError, match="ignores summer time"):
        tariff(f'buy = 3\nbands = [{{hours = "1-7", timezone = "{clock}", buy = 1}}]')


def test_a_band_without_a_clock_is_hashed_as_before():
    encoded = msgspec.json.encode(tariff('buy = 3\nbands = [{hours = "1-7", buy = 1}]'))
    assert encoded == b'{"buy":3.0,"bands":[{"hours":"1-7","buy":1.0}]}'


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        (f"{SPOT}\nsell = 0.08\nunpaid_when_negative = true", [0.08, 0, 0.08]),
        ('buy = 0.3\nsell = 0.08\nunpaid_when_negative = {source = "awattar", area = "at"}', [0.08, 0, 0.08]),
        ('buy = 0.3\nsell = {source = "awattar", area = "at"}\nunpaid_when_negative = true', [0.1, 0, 0]),
    ],
)
def test_export_earns_nothing_while_the_published_price_is_negative(text, expected):
    prices = hours(book(text, published=Series.regular(MONDAY, 3600, np.array([0.1, -0.02, 0.0]))), MONDAY, 4)
    assert list(prices.sell[:3]) == expected and list(prices.firm) == [True, True, True, False]
    assert tariff(text).sources == {MARKET}
    assert len(hours(book(text), MONDAY, 4)) == 0


@pytest.mark.parametrize(
    ("text", "complaint"),
    [
        ("unpaid_when_negative = true", "name one"),
        ('unpaid_when_negative = {source = "file", fee = 0.1}', "as published"),
        ("own_suppliers = true\nstreet_peak = {per_kw = 4}", "no joint peak"),
        ("home_peak = {per_kw = 4, minutes = 7}", "part of a day"),
        ('home_peak = {per_kw = 4, hours = "evening"}', "hours is 'evening'"),
        ("home_peak = {per_kw = 4, flor_kw = 2}", "flor_kw"),
        ('bands = [{hours = "1-2", sharing_fe = 2}]', "sharing_fe"),
        ("sharing_fee = -0.01", ">= 0"),
    ],
)
def test_impossible_fees_and_peak_charges_are_refused(text, complaint):
    with pytest.raises(msgspec.ValidationError, match=complaint):
        tariff(f"buy = 0.3\n{text}")


def test_fees_and_peak_charges_at_their_defaults_stay_out_of_the_hash():
    spelt_out = tariff("buy = 0.3\nsharing_fee = 0\nown_suppliers = false\nunpaid_when_negative = false")
    assert msgspec.json.encode(spelt_out) == b'{"buy":0.3}'
    peak = tariff("buy = 0.3\nhome_peak = {per_kw = 4, floor_kw = 0}").home_peak
    assert msgspec.json.encode(peak) == b'{"per_kw":4.0}'
