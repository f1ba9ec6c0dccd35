"""Days around a change of terms are settled as they would be by homes that had the new file all along."""

from datetime import UTC, datetime, timedelta

import pytest
from msgspec import convert
from msgspec.structs import replace

from controller.core.forecast.tariff import Tariff
from controller.core.home.street import Member
from controller.core.joining.amending import Agreed, with_member, with_tariff
from controller.core.ledger.corrections import Correction
from controller.core.ledger.ledger import Saved
from controller.simulation.street import SimHome, SimStreet, stepped_settings
from controller.statements import held, merging
from controller.statements.period import Period
from sim_devices.house import HouseSpec

START = datetime(2027, 3, 10, tzinfo=UTC)
SLOTS_A_DAY = 4
CHARGES = {"buy": 0.5, "sharing_fee": 0.02, "home_peak": {"per_kw": 3.0}, "street_peak": {"per_kw": 2.0}}


def day(number):
    return START.date() + timedelta(number)


def street_of(*loads_kw):
    homes = [
        SimHome(
            name,
            HouseSpec(load_kw=(max(kw, 0),), pv_kw=(max(-kw, 0),), start_unix_s=START.timestamp()),
            stepped_settings(None, 86_400 // SLOTS_A_DAY),
        )
        for name, kw in zip("ABC", loads_kw, strict=False)
    ]
    keys = {"timezone": "UTC", "slot_minutes": 1440 // SLOTS_A_DAY, "tariffs": (Tariff(buy=0.25),)}
    return SimStreet(homes, keys, START.timestamp())


def live(street, days):
    for _ in range(round(days * SLOTS_A_DAY)):
        street.live_slot()


def tell(sites, terms):
    for site in sites:
        site.street = terms
        site.home.change_terms(terms)


def correction(kind, first, last):
    return convert({"correct": kind, "first": first, "last": last, "reason": "agreed"}, Correction)


def listed(sites, days):
    period, terms = Period(day(0), day(days - 1)), sites[0].street
    statements = [held.own(s.saved.days.values(), terms, s.home.key, period, day(days)) for s in sites]
    return merging.merge(statements, terms, period)


def settled(site, days):
    return [(d.final, d.payment_cents, d.bill_cents) for d in site.home.ledger.days()[:days]]


def test_a_fee_and_peak_charges_from_tomorrow_need_no_restart():
    results = []
    for is_live in (True, False):
        street = street_of(2.0, -1.0)
        new = with_tariff(street.terms, convert(CHARGES, Tariff), day(1))
        if not is_live:
            for site in street.sites:
                site.street = new
                street.boot(site)
        live(street, 0.5)
        if is_live:
            tell(street.sites, new)
        live(street, 3)
        results.append([settled(site, 3) for site in street.sites])
    assert results[0] == results[1]
    # 24 kWh bought and 24 shared each day; the peaks are 2 kW at home and 1 kW in the street.
    assert [(final, bill) for final, _, bill in results[0][0]] == [(True, 600), (True, 2048), (True, 1248)]


@pytest.mark.long
@pytest.mark.parametrize("is_off", [True, False], ids=["switched off", "cut off"])
def test_a_home_that_learns_of_new_terms_a_week_late_settles_that_week_by_them(is_off):
    street = street_of(1.0, 1.0, 1.0)
    *others, away = street.sites
    new = with_tariff(street.terms, Tariff(buy=0.5), day(2))
    live(street, 0.5)
    if is_off:
        street.crash(away)
    for site in others:
        street.network.cut |= {(site.home.key, away.home.key), (away.home.key, site.home.key)}
    tell(others, new)
    live(street, 7)
    street.network.cut.clear()
    street.boot(away)
    live(street, 0.25)
    tell([away], new)
    live(street, 0.5)
    if is_off:  # Its counter does not tell how much of the week's energy passed at each price.
        assert "has a gap" in others[0].home.ledger.days()[3].waiting[0]
        others[0].home.ledger.correct(correction("accept", day(0), day(7)))
    live(street, 1)
    for site in street.sites:
        assert settled(site, 8) == [(True, 600, 1800)] * 2 + [(True, 1200, 3600)] * 6


def test_a_lost_key_leaves_no_day_open_and_one_line_in_the_list():
    street = street_of(1.0, 1.0, 1.0)
    kept, lost, renewed = street.sites
    old = replace(street.terms, homes=street.terms.homes[:2])
    street.crash(renewed)
    tell([kept, lost], old)
    live(street, 1.5)
    street.crash(lost)
    wanted = with_member(old, Member("B", street.terms.homes[2].key), lost.home.key)
    renewed.street = Agreed(old).amended(wanted, day(2)).street
    tell([kept], renewed.street)
    street.boot(renewed)
    live(street, 2)
    assert "correct close" in kept.home.ledger.days()[1].waiting[0]
    kept.home.ledger.correct(correction("close", day(1), day(1)))
    live(street, 1)
    assert settled(kept, 4) == [(True, 600, 1200), (True, 600, 600), (True, 600, 1200), (True, 600, 1200)]
    merged = listed([kept, renewed], 4)
    assert [(home.name, home.due_cents, home.left_out_days) for home in merged.homes] == [
        ("A", 2400, 0),
        ("B", 1800, 1),
    ]
    assert merged.bill_cents == merged.due_cents == 4200
    assert f"B has a new key from {day(2)}; 6.00 of its line is for the days before." in merged.warnings


def test_the_list_says_that_a_first_day_lacks_the_hours_before_each_homes_first_reading():
    street = street_of(1.0, 1.0)
    founded = replace(street.terms, homes=tuple(replace(h, since=day(0)) for h in street.terms.homes))
    for site in street.sites:
        street.crash(site)
    street.unix_s += 86_400 // SLOTS_A_DAY
    for site in street.sites:
        site.street = founded
        street.boot(site)
    live(street, 0.5)
    street.sites[1].saved = Saved()  # Its ledger is lost, which looks like joining late.
    street.boot(street.sites[1])
    live(street, 1)
    merged = listed(street.sites, 1)
    assert [home.due_cents for home in merged.homes] == [450, 150]
    assert "first day" in merged.warnings[0]
