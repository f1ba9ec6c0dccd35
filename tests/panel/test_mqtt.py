"""The bridge against a real Mosquitto."""

import asyncio
import contextlib
import getpass
import json
import re
import signal
import socket
import subprocess

import jinja2
import msgspec
import pytest
from paho.mqtt import client as paho

from controller.config.panel import MqttSettings
from controller.core.control.overrides import Request
from controller.core.home.status import CarStatus, Live, TankStatus
from controller.panel.mqtt import bridge, entities
from controller.panel.mqtt.bridge import MqttBridge
from tests.panel.homes import NAME, FakePanel, running, sunny_status, wait_for, whole_status
from tests.support import system_tool

ROOT = "coopgrid/h1"
GRID_IMPORT = "homeassistant/sensor/coopgrid_h1/import_kwh/config"
HOLD_BUTTON = "homeassistant/button/coopgrid_h1/hold/config"


class Broker:
    def __init__(self, folder):
        self.folder = folder
        self.process = None
        with socket.create_server(("127.0.0.1", 0)) as spare:
            self.port = spare.getsockname()[1]

    def start(self, options="allow_anonymous true"):
        config = self.folder / "mosquitto.conf"
        config.write_text(
            f"user {getpass.getuser()}\nset_tcp_nodelay true\nlistener {self.port} 127.0.0.1\n{options}\n"
        )
        self.process = subprocess.Popen([system_tool("mosquitto"), "-c", config], stderr=subprocess.DEVNULL)
        wait_for(self._listens)

    def _listens(self):
        assert self.process.poll() is None
        with socket.socket() as probe:
            return probe.connect_ex(("127.0.0.1", self.port)) == 0

    def kill(self):
        if self.process:
            self.process.kill()
            self.process.wait()

    def bridge(self, panel, **settings):
        return MqttBridge(panel, MqttSettings("127.0.0.1", self.port, **settings), "h1", self.folder)

    @contextlib.contextmanager
    def watcher(self):
        """A client whose `seen` holds each topic's last payload."""
        client = paho.Client(paho.CallbackAPIVersion.VERSION2)
        client.seen, subscribed = {}, []
        client.on_message = lambda _, __, message: client.seen.update({message.topic: message.payload})
        client.on_subscribe = lambda *_: subscribed.append(True)
        client.connect("127.0.0.1", self.port)
        client.subscribe("#")
        client.loop_start()
        try:
            wait_for(lambda: subscribed)
            yield client
        finally:
            client.disconnect()
            client.loop_stop()


@pytest.fixture
def broker(tmp_path, monkeypatch):
    monkeypatch.setattr(bridge, "FIRST_RETRY_S", 0.02)
    monkeypatch.setattr(bridge, "LAST_RETRY_S", 0.1)
    monkeypatch.setattr(bridge, "COMMAND_GAP_S", 0.001)
    broker = Broker(tmp_path)
    yield broker
    broker.kill()


def becomes(watcher, availability):
    wait_for(lambda: watcher.seen.get(f"{ROOT}/availability") == availability)


def command(watcher, payload, **options):
    watcher.seen.pop(f"{ROOT}/override/result", None)
    watcher.publish(f"{ROOT}/override", payload, **options)
    return json.loads(wait_for(lambda: watcher.seen.get(f"{ROOT}/override/result")))


def announced_again(watcher):
    del watcher.seen[GRID_IMPORT], watcher.seen[f"{ROOT}/availability"]
    watcher.publish("homeassistant/status", "online")
    wait_for(lambda: {GRID_IMPORT, f"{ROOT}/availability"} <= watcher.seen.keys())


def test_it_announces_itself_and_says_goodbye(broker):
    broker.start()
    with broker.watcher() as watcher:
        with running(broker.bridge(FakePanel())):
            becomes(watcher, b"online")
            assert json.loads(watcher.seen[GRID_IMPORT])["device"]["name"] == NAME
            assert json.loads(watcher.seen[f"{ROOT}/state"])["battery_kw"] == -2.1
            announced_again(watcher)
        becomes(watcher, b"offline")


def test_the_state_follows_the_home_and_a_stuck_cycle_is_offline(broker):
    broker.start()
    panel = FakePanel()
    with broker.watcher() as watcher, running(broker.bridge(panel, interval_s=0.02, discovery_prefix="")):
        becomes(watcher, b"online")
        panel.base = sunny_status(live=Live(grid_kw=7.0))
        wait_for(lambda: json.loads(watcher.seen[f"{ROOT}/state"])["grid_kw"] == 7)
        panel.turning = False
        becomes(watcher, b"offline")
        assert watcher.seen.keys() == {f"{ROOT}/state", f"{ROOT}/availability"}


def test_the_broker_announces_a_connection_that_dies(broker, monkeypatch):
    broker.start()
    monkeypatch.setattr(bridge, "FIRST_RETRY_S", 600)
    monkeypatch.setattr(bridge, "LAST_RETRY_S", 600)
    links, connect = [], socket.create_connection
    with broker.watcher() as watcher:
        monkeypatch.setattr(
            socket, "create_connection", lambda *a, **k: links.append(connect(*a, **k)) or links[0]
        )
        with running(broker.bridge(FakePanel())):
            becomes(watcher, b"online")
            links[0].shutdown(socket.SHUT_RDWR)
            becomes(watcher, b"offline")


def test_commands_are_not_heard_unless_allowed(broker):
    broker.start()
    panel = FakePanel()
    with broker.watcher() as watcher, running(broker.bridge(panel)):
        becomes(watcher, b"online")
        watcher.publish(f"{ROOT}/override", '{"kind": "hold"}')
        announced_again(watcher)
        assert panel.requests == []
        assert watcher.seen[HOLD_BUTTON] == b""


def test_allowed_commands_are_obeyed_unless_retained_or_bad(broker):
    broker.start()
    panel = FakePanel()
    with broker.watcher() as watcher:
        watcher.publish(f"{ROOT}/override", '{"kind": "discharge"}', qos=1, retain=True).wait_for_publish(60)
        with running(broker.bridge(panel, allow_control=True)):
            assert b"retain" in wait_for(lambda: watcher.seen.get(f"{ROOT}/override/result"))
            assert not command(watcher, '{"kind": "charge"}', retain=True)["accepted"]
            for bad in ("", "ON", b"\xff", '{"kind": "hold", "minutes": -1}'):
                assert "send JSON such as" in command(watcher, bad)["error"]
            watcher.publish(f"{ROOT}/override", '{"kind": "charge"}' + " " * 100_000)
            press = json.loads(watcher.seen[HOLD_BUTTON])["payload_press"]
            assert command(watcher, press) == {"accepted": True, "error": None}
            wait_for(lambda: json.loads(watcher.seen[f"{ROOT}/state"])["override"] == "hold")
    assert panel.requests == [Request("hold")]


def test_it_outlasts_a_broker_that_starts_late_and_restarts(broker):
    panel = FakePanel()
    service = broker.bridge(panel, allow_control=True)
    with running(service):
        for _ in range(2):
            assert f"port {broker.port} cannot be reached" in wait_for(service.problems)[0]
            broker.start()
            with broker.watcher() as watcher:
                becomes(watcher, b"online")
                wait_for(lambda: GRID_IMPORT in watcher.seen)
                assert command(watcher, '{"kind": "pause"}')["accepted"]
                # Answered only once the broker has acknowledged the new state.
                assert command(watcher, '{"kind": "pause"}')["accepted"]
                assert service.problems() == []
            broker.kill()
        wait_for(service.problems)


def test_a_frozen_broker_holds_up_neither_the_loop_nor_the_exit(broker, monkeypatch):
    broker.start()
    monkeypatch.setattr(bridge, "_TIMEOUT_S", 3600)
    monkeypatch.setattr(bridge, "_GOODBYE_S", 0.05)
    panel = FakePanel()

    async def scenario(watcher):
        service = broker.bridge(panel, interval_s=0.01)
        await service.start()
        await asyncio.to_thread(becomes, watcher, b"online")
        broker.process.send_signal(signal.SIGSTOP)
        for turn in range(20):
            panel.base = sunny_status(time_s=panel.base.time_s + turn)
            await asyncio.sleep(0.005)
        await asyncio.wait_for(service.stop(), 60)
        assert watcher.seen[f"{ROOT}/availability"] == b"online"

    with broker.watcher() as watcher:
        asyncio.run(scenario(watcher))


def test_passwords_and_tls(broker, tmp_path):
    subprocess.run(
        [
            system_tool("openssl"), "req", "-x509", "-newkey", "ec", "-pkeyopt", "ec_paramgen_curve:P-256",
            "-nodes", "-keyout", "key.pem", "-out", "ca.pem", "-subj", "/CN=broker",
            "-addext", "subjectAltName=IP:127.0.0.1",
        ],
        cwd=tmp_path, check=True, capture_output=True,
    )  # fmt: skip
    users = tmp_path / "users"
    subprocess.run([system_tool("mosquitto_passwd"), "-b", "-c", users, "home", "sésame 1"], check=True)
    broker.start(f"password_file {users}\ncertfile {tmp_path}/ca.pem\nkeyfile {tmp_path}/key.pem")

    untrusting = broker.bridge(FakePanel(), tls=True)
    with running(untrusting):
        assert "certificate verify failed" in wait_for(untrusting.problems)[0]

    service = broker.bridge(FakePanel(), tls=True, ca_file="ca.pem", user="home", password_file="secret")
    with running(service):
        assert "secret: cannot be read" in wait_for(service.problems)[0]
        (tmp_path / "secret").write_text("guess")
        wait_for(lambda: "refused this home" in service.problems()[0])
        assert "guess" not in service.problems()[0]
        (tmp_path / "secret").write_text("sésame 1\r\n", "utf-16")
        wait_for(lambda: not service.problems())


def configs(status, allow_control=True):
    messages = entities.discovery(status, "h1", ROOT, allow_control)
    return {topic: json.loads(body) for topic, body in messages.items() if body}


def shown(status):
    """What Home Assistant's templates make of the state."""
    state = json.loads(msgspec.json.encode(entities.state(status)))
    return {
        topic.split("/")[2]: jinja2.Template(
            config["value_template"], undefined=jinja2.StrictUndefined
        ).render(value_json=state)
        for topic, config in configs(status).items()
        if "value_template" in config
    }


def test_discovery_keeps_to_home_assistants_rules():
    allowed = {
        "energy": ("kWh", "total_increasing"),
        "power": ("kW", "measurement"),
        "battery": ("%", "measurement"),
        "monetary": ("EUR", None),
        "problem": (None, None),
    }
    every = configs(sunny_status())
    assert len({config["unique_id"] for config in every.values()}) == len(every)
    for topic, config in every.items():
        assert re.fullmatch(r"(sensor|binary_sensor|button|number)(/[A-Za-z0-9_-]+){2}", topic)
        assert config["availability_topic"] == f"{ROOT}/availability"
        if "device_class" in config:
            assert (config.get("unit_of_measurement"), config.get("state_class")) == allowed[
                config["device_class"]
            ]
    assert sum(config.get("device_class") == "energy" for config in every.values()) == 5


def test_the_templates_fit_the_state():
    values = shown(sunny_status(summary="x" * 400))
    assert (values["import_kwh"], values["month_saving"], values["problem"]) == ("1520.5", "6.87", "OFF")
    assert len(values["summary"]) == 255
    values = shown(sunny_status(live=Live(), problems=["No meter."]))
    assert (values["import_kwh"], values["problem"]) == ("None", "ON")


def test_every_control_sends_a_valid_override():
    controls = [config for config in configs(sunny_status()).values() if "command_topic" in config]
    payloads = [
        c.get("payload_press") or jinja2.Template(c["command_template"]).render(value=80) for c in controls
    ]
    requests = [msgspec.json.decode(payload, type=Request) for payload in payloads]
    assert len({request.kind for request in requests}) == 7
    assert Request("reserve", 1440, reserve_percent=80) in requests


def test_a_home_without_a_battery_announces_none():
    topics = " ".join(configs(sunny_status(has_battery=False)))
    assert "grid_kw" in topics
    assert not re.search("battery|charge|button|number", topics)


def test_a_car_and_a_tank_have_sensors_that_fit_the_state():
    status = whole_status()
    added = {key: value for key, value in shown(status).items() if key not in shown(sunny_status())}
    assert added == {
        "car_summary": status.car.summary,
        "car_power_kw": "0.0",
        "car_needed_kwh": "14.8",
        "tank_summary": status.tank.summary,
        "tank_power_kw": "2.0",
        "tank_temperature_c": "52.3",
        "tank_heat_percent": "61.5",
    }
    unread = shown(sunny_status(car=CarStatus("x" * 400), tank=TankStatus("?")))
    assert (len(unread["car_summary"]), unread["car_power_kw"], unread["tank_heat_percent"]) == (
        255,
        "None",
        "None",
    )


@pytest.mark.parametrize(("part", "own"), [("car", {"car_now", "car_skip"}), ("tank", set())])
def test_without_a_battery_only_the_buttons_of_car_or_tank_are_announced(part, own):
    status = sunny_status(has_battery=False, **{part: getattr(whole_status(), part)})
    presses = [config["payload_press"] for config in configs(status).values() if "command_topic" in config]
    kinds = {msgspec.json.decode(press, type=Request).kind for press in presses}
    assert kinds == {"pause", "observe", "clear"} | own
    assert not any("command_topic" in config for config in configs(status, allow_control=False).values())
