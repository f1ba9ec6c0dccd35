import html
import re
from datetime import datetime
from zoneinfo import ZoneInfo

import pytest

from controller.core.control.overrides import Override
from controller.core.home.status import DeviceStatus, Live, Month, Neighbour, PastSlot
from controller.panel import sentences
from controller.panel.figures import day_ahead, present_slot
from controller.panel.web import charts, page
from tests.panel.homes import NAME, NOON, ZONE, awkward_statuses, sunny_status

AWKWARD = awkward_statuses()


@pytest.mark.parametrize("case", AWKWARD)
def test_every_kind_of_home_has_a_page_with_no_placeholder(case):
    text = page.render(AWKWARD[case], True).decode()
    assert AWKWARD[case].summary in html.unescape(text)
    assert not re.search(r"\b(None|nan|inf)\b|-0\.0+\b(?!\d)", text)


def test_names_and_reasons_stay_text():
    crowd = [Neighbour(NAME, i % 2 == 0, NAME) for i in range(40)]
    status = sunny_status(street=NAME, summary=NAME, currency=NAME, problems=[NAME], neighbours=crowd)
    text = page.render(status, True).decode()
    assert "<b>Søren" not in text
    assert html.unescape(text).count(NAME) > 45


def test_the_day_ahead_starts_at_the_present_slot():
    status = sunny_status(time_s=NOON.timestamp() + 3600)
    assert len(day_ahead(status)) == 92
    assert present_slot(status).buy == status.plan.buy[4]
    assert present_slot(sunny_status(time_s=NOON.timestamp() - 3600)) is None
    assert day_ahead(AWKWARD["plan ran out"]) == []


def test_the_plan_in_words():
    status = sunny_status()
    assert sentences.battery_ahead(status, day_ahead(status)) == [
        "Charge 4.7 kWh, until 15:30",
        "Discharge 6.6 kWh, 17:30–21:00",
        "Discharge 1.6 kWh, 06:30–08:30 tomorrow",
        "Charge 3.7 kWh, 11:30–13:15 tomorrow",
    ]
    assert "dearest at 19:00 (0.459)" in sentences.prices_ahead(status, day_ahead(status))


def test_signs_become_words():
    flows = sentences.flows(sunny_status(live=Live(grid_kw=1.5, pv_kw=-0.01, battery_kw=2.0)))
    assert [flow[1:] for flow in flows] == [
        ("Solar", "0.0", "idle"),
        ("Home", "–", "no reading"),
        ("Battery", "2.0", "discharging"),
        ("Grid", "1.5", "importing"),
    ]
    assert sentences.month_amounts(Month(-1250, -5, 1, 0), "DKK") == [
        ("12.50 DKK", "to receive"),
        ("0.05 DKK", "lost against being billed alone"),
    ]


def test_what_a_home_lacks_is_left_out():
    status = sunny_status(live=Live(grid_kw=1.0, load_kw=1.0), plan=None, has_battery=False, mode="released")
    assert [flow.label for flow in sentences.flows(status)] == ["Home", "Grid"]
    assert sentences.mode(status) == "Not in a plan"


def test_today_compares_only_slots_that_have_both_sides():
    today = [PastSlot(0, 4, 0, 8, 0), PastSlot(900, -4, 0, -2, 0), PastSlot(1800, None, None, 100, 0)]
    assert sentences.today(sunny_status(today=today)) == (
        "Imported 2.0 kWh (planned 1.0) and exported 0.5 kWh (planned 1.0)."
    )


def test_an_overrides_end_is_in_the_streets_time():
    status = sunny_status()
    ends = [sentences.override(status, Override("hold", status.time_s + 3600 * h)) for h in (1, 12, 72)]
    assert [end.split("until ")[1] for end in ends] == ["14:20", "01:20 tomorrow", "13:20 on 21 June"]


def test_the_time_axis_follows_the_clocks_going_back():
    midnight = datetime(2026, 10, 25, tzinfo=ZoneInfo(ZONE)).timestamp()
    axis = charts.time_axis(sunny_status(), midnight, midnight + 25 * 3600)
    assert axis.marks[:3] == [(0, "00:00"), (20, "04:00"), (36, "08:00")]


@pytest.mark.parametrize("values", [[0], [0.3, 0.31], [-0.5, -0.1], [-3, 7], [1e-9], [4200], [None]])
def test_a_value_axis_holds_zero_and_every_value(values):
    axis = charts.value_axis([(0, value) for value in values], 0.01)
    assert all(axis.high <= value <= axis.low for value in values if value is not None)
    assert "0" in [mark.label for mark in axis.marks]
    assert 2 <= len(axis.marks) <= 6


def test_a_missing_value_is_a_gap_and_not_a_zero():
    x, y = charts.Axis(0, 4, []), charts.Axis(10, 0, [])
    points = [(0, 5.0), (1, 10.0), (2, None), (3, 2.0)]
    assert charts.steps(points, 1, x, y) == "M0 50V50H25V0H50M75 80V80H100"


def test_each_device_says_what_it_does_and_what_a_dead_board_leaves():
    devices = [
        DeviceStatus("p1 at p1:///dev/ttyUSB0", NAME, ["grid"], False, []),
        DeviceStatus("fronius at tcp://a", None, ["pv", "battery"], True, ["battery", "pv"], lapses=False),
    ]
    text = page.render(sunny_status(devices=devices, live=Live(pv_kw=2.0, pv_limit_kw=2.0)), True).decode()
    assert "<b>Søren" not in text and text.count("gives no reading") == 1
    for words in (
        "Reads the grid.",
        "and curtails solar. If this board dies, it keeps its last",
        "held to 2",
    ):
        assert words in text
