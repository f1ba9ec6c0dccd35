from zoneinfo import ZoneInfo

import numpy as np
import pytest

from controller.backtest.study_reader import load_study
from controller.documents.errors import InputError
from tests.backtest.streets import saved, small_case, write_table
from tests.support import ROOT

ZONE = 'timezone = "Europe/Vienna"\n'
TARIFF = '[[tariffs]]\nbuy = 0.3\nsell = 0.1\nwear_per_kwh = 0.03\nbands = [{ hours = "17:00-21:00", buy = 0.5 }]\n'
SPOT = '[[tariffs]]\nbuy = { source = "awattar", area = "AT", fee = 0.1 }\nsell = { source = "file" }\n'
HOMES = """
[[homes]]
name = "Anna"
files = ["anna.csv"]
battery = { capacity_kwh = 10, min_kwh = 2, charge_kw = 4, discharge_kw = 3 }
[[homes]]
name = "Ben"
files = ["ben.csv"]
"""
STUDY = ZONE + TARIFF + HOMES
DAYS = [1 + day + hour / 100 for day in range(10) for hour in range(24)]


@pytest.fixture
def read(tmp_path):
    write_table(tmp_path / "anna.csv", "load_kw", DAYS)
    write_table(tmp_path / "ben.csv", "load_kw", [0.5] * 240)
    write_table(tmp_path / "prices.csv", "eur_per_mwh", [10 * (i % 24) for i in range(240)])

    def read(text, learn_days=2):
        (tmp_path / "study.toml").write_text(text)
        return load_study(tmp_path / "study.toml", learn_days)

    return read


def test_a_study_becomes_slots_prices_and_batteries(read):
    (base,), gaps = read(STUDY)
    assert (gaps, base.slot_s, base.learn_slots, len(base.scored)) == ([], 3600, 48, 192)
    assert base.time_of(base.scored.start).isoformat() == "2026-05-06T00:00:00+02:00"
    assert base.market.buy[:24].tolist() == [0.3] * 17 + [0.5] * 4 + [0.3] * 3
    assert base.homes[0].load_kw == pytest.approx(DAYS)
    battery = base.homes[0].battery
    assert (battery.initial_kwh, battery.wear_per_kwh, battery.charge_efficiency) == (6, 0.03, 0.95)
    assert 0.1 < battery.end_value_per_kwh < 0.3


def test_it_covers_the_whole_days_that_all_files_share(read, tmp_path):
    write_table(tmp_path / "ben.csv", "load_kwh", [0.25] * 4 * 130, first="2026-05-05T13:00", minutes=15)
    (base,), _ = read(STUDY)
    assert base.time_of(base.first_slot).isoformat() == "2026-05-06T00:00:00+02:00"
    assert (base.slot_s, len(base.scored)) == (3600, 48)
    assert base.homes[1].load_kw == pytest.approx(1.0)


def test_days_can_be_chosen_and_follow_the_clock(read, tmp_path):
    for name in ("anna", "ben"):
        write_table(tmp_path / f"{name}.csv", "load_kw", [1] * 240, first="2026-10-20")
    (base,), _ = read("first_day = 2026-10-24\nlast_day = 2026-10-27\n" + STUDY)
    assert (base.learn_slots, len(base.scored)) == (49, 48)


@pytest.mark.parametrize(
    ("zone", "per_hour"), [("Australia/Adelaide", 2), ("America/St_Johns", 2), ("Asia/Kathmandu", 4)]
)
def test_hourly_readings_and_bands_keep_their_hours_in_any_zone(read, tmp_path, zone, per_hour):
    for name in ("anna", "ben"):
        write_table(tmp_path / f"{name}.csv", "load_kw", DAYS, zone=ZoneInfo(zone))
    (base,), gaps = read(STUDY.replace("Europe/Vienna", zone))
    assert not gaps and f"{base.time_of(base.first_slot):%F %R}" == "2026-05-04 00:00"
    assert base.homes[0].load_kw == pytest.approx(np.repeat(DAYS, per_hour))
    day = np.repeat([0.3] * 17 + [0.5] * 4 + [0.3] * 3, per_hour)
    assert base.market.buy[: 24 * per_hour] == pytest.approx(day)


def test_a_home_may_have_several_files(read, tmp_path):
    write_table(tmp_path / "early.csv", "import_kwh", [1] * 120)
    write_table(tmp_path / "late.csv", "import_kwh", [2] * 120, first="2026-05-09")
    write_table(tmp_path / "out.csv", "kwh", [0.5] * 240)
    files = '"early.csv", "late.csv", { path = "out.csv", channel = "export" }'
    (base,), gaps = read(STUDY.replace('"ben.csv"', files), 0)
    assert not gaps
    assert base.households()[1].net_kw == pytest.approx([0.5] * 120 + [1.5] * 120)


def test_gaps_are_reported_and_filled_from_the_day_before(read, tmp_path):
    write_table(
        tmp_path / "anna.csv",
        "load_kw",
        [None if i in (30, 100, 101, 124) else kw for i, kw in enumerate(DAYS)],
    )
    (base,), (gap,) = read(STUDY)
    assert (gap.home, gap.learning_slots, gap.scored_slots) == ("Anna", 1, 3)
    assert gap.first.isoformat() == "2026-05-05T06:00:00+02:00"
    load_kw = base.homes[0].load_kw
    assert np.flatnonzero(np.isnan(load_kw)).tolist() == [30]
    assert load_kw[[100, 101, 124]] == pytest.approx([DAYS[76], DAYS[77], DAYS[76]])


def test_variants_change_only_what_they_name(read):
    variants = """
[[variants]]
name = "twice"
battery_factor = 2
import_limit_kw = 5
[[variants]]
name = "moved"
batteries = { Anna = "none", Ben = { capacity_kwh = 5, charge_kw = 2, discharge_kw = 2 } }
[[variants]]
name = "spot"
members = ["Ben"]
price_file = "prices.csv"
"""
    text = "import_limit_kw = 9\n" + STUDY + variants + SPOT.replace("tariffs", "variants.tariffs")
    (base, twice, moved, spot), _ = read(text)
    assert [s.market.import_limit_kw for s in (base, twice, moved)] == [9, 5, 9]
    assert (twice.homes[0].battery.capacity_kwh, twice.homes[0].battery.discharge_kw) == (20, 6)
    assert (moved.homes[0].battery, moved.homes[1].battery.capacity_kwh) == (None, 5)
    assert np.array_equal(moved.market.buy, base.market.buy)
    assert [home.name for home in spot.homes] == ["Ben"]
    assert np.allclose([spot.market.buy[:24] - 0.1, spot.market.sell[:24]], np.arange(24) / 100)


def test_selling_prices_may_come_from_a_second_file(read, tmp_path):
    write_table(tmp_path / "out.csv", "eur_per_mwh", [40] * 240)
    (base,), _ = read(ZONE + 'price_file = "prices.csv"\nsell_price_file = "out.csv"\n' + HOMES)
    assert np.allclose([base.market.buy[:24], base.market.sell[:24]], [np.arange(24) / 100, [0.04] * 24])


@pytest.mark.parametrize("start", [None, "2026-05-04T00:00:00+05:30"])
def test_a_case_may_be_the_base_and_keeps_its_own_clock(read, tmp_path, start):
    case = small_case(start=start)
    saved(tmp_path, case)
    text = 'case = "case.json"\n[[variants]]\nname = "bands"\n' + TARIFF.replace(
        "tariffs", "variants.tariffs"
    )
    (base, bands), _ = read(text)
    assert base.market.buy.tolist() == case["buy"][48:]
    assert base.homes[0].load_kw.tolist() == case["homes"][0]["load_kw"]
    assert bands.market.buy[16:18].tolist() == [0.3, 0.5]


@pytest.mark.parametrize(
    ("text", "words"),
    [
        (TARIFF + HOMES, "timezone is missing"),
        (STUDY.replace("Europe/Vienna", "Vienna"), "not a time zone"),
        (STUDY.replace("Europe/Vienna", "+02:00"), "use a name like"),
        (ZONE + HOMES, "there are no prices"),
        (ZONE + TARIFF, "there are no homes"),
        (STUDY.replace("Ben", "Anna"), "two homes are called 'Anna'"),
        (STUDY.replace("min_kwh = 2", "min_kwh = 20"), r"homes\[0\].battery: min_kwh is 20"),
        (STUDY.replace('"Ben"', '" "'), "one of the homes has an empty name"),
        (STUDY.replace("files", "file"), "did you mean files"),
        (STUDY + '[[variants]]\nname = "base"', "two variants are called 'base'"),
        (STUDY + '[[variants]]\nname = "x"\nmembers = ["Bob"]', r"variants\[0\].members names 'Bob'"),
        (STUDY + '[[variants]]\nname = "x"\nbatteries.Bob = "none"', "the homes are 'Anna', 'Ben'"),
        (
            STUDY + '[[variants]]\nname = "x"\nprice_file = "prices.csv"',
            r"no tariff uses variants\[0\].price_file",
        ),
        (ZONE + SPOT + HOMES, "add price_file"),
        (ZONE + 'price_file = "prices.csv"\n' + HOMES, "no selling price"),
        (STUDY.replace("buy = 0.3", "since = 2026-05-08\nbuy = 0.3"), "no price for 2026-05-06 00:00"),
        ("first_day = 2026-05-12\n" + STUDY, "lower --learn-days"),
        ("first_day = 2027-01-01\n" + STUDY, "ends on 2026-05-14"),
        ("first_day = 0001-01-01\n" + STUDY, "from 2001"),
        ("first_day = 2002-01-01\nlast_day = 2100-01-01\n" + STUDY, "the limit is 400000"),
        ("last_day = 2026-05-30\n" + STUDY, "'Anna' has no readings for 68% of the scored slots"),
    ],
)
def test_a_fault_is_named_with_its_file(read, text, words):
    with pytest.raises(InputError, match=r"study\.toml: .*" + words):
        read(text)


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ({"step_minutes": 7}, "divide a day"),
        ({"step_minutes": 1}, "from 5 up"),
        ({"start": "1969-01-01T00:00:00Z"}, "start is in 1969"),
    ],
)
def test_a_case_that_cannot_be_replayed_is_refused(tmp_path, keys, words):
    with pytest.raises(InputError, match=words):
        load_study(saved(tmp_path, small_case(**keys)), 0)


def test_a_gap_in_the_prices_is_never_estimated(read, tmp_path):
    write_table(tmp_path / "prices.csv", "eur_per_mwh", [None if i == 77 else 50 for i in range(240)])
    with pytest.raises(InputError, match="no price for 2026-05-07 05:00"):
        read(ZONE + 'price_file = "prices.csv"\n' + SPOT + HOMES)


def test_daily_readings_are_refused(read, tmp_path):
    write_table(tmp_path / "ben.csv", "load_kwh", [9] * 10, minutes=1440)
    with pytest.raises(InputError, match="'Ben' cover 24 hours each"):
        read(STUDY)


def test_the_manuals_example(read, tmp_path):
    for name in ("anna-import", "anna-export"):
        write_table(tmp_path / f"{name}.csv", "import_kwh" if "import" in name else "kwh", [1] * 240)
    (tmp_path / "prices.csv").rename(tmp_path / "day-ahead.csv")
    (base, twice), _ = read((ROOT / "docs/backtest.md").read_text().split("```toml")[1].split("```")[0])
    assert base.market.buy[5] == pytest.approx((0.05 + 0.10) * 1.2)
    assert twice.homes[0].battery.capacity_kwh == 20


def test_a_case_spells_its_start_as_for_a_plan(tmp_path):
    (base,), _ = load_study(saved(tmp_path, small_case(start="2026-05-04T06:00+02:00")), 0)
    assert f"{base.time_of(base.first_slot):%F %R}" == "2026-05-04 06:00"


def test_a_file_of_selling_prices_may_say_so(read, tmp_path):
    write_table(tmp_path / "out.csv", "export price EUR/MWh", [40] * 240)
    (base,), _ = read(ZONE + 'price_file = "prices.csv"\nsell_price_file = "out.csv"\n' + HOMES)
    assert base.market.sell == pytest.approx(0.04)


def test_two_currencies_need_an_exchange_rate(read, tmp_path):
    write_table(tmp_path / "out.csv", "price p/kWh", [5] * 240)
    files = ZONE + 'price_file = "prices.csv"\nsell_price_file = "out.csv"\n'
    with pytest.raises(InputError, match="in EUR but sell_price_file in GBP"):
        read(files + HOMES)
    (base,), _ = read(files + SPOT.replace('"file"', '"file", factor = 1.2') + HOMES)
    assert base.market.sell == pytest.approx(0.06)


def test_price_files_may_follow_one_another(read, tmp_path):
    write_table(tmp_path / "early.csv", "eur_per_mwh", [50] * 120 + [70] * 24)
    write_table(tmp_path / "late.csv", "price ct/kWh", [7] * 480, first="2026-05-09", minutes=15)
    text = ZONE + 'price_file = ["late.csv", { path = "early.csv" }]\n' + SPOT + HOMES
    (base,), _ = read(text)
    assert base.market.sell == pytest.approx([0.05] * 72 + [0.07] * 120)
    for heading, words in (("eur_per_mwh", "2026-05-08T22:00:00Z differs"), ("gbp_per_mwh", "is in EUR")):
        write_table(tmp_path / "late.csv", heading, [80] * 120, first="2026-05-09")
        with pytest.raises(InputError, match=r"early\.csv: .*" + words):
            read(text)


def test_the_export_file_counts_toward_period_and_slot(read, tmp_path):
    text = STUDY.replace('"ben.csv"', '"in.csv", "out.csv"')
    write_table(tmp_path / "in.csv", "import_kwh", [1] * 240)
    write_table(tmp_path / "out.csv", "export_kwh", [0.5] * 120, first="2026-05-05")
    (base,), gaps = read(text)
    assert (gaps, f"{base.time_of(base.first_slot):%F}", len(base.scored)) == ([], "2026-05-05", 72)
    write_table(tmp_path / "out.csv", "export_kwh", [9] * 10, minutes=1440)
    with pytest.raises(InputError, match="'Ben' cover 24 hours each"):
        read(text)


def test_a_wrong_unit_is_pointed_out(read, tmp_path):
    warnings = []
    read(STUDY)
    write_table(tmp_path / "ben.csv", "load_kw", [500] * 240)
    load_study(tmp_path / "study.toml", 2, warnings.append)
    assert warnings == ["'Ben' reaches 500 kW, which is too much for a home; check its files' units"]
    write_table(tmp_path / "prices.csv", "eur_per_kwh", [1e9] * 240)
    with pytest.raises(InputError, match="check the price file's unit"):
        read(ZONE + 'price_file = "prices.csv"\n' + SPOT + HOMES)
    write_table(tmp_path / "ben.csv", "load_kw", [5e6] * 240)
    with pytest.raises(InputError, match="'Ben' reaches 5,000,000 kW"):
        read(STUDY)


def test_readings_under_an_unset_clock_are_refused(read, tmp_path):
    for name in ("anna", "ben"):
        write_table(tmp_path / f"{name}.csv", "load_kw", [1] * 240, first="2000-01-01")
    with pytest.raises(InputError, match="reaches into 2000"):
        read(STUDY)


def test_choices_may_be_spelt_loosely(read):
    (_, bare), _ = read("slot_minutes = 30.0\n" + STUDY + '[[variants]]\nname = "x"\nbatteries.Anna = "None"')
    assert (bare.slot_s, bare.homes[0].battery) == (1800, None)
