"""What real homes do at the meter, judged by the simulated houses' own counters."""

import msgspec
import pytest

from controller.core.control.overrides import Request
from controller.core.control.reading import Modes
from controller.core.control.settings import BatterySettings, ControlSettings
from controller.core.forecast.tariff import Tariff
from controller.core.home import report
from controller.core.protocol import convening
from controller.simulation.street import SimHome, SimStreet
from sim_devices.house import HouseSpec
from tests.core.home.streets import CHEAP_NOW, MIDNIGHT

FLAT = Tariff(buy=0.3, sell=0.06)
OVEN = {"power_kw": 2.2, "period_s": 110, "duty": 0.45, "jitter": 0.6}
HOB = {"power_kw": 1.5, "period_s": 35, "duty": 0.4, "jitter": 0.3}
RATIONED = Modes(windows=False, change_every_s=218, changes_left=8)
FULL = {"capacity_kwh": 30, "initial_kwh": 28, "loop_s": 1}


def home(name, battery=None, owner=None, **house):
    spec = msgspec.convert(house | {"battery": battery, "start_unix_s": MIDNIGHT}, HouseSpec)
    settings = BatterySettings(**owner or {}) if battery else None
    return SimHome(name, spec, ControlSettings(settings, control=bool(battery)))


def street_of(*homes, tariff=FLAT, modes=RATIONED, **terms):
    street = SimStreet(homes, {"timezone": "UTC", "horizon_hours": 4, "tariffs": (tariff,)} | terms, MIDNIGHT)
    street.sites[0].modes = modes
    return street


def commands(street, seconds):
    """The first home's commands, each time that they change."""
    told = [None]

    def watch():
        if (latest := street.sites[0].home.command.range) != told[-1]:
            told.append(latest)

    street.live(seconds, watch)
    return told[1:]


def net_wh(street):
    return sum(site.house.import_wh - site.house.export_wh for site in street.sites)


@pytest.mark.parametrize("modes", [Modes(), RATIONED])
@pytest.mark.parametrize("initial_kwh", [0.35, 3, 5.95])
def test_a_home_alone_on_a_flat_tariff_is_never_commanded(modes, initial_kwh):
    battery = {"capacity_kwh": 6, "initial_kwh": initial_kwh, "min_kwh": 0.3, "loop_s": 1}
    house = {"load_kw": [0.3], "pv_kw": [4, 0], "step_s": 500, "clouds": {}, "appliances": [OVEN, HOB]}
    street = street_of(home("Ada", battery, **house), modes=modes)
    assert commands(street, 1000) == []
    assert report.mode(street.sites[0].home) == "street" and report.problems(street.sites[0].home) == []


def test_a_rationed_battery_makes_up_a_neighbours_cycling_load_within_each_slot():
    street = street_of(home("Ada", FULL, load_kw=[0.4]), home("Ben", load_kw=[0.1], appliances=[OVEN]))
    for _ in range(3):
        before_wh, load_wh = net_wh(street), street.sites[1].house.load_wh
        assert len(commands(street, 900)) <= 6
        assert abs(net_wh(street) - before_wh) < 0.1 * (street.sites[1].house.load_wh - load_wh)


def test_a_steady_neighbour_is_covered_at_a_steady_power_to_the_slots_end():
    street = street_of(home("Ada", FULL, load_kw=[0.5]), home("Ben", load_kw=[1.2]), modes=Modes())
    street.live(60)
    street.live(
        1000, lambda: pytest.fail("it drifts") if abs(street.sites[0].house.battery_w - 1700) > 40 else None
    )


@pytest.mark.parametrize(("netting", "made_up"), [("slot", True), ("instant", False)])
def test_energy_that_was_missed_is_made_up_only_under_slot_netting(netting, made_up):
    street = street_of(home("Ada", FULL), home("Ben", load_kw=[1.2]), modes=Modes(), netting=netting)
    street.sites[0].home.override(Request("hold", minutes=5), MIDNIGHT)
    street.live(900)
    assert net_wh(street) == pytest.approx(0 if made_up else 100, abs=8)


def test_a_street_with_an_old_neighbour_follows_power(monkeypatch):
    monkeypatch.setattr(convening, "LEVEL", 1)
    street = street_of(home("Ada", FULL), home("Ben", load_kw=[1.2]), modes=Modes())
    street.sites[0].home.override(Request("hold", minutes=1), MIDNIGHT)
    street.live(200)
    assert street.sites[0].home.plan.level == 1
    assert street.sites[0].house.battery_w == pytest.approx(1200, abs=1)


def test_one_wild_reading_leaves_no_debt():
    street = street_of(home("Ada", FULL), home("Ben", load_kw=[1.2]), modes=Modes())
    street.live(300)
    street.sites[1].distort = lambda reading: type(reading)(grid_kw=6553.5)
    street.live(3)
    street.sites[1].distort = None
    street.live(597)
    assert abs(net_wh(street)) < 40


@pytest.mark.parametrize(("owner", "least_wh"), [({}, 50), ({"reserve_percent": 10}, 100)])
def test_only_a_reserve_that_the_owner_set_holds_in_the_own_mode(owner, least_wh):
    battery = {"capacity_kwh": 1, "initial_kwh": 0.15, "min_kwh": 0.05}
    street = street_of(home("Ada", battery, owner, load_kw=[1.0]))
    street.live(600)
    assert least_wh - 1 <= street.sites[0].house.stored_wh <= least_wh + 20


def test_a_reserve_whose_hold_would_darken_the_house_is_left_to_the_inverter():
    battery = {"capacity_kwh": 1, "initial_kwh": 0.32}
    street = street_of(
        home("Ada", battery, {"reserve_percent": 30}, load_kw=[1.0]), modes=Modes(darkens=True)
    )
    assert commands(street, 200) == []
    assert "Set the reserve in the inverter" in report.problems(street.sites[0].home)[0]


@pytest.mark.parametrize("modes", [Modes(), RATIONED])
@pytest.mark.parametrize(("house", "battery_w"), [({"load_kw": [4]}, 2000), ({"pv_kw": [4]}, -1000)])
def test_the_owners_lower_power_holds_in_the_own_mode(modes, house, battery_w):
    street = street_of(
        home("Ada", {"initial_kwh": 8}, {"charge_kw": 1, "discharge_kw": 2}, **house), modes=modes
    )
    street.sites[0].home.outlook.given = None
    street.live(30)
    assert 0 <= street.sites[0].house.battery_w / battery_w <= 1


def test_what_was_learnt_of_the_battery_outlasts_a_restart():
    battery = {"capacity_kwh": 1, "initial_kwh": 0.32, "min_kwh": 0.3}
    street = street_of(home("Ada", battery, load_kw=[1.0]))
    street.live(240)
    (site,) = street.sites
    street.crash(site)
    street.boot(site)
    street.live(6)
    assert site.home.snapshot.battery.min_kwh == pytest.approx(0.3) and report.problems(site.home) == []


@pytest.mark.parametrize("seed", range(3))
def test_a_restless_home_is_not_taken_for_a_broken_meter(seed):
    appliances = [
        OVEN | {"seed": seed},
        HOB | {"seed": seed},
        {"power_kw": 1, "period_s": 400, "jitter": 0.6},
    ]
    street = street_of(
        home("Ada", FULL | {"initial_kwh": 4}, load_kw=[0.3], appliances=appliances),
        home("Ben", load_kw=[1.0]),
        tariff=CHEAP_NOW if seed else FLAT,
    )
    street.live(1800, lambda: [pytest.fail(problem) for problem in report.problems(street.sites[0].home)])
    assert street.sites[0].house.charged_wh + street.sites[0].house.discharged_wh > 100


@pytest.mark.parametrize("netting", ["slot", "instant"])
def test_a_rationed_charge_leaves_room_in_the_connection_for_a_neighbours_oven(netting):
    homes = home("Ada", FULL | {"initial_kwh": 3}, load_kw=[1]), home("Ben", load_kw=[2.5], appliances=[OVEN])
    street = street_of(*homes, tariff=CHEAP_NOW, import_limit_kw=7.0, netting=netting)
    street.live(400)
    grid_w, before_wh = [], street.sites[0].house.charged_wh
    street.live(900, lambda: grid_w.append(sum(site.house.grid_w for site in street.sites)))
    assert sum(each > 7100 for each in grid_w) <= 2
    assert street.sites[0].house.charged_wh - before_wh > 280


def test_a_battery_below_its_reserve_is_not_kept_from_the_sun_by_setpoints():
    house = {"load_kw": [0.5], "pv_kw": [3], "clouds": {}, "appliances": [OVEN]}
    street = street_of(home("Ada", {"initial_kwh": 1, "loop_s": 1}, {"reserve_percent": 50}, **house))
    street.live(1500)
    house = street.sites[0].house
    assert house.export_wh < 0.08 * house.pv_wh and house.stored_wh > 1000


@pytest.mark.parametrize(("owner", "request_"), [({}, Request("hold")), ({"reserve_percent": 50}, None)])
def test_a_hold_that_the_inverter_does_not_offer_is_reported(owner, request_):
    modes = Modes(setpoints_kw=None, windows=False)
    street = street_of(home("Ada", {"initial_kwh": 5}, owner, load_kw=[2]), modes=modes)
    if request_:
        street.sites[0].home.override(request_, MIDNIGHT)
    street.live(9)
    assert "cannot be made to rest" in report.problems(street.sites[0].home)[0]
