import itertools
import json
import shutil
import socket
import urllib.error
import urllib.request

import pytest

from controller.config.flats import flats_at, load_flats
from controller.simulation.rig import Rig
from tests.daemon.block import METER, bus, change, load_kw, make_flats, running, status_of
from tests.daemon.dear_street import BATTERY, QUICK
from tests.daemon.test_configuration import run
from tests.support import coopgrid, wait_for

URL = "rtu:///dev/ttyUSB0"


def fetch(config, route, token=None, body=None):
    headers = {"Authorization": f"Bearer {token}"} if token else {}
    request = urllib.request.Request(f"http://127.0.0.1:{config.home.web.port}{route}", body, headers)
    try:
        with urllib.request.build_opener(urllib.request.ProxyHandler({})).open(request, timeout=60) as reply:
            return reply.status, reply.read().decode()
    except urllib.error.HTTPError as error:
        return error.code, error.read().decode()


def planning(configs, count):
    return all((status := status_of(c)) and status.plan and status.plan.homes == count for c in configs)


def troubled(folder):
    """The first word of each flat's problems."""
    listed = json.loads(run("flats", "list", "-c", folder, "--json").stdout)["flats"]
    return [[problem.split()[0] for problem in flat["problems"]] for flat in listed]


def test_flats_on_one_bus_plan_together_and_none_sees_anothers_page(tmp_path):
    with bus(3) as (url, meters):
        flats = make_flats(tmp_path, url, 3, cycle_s=0.5)
        with running(tmp_path) as daemon:
            wait_for(lambda: planning(flats, 3), "one plan for all")
            assert [status_of(c).live.grid_kw for c in flats] == pytest.approx(
                [load_kw(n) for n in (1, 2, 3)]
            )
            tokens = [(config.state_dir / "token").read_text().strip() for config in flats]
            for (config, own), token in itertools.product(zip(flats, tokens, strict=True), [*tokens, None]):
                for route in (
                    "/",
                    "/api/status",
                    "/metrics",
                    "/history",
                    "/api/statement",
                    "/street",
                    "/setup",
                ):
                    code, text = fetch(config, route, token)
                    assert (code, config.name in text) == ((200, True) if token == own else (401, False))
                code, _ = fetch(config, "/api/override", token, b'{"kind": "clear"}')
                assert code == (200 if token == own else 401)

            assert fetch(flats[0], "/api/setup", tokens[0], b'{"action": "reverse"}')[0] == 409

            proposed = run("street", "propose", "--tariff", "buy=0.29", "-c", flats[0].path, "--json")
            accept = ("street", "accept", json.loads(proposed.stdout)["made"])
            for config in flats[1:]:
                assert "0.29" not in (tmp_path / "street.toml").read_text()
                wait_for(lambda path=config.path: run(*accept, "-c", path).exit_code == 0, "the proposal")
            wait_for(
                lambda: "0.29" in (tmp_path / "street.toml").read_text(), "the shared street file to follow"
            )

            meters[1].set_faults(silent=True)
            wait_for(
                lambda: troubled(tmp_path) == [[], ["eastron-sdm120"], []], "only the dead meter to be named"
            )
            meters[1].set_faults(silent=False)
            wait_for(lambda: status_of(flats[1]).live.grid_kw, "its return")
            daemon.terminate()
            assert daemon.wait() == 0 and "flat=2" in daemon.log()
    assert all((config.state_dir / "ledger.sqlite").exists() for config in flats)


@pytest.mark.long
def test_a_flat_that_cannot_start_holds_up_nobody_and_all_are_released(tmp_path):
    folder = tmp_path / "flats"
    with bus(3) as (url, _), Rig(tmp_path) as rig, socket.socket(type=socket.SOCK_DGRAM) as squatter:
        first, second, third = make_flats(folder, url, 3, **QUICK)
        house = rig.add("inverter")
        house.start_sim({"house": {"battery": BATTERY}, "devices": [{"kind": "goodwe"}]})
        ratings = {"capacity_kwh": 30, "charge_kw": 5, "discharge_kw": 5}
        change(first.path, control=True, battery=ratings, devices=house.devices())
        second.path.write_text("contrl = true")
        squatter.bind(("127.0.0.1", third.home.network.port))
        with running(folder) as daemon:
            wait_for(lambda: "flat cannot start" in daemon.log() and status_of(first), "the first flat")
            assert "contrl" in daemon.log()
            squatter.close()
            assert run("override", "charge", "-c", first.path).exit_code == 0
            wait_for(lambda: house.house()["commanded"] and status_of(third), "control, and the third flat")
            daemon.kill()
            daemon.wait()
        released = coopgrid("release", "-c", tmp_path / "home.toml")
        assert not house.house()["commanded"] and "contrl" in released.stderr


def add(folder, *names):
    return run("flats", "add", *names, "--url", URL, "--driver", METER, "-c", folder)


def test_flats_are_added_all_or_not_at_all(tmp_path):
    assert add(tmp_path, "Søren = 1", 'the "B=2" flat=2').exit_code == 0
    before = {path: path.read_bytes() for path in tmp_path.rglob("*.*")}
    for names, words in (
        (["C=3", "D=2"], "another flat's meter"),
        (["C=3", "Søren=4"], "repeats"),
        (["C=300"], "255"),
        (["C=0"], "from 1 to 247"),
        (["C"], "Flat 1=1"),
    ):
        result = add(tmp_path, *names)
        assert result.exit_code == 2 and words in result.stderr
    assert {path: path.read_bytes() for path in tmp_path.rglob("*.*")} == before
    (tmp_path / "1/state").mkdir()
    assert add(tmp_path, "C=3").exit_code == 0
    flats = json.loads(run("check", tmp_path, "--json").stdout)["flats"]
    assert [flat["name"] for flat in flats] == ["Søren", 'the "B=2" flat', "C"]
    assert flats[0]["homes"] == 2 and "C is a member" in flats[0]["understood"]["Coming changes"][0]


def test_flats_that_share_what_must_be_their_own_do_not_run(tmp_path):
    add(tmp_path, "A=1", "B=2", "C=3")
    original = (tmp_path / "2/home.toml").read_text()
    for keys, words in (
        ({"key_file": "../1/home.key"}, "same key"),
        ({"state_dir": "../1/state"}, "same state_dir"),
        ({"devices": [{"url": URL, "driver": METER, "unit": 1}]}, "same device, unit 1"),
    ):
        change(tmp_path / "2/home.toml", **keys)
        configs, faults = load_flats(flats_at(tmp_path))
        assert [config.name for config in configs] == ["C"] and all(words in text for text in faults.values())
        assert run("check", tmp_path).exit_code == 2
        (tmp_path / "2/home.toml").write_text(original)
    change(tmp_path / "2/home.toml", devices=[{"url": f"{URL}?baud=2400", "driver": METER, "unit": 2}])
    assert "shares a line" in run("check", tmp_path).stderr


def test_the_service_finds_flats_beside_its_configuration(tmp_path):
    config = tmp_path / "home.toml"
    run("setup", "link", "-c", config, "--host", "127.0.0.1")
    assert flats_at(config) == []
    add(config, "A=1")
    assert flats_at(config) == [tmp_path / "flats/1/home.toml"]
    shutil.copy(tmp_path / "flats/street.toml", tmp_path)
    assert config in flats_at(config)
