"""The street whose files a release wrote, and how to run it again. It uses nothing but the commands."""

import json
import re
import subprocess
from contextlib import contextmanager
from pathlib import Path

from controller.simulation.processes import Child, ask_all, stop_all
from tests.support import COOPGRID

RELEASE = Path(__file__).parent / "release-0.1.0"
FIRST_DAY, SECOND_DAY = "2026-03-10", "2026-03-11"
START_S, STEP_S = 1_773_100_800, 3600
STOPPED_AT_HOUR = 36
BUY, SELL = 0.3, 0.05
BENCHES = {
    "ada": {
        "house": {
            "load_kw": [0.5],
            "pv_kw": [0, 0, 3, 2, 0, 0],
            "step_s": 14_400,
            "battery": {"capacity_kwh": 5},
        },
        "devices": [{"kind": "sunspec-battery"}, {"kind": "sunspec-meter"}],
    },
    "ben": {"house": {"load_kw": [0.8]}, "devices": [{"kind": "sunspec-meter"}]},
}


def run(command, *words):
    done = subprocess.run([*command, *map(str, words)], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return done.stdout


def printed(command, *words):
    return json.loads(run(command, *words, "--json"))


@contextmanager
def simulator(folder, bench, unix_s):
    """A house that has lived from the first midnight. The folder's files are pointed at its new port."""
    house = bench["house"] | {"start_unix_s": START_S}
    (folder / "bench.json").write_text(json.dumps(bench | {"house": house}))
    sim = Child("sim", folder / "sim.log", [*COOPGRID, "sim", folder / "bench.json", "--stepped", "--json"])
    try:
        sim.url = sim.hear()["devices"][0]["url"]
        for path in [folder / "home.toml", *folder.glob("state/*.json")]:
            path.write_text(re.sub(r"tcp://127\.0\.0\.1:\d+", sim.url, path.read_text()))
        sim.ask(now=START_S)
        sim.ask(now=unix_s)
        yield sim
    finally:
        stop_all([sim])


@contextmanager
def daemon(command, folder):
    words = [*command, "run", "--config", folder / "home.toml", "--stepped", STEP_S]
    child = Child("daemon", folder / "daemon.log", words)
    try:
        yield child
    finally:
        stop_all([child])


@contextmanager
def running(command, folder, hour, bens_command=None):
    """Both homes, started at this hour. Gives a function that lives through the hours that it is given."""
    start_s = START_S + 3600 * hour
    with (
        simulator(folder / "ada", BENCHES["ada"], start_s) as ada_sim,
        simulator(folder / "ben", BENCHES["ben"], start_s) as ben_sim,
        daemon(command, folder / "ada") as ada,
        daemon(bens_command or command, folder / "ben") as ben,
    ):
        ports = [answer["port"] for answer in ask_all([ada, ben], now=start_s)]
        ask_all([ada, ben], addresses={"Ada": ["127.0.0.1", ports[0]], "Bén": ["127.0.0.1", ports[1]]})

        def live(hours):
            for hour in hours:
                ask_all([ada_sim, ben_sim], now=START_S + 3600 * hour)
                for write in (False, False, True):
                    ask_all([ada, ben], now=START_S + 3600 * hour, write=write)
                    while any(answer["waited"] for answer in ask_all([ada, ben], talk=True)):
                        pass

        yield live
