"""Lives through a scenario with a `coopgrid run` and a `coopgrid sim` process for each home."""

import tempfile
from pathlib import Path

from controller.config.home import HomeFile
from controller.simulation.rig import COOPGRID, Rig
from tests.scenarios.scenario import START_S, STATUS_EVERY_S, Lived


def live(scenario, command=COOPGRID):
    records = [Lived() for _ in scenario.homes]
    # A daemon takes its step for the time that a command stays in force. The calendar moves by less.
    with tempfile.TemporaryDirectory() as folder, Rig(Path(folder), HomeFile().revert_s, command) as rig:
        for home in scenario.homes:
            rig.add(home.name).start_sim(home.bench)
        scenario.write_files(rig)
        rig.start(START_S)
        rig.introduce()
        for now_s in scenario.times_s.tolist():
            for lived, state in zip(records, rig.cycle(now_s), strict=True):
                lived.states.append(state)
            if now_s % STATUS_EVERY_S == 0:
                for lived, answer in zip(records, rig.ask_daemons(report=True), strict=True):
                    lived.statuses.append(answer["status"])
        for lived, answer in zip(records, rig.ask_sims(writes=True), strict=True):
            lived.writes = answer["writes"]
    return records
