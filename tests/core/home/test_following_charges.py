"""Following under fees, peak charges and a charging car, judged by the simulated houses' own counters."""

import pytest

from controller.core.control.reading import Modes
from controller.core.forecast.series import Series
from controller.core.forecast.tariff import PeakCharge, Tariff
from tests.core.home.streets import MIDNIGHT
from tests.core.home.test_steering import OVEN, RATIONED, home, street_of

BATTERY = {"capacity_kwh": 10, "initial_kwh": 5, "loop_s": 1}
PEAK = PeakCharge(per_kw=30, floor_kw=2)


def slots_kw(street, sites, count=2):
    means_kw = []
    for _ in range(count):
        before_wh = sum(site.house.import_wh - site.house.export_wh for site in sites)
        street.live(900)
        means_kw.append(
            (sum(site.house.import_wh - site.house.export_wh for site in sites) - before_wh) / 250
        )
    return means_kw


def expecting(street, load_kw):
    for site in street.sites:
        site.home.outlook.given = (
            Series.regular(MIDNIGHT, 86400, [load_kw]),
            Series.regular(MIDNIGHT, 86400, [0.0]),
        )
    return street


@pytest.mark.parametrize(("fee", "shared_kw"), [(0.02, 1.0), (0.15, 0.0)])
def test_a_battery_covers_its_own_home_and_a_neighbour_only_if_that_is_worth_the_fee(fee, shared_kw):
    ada = home("Ada", BATTERY | {"initial_kwh": 9.5}, {"end_value_per_kwh": 0.2}, load_kw=[0.5])
    street = street_of(ada, home("Ben", load_kw=[1.0]), tariff=Tariff(buy=0.3, sell=0.06, sharing_fee=fee))
    assert slots_kw(street, street.sites[:1], 1) == pytest.approx([-shared_kw], abs=0.05)


@pytest.mark.parametrize("modes", [Modes(), RATIONED], ids=["quick", "rationed"])
@pytest.mark.parametrize(
    ("key", "netting"), [("home_peak", "slot"), ("street_peak", "slot"), ("street_peak", "instant")]
)
def test_charging_gives_way_to_a_load_that_the_plan_did_not_expect(modes, key, netting):
    cooking = {"load_kw": [0.3], "appliances": [OVEN]}
    own, other = (cooking, {"load_kw": [0.3]})[:: 1 if key == "home_peak" else -1]
    ada = home("Ada", BATTERY | {"initial_kwh": 1}, {"end_value_per_kwh": 0.5}, **own)
    street = street_of(
        ada, home("Ben", **other), tariff=Tariff(buy=0.2, **{key: PEAK}), modes=modes, netting=netting
    )
    means_kw = slots_kw(expecting(street, 0.3), street.sites[: 1 if key == "home_peak" else 2])
    assert 1.6 < min(means_kw) <= max(means_kw) <= 2.02


@pytest.mark.parametrize("modes", [Modes(), RATIONED], ids=["quick", "rationed"])
@pytest.mark.parametrize("neighbours", [0, 1])
def test_energy_that_is_kept_for_later_is_spent_on_a_peak_and_on_no_more(modes, neighbours):
    ada = home("Ada", BATTERY, {"end_value_per_kwh": 0.21}, load_kw=[2.0], appliances=[OVEN])
    tariff = Tariff(buy=0.2, home_peak=PEAK)
    street = street_of(ada, *[home("Ben", load_kw=[0.3])] * neighbours, tariff=tariff, modes=modes)
    means_kw = slots_kw(expecting(street, 0.3), street.sites[:1])
    assert 1.5 < min(means_kw) <= max(means_kw) <= 2.03
