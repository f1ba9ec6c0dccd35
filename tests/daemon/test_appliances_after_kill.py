"""A real daemon has the car and the heater waiting for cheaper hours, and is then killed."""

import json

import pytest

from controller.core.control.overrides import Request
from controller.panel.local import ask
from controller.simulation.rig import Rig, free_port
from tests.drivers import test_charger_contract, test_heater_contract
from tests.support import coopgrid

MIDNIGHT_S = 1_798_761_600  # 2027-01-01T00:00Z
STEP_S = 20
PAIRS = [
    ("ocpp", "shelly-relay"),
    pytest.param("keba", "mypv", marks=pytest.mark.long),
    pytest.param("alfen", "shelly-relay", marks=pytest.mark.long),
    pytest.param("heidelberg", "mypv", marks=pytest.mark.long),
]


def start(rig, charger, heater, **settings):
    home = rig.add("Elm 4")
    devices = [
        {"kind": "sunspec-meter"},
        {"kind": charger} | ({"url": f"ws://127.0.0.1:{free_port()}/garage"} if charger == "ocpp" else {}),
        {"kind": heater, "options": {"quirks": ["boost" if heater == "mypv" else "sensor"]}},
    ]
    house = {"load_kw": [0.5], "car": {}, "tank": {"capacity_kwh": 10, "initial_kwh": 8.5}}
    home.start_sim({"house": house, "devices": devices})
    home.devices()
    box, element = (
        {"driver": d["kind"], "url": d["url"], "unit": d["unit"], "timeout_s": 30} for d in home.served[1:]
    )
    element |= {"accept_no_fail_safe": True} if heater == "mypv" else {"sensor": 100}
    wishes = {"car": {"needs": [{"kwh": 10, "by": "07:00"}]}, "tank": {"capacity_kwh": 10, "heat_kw": 3}}
    home.configure({"control": True, "charger": box, "heater": element} | wishes | settings)
    tariff = {"buy": 0.1, "sell": 0.05, "bands": [{"hours": "00:00-03:00", "buy": 0.5}]}
    rig.write_street({"timezone": "UTC", "tariffs": [tariff]})
    rig.start(MIDNIGHT_S)
    return home


def live(rig, from_s, for_s):
    for at_s in range(from_s, from_s + for_s + 1, STEP_S):
        rig.cycle(at_s)
    return at_s, powers(rig.homes[0])


def powers(home, **line):
    house = home.house(**line)
    return round(house["car_w"]), round(house["heater_w"])


@pytest.mark.parametrize(("charger", "heater"), PAIRS)
def test_after_kill_9_the_car_charges_and_the_water_heats_within_the_stated_time(tmp_path, charger, heater):
    with Rig(tmp_path, STEP_S) as rig:
        home = start(rig, charger, heater)
        now_s, waiting = live(rig, MIDNIGHT_S, 300)
        assert waiting == (0, 0) and not rig.statuses()[0].problems
        home.daemon.kill()
        home.daemon.wait()
        lapses = [
            (test_charger_contract.LAPSES_S[charger], 0, 11_040),
            (test_heater_contract.LAPSES_S[heater], 1, 3000),
        ]
        for after_s, which, watts in sorted(lapses):
            assert powers(home, now=now_s + after_s)[which] == watts

        home.config.write_text("a mistake")
        released = coopgrid("release", "-c", home.config, "--state-dir", home.state_dir, "--json")
        assert json.loads(released.stdout) == {"released": True}, released.stderr
        assert not list(home.state_dir.glob("*-settings.json"))


@pytest.mark.long
def test_the_owners_word_reaches_the_charger_and_a_stop_releases_it(tmp_path):
    with Rig(tmp_path, STEP_S) as rig:
        home = start(rig, "keba", "mypv")
        now_s, waiting = live(rig, MIDNIGHT_S, 40)
        assert waiting == (0, 0)
        for kind, wanted in (
            ("car_now", (11_040, 0)),
            ("clear", (0, 0)),
            ("pause", (11_040, 3000)),
            ("clear", (0, 0)),
        ):
            ask(home.state_dir, Request(kind))
            now_s, found = live(rig, now_s + STEP_S, 80)
            assert found == wanted, kind
        assert [device.steers for device in rig.statuses()[0].devices] == [[], ["car"], ["tank"]]
        rig.stop_daemons()
        assert home.daemon.returncode == 0 and powers(home)[0] == 11_040


@pytest.mark.long
def test_with_control_off_they_are_only_watched(tmp_path):
    with Rig(tmp_path, STEP_S) as rig:
        home = start(rig, "ocpp", "shelly-relay", control=False)
        assert live(rig, MIDNIGHT_S, 100)[1] == (11_040, 3000)
        assert home.house(writes=True)["write_requests"] == [0, 0, 0]
        assert rig.statuses()[0].tank.power_kw == 3


@pytest.mark.long
def test_the_fuse_does_not_wait_for_the_chargers_pacing(tmp_path):
    with Rig(tmp_path, STEP_S) as rig:
        home = start(rig, "keba", "mypv", fuse_kw=13)
        now_s, _ = live(rig, MIDNIGHT_S, 80)
        ask(home.state_dir, Request("car_now"))
        while powers(home)[0] == 0 and now_s < MIDNIGHT_S + 400:
            now_s, _ = live(rig, now_s + STEP_S, 0)
        assert powers(home, extra_load_w=11_000)[0] == 11_040
        assert live(rig, now_s + STEP_S, 0)[1] == (0, 0)
