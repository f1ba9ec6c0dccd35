"""Setting up by command, and who may do so."""

import asyncio
import json
import os
import socket
import subprocess
import urllib.error
import urllib.request
from contextlib import ExitStack
from ipaddress import IPv4Network

import pytest
from click.testing import CliRunner

from controller.cli.main import coopgrid
from controller.config.draft import begin, is_blank, is_draft
from controller.config.home import load_config
from controller.core.joining import invitations
from controller.core.protocol.identity import Identity
from controller.daemon.device_setup import kettle_verdict
from controller.panel.setup import Values
from controller.simulation.processes import Child, stop_all
from drivers.search import check_network, search
from tests.panel.test_mqtt import Broker
from tests.support import COOPGRID, free_port, wait_for

METER = {"kind": "eastron-sdm630", "url": "tcp://127.0.0.1:0"}
HOUSE = {"load_kw": [0.2], "pv_kw": [0.2], "battery": {"capacity_kwh": 10, "initial_kwh": 5}}


class NewHome:
    """On loopback, with a quick cycle."""

    def __init__(self, stack, folder, house, devices):
        self.stack, self.config = stack, folder / "home.toml"
        self.port, self.udp_port = free_port(), free_port(socket.SOCK_DGRAM)
        self.code = self.do("setup", "link", "--host", "127.0.0.1", "--port", self.port)["code"]
        network = f'[network]\nhost = "127.0.0.1"\nport = {self.udp_port}\nzeroconf = false\n'
        self.config.write_text(f"cycle_s = 0.3\nlag_s = 1\n{self.config.read_text()}\n{network}")
        (bench := folder / "bench.json").write_text(json.dumps({"house": house, "devices": devices}))
        self.sim = Child("simulator", folder / "sim.log", [*COOPGRID, "sim", bench, "--json"])
        stack.callback(stop_all, [self.sim])
        self.start()
        self.urls = [device["url"] for device in self.sim.hear()["devices"]]

    def start(self):
        self.daemon = Child(
            "daemon", self.config.with_name("log"), [*COOPGRID, "run", "--config", self.config]
        )
        self.stack.callback(stop_all, [self.daemon])
        wait_for(lambda: self.run("setup", "show").exit_code == 0, "the daemon")

    def run(self, *words):
        return CliRunner().invoke(coopgrid, [*map(str, words), "--config", str(self.config), "--json"])

    def do(self, *words, status=0):
        done = self.run(*words)
        assert done.exit_code == status, done.output
        return json.loads(done.stdout) if done.stdout else done.stderr

    def prepare(self, name):
        self.do("setup", "name", name)
        for url in self.urls:
            self.do("setup", "add", url)
        self.do("setup", "confirm")

    def http(self, path, body=None, **headers):
        request = urllib.request.Request(f"http://127.0.0.1:{self.port}{path}", body, headers)
        try:
            with urllib.request.build_opener(urllib.request.ProxyHandler({})).open(request) as response:
                return response.status
        except urllib.error.HTTPError as error:
            return error.code


@pytest.fixture
def stack():
    with ExitStack() as stack:
        yield stack


def test_set_up_needs_the_code_and_keeps_to_its_order(stack, tmp_path):
    home = NewHome(stack, tmp_path, {"load_kw": [0.5]}, [METER])
    naming, signed = b'{"action": "name", "text": "Intruder"}', {"Authorization": f"Bearer {home.code}"}
    assert [home.http(path) for path in ("/", "/setup", "/street", "/api/status")] == [401] * 4
    assert home.http("/api/setup", naming) == home.http("/api/setup", naming, Authorization="Bearer x") == 401
    assert home.http("/api/setup", naming, Origin="http://elsewhere.invalid", **signed) == 403
    assert [home.http(path, **signed) for path in ("/", "/api/status", "/history")] == [200, 503, 404]
    assert home.http("/api/setup", b'{"action": "x"}', **signed) == 400
    assert home.do("setup", "show")["step"] == "name"
    assert "not set up yet" in home.do("status", status=1)
    assert "first name the home" in home.do("setup", "found", "--tariff", "buy=0.2", status=1)
    assert "no meter" in home.do("setup", "confirm", status=1)
    assert "not a network" in home.do("setup", "search", "everything", status=2)

    home.prepare("Elm")
    assert "not an invitation" in home.do("setup", "join", "hello", status=2)
    assert "timezone" in home.do("setup", "found", "--tariff", "buy=0.2", "--set", "timezone=Mars", status=2)
    assert home.sim.ask(writes=True)["write_requests"] == [0]
    assert home.do("setup", "found", "--tariff", "buy=0.2")["step"] == "running"
    assert (home.http("/"), home.http("/street"), home.http("/street", **signed)) == (200, 401, 200)
    assert home.do("check")["homes"] == 1


@pytest.mark.long
def test_a_home_joins_across_a_power_cut_and_leaves_again(stack, tmp_path):
    elm, oak = (NewHome(stack, tmp_path / name, {"load_kw": [0.5]}, [METER]) for name in ("elm", "oak"))
    elm.prepare("Elm")
    elm.do("setup", "found", "--tariff", "buy=0.2")
    oak.prepare("Oak")
    (invitation,) = elm.do("street", "invite")["invitations"]
    assert "nobody has used" in elm.do("street", "admit", invitation["id"], status=1)
    fingerprint = oak.do("setup", "join", invitation["code"])["fingerprint"]
    wait_for(lambda: elm.do("status")["changes"], "the knock")
    with socket.socket(type=socket.SOCK_DGRAM) as wire:
        again = invitations.knock(
            Identity(b"x" * 32), invitations.read_code(invitation["code"]), "X", os.urandom
        )
        wire.sendto(again, ("127.0.0.1", elm.udp_port))
    wait_for(lambda: elm.do("status")["counts"]["datagrams_dropped"], "the second knock to be dropped")
    assert elm.do("street", "show")["invitations"][0]["fingerprint"] == fingerprint

    proposal = elm.do("street", "admit", invitation["id"])["made"]
    for home in (elm, oak):
        home.daemon.kill()
        home.daemon.wait()
        home.start()
    wait_for(lambda: oak.do("street", "show")["proposals"], "the terms")
    oak.do("street", "accept", proposal)
    view = wait_for(lambda: len((view := elm.do("street", "show"))["members"]) == 2 and view, "the newcomer")
    wait_for(lambda: oak.run("status").exit_code == 0, "its daemon")
    assert view["invitations"] == []
    oak.do("street", "leave", "--last-day", view["earliest"])
    wait_for(lambda: elm.do("street", "show")["members"][1]["until"] == view["earliest"], "the notice")
    assert elm.do("check")["coming_terms"] == oak.do("check")["coming_terms"]


@pytest.mark.long
def test_the_test_of_control_finds_a_reversed_meter_and_hands_the_battery_back(stack, tmp_path):
    devices = [
        {"kind": "sunspec-battery", "url": "tcp://127.0.0.1:0"},
        METER | {"options": {"reversed": True}},
    ]
    home = NewHome(stack, tmp_path, HOUSE, devices)
    home.prepare("Elm")
    home.do("setup", "found", "--tariff", "buy=0.2", "--tariff", "sell=0.05")
    failed = home.do("setup", "control", "on", status=1)
    assert "reversed" in failed["check"]["lines"][-1]
    assert not (failed["control"] or load_config(home.config).home.control or home.sim.ask()["commanded"])
    home.do("setup", "reverse")
    assert home.do("setup", "control", "on")["control"] and home.do("status")["overrides"] == []
    assert not home.do("setup", "control", "off")["control"] and home.daemon.poll() is None


def test_a_search_finds_an_inverter_and_its_meter_without_a_write(stack, tmp_path):
    sim = Child("simulator", tmp_path / "log", [*COOPGRID, "sim", _bench(tmp_path), "--json"])
    stack.callback(stop_all, [sim])
    port = int(sim.hear()["devices"][0]["url"].rpartition(":")[2])
    found, notes = asyncio.run(search(IPv4Network("127.0.0.1/32"), None, [port], []))
    assert [(each.unit, each.values["grid_w"] is not None) for each in found] == [(1, False), (2, True)]
    assert notes == [] and sim.ask(writes=True)["write_requests"] == [0, 0]


def _bench(folder):
    url = f"tcp://127.0.0.1:{free_port()}"
    devices = [{"kind": "sunspec-pv", "url": url}, {"kind": "sunspec-meter", "url": url, "unit": 2}]
    (path := folder / "bench.json").write_text(json.dumps({"house": HOUSE, "devices": devices}))
    return path


@pytest.mark.parametrize("network", ["192.168.2.0/24", "192.168.0.0/23", "10.0.0.0/16", "100.64.0.0/24"])
def test_only_a_small_private_network_of_the_boards_own_may_be_searched(network):
    own = [IPv4Network(each) for each in ("192.168.1.0/24", "10.0.0.0/8", "100.64.0.0/10")]
    check_network(IPv4Network("10.1.2.0/24"), own)
    with pytest.raises(ValueError, match=network):
        check_network(IPv4Network(network), own)


@pytest.mark.parametrize(
    ("grid_kw", "pv_kw", "battery_kw", "state"),
    [
        (2.0, 1.0, 0.0, "passed"),
        (-2.0, 1.0, 0.0, "failed"),
        (0.2, 1.0, 0.0, None),
        (-2.0, 3.0, 0.0, None),  # The sun came out.
        (0.0, 1.0, 2.0, None),  # The battery covered it.
    ],
)
def test_the_kettle_is_told_from_the_sun_and_the_battery(grid_kw, pv_kw, battery_kw, state):
    verdict = kettle_verdict(Values(0.0, 1.0, 0.0), Values(grid_kw, pv_kw, battery_kw))
    assert (verdict and verdict.state) == state


def test_only_an_empty_folder_begins_a_home(tmp_path):
    assert is_blank(tmp_path / "home.toml")
    assert not is_blank(tmp_path / "hmoe.toml") and not is_blank(tmp_path / "missing/home.toml")
    (tmp_path / "home.key").touch()
    assert not is_blank(tmp_path / "home.toml")


def test_a_home_that_is_not_set_up_holds_nothing_and_says_what_to_do(tmp_path):
    def run(*words):
        return CliRunner().invoke(coopgrid, [*words, "--config", str(tmp_path / "home.toml")])

    assert run("setup", "link").output == run("setup", "link").output
    assert (tmp_path / "home.key").stat().st_mode & 0o777 == 0o600
    assert "not set up yet" in run("check").stderr
    assert subprocess.run([*COOPGRID, "release", "--config", tmp_path / "home.toml"]).returncode == 0


@pytest.mark.long
@pytest.mark.parametrize(
    ("kind", "options", "login"),
    [
        ("p1", {"url": "pty://"}, []),
        ("homewizard-p1", {}, []),
        ("shelly-pro-3em", {"options": {"login_needed": True}}, ["--user", "admin"]),
        ("dsmr-reader", {}, []),
    ],
)
def test_a_meter_without_modbus_is_added_like_any_other(stack, tmp_path, kind, options, login):
    if kind == "dsmr-reader":
        broker = Broker(tmp_path)
        broker.start()
        stack.callback(broker.kill)
        options = {"url": f"mqtt://127.0.0.1:{broker.port}"}
    home = NewHome(stack, tmp_path, {"load_kw": [0.5]}, [{"kind": kind, **options}])
    home.do("setup", "name", "Elm")
    words = ["setup", "add", home.urls[0], *login, "--config", str(home.config)]
    done = CliRunner().invoke(coopgrid, words, input="bench\n")
    assert done.exit_code == 0 and "Grid: 0.5 kW" in done.output, done.output
    assert "bench" not in json.dumps(home.do("setup", "confirm"))
    assert [device.driver for device in load_config(home.config).home.devices] == [kind]


@pytest.mark.long
def test_a_search_finds_a_meter_that_speaks_http_and_passes_over_other_servers(stack, tmp_path):
    home = NewHome(stack, tmp_path, {"load_kw": [0.5]}, [{"kind": "homewizard-p1"}])
    ports = [int(home.urls[0].rpartition(":")[2]), home.port]
    found, notes = asyncio.run(search(IPv4Network("127.0.0.1/32"), None, [], ports))
    assert ([each.driver for each in found], notes) == (["homewizard-p1"], [])


@pytest.mark.parametrize("written", range(3))
def test_a_power_cut_while_a_home_is_begun_leaves_a_folder_that_begins_again(tmp_path, monkeypatch, written):
    def cut(draft, path):
        if not next(allowed, False):
            raise SystemExit
        os.replace(draft, path)  # noqa: PTH105

    allowed = iter([True] * written)
    with monkeypatch.context() as patched, pytest.raises(SystemExit):
        patched.setattr("pathlib.Path.replace", cut)
        begin(tmp_path / "home.toml")
    assert is_blank(tmp_path / "home.toml")
    assert is_draft(begin(tmp_path / "home.toml")) and not is_blank(tmp_path / "home.toml")
