from dataclasses import replace

import numpy as np

from controller.backtest import replay
from tests.backtest.streets import scenario_of, small_case


def test_the_other_rule_gives_what_ledgers_under_it_would(tmp_path):
    scenario = scenario_of(tmp_path, small_case(days=3), learn_days=1)
    bargain, price = (
        replay.coopgrid(replace(scenario, split=rule), lambda part: None).payments
        for rule in ("bargain", "price")
    )
    assert bargain.payment_cents != price.payment_cents
    assert bargain.by_rule == price.by_rule
    assert np.sum(bargain.by_rule["price"], axis=0).tolist() == price.payment_cents
    assert np.sum(price.by_rule["bargain"], axis=0).tolist() == bargain.payment_cents
