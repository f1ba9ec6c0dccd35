"""The settings, the manual's page and the example alerts against the product."""

import re
import subprocess
import tomllib

import msgspec
import pytest

from controller.config.home import HomeFile
from controller.config.panel import MqttSettings, WebSettings
from controller.core.control.overrides import Override, Request
from controller.core.home import status
from controller.documents.errors import InputError
from controller.documents.parsing import convert
from controller.panel.mqtt import entities
from controller.panel.web import metrics
from tests.panel.homes import sunny_status, whole_status
from tests.support import ROOT, system_tool

MANUAL = (ROOT / "docs/monitoring.md").read_text()
ALERTS = ROOT / "config/alerts.yml"
EXPOSED = metrics.render(whole_status(), True)
METRICS = set(re.findall(r"^coopgrid_(\w+)", EXPOSED.decode(), re.M))


def examples(language):
    return re.findall(f"```{language}\n(.*?)```", MANUAL, re.S)


def test_the_manuals_examples_are_valid():
    home = convert(tomllib.loads("\n".join(examples("toml"))), HomeFile, "example")
    assert home.web == WebSettings()
    assert home.mqtt.allow_control
    assert msgspec.json.decode(examples("json")[0], type=Request) == Request("charge", 120, 3)


def test_the_manual_names_every_key_and_metric():
    shapes = [
        status.Status,
        status.Live,
        status.PlanSummary,
        status.PastSlot,
        status.Month,
        status.CarStatus,
        status.TankStatus,
        status.Neighbour,
    ]
    keys = {key for shape in (*shapes, Override) for key in shape.__struct_fields__}
    assert (keys | METRICS | entities.state(sunny_status()).keys()) - set(
        re.findall(r"`(\w+)`", MANUAL)
    ) == set()


def test_the_alerts_use_only_metrics_that_exist():
    used = set(re.findall(r"coopgrid_(\w+)", ALERTS.read_text()))
    assert used
    assert used <= METRICS


@pytest.mark.long
def test_promtool_accepts_the_alerts_and_the_metrics():
    promtool = system_tool("promtool")
    assert subprocess.run([promtool, "check", "rules", ALERTS]).returncode == 0
    assert subprocess.run([promtool, "check", "metrics"], input=EXPOSED).returncode == 0


@pytest.mark.parametrize(
    ("table", "hint"),
    [
        ({"web": {"host": "http://board"}}, "not an IP address"),
        ({"web": {"port": 70000}}, "at most 65535"),
        ({"mqtt": {"host": "mqtt://broker:1883"}}, "no mqtt://"),
        ({"mqtt": {"host": ""}}, "not a name"),
        ({"mqtt": {"host": "b", "password": "x"}}, "needs a user"),
        ({"mqtt": {"host": "b", "user": "u", "password": "x", "password_file": "y"}}, "keep one"),
        ({"mqtt": {"host": "b", "ca_file": "ca.pem"}}, "tls = true"),
        ({"mqtt": {"host": "b", "topic_prefix": "a/#"}}, "topic_prefix is not a topic"),
    ],
)
def test_bad_settings_name_the_fix(table, hint):
    with pytest.raises(InputError, match=hint):
        convert(table, HomeFile, "home.toml")


def test_showing_the_configuration_does_not_show_the_password():
    assert "sesame" not in repr(HomeFile(mqtt=MqttSettings("broker", user="home", password="sesame")))
