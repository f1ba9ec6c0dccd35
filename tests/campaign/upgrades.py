"""A street begins on release 0.1.0, and its homes upgrade one at a time, days apart, on the files that it wrote.

The daemons and simulators are real processes on a stepped clock. The release comes from the repository's history.
"""

import io
import random
import subprocess
import tarfile
import tempfile
from collections import Counter
from pathlib import Path

import msgspec

from controller.config.home import load_config
from controller.core.ledger.records import Day
from controller.simulation.rig import Rig
from sim_devices.house import House, HouseSpec
from tests.campaign import daemons, household
from tests.campaign.board import Breach, described
from tests.campaign.counters import Logbook
from tests.campaign.table import Options, Row, each_seed
from tests.scenarios.scenario import START_S
from tests.support import ROOT

_RELEASE = "8f1d6f5"
_USUAL_SEEDS, _LONG_SEEDS = 2, 8
_DAYS = 7
_COUNTERS = ("now", "import_wh", "export_wh", "discharged_wh", "stored_wh", "pv_wh", "pv_lost_wh")


def upgrades(options: Options) -> list[Row]:
    row = Row("one home at a time")
    if _release() is None:
        row.note = f"This needs git, and commit {_RELEASE} in the history."
        return [row]
    results = each_seed(options.seeds(_USUAL_SEEDS, _LONG_SEEDS), live)
    for _, breach in results:
        row.add([breach] if breach else [])
    counted = sum((counted for counted, _ in results), Counter())
    row.note, row.street_days = f"{counted['payments']} payments", counted["street-days"]
    return [row]


def live(seed):
    try:
        with tempfile.TemporaryDirectory() as folder, Rig(Path(folder), daemons.SLOT_S) as rig:
            with tarfile.open(fileobj=io.BytesIO(_release())) as archive:
                archive.extractall(rig.folder / "release")
            passed = _live(random.Random(seed), rig)
    except Exception as error:
        return Counter(), f"upgrades --seed {seed}: {described(error)}"
    return Counter({"payments": passed, "street-days": _DAYS}), None


def _release():
    try:
        return subprocess.run(["git", "archive", _RELEASE], cwd=ROOT, capture_output=True, check=True).stdout
    except (OSError, subprocess.CalledProcessError):
        return None


def _live(rng, rig):
    houses = [_add_home(rig, rng, name, has_battery=name != "Ben") for name in ("Ada", "Ben", "Cy")]
    rig.write_street(daemons.TERMS | {"tariffs": [daemons.TARIFF]})
    configs = [load_config(home.config) for home in rig.homes]
    logs = [Logbook(house, c.home.control_settings) for house, c in zip(houses, configs, strict=True)]
    for home in rig.homes:
        home.house(now=START_S)
        home.start_daemon({"PYTHONPATH": str(rig.folder / "release")})
    rig.ask_daemons(now=START_S)
    rig.introduce()
    upgrading = dict(zip(rng.sample(range(30, 24 * (_DAYS - 1)), 3), rig.homes, strict=True))
    settled = []
    for hour in range(24 * _DAYS + 8):
        for log, counted in zip(logs, rig.step(START_S + 3600 * hour), strict=True):
            if hour:  # This process keeps a copy of what each simulator has counted.
                vars(log.house).update({key: counted[key] for key in _COUNTERS})
                log.end_slot()
        if home := upgrading.get(hour):
            settled += [(home, line) for line in _days(home) if line.final]
            home.daemon.stdin.close()
            home.daemon.wait()
            home.start_daemon()
            home.daemon.ask(now=START_S + 3600 * hour)
            rig.introduce()
            rig.step(START_S + 3600 * hour)
    if not settled or any(line.terms for _, line in settled):
        raise Breach("the street did not begin on the release")
    for home, line in settled:
        now = next(each for each in _days(home) if each.day == line.day)
        if (now.final, now.payment_cents, now.bill_cents) != (True, line.payment_cents, line.bill_cents):
            raise Breach(f"the upgrade changed {line.day}, which was final in {home.name}")
    keys, street = [config.identity().public for config in configs], configs[0].street
    lines = dict(zip(keys, map(_days, rig.homes), strict=True))
    by_key = dict(zip(keys, logs, strict=True))
    return daemons.judge(street, street.tariff_on, by_key, lines, _DAYS, household.Leeway())


def _days(home):
    return msgspec.convert(home.daemon.ask(report=True)["days"], list[Day])


def _add_home(rig, rng, name, has_battery):
    home, house = rig.add(name), daemons.profiles(rng, _DAYS, 4.0 * has_battery)
    kinds, settings = ["sunspec-meter"], {"revert_s": 2 * daemons.SLOT_S, "lag_s": 0}
    if has_battery:
        house["battery"] = battery = {"capacity_kwh": 6, "charge_kw": 3, "discharge_kw": 3}
        kinds, settings = [*kinds, "sunspec-battery"], settings | {"control": True, "battery": battery}
    home.start_sim({"house": house, "devices": [{"kind": kind} for kind in kinds]})
    home.configure(settings, timeout_s=30)
    return House(msgspec.convert(house, HouseSpec), START_S)
