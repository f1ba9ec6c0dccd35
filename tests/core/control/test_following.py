import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from controller.core.control.following import Offer, move, offer
from controller.core.control.limits import Range
from controller.core.control.net_load import NetLoad
from controller.core.control.stance import Prices, Willingness, willingness
from controller.core.planning.problem import Battery

LOSSLESS = Battery(10, 5, 5, 5)
LOSSY = Battery(10, 5, 5, 5, wear_per_kwh=0.02, charge_efficiency=0.9, discharge_efficiency=0.9)
FREE = Willingness(2, 2)


@pytest.mark.parametrize(
    ("battery", "worth", "expected"),
    [
        (LOSSY, 0.50, (0, 2)),
        (LOSSY, 0.29, (1, 2)),
        (LOSSY, 0.15, (2, 2)),
        (LOSSY, 0.04, (2, 1)),
        (LOSSY, 0.01, (2, 0)),
        (LOSSLESS, 0.30, (0, 2)),
        (LOSSLESS, 0.05, (2, 0)),
    ],
)
def test_willingness_follows_the_worth_of_stored_energy(battery, worth, expected):
    assert willingness(battery, worth, Prices(0.30, 0.05, 0.30)) == expected


def powers(homes, import_limit_kw=None):
    """`homes` holds net load, planned power and willingness; each battery can do 5 kW either way."""
    offers = [offer(net, planned, Range(-5, 5), willing) for net, planned, willing in homes]
    total = Offer.of(np.sum([own.terms() for own in offers], axis=0))
    moves = (move(own, total, import_limit_kw, None) for own in offers)
    return [home[1] + moved.battery_kw for home, moved in zip(homes, moves, strict=True)]


def test_charging_stops_before_anyone_discharges():
    assert powers([(0, -2, FREE), (0, 0, FREE)]) == pytest.approx([0, 0])
    assert powers([(3, -2, FREE), (0, 0, FREE)]) == pytest.approx([1.5, 1.5])


def test_planned_charging_from_the_grid_is_not_fed_by_a_neighbour():
    assert powers([(1, -2, Willingness(0, 2)), (0, 0, FREE)]) == pytest.approx([-2, 1])


def test_beyond_the_limit_even_the_unwilling_move_but_no_further_than_needed():
    assert powers([(12, -2, Willingness(0, 2)), (0, 0, Willingness(1, 2))], 10) == pytest.approx([1, 1])


kw = st.floats(-5, 5)


@given(
    st.lists(
        st.tuples(kw, kw, st.builds(Willingness, st.integers(0, 2), st.integers(0, 2))),
        min_size=1,
        max_size=6,
    ),
    st.none() | st.floats(0, 10),
)
def test_following_stays_in_range_and_never_overshoots(homes, limit_kw):
    after = powers(homes, limit_kw)
    load_kw = sum(home[0] for home in homes)
    rest_kw, grid_kw = load_kw - sum(home[1] for home in homes), load_kw - sum(after)
    assert all(-5 - 1e-9 <= power <= 5 + 1e-9 for power in after)
    assert min(rest_kw, 0) - 1e-9 <= grid_kw <= max(rest_kw, 0) + 1e-9
    if limit_kw is not None:
        assert grid_kw <= max(limit_kw, load_kw - 5 * len(homes)) + 1e-9


@pytest.mark.parametrize(("meter_lag", "inverter_lag"), [(0, 0), (2, 0), (0, 2), (1, 2)])
def test_a_batterys_own_move_never_looks_like_load(meter_lag, inverter_lag):
    battery_kw, estimate = [0.0] * 5 + [3.0] * 6 + [-2.0] * 10, NetLoad(lag_s=10)
    for cycle in range(3, len(battery_kw) - 1):
        net_kw = estimate.update(
            1 - battery_kw[cycle - meter_lag], battery_kw[cycle - inverter_lag], 3 * cycle
        )
        assert net_kw == pytest.approx(1)
        if battery_kw[cycle + 1] != battery_kw[cycle]:
            estimate.commanded(Range(battery_kw[cycle + 1], battery_kw[cycle + 1]), 3 * cycle)
    assert estimate.update(3 + 2, -2, 3 * len(battery_kw)) == pytest.approx(3)
