import numpy as np
import pytest

from controller.backtest import replay
from controller.simulation.street import SimStreet
from tests.backtest.streets import scenario_of, small_case


@pytest.mark.parametrize(
    "keys", [{"import_limit_kw": 3}, pytest.param({"method": "codes"}, marks=pytest.mark.long)]
)
def test_leaving_out_the_network_changes_nothing(tmp_path, monkeypatch, keys):
    scenario = scenario_of(tmp_path, small_case(days=2, **keys), learn_days=1)
    direct = replay.coopgrid(scenario, lambda part: None)
    monkeypatch.setattr(replay, "DirectStreet", SimStreet)
    sealed = replay.coopgrid(scenario, lambda part: None)
    assert direct.payments == sealed.payments and np.abs(sealed.battery_kw).max() > 1
    np.testing.assert_array_equal(direct.battery_kw, sealed.battery_kw)
    np.testing.assert_array_equal(direct.shadow_kw, sealed.shadow_kw)
