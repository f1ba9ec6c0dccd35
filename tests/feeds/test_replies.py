import json
import random
import re

import numpy as np
import pytest

from controller.documents.errors import InputError
from controller.feeds.areas import AREAS, eic_code
from controller.feeds.replies import MAX_REPLY_CHARACTERS, read_reply
from tests.feeds import samples as made
from tests.feeds.samples import at, entsoe, entsoe_period, entsoe_series, steps

T = at("2026-03-10T00:00Z")
HOURS = steps(T, 3600, [50, -20, 0])
SUNNY_DAYS = {
    "2026-06-01T05:30:00+02:00": 0,
    "2026-06-01T06:00:00+02:00": 100,
    "2026-06-01T07:00:00+02:00": 900,
    "2026-06-02T05:45:00+02:00": 0,
    "2026-06-02T06:00:00+02:00": 500,
}
GOOD = {
    "ENTSO-E": entsoe(entsoe_series(entsoe_period(T, 3600, [50, -20, 0]))),
    "Nord Pool": made.nordpool(HOURS),
    "Octopus": made.octopus(steps(T, 3600, [5, -2, 0])),
    "aWATTar": made.awattar(HOURS),
    "Energy-Charts": made.energy_charts(HOURS),
    "SMARD": json.dumps({"meta_data": {}, "series": [[s * 1000, p] for s, _, p in steps(T, 3600, [50, -20, 0, None])]}),
    "Tibber": made.tibber(flat=steps(T, 3600, [0.05, -0.02, 0]), shed=None),
}  # fmt: skip
GOOD_PV = [
    made.forecast_solar(SUNNY_DAYS),
    made.solcast(steps(T, 1800, [2, 4])),
    made.open_meteo("shortwave_radiation"),
]


def rows(text, **options):
    series = read_reply(text, "reply", **options).series
    return list(zip(series.start_s, series.end_s, series.values, strict=True))


@pytest.mark.parametrize("service", GOOD)
def test_each_price_service_gives_prices_per_kwh(service):
    reply = read_reply("\ufeff\n " + GOOD[service], "reply")
    assert (reply.format, reply.kind) == (service, "prices")
    assert rows(GOOD[service]) == steps(T, 3600, [0.05, -0.02, 0])
    assert reply.summary() == {
        "intervals": 3,
        "first_start": "2026-03-10T00:00:00Z",
        "last_end": "2026-03-10T03:00:00Z",
        "currency": {"Octopus": "GBP", "Tibber": None}.get(service, "EUR"),
        "mean_per_kwh": 0.01,
        "min_per_kwh": -0.02,
        "max_per_kwh": 0.05,
    }


def test_entsoe_fills_left_out_points_to_the_end_of_each_period_in_any_order():
    later, earlier = entsoe_period(T + 7200, 900, [30, None, 40, None]), entsoe_period(T, 3600, [10, None])
    expected = steps(T, 3600, [0.01, 0.01]) + steps(T + 7200, 900, [0.03, 0.03, 0.04, 0.04])
    assert rows(entsoe(entsoe_series(later, earlier))) == expected
    assert rows(entsoe(entsoe_series(later), entsoe_series(earlier), entsoe_series(earlier))) == expected


def test_entsoe_leaves_a_gap_where_the_curve_does_not_repeat():
    text = entsoe(entsoe_series(entsoe_period(T, 3600, [10, None, 30]), curve="A01"))
    assert rows(text) == [(T, T + 3600, 0.01), (T + 7200, T + 10800, 0.03)]


def test_entsoe_keeps_to_the_main_auction_and_says_when_it_is_absent():
    first = entsoe_series(entsoe_period(T, 900, [10]), sequence=1)
    second = entsoe_series(entsoe_period(T, 900, [20, 20]), sequence=2)
    intraday = entsoe_series(entsoe_period(T, 900, [30]), sequence=1, contract="A07")
    assert rows(entsoe(second, intraday, first)) == [(T, T + 900, 0.01)]
    alone = read_reply(entsoe(second), "reply")
    assert (alone.status, list(alone.series.values)) == ("other auction", [0.02, 0.02])


@pytest.mark.parametrize(
    ("start", "prices"), [("2024-01-01T00:00Z", [0.01]), ("2026-01-01T00:00Z", [0.02] * 4)]
)
def test_entsoe_in_two_resolutions_gives_the_main_auction_of_the_time(start, prices):
    periods = entsoe_period(at(start), 900, [20] * 4), entsoe_period(at(start), 3600, [10])
    assert [row[2] for row in rows(entsoe(*map(entsoe_series, periods)))] == prices


def test_area_codes_pass_their_check_character_and_a_mistyped_one_does_not():
    assert len({eic_code(area) for area in AREAS} - {None}) == len(AREAS)
    assert eic_code("10y1001a1001a82h") == eic_code("de_lu")
    assert eic_code("10Y1001A1001A28H") is None


@pytest.mark.parametrize(
    "text",
    [
        made.nordpool(HOURS[:1], ("SE3", "FI")),
        made.nordpool(HOURS[:1], ("SE3", "FI"), key="multiIndexEntries"),
        made.tibber(SE3=steps(T, 900, [0.05]), FI=steps(T, 900, [0.051])),
        entsoe(
            entsoe_series(entsoe_period(T, 3600, [50]), area=eic_code("SE3")),
            entsoe_series(entsoe_period(T, 3600, [51]), area=eic_code("FI")),
        ),
    ],
)
def test_several_areas_need_a_choice(text):
    with pytest.raises(InputError, match=r"FI, SE3.*--area"):
        rows(text)
    with pytest.raises(InputError, match="nothing for 'NO1'"):
        rows(text, area="NO1")
    assert rows(text, area="fi")[0][2] == 0.051


def test_octopus_keeps_one_payment_method_and_bounds_a_rate_with_no_end():
    year_s = 365 * 86400
    text = made.octopus(
        [
            (T - year_s, T, 20, "DIRECT_DEBIT"),
            (T - year_s, T, 22, "NON_DIRECT_DEBIT"),
            (T, None, 30, "DIRECT_DEBIT"),
            (T, None, 33, "NON_DIRECT_DEBIT"),
        ]
    )
    assert rows(text) == [(T - year_s, T, 0.2), (T, T + 86400, 0.3)]
    assert rows(text, until_s=T + year_s)[-1] == (T, T + year_s, 0.3)


def test_energy_charts_steps_follow_the_stamps_without_bridging_holes():
    given = steps(T, 3600, [10, 20]) + steps(T + 7200, 900, [30, None, 50, 60, 70, 80])
    del given[5]
    assert rows(made.energy_charts(given)) == [(s, e, p / 1000) for s, e, p in given if p is not None]
    assert read_reply(made.energy_charts(given), "reply").notes == ("Left out: 1 interval(s) with no value.",)


def test_forecast_solar_reads_energy_before_each_stamp_and_skips_nights():
    local = {stamp[:19].replace("T", " "): wh for stamp, wh in SUNNY_DAYS.items()}
    running = json.loads(made.forecast_solar({}))
    running["result"] = {"watt_hours": dict(zip(SUNNY_DAYS, [0, 100, 1000, 0, 500], strict=True))}
    for text in (made.forecast_solar(SUNNY_DAYS), made.forecast_solar(local), json.dumps(running)):
        reply = read_reply(text, "reply")
        assert reply.series.values == pytest.approx([0.2, 0.9, 2.0])
        assert reply.summary() == {
            "intervals": 3,
            "first_start": "2026-06-01T03:30:00Z",
            "last_end": "2026-06-02T04:00:00Z",
            "total_kwh": 1.5,
        }
    with pytest.raises(InputError, match="--timezone"):
        rows(made.forecast_solar(local, zone=None))
    assert rows(made.forecast_solar(local, zone=None), timezone="Europe/Berlin") == rows(GOOD_PV[0])


def test_solcast_stamps_are_ends_and_values_are_kw():
    assert rows(GOOD_PV[1]) == steps(T, 1800, [2, 4])
    assert read_reply(GOOD_PV[1], "reply").summary()["total_kwh"] == 3


@pytest.mark.parametrize(("variable", "start"), [("_instant", "10:00"), ("", "09:45")])
def test_open_meteo_stamps_are_local_and_means_lie_before_them(variable, start):
    assert read_reply(made.open_meteo("shortwave_radiation" + variable), "reply").summary() == {
        "intervals": 2,
        "first_start": f"2026-06-01T{start}:00Z",
        "last_stamp": "2026-06-01T10:15:00Z",
        "ghi_sum_w_per_m2": 1200,
        "ghi_wh_per_m2": 300,
    }


@pytest.mark.parametrize(
    "text",
    [
        made.entsoe_refusal("No matching data found for that day"),
        made.nordpool([]),
        made.octopus([]),
        made.awattar([]),
        made.solcast([]),
        made.tibber(flat=None),
        '{"unix_seconds": null, "price": null}',
    ],
)
def test_an_empty_reply_has_no_intervals(text):
    assert read_reply(text, "reply", area="SE3").summary()["intervals"] == 0


ENTITY = '<!DOCTYPE d [<!ENTITY p "50">]>' + GOOD["ENTSO-E"].partition("?>")[2].replace(">50<", ">&p;<")


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (made.entsoe_refusal("Wrong dates"), "Wrong dates"),
        ("<html><body>Missing token</body></html>", "Missing token"),
        (made.forecast_solar_limit("2026-01-01T00:00Z"), "Too many calls"),
        ('{"error": true, "reason": "No such variable"}', "No such variable"),
        ('{"detail": "Not found."}', "Not found"),
        ('{"errors": [{"message": "bad\\u001b[2J token"}], "data": null}', r"bad\x1b"),
        ('{"response_status": {"error_code": "TooManyRequests"}}', "TooManyRequests"),
        (GOOD["ENTSO-E"][:-40], "cut short"),
        (GOOD["aWATTar"][:-40], "cut short"),
        (ENTITY, "never expanded"),
        (entsoe("<a>" * 5000 + "</a>" * 5000), "16 levels"),
        ('{"unix_seconds":' + "[" * 100_000, "damaged"),
        (GOOD["ENTSO-E"].replace("<end>2026", "<end>2190"), "200,000 intervals"),
        (GOOD["ENTSO-E"].replace("<position>3", "<position>4"), "outside its Period"),
        (GOOD["ENTSO-E"].replace(">50<", ">NaN<"), "price"),
        (GOOD["ENTSO-E"].replace(">50<", ">inf<"), "plausible"),
        (GOOD["ENTSO-E"].replace("PT60M", "PT0M"), "length of time"),
        (GOOD["ENTSO-E"].replace(">EUR<", ">cents<"), "not a code such as EUR"),
        (GOOD["ENTSO-E"].replace("A44", "A25"), "no prices"),
        (GOOD["aWATTar"].replace("Eur/MWh", "Eur/therm"), "per MWh or kWh"),
        (made.awattar([*HOURS, (T, T + 3600, 51)]), "two different values for 2026-03-10T00:00:00Z"),
        ('{"unix_seconds": [1, 2], "price": [1]}', "2 times but 1 prices"),
    ],
    ids=lambda value: value[:24],
)
def test_errors_and_damage_are_named(text, cause):
    with pytest.raises(InputError, match=f"^saved.txt: .*{re.escape(cause)}"):
        read_reply(text, "saved.txt")


def test_a_reply_past_the_limit_is_refused():
    with pytest.raises(InputError, match="16 MiB"):
        read_reply(GOOD["aWATTar"] + " " * MAX_REPLY_CHARACTERS, "reply")


@pytest.mark.parametrize(
    "text", ["", "time,kwh\n", "[[]]", "{}", "<feed/>", '{"count": 1, "results": [{"consumption": 1}]}']
)
def test_other_files_are_left_to_other_readers(text):
    assert read_reply(text, "file") is None


@pytest.mark.parametrize("seed", range(4))
def test_mangled_replies_give_a_sound_series_or_a_message(seed):
    chance = random.Random(seed)
    odd = ["null", "[]", "{}", '""', "true", "-1", "0", "1e308", "1e999", "9" * 40, "nan", "<", "\ud800", "²"]
    odd += ['"0001-01-01T00:00+14:00"', '"9999-12-31T23:59-12:00"', "0001-01-01T00:00", '"../x"', "P99D"]
    read = 0
    for _ in range(1000):
        parts = re.findall(r'"[^"]*"|[\w:.+-]+|.', chance.choice([*GOOD.values(), *GOOD_PV]))
        for _ in range(chance.randint(1, 2)):
            # Changing numbers and times leaves the syntax whole, and so reaches the checks behind it.
            numeric = [n for n, part in enumerate(parts) if re.match(r'"?-?\d', part)]
            place = chance.choice(numeric if chance.random() < 0.7 else range(len(parts)))
            parts[place] = chance.choice(odd if chance.random() < 0.6 else [parts[n] for n in numeric])
        try:
            reply = read_reply("".join(parts), "reply")
        except InputError:
            continue
        if reply is not None:
            read += 1
            series = reply.series
            assert np.all(series.start_s < series.end_s) and np.all(series.end_s[:-1] <= series.start_s[1:])
            json.dumps(reply.summary(), allow_nan=False)
    assert read > 100
