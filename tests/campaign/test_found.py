"""What the campaign found, each as a named case."""

from dataclasses import replace
from zoneinfo import ZoneInfo

import msgspec
import pytest

from controller.core.control.overrides import Request
from controller.core.control.settings import BatterySettings
from controller.core.forecast.prices import PriceBook
from controller.core.forecast.tariff import AS_PUBLISHED
from controller.core.home import report
from controller.core.ledger import settlement
from controller.core.protocol.circle import ProtocolViolation
from controller.core.protocol.messages import Part
from controller.documents import parsing
from controller.documents.errors import InputError
from tests.campaign.bad_datagrams import resealed
from tests.campaign.neighbourhood import Neighbourhood, household
from tests.core.home.streets import MIDNIGHT, field_street

RESERVE_WH = 1000


def test_a_stuck_charge_reading_does_not_cost_the_reserve():
    street = field_street([True], stored_kwh=3.0)
    (site,) = street.sites
    site.distort = lambda reading: replace(reading, charge_percent=30.0)
    site.home.override(Request("discharge", 120), street.unix_s)
    street.live(2400)
    assert RESERVE_WH <= site.house.stored_wh < RESERVE_WH + 30
    assert any("does not fall" in problem for problem in report.problems(site.home))
    site.distort = None
    street.live(6)
    assert not report.problems(site.home)


@pytest.mark.parametrize("lost", ["charge_percent", "max_discharge_kw"])
def test_what_the_battery_gave_while_unreadable_counts_toward_the_reserve(lost):
    street = field_street([True], stored_kwh=1.1)
    (site,) = street.sites
    site.house.set_extra_load(4500)
    site.home.override(Request("pause", 0.1), street.unix_s)
    street.live(3)
    site.distort = lambda reading: replace(reading, **{lost: None})
    site.home.override(Request("discharge", 60), street.unix_s)
    street.live(9)
    street.crash(site)
    site.house.set_extra_load(-500)  # so that the inverter's own mode takes nothing afterwards
    street.live(120)
    assert RESERVE_WH <= site.house.stored_wh < 1050


@pytest.mark.parametrize("back_s", [3600, 400 * 86_400])
def test_a_clock_that_goes_back_does_not_prolong_a_forced_discharge(back_s):
    street = field_street([True])
    (site,) = street.sites
    site.home.override(Request("discharge", 2), street.unix_s)
    street.live(60)
    site.clock_error_s = -back_s
    street.live(45)
    assert site.house.battery_w == 5000
    street.live(30)
    assert site.house.battery_w < 600


@pytest.mark.parametrize("word", [0, -1], ids=["money", "power"])
def test_a_plan_with_an_impossible_total_is_rejected(word):
    """With no battery there are two sums, and the second is the bargain's."""
    street = field_street([False, False])
    honest, liar = street.sites
    poll, lies = liar.poll, []

    def inflate(message):
        fields = msgspec.msgpack.decode(message)
        if fields[0] == Part.__struct_config__.tag and fields[2:4] == [0, 4]:
            words = memoryview(data := bytearray(fields[-1])).cast("Q")
            words[word] ^= 1 << 62
            lies.append(data)
            fields[-1] = data
        return msgspec.msgpack.encode(fields)

    liar.poll = lambda now_s: [(to, resealed(liar.identity, to, sent, inflate)) for to, sent in poll(now_s)]
    street.live(30)
    assert lies and len(honest.home.plan.members) < 2
    liar.poll = poll
    street.live(90)
    assert len(honest.home.plan.members) == 2
    assert honest.home.plan.agreement.grid_kw == pytest.approx(1.0)


@pytest.mark.parametrize("key", ["charge_efficiency", "discharge_efficiency"])
def test_an_efficiency_near_zero_is_refused(key):
    with pytest.raises(InputError, match=rf"{key} is 1e-300; use a value that is at least 0\.1"):
        parsing.convert({key: 1e-300}, BatterySettings, "home.toml")


@pytest.mark.parametrize("meter_is_changed", [False, True])
def test_a_true_export_is_not_held_to_a_guess_in_a_slot_that_two_gaps_share(meter_is_changed):
    street = Neighbourhood([household("Ada", [0.3] * 26 + [3.0] + [0.3] * 33)])
    (ada,) = street.homes
    street.live(2)
    street.switch_off(ada)
    street.live(hours=4)
    street.switch_on_with_its_saved_time(ada)
    street.sim.step(street.sim.unix_s + 5)
    street.sim.unix_s -= 5
    ada.meter = "dead"
    street.live(hours=10)
    if meter_is_changed:
        ada.change_meter((0.0, 0.0))
    ada.meter = "sound"
    street.live(1)
    street.enter_export(ada, 2, 2)
    street.live(hours=4)
    assert ada.paid()[2] == pytest.approx(street.true_cents(2)[ada.identity.public], abs=1)


def test_a_new_plan_in_a_homes_first_slot_does_not_lose_what_its_battery_did_before():
    street = field_street([True], stored_kwh=5.0, terms={"slot_minutes": 5})
    (site,) = street.sites
    site.home.override(Request("discharge", 3), street.unix_s)
    street.live(300)
    true_wh = site.house.stored_wh - 5000
    street.live(6)
    assert true_wh < -200
    assert site.saved.slots[int(MIDNIGHT)].stored_change_wh == pytest.approx(true_wh, abs=5)


def test_months_without_prices_are_looked_through_once_and_not_once_for_each_slot(monkeypatch):
    work_out, worked = PriceBook._work_out, []
    monkeypatch.setattr(PriceBook, "_work_out", lambda *given: worked.append(given) or work_out(*given))
    book = PriceBook((AS_PUBLISHED,), ZoneInfo("UTC"), 900)
    assert not len(book.ahead(2_000_000, 100 * 96))
    assert len(worked) == 1


def test_a_meeting_that_keeps_failing_is_not_called_every_few_seconds(monkeypatch):
    tries = []

    def failing(meeting, *_):
        tries.append(meeting)
        raise ProtocolViolation("spoilt")
        yield

    street = Neighbourhood([household("Ada", 0.3)])
    street.live(hours=22)
    monkeypatch.setattr(settlement.Meeting, "run", failing)
    street.sim.wait_until(street.sim.unix_s + 7200 + 60)
    street.sim.cycle()
    street.sim.wait_until(street.sim.unix_s + 3600)
    assert 10 < len(tries) < 40
