"""Real homes on a simulated network: planning, falling back, and being overruled."""

import itertools
from dataclasses import replace

import msgspec
import numpy as np
import pytest

from controller.core.control.decide import Command
from controller.core.control.limits import Range
from controller.core.control.overrides import Request
from controller.core.control.reading import Reading
from controller.core.forecast.prices import Published
from controller.core.forecast.series import Series
from controller.core.forecast.tariff import AS_PUBLISHED, Tariff
from controller.core.home import reasons as words
from controller.core.home import report
from controller.simulation import generated
from controller.simulation.network import LinkQuality
from controller.simulation.plan import plan_case
from tests.core.home.streets import CHEAP_NOW, MIDNIGHT, PEAK_NOW, case_street, field_street, grid_kw, groups


def reasons(site):
    return {neighbour.name: neighbour.reason for neighbour in report.status(site.home).neighbours}


@pytest.mark.parametrize("method", ["admm", "codes"])
def test_homes_agree_on_what_the_plan_command_gives(method):
    case = msgspec.structs.replace(generated.paper_street(), method=method)
    street = case_street(case, quality=LinkQuality(loss=0.02))
    street.step(MIDNIGHT)
    expected = plan_case(case, method).results
    for site, own in zip(street.sites, expected, strict=True):
        assert site.home.plan.agreement.converged
        assert site.home.plan.agreement.share == pytest.approx(own.share, abs=2e-3)


def test_an_unchanged_situation_keeps_its_plan():
    street = case_street(generated.street(5, slots=24, step_minutes=60))
    street.step(MIDNIGHT)
    first = [site.home.plan for site in street.sites]
    street.crash(street.sites[1])  # passive, so it loses no part of the plan
    street.boot(street.sites[1])
    street.step(MIDNIGHT)
    for site, plan in zip(street.sites, first, strict=True):
        assert site.home.plan.id != plan.id
        assert site.home.plan.battery_kw == pytest.approx(plan.battery_kw, abs=1e-6)


@pytest.mark.parametrize("batteries", [[1], [0], [0, 0, 0]])
def test_a_single_home_and_a_street_without_batteries_work(batteries):
    street = field_street(batteries)
    street.live(20)
    assert [report.mode(site.home) for site in street.sites] == ["street"] * len(batteries)
    assert grid_kw(street) == pytest.approx(0 if any(batteries) else 0.5 * len(batteries), abs=0.01)


@pytest.mark.parametrize("dead", [0, 2, 10])
def test_a_dead_home_leaves_the_others_planning_and_its_battery_reverts(dead):
    street = field_street([1, 0, 1] * 4)
    street.live(20)
    assert groups(street) == [12]
    street.crash(street.sites[dead])
    street.live(65)
    assert groups(street) == [11] and not street.sites[dead].house.commanded
    assert "does not answer" in reasons(street.sites[1])[street.sites[dead].resident.name]
    assert report.mode(street.sites[1].home) == "partial"
    street.boot(street.sites[dead])
    street.live(30)
    assert groups(street) == [12]


@pytest.mark.parametrize("dead", [0, 3])
@pytest.mark.parametrize("after_s", [0.003, 0.007, 0.02])
def test_a_death_in_the_middle_costs_one_restart(dead, after_s):
    street = field_street([1, 0, 1, 1, 0])
    street.cycle()
    street.network.run(after_s)
    assert not any(site.home.planner.count for site in street.sites)
    street.crash(street.sites[dead])
    street.live(45)
    assert groups(street) == [4]
    assert all(site.home.planner.count == 1 for site in street.sites if site.running)


def test_a_split_street_gives_two_valid_plans_within_the_limit_and_then_heals():
    street = field_street([1, 0, 1, 0, 1], CHEAP_NOW, stored_kwh=1, terms={"import_limit_kw": 5.0})
    street.live(10)
    keys = [site.home.key for site in street.sites]
    for one, other in itertools.product(keys[:2], keys[2:]):
        street.network.cut |= {(one, other), (other, one)}
    street.live(60)
    assert groups(street) == [2, 3]
    assert all(site.home.plan.agreement.converged for site in street.sites)
    assert grid_kw(street) == pytest.approx(5, abs=0.05)
    street.network.cut.clear()
    street.live(75)
    assert groups(street) == [5]


def test_the_next_slot_is_agreed_before_it_starts():
    street = field_street([1, 0, 1])
    street.live(897)
    assert all(MIDNIGHT // 900 + 1 in site.home.planner.agreed for site in street.sites)
    street.live(
        6, lambda: [pytest.fail("a gap") for site in street.sites if report.mode(site.home) != "street"]
    )
    assert street.sites[0].home.plan.inputs.slot == MIDNIGHT // 900 + 1


def test_a_home_with_other_terms_is_left_out_and_both_sides_say_why():
    street = field_street([1, 0, 1])
    odd = street.sites[2]
    street.crash(odd)
    odd.street = msgspec.structs.replace(street.terms, import_limit_kw=9.0)
    street.boot(odd)
    street.live(30)
    assert groups(street) == [1, 2]
    assert "another street file" in reasons(street.sites[0])["home 02"]
    assert "another street file" in reasons(odd)["home 00"]


def test_tomorrows_tariff_can_be_handed_round_today():
    street = field_street([1, 0, 1], terms={"horizon_hours": 30.0})
    early = street.sites[1]
    street.crash(early)
    tomorrow = Tariff(since=street.terms.day_of(int(MIDNIGHT // 900) + 96), buy=0.4)
    early.street = msgspec.structs.replace(street.terms, tariffs=(PEAK_NOW, tomorrow))
    street.boot(early)
    street.live(15)
    assert groups(street) == [3]


def test_homes_that_fetched_different_amounts_plan_on_the_fullest_prices():
    street = field_street([1, 0, 1], AS_PUBLISHED)
    buy = np.linspace(0.1, 0.4, 24)
    for site, count in zip(street.sites, (4, 0, 24), strict=True):
        if count:
            site.home.learn_prices(Published.from_arrays(MIDNIGHT, 900, buy[:count], buy[:count] / 2))
    street.live(15)
    assert groups(street) == [3]
    assert all(np.array_equal(site.home.plan.inputs.market.buy, buy) for site in street.sites)


@pytest.mark.parametrize("odd", [0, 2])
def test_a_home_with_other_prices_plans_by_itself(odd):
    street = field_street([1, 1, 1], AS_PUBLISHED)
    for i, site in enumerate(street.sites):
        buy = np.full(24, 0.9 if i == odd else 0.3)
        site.home.learn_prices(Published.from_arrays(MIDNIGHT, 900, buy, buy / 9))
    street.live(120)
    assert groups(street) == [1, 2]
    assert [site.home.plan.inputs.market.buy[0] for site in street.sites] == [
        0.9 if i == odd else 0.3 for i in range(3)
    ]
    assert "other prices" in reasons(street.sites[odd])["home 01"]


def test_replayed_datagrams_change_nothing_even_after_a_restart():
    street, sent = field_street([1, 0, 1]), []
    street.network.tap = lambda _, receiver, datagram: sent.append((receiver, datagram))
    street.live(15)
    street.crash(street.sites[1])
    street.boot(street.sites[1])
    street.live(30)
    street.network.tap = None
    plans = [site.home.plan for site in street.sites]
    for receiver, datagram in sent:
        street.network.inject(receiver, datagram)
    street.live(60)
    assert groups(street) == [3] and [site.home.plan for site in street.sites] == plans


def test_an_override_reaches_the_battery_and_the_neighbours_plan_and_ends():
    street = field_street([1, 0, 1])
    street.live(15)
    owner, neighbour = street.sites[0], street.sites[2]
    assert neighbour.home.plan.battery_kw[0] < 1
    owner.home.override(Request("hold", minutes=5), street.unix_s)
    street.live(15)
    assert owner.house.battery_w == 0 and report.mode(owner.home) == "override"
    assert "you asked it to hold its charge until 00:05" in report.status(owner.home).summary
    assert neighbour.home.plan.battery_kw[0] > 1.4  # the load of all three
    street.live(300)
    assert report.status(owner.home).overrides == [] and report.mode(owner.home) == "street"


@pytest.mark.parametrize(("meter_lag_s", "inverter_lag_s"), [(0, 0), (5, 1), (1, 5), (4, 4)])
def test_a_kettle_in_a_passive_home_is_covered_calmly(meter_lag_s, inverter_lag_s):
    street = field_street([1, 0, 1], response_s=2, terms={"netting": "instant"})
    for site in street.sites:
        site.meter_lag_s, site.inverter_lag_s = meter_lag_s, inverter_lag_s
    street.live(60)
    for kettle_w in (2000, 0):
        street.sites[1].house.set_extra_load(kettle_w)
        grid, batteries = [], []

        def watch(grid=grid, batteries=batteries):
            grid.append(grid_kw(street))
            batteries.append([site.house.battery_w for site in street.sites])

        street.live(120, watch)
        assert grid[9:] == pytest.approx([0] * len(grid[9:]), abs=0.02)  # from 30 s on
        assert np.abs(np.diff(grid)).sum() < 2.05  # no hunting
        assert np.min(batteries) >= 0


def test_the_limit_holds_against_an_unforecast_load():
    street = field_street([1, 0, 1], CHEAP_NOW, stored_kwh=3, terms={"import_limit_kw": 6.0})
    street.live(30)
    assert grid_kw(street) <= 6.01 and street.sites[0].house.battery_w < 0
    street.sites[1].house.set_extra_load(11_000)
    street.live(15)
    assert grid_kw(street) == pytest.approx(6, abs=0.01)


def test_with_no_sum_a_home_follows_only_its_own_departure():
    street = field_street([1, 0, 1])
    street.live(30)
    before = [1000 * site.home.plan.battery_kw[0] for site in street.sites]
    street.network.quality = LinkQuality(loss=1)
    street.sites[0].house.set_extra_load(1000)
    street.sites[1].house.set_extra_load(700)
    street.live(18)
    assert [site.house.battery_w for site in street.sites] == pytest.approx(
        np.add(before, [1000, 0, 0]), abs=30
    )


def test_a_weather_forecast_is_not_added_to_pv_that_no_device_measures():
    street = field_street([0], terms={"slot_minutes": 1, "horizon_hours": 0.5})
    (site,) = street.sites
    site.distort = lambda reading: Reading(grid_kw=-3.0)
    site.home.outlook.given = None
    site.home.outlook.weather = Series.regular(MIDNIGHT, 86_400, np.array([3.5]))
    street.live(600)
    assert site.home.plan.inputs.household.net_kw[0] == pytest.approx(-3, abs=0.3)


def test_the_first_plan_of_a_new_home_counts_on_the_load_that_it_sees():
    street = field_street([1])
    street.sites[0].home.outlook.given = None
    street.live(6)
    assert street.sites[0].home.plan.inputs.load_kw == pytest.approx([0.5] * 24)


def test_no_neighbour_is_blamed_before_it_has_been_called():
    street = field_street([True, False])
    street.cycle(street.sites[:1])
    assert reasons(street.sites[0]) == {"home 01": "has no plan with this home yet"}


@pytest.mark.parametrize(
    ("spare_kw", "source"),
    [
        (0.0, "kW from the grid at 0.15"),
        (1.5, "kW, mostly from this home's spare solar"),
        (2.5, "kW from this home's spare solar"),
    ],
)
def test_the_status_names_where_most_of_a_charge_comes_from(spare_kw, source):
    street = field_street([True], CHEAP_NOW, stored_kwh=1.0)
    street.live(20)
    home = street.sites[0].home
    plan = replace(home.plan, schedule=replace(home.plan.schedule, battery_kw=np.array([-2.0] * 24)))
    snapshot = replace(home.snapshot, net_kw=-spare_kw, reading=Reading(battery_kw=-2.0))
    assert source in words.summary(home.street, "street", snapshot, Command(Range(-2.0, -2.0)), plan)
