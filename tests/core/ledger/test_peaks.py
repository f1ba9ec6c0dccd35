"""Monthly peaks and own suppliers through late reports, corrections, lost cards and changes of members.

The right values come from the simulated houses' own counters.
"""

import msgspec
import numpy as np
import pytest

from controller.core.forecast.tariff import PeakCharge
from controller.core.ledger.corrections import Amend, Close, Export
from controller.statements import tables
from tests.campaign.neighbourhood import SELL, START_S, Neighbourhood, day, household

SLOT_S, SLOTS, FEE = 21600, 4, 0.07
NAMES = ("Ada", "Ben", "Cy")
KINDS = {
    "street peak": {"street_peak": PeakCharge(per_kw=6.2, floor_kw=1.5)},
    "own suppliers": {"home_peak": PeakCharge(per_kw=3.1, floor_kw=1.5), "own_suppliers": True},
}
every_kind = pytest.mark.parametrize("kind", KINDS)


def neighbourhood(kind, names=NAMES, **terms):
    """Ada's and the street's highest slot is on day 1, and the next highest on day 3."""
    kw = np.random.default_rng(3).uniform(-1.5, 2, (3, 12 * SLOTS)).round(3)
    kw[0, 6], kw[0, 14] = 12, 8
    homes = [household(n, k.clip(0), (-k).clip(0), slot_s=SLOT_S) for n, k in zip(names, kw, strict=False)]
    street = Neighbourhood(homes, slot_s=SLOT_S, charges=KINDS[kind] | {"sharing_fee": FEE}, **terms)
    street.kw = kw[: len(names)].copy()
    return street


def assert_right(street, kind, days, members=None):
    """`members` says for each home and slot whether it belongs."""
    members = np.ones_like(street.kw) if members is None else members
    kw, members = (street.kw * members)[:, : days * SLOTS], members[:, : days * SLOTS]
    imported, exported, net = kw.clip(0), (-kw).clip(0), kw.sum(axis=0)
    shared = np.minimum(imported.sum(axis=0), exported.sum(axis=0))
    standing = 0.9 * (members / members.sum(axis=0)).sum(axis=1) / SLOTS
    listed = street.listed(0, days - 1)
    assert listed.problems == [] and listed.payments_cents == listed.bill_cents
    if kind == "street peak":
        peak = 6.2 * (net.max() - 1.5)
        bill = 6 * (net @ np.where(net > 0, 0.3, SELL) + FEE * shared.sum()) + peak + (0.9 + 0.3) * days
    else:
        taken, given = (side * shared / side.sum(axis=0).clip(1e-9) for side in (imported, exported))
        peaks = 3.1 * (kw.max(axis=1) - 1.5).clip(0)
        bills = 6 * (0.3 * (imported - taken) + FEE * taken - SELL * (exported - given)).sum(axis=1)
        bills += peaks + standing + 0.15 * members.sum(axis=1) / SLOTS
        assert [home.supplier_cents for home in listed.homes] == pytest.approx(100 * bills, abs=days)
        assert sum(home.neighbours_cents for home in listed.homes) == 0
        peak, bill = peaks.sum(), bills.sum()
    assert listed.bill_cents == pytest.approx(100 * bill, abs=days)
    assert listed.peaks_cents == pytest.approx(100 * peak, abs=days / 2)
    assert listed.fees_cents == pytest.approx(600 * FEE * shared.sum(), abs=days / 2)


def revisions(home):
    return [line.revision for line in home.days().values()]


def set_slot(street, number, slot, kw):
    street.kw[number, slot] = kw
    given = [(START_S + slot * SLOT_S, round(6000 * kw), 0)]
    street.correct(street.homes[number], Export, slot // SLOTS, slot // SLOTS, slots=given, measured_too=True)


@every_kind
@pytest.mark.parametrize("split", ["bargain", pytest.param("price", marks=pytest.mark.long)])
def test_a_correction_moves_the_months_peak_to_a_later_day_and_back(kind, split):
    street = neighbourhood(kind, split=split)
    street.live(5)
    assert_right(street, kind, 5)
    ben = street.homes[1]
    assert revisions(ben) == [1] * 5
    for kw in (0.5, 15):
        set_slot(street, 0, 6, kw)
        street.live(hours=6)
        assert_right(street, kind, 5)
        assert (ben.days()[3].peaks_cents > 1000) == (kw < 8)
    assert "month's peak" in ben.days()[3].earlier[0].reason
    assert revisions(ben) == [1, 3, 1, 3, 1]


@every_kind
@pytest.mark.long
def test_days_that_are_settled_together_after_an_absence_need_no_revision(kind):
    street = neighbourhood(kind)
    ada = street.homes[0]
    street.live(1)
    street.switch_off(ada)
    street.live(4)
    street.switch_on(ada)
    street.sim.cycle([ada])
    street.enter_export(ada, 0, 4)
    street.live(hours=12)
    assert_right(street, kind, 5)
    assert revisions(street.homes[1]) == [1] * 5


@every_kind
def test_a_late_report_revises_the_peak_of_days_that_were_closed_without_it(kind):
    street = neighbourhood(kind, settle_without_after_days=1)
    ada, ben, _ = street.homes
    street.live(1)
    street.switch_off(ada)
    street.live(5)
    assert [line.final for line in ben.days().values()] == [True] * 5 + [False]
    assert revisions(ben) == [1] * 6
    if kind == "own suppliers":
        assert sum(home.neighbours_cents for home in street.listed(1, 4).homes) == 0
    street.switch_on(ada)
    street.sim.cycle([ada])
    street.enter_export(ada, 0, 5)
    street.live(hours=12)
    assert_right(street, kind, 6)


@every_kind
@pytest.mark.long
def test_the_survivor_of_two_closes_days(kind):
    street = neighbourhood(kind, NAMES[:2], settle_without_after_days=1)
    ada, ben = street.homes
    street.live(1)
    street.switch_off(ben)
    street.live(4)
    street.correct(ada, Close, 1, 3)
    street.live(hours=12)
    assert [line.final for line in ada.days().values()] == [True] * 4 + [False]
    assert ada.days()[1].peaks_cents > 2000 and ada.days()[3].peaks_cents == 0


@every_kind
def test_a_new_card_is_not_charged_for_the_months_peak_again(kind):
    street = neighbourhood(kind)
    ada = street.homes[0]
    street.live(3)
    street.new_card(ada)
    street.switch_on(ada)
    street.live(2)
    assert_right(street, kind, 5)
    assert revisions(street.homes[1]) == [1] * 5


@every_kind
def test_the_months_peak_outlasts_a_newcomer_and_the_leaving_of_who_caused_it(kind):
    street = neighbourhood(kind)
    ada, ben, cy = street.homes
    street.edit_member(cy, since=day(3))
    street.edit_member(ada, until=day(3))
    street.live(5)
    street.switch_off(ada)
    set_slot(street, 1, 1, 14)
    street.live(1)
    members = np.ones_like(street.kw)
    members[2, : 3 * SLOTS] = members[0, 4 * SLOTS :] = 0
    assert_right(street, kind, 6, members)
    assert ben.days()[0].revision == 2


@every_kind
@pytest.mark.long
def test_a_mistyped_floor_is_put_right(kind):
    street = neighbourhood(kind)
    (right,), key = street.street.tariffs, next(iter(KINDS[kind]))
    street.hand_round(tariffs=(msgspec.structs.replace(right, **{key: PeakCharge(per_kw=3.1, floor_kw=15)}),))
    street.live(4)
    assert street.listed().peaks_cents == 0
    street.hand_round(tariffs=(right,))
    street.live(hours=6)
    for home in street.homes:
        street.correct(home, Amend, 0, 3)
    street.live(hours=12)
    assert_right(street, kind, 4)


def test_statements_separate_the_supplier_from_the_neighbours():
    street = neighbourhood("own suppliers")
    street.live(3)
    for number in range(3):
        lines = [home.days()[number] for home in street.homes]
        assert sum(line.payment_cents - line.supplier_cents for line in lines) == 0
    own = tables.of_days(street.statement(street.homes[0]), street.street)
    for table in (own, tables.of_homes(street.listed())):
        columns = list(table.columns)
        for row in (*table.rows, table.total):
            assert row[-2] + row[-1] == row[columns.index("payment")] and row[-1] != row[-2]
        text = tables.as_text(table)
        assert "Supplier  Neighbours" in text and "in sharing fees" in text
