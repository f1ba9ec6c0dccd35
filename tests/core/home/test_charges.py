"""Fees and peak charges in running homes, against the simulated houses' own counters."""

from dataclasses import replace
from datetime import date, timedelta

import numpy as np
import pytest

from controller.config import in_words
from controller.config.home import load_street
from controller.core.control.settings import BatterySettings
from controller.core.forecast.bands import Band
from controller.core.forecast.series import Series
from controller.core.forecast.tariff import PeakCharge, Tariff
from controller.core.home import report
from controller.simulation.street import SimHome, SimStreet, stepped_settings
from sim_devices.house import BatterySpec, HouseSpec
from tests.core.home.streets import MIDNIGHT
from tests.support import ROOT

SLOT_S, SLOTS = 10800, 8
FIRST = date(2027, 1, 30)
START_S = MIDNIGHT + 29 * 86400
NIGHT = Band(hours="00:00-06:00", buy=0.15, sharing_fee=0.02)


def street_of(loads_kw, batteries=(), slot_s=SLOT_S, terms=None, **keys):
    homes = []
    for number, kw in enumerate(np.array(loads_kw, dtype=float)):
        load, pv, has = kw.clip(0), (-kw).clip(0), number in batteries
        house = HouseSpec(tuple(load), tuple(pv), slot_s, START_S, False, BatterySpec() if has else None)
        forecast = tuple(Series.regular(START_S, slot_s, series) for series in (load, pv))
        settings = stepped_settings(BatterySettings() if has else None, slot_s)
        homes.append(SimHome(f"home {number}", house, settings, forecast))
    tariff = Tariff(buy=0.3, sell=0.05, **keys)
    terms = {"timezone": "UTC", "slot_minutes": slot_s // 60, "tariffs": (tariff,)} | (terms or {})
    return SimStreet(homes, terms, START_S)


def live(street, slots):
    """Each house's mean import per slot."""
    counted = []
    for slot in range(slots + 1):
        counted.append([(state := site.house.state()).import_wh - state.export_wh for site in street.sites])
        if slot < slots:
            street.live_slot()
    return np.diff(counted, axis=0).T * 3.6 / street.terms.slot_s


def free_kw(street):
    """Of the first slot of the plan that each running home has just agreed to."""
    slot = int(street.unix_s // street.terms.slot_s)
    plans = [site.home.planner.agreed[slot] for site in street.sites if site.running]
    return [float(plan.inputs.market.peaks[0].free_kw[0]) for plan in plans]


def random_loads(homes, days=3):
    return np.random.default_rng(1).uniform(-1.5, 3, (homes, days * SLOTS)).round(2)


@pytest.mark.parametrize("split", ["bargain", "price"])
def test_the_days_add_up_to_the_counters_bill_over_a_month_end(split):
    street = street_of(
        random_loads(3),
        [0],
        terms={"split": split},
        sharing_fee=0.06,
        bands=(NIGHT,),
        home_peak=PeakCharge(per_kw=3.1, floor_kw=1.0, minutes=360),
        street_peak=PeakCharge(per_kw=6.2, floor_kw=2.0, hours="06:00-21:00"),
    )
    kw = live(street, 3 * SLOTS)
    street.close_day()
    net, slot = kw.sum(axis=0), np.arange(3 * SLOTS) % SLOTS
    shared = np.minimum(kw.clip(0).sum(axis=0), (-kw).clip(0).sum(axis=0))
    true = 3 * (
        net @ np.where(net > 0, np.where(slot < 2, 0.15, 0.3), 0.05) + shared @ np.where(slot < 2, 0.02, 0.06)
    )
    for month, part in ((slice(0, 16), 2 / 31), (slice(16, 24), 1 / 28)):
        true += 3.1 * ((kw[:, month].reshape(3, -1, 2).mean(axis=2).max(axis=1) - 1).clip(0).sum() + 3 * part)
        true += 6.2 * (max(net[month][(slot[month] >= 2) & (slot[month] < 7)].max() - 2, 0) + 2 * part)
    days = [site.home.ledger.days(FIRST, FIRST + timedelta(2)) for site in street.sites]
    assert all(day.final and day.revision == 1 for own in days for day in own)
    bill_cents = sum(day.bill_cents for day in days[0])
    assert bill_cents == pytest.approx(100 * true, abs=6)
    assert sum(day.payment_cents for own in days for day in own) == bill_cents
    assert sum(day.fees_cents for day in days[0]) > 10 and days[0][2].peaks_cents > 100


@pytest.mark.parametrize(
    "keys", [{"street_peak": PeakCharge(per_kw=5.0, floor_kw=0.7)}, {"own_suppliers": True}]
)
def test_a_street_of_one_has_no_discount(keys):
    street = street_of(
        random_loads(1), [0], sharing_fee=0.06, bands=(NIGHT,), home_peak=PeakCharge(per_kw=3.0), **keys
    )
    live(street, 3 * SLOTS)
    street.close_day()
    days = street.sites[0].home.ledger.days()
    assert [(day.final, day.discount_cents, day.fees_cents) for day in days] == [(True, 0, 0)] * 3
    assert days[0].peaks_cents > 0


def test_a_day_settles_under_a_copy_of_the_default_rule():
    street = street_of(random_loads(2, 1), terms={"split": "BARGAIN".lower()})
    live(street, SLOTS)
    street.close_day()
    assert [site.home.ledger.days()[0].final for site in street.sites] == [True, True]


def test_all_homes_plan_on_one_street_peak_through_absences_restarts_and_a_month_end():
    loads = np.ones((3, 3 * SLOTS))
    loads[0, 2], loads[1, 2], loads[2, 3], loads[1, 9] = 4, 2, 4, 9
    street = street_of(loads, street_peak=PeakCharge(per_kw=5.0, floor_kw=3.5))
    live(street, 2)
    assert free_kw(street) == [3.5] * 3
    live(street, 1)  # The slot that is about to end counts already.
    assert len(set(free_kw(street))) == 1 and free_kw(street)[0] == pytest.approx(7, abs=0.01)
    live(street, 2)
    for site in street.sites:
        street.crash(site)
        street.boot(site)
    live(street, 1)
    assert free_kw(street) == [7] * 3
    live(street, 3)
    street.crash(street.sites[1])
    street.boot(street.sites[0])
    live(street, 3)
    assert free_kw(street) == pytest.approx([7 * 2 / 3] * 2)
    street.boot(street.sites[1])
    live(street, 2)
    assert free_kw(street) == [7] * 3, "a gap's estimate made a peak"
    january, february = street.sites[0].home.planner.agreed[int(street.unix_s // SLOT_S)].inputs.market.peaks
    assert (
        list(january.free_kw) == [7] * 2 + [np.inf] * 6 and list(february.free_kw) == [np.inf] * 2 + [3.5] * 6
    )
    assert february.per_kw < january.per_kw == 5
    live(street, 3)
    assert free_kw(street) == [3.5] * 3


def test_the_rest_of_an_averaging_period_has_what_its_first_slots_left():
    street = street_of(
        [[1, 1, 5, 5, 3, 3, 3, 3]], slot_s=900, home_peak=PeakCharge(per_kw=5.0, minutes=60, floor_kw=2.0)
    )
    home = street.sites[0].home
    live(street, 2)
    street.step(street.unix_s)
    assert home.plan.inputs.household.peaks[0].free_kw[:4] == pytest.approx([3, 3, 2, 2], abs=0.01)
    live(street, 3)
    street.crash(street.sites[0])
    street.boot(street.sites[0])
    street.step(street.unix_s)
    assert street.sites[0].home.plan.inputs.household.peaks[0].free_kw[3] == pytest.approx(3, abs=0.01)


def test_the_shadow_plans_without_the_fee_and_on_its_own_peak():
    loads = np.ones((2, SLOTS))
    loads[0, 1], loads[1, 1] = 3, -3
    street = street_of(loads, sharing_fee=0.1, street_peak=PeakCharge(per_kw=5.0, floor_kw=4.0))
    live(street, 3)
    for site, alone_kw in zip(street.sites, (3, 2), strict=True):
        seen = []
        site.home.ledger.plan = lambda slot, market, *_, seen=seen, **__: seen.append(market)
        site.home.bookkeeper.note(replace(site.home.planner.agreed[int(street.unix_s // SLOT_S)]))
        assert seen[0].sharing_fee is None and seen[0].peaks[0].free_kw[0] == alone_kw
    assert free_kw(street) == [4, 4]


@pytest.mark.parametrize(("fee", "said"), [(0.25, False), (0.26, True)])
def test_a_fee_above_buy_less_sell_is_a_problem_and_the_plan_goes_on(fee, said):
    street = street_of(random_loads(2), [0], sharing_fee=fee)
    street.step(START_S)
    status = report.status(street.sites[0].home)
    assert status.mode == "street" and any("sharing fee" in text for text in status.problems) == said


@pytest.mark.parametrize(
    ("terms", "complaint"), [({"method": "codes"}, "admm"), ({"slot_minutes": 60}, "whole number of slots")]
)
def test_a_peak_charge_that_the_street_cannot_plan_for_is_refused(terms, complaint):
    with pytest.raises(ValueError, match=complaint):
        street_of([[1]], slot_s=900, terms=terms, home_peak=PeakCharge(per_kw=5.0, minutes=15))


@pytest.mark.parametrize(
    ("name", "said"),
    [
        ("shared-meter", "The street's highest import over 15 minutes during 07:00-21:00 costs 6 CHF per kW"),
        ("austria", "costs a fee of 0.04 EUR per kWh"),
        ("flanders", "costs 4.5 EUR per kW in each month, for at least 2.5 kW"),
    ],
)
def test_the_example_street_files_read_as_their_comments_say(name, said):
    street = load_street(ROOT / "config" / f"street-{name}.toml")
    assert said in " ".join(in_words.tariff_lines(street.tariffs[0], street.currency))
