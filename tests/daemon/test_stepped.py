"""Under `--stepped`, the timers that judge a device follow the stepped calendar."""

from controller.simulation.rig import Rig
from tests.support import coopgrid

START_S = 1_798_761_600  # 2027-01-01T00:00Z
STEP_S = 20


def test_a_battery_that_ignores_commands_is_judged_in_stepped_time_and_tried_again(tmp_path):
    with Rig(tmp_path, STEP_S) as rig:
        home = rig.add("Elm 4")
        devices = [
            {"kind": "sunspec-meter"},
            {"kind": "sunspec-battery", "faults": {"ignore_commands": True}},
        ]
        home.start_sim({"house": {"load_kw": [1.0], "battery": {"capacity_kwh": 30}}, "devices": devices})
        home.configure({"control": True, "battery": {"capacity_kwh": 30, "charge_kw": 5, "discharge_kw": 5}})
        rig.write_street({"timezone": "UTC", "horizon_hours": 4, "tariffs": [{"buy": 0.3, "sell": 0.05}]})
        rig.start(START_S)
        assert coopgrid("override", "-c", home.config, "charge").returncode == 0
        judged = []
        for passed_s in range(0, 2200, STEP_S):
            rig.cycle(START_S + passed_s)
            if any("was told to" in problem for problem in rig.statuses()[0].problems):
                judged.append(passed_s)
    assert judged and 120 <= judged[0] <= 180
    lapsed_s = next(s for s in range(judged[0], 2220, STEP_S) if s not in judged)
    assert lapsed_s - judged[0] == 1800
