"""Planning again from the last solution."""

from dataclasses import replace

import numpy as np
import pytest

from controller.core.planning.problem import Household
from controller.simulation.generated import paper_street, street
from tests.core.planning.streets import agree, parts, shortfall

both_methods = pytest.mark.parametrize("method", ["admm", "codes"])


def window(market, homes, first, last):
    return (
        replace(market, buy=market.buy[first:last], sell=market.sell[first:last]),
        [replace(home, net_kw=home.net_kw[first:last]) for home in homes],
    )


def a_slot_later(homes, agreements, hours):
    def moved(battery, kw):
        return battery and replace(battery, initial_kwh=battery.initial_kwh - battery.drawn_kwh(kw, hours))

    return [
        Household(home.net_kw, moved(home.battery, agreement.schedule.battery_kw[0]))
        for home, agreement in zip(homes, agreements, strict=True)
    ]


@both_methods
def test_an_unchanged_street_keeps_its_plan_whoever_convenes(method):
    market, homes = parts(paper_street())
    first, memories = agree(market, homes, method)
    again, _ = agree(market, homes[::-1], method, memories[::-1])
    assert (again[0].rounds, again[0].converged) == (1, True)
    for before, after in zip(first, again[::-1], strict=True):
        assert np.array_equal(before.schedule.battery_kw, after.schedule.battery_kw)


def test_a_plan_that_is_followed_stays_the_same():
    market, homes = parts(paper_street())
    first, memories = agreements, _ = agree(market, homes)
    for slot in range(1, 12):
        homes = a_slot_later(homes, agreements, market.slot_hours)
        agreements, memories = agree(
            *window(market, homes, slot, 24), "admm", [m.shifted(1) for m in memories]
        )
        assert agreements[0].schedule.battery_kw == pytest.approx(
            first[0].schedule.battery_kw[slot:], abs=1e-9
        )


@both_methods
def test_a_rolling_horizon_takes_fewer_rounds_than_starting_afresh(method):
    market, homes = parts(street(4, slots=48, step_minutes=60))
    agreements, memories = agree(*window(market, homes, 0, 24), method)
    warm = cold = 0
    for slot in range(1, 6):
        homes = a_slot_later(homes, agreements, market.slot_hours)
        now = window(market, homes, slot, slot + 24)
        agreements, memories = agree(*now, method, [memory.shifted(1) for memory in memories])
        assert shortfall(*now, agreements) <= 1e-3
        warm += agreements[0].rounds
        cold += agree(*now, method)[0][0].rounds
    assert warm < 0.7 * cold


@both_methods
@pytest.mark.parametrize(("shift", "slots"), [(1, 6), (2, 24), (12, 12), (99, 12), (-1, 12)])
def test_memories_of_another_street_and_horizon_do_no_harm(method, shift, slots):
    _, memories = agree(*parts(street(4, "spot", seed=1, slots=12, step_minutes=60)))
    market, homes = parts(street(4, seed=2, slots=slots, step_minutes=60))
    agreements, _ = agree(market, homes, method, [None, *(memory.shifted(shift) for memory in memories[:3])])
    assert agreements[0].converged
    assert shortfall(market, homes, agreements) <= 1e-3
