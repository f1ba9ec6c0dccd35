"""Sentences of the status that once read oddly."""

from dataclasses import replace as changed
from types import SimpleNamespace

import numpy as np
from msgspec.structs import replace

from controller.core.control.decide import Command
from controller.core.home import reasons, report
from controller.panel import sentences
from controller.panel.figures import day_ahead
from tests.core.home.streets import CHEAP_NOW, MIDNIGHT, field_street
from tests.panel.homes import sunny_status


def test_a_peak_goes_by_the_time_at_which_its_price_begins():
    street = field_street([True], CHEAP_NOW)
    street.step(MIDNIGHT)
    home = street.sites[0].home
    at_five = np.where(np.arange(len(home.plan.battery_kw)) == 20, 1.0, 0.0)
    kept = {name: getattr(home.plan, name) for name in ("inputs", "agreement", "stance", "moves_battery_now")}
    late = SimpleNamespace(battery_kw=at_five, **kept)
    snapshot = changed(home.snapshot, reading=changed(home.snapshot.reading, battery_kw=0.0))
    assert "for the 01:00 peak" in reasons.summary(home.street, "alone", snapshot, Command(None), late)


def test_a_home_alone_is_told_so_once():
    street = field_street([False])
    street.step(MIDNIGHT)
    status = report.status(street.sites[0].home)
    assert sentences.mode(status) == "Planning alone" and "planning" not in status.summary


def test_a_charge_too_small_to_show_is_not_listed():
    status = sunny_status()
    status = replace(status, plan=replace(status.plan, battery_kw=[0, -0.08, -0.08, 0, 2.0] + [0] * 91))
    assert sentences.battery_ahead(status, day_ahead(status)) == ["Discharge 0.5 kWh, 14:15–14:30"]
