"""`coopgrid status` and `coopgrid override`, through the daemon's socket."""

import json
import socket
import stat

import pytest
from click.testing import CliRunner

from controller.cli.main import coopgrid
from controller.core.control.overrides import Request
from controller.core.home.status import Neighbour
from controller.panel import local
from controller.panel.local import LocalSocket, Unreachable, ask
from tests import support
from tests.panel.homes import NAME, FakePanel, awkward_statuses, running, sunny_status


@pytest.fixture
def config(tmp_path):
    (tmp_path / "home.toml").write_text('state_dir = "."\n')
    return tmp_path / "home.toml"


@pytest.fixture
def panel(tmp_path):
    panel = FakePanel()
    with running(LocalSocket(panel, tmp_path)):
        yield panel


@pytest.fixture
def run(config):
    return lambda *args: CliRunner().invoke(
        coopgrid, [*args, "--config", str(config)], catch_exceptions=False
    )


def test_status_in_plain_words(panel, config):
    result = support.coopgrid("status", "--config", config)
    assert result.returncode == 0
    for expected in (
        f"{NAME}, Lindevej, 2026-06-18 13:20 CEST",
        panel.base.summary,
        "Battery: 2.1 kW, charging",
        "Discharge 6.6 kWh, 17:30–21:00",
        "23.14 EUR to pay, 6.87 EUR saved",
        "Left out: No. 12 (it has not answered since 09:45)",
    ):
        assert expected in result.stdout


def test_status_of_every_kind_of_home_fits_a_screen(panel, run):
    for case, panel.base in awkward_statuses().items():
        text = run("status").stdout
        assert panel.base.summary in text, case
        assert "None" not in text, case
        assert len(text.splitlines()) < 45, case


def test_status_as_json_lists_every_neighbour(panel, run):
    panel.base = awkward_statuses()["crowd"]
    assert len(json.loads(run("status", "--json").stdout)["neighbours"]) == 1000


def test_a_name_cannot_steer_the_terminal(panel, run):
    panel.base = sunny_status(neighbours=[Neighbour("[red]a\x1b]0;b\x07\nc", True)])
    assert "[red]a ]0;b  c" in run("status").stdout


@pytest.mark.parametrize(
    ("args", "wanted", "said"),
    [
        ("hold", Request("hold"), "Holding the charge until 14:20."),
        ("Charge --for 1h30m --power-kw 2", Request("charge", 90, 2), "Charging at 2 kW until 14:50."),
        ("pause --for 45MIN", Request("pause", 45), "Paused until 14:05."),
        (
            "reserve --for 1.5days --reserve-percent 80",
            Request("reserve", 2160, None, 80),
            "01:20 on 20 June",
        ),
        ("clear", Request("clear"), "No override is in force."),
    ],
)
def test_an_override_reaches_the_daemon(panel, run, args, wanted, said):
    assert said in run("override", *args.split()).stdout
    assert panel.requests == [wanted]


@pytest.mark.parametrize(
    ("args", "hint"),
    [
        ("hold --for 2", "with its unit"),
        ("hold --for 2months", "with its unit"),
        ("hold --for 31d", "at most 30d"),
        ("hold --for 0m", "more than 0m"),
        ("hold --power-kw 2", "--power-kw goes only with"),
        ("charge --power-kw nan", "--power-kw is NaN"),
        ("charge --power-kw -2", "above 0"),
        ("reserve", "--reserve-percent"),
        ("reserve --reserve-percent 120", "at most 100"),
        ("boost", "'hold'"),
    ],
)
def test_a_bad_override_names_the_fix(panel, run, args, hint):
    result = run("override", *args.split())
    assert result.exit_code == 2
    assert hint in result.stderr
    assert panel.requests == []


def test_the_daemons_refusal_is_shown(panel, run):
    panel.base = sunny_status(has_battery=False)
    result = run("override", "hold")
    assert (result.exit_code, result.stderr) == (1, "Error: this home has no battery\n")


def test_without_a_daemon_the_commands_say_so(run):
    result = run("status", "--json")
    assert (result.exit_code, result.stdout) == (1, "")
    assert "no daemon is running" in result.stderr


def test_the_socket_is_the_owners_alone_even_under_a_long_path(tmp_path):
    folder = tmp_path / ("ø" * 100)
    folder.mkdir()
    with running(LocalSocket(FakePanel(), folder)):
        assert stat.S_IMODE((folder / local.NAME).stat().st_mode) == 0o600
        assert ask(folder).name == NAME
    assert list(folder.iterdir()) == []


def test_a_socket_left_by_a_crash_is_replaced(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with socket.socket(socket.AF_UNIX) as crashed:
        crashed.bind(local.NAME)
    with pytest.raises(Unreachable, match="no daemon is running"):
        ask(tmp_path)
    with running(LocalSocket(FakePanel(), tmp_path)):
        assert ask(tmp_path).name == NAME


def test_a_second_daemon_leaves_the_firsts_socket_alone(panel, tmp_path):
    second = LocalSocket(FakePanel(sunny_status(name="second")), tmp_path)
    with running(second):
        assert "another daemon" in second.problems()[0]
    assert ask(tmp_path).name == NAME


@pytest.mark.parametrize("sent", [b"", b"\xff\n", b'{"kind": 1}\n', b"x" * 10_000], ids=range(4))
def test_a_silent_or_garbled_client_disturbs_nobody(panel, tmp_path, monkeypatch, sent):
    monkeypatch.chdir(tmp_path)
    with socket.socket(socket.AF_UNIX) as client:
        client.connect(local.NAME)
        client.sendall(sent)
        assert ask(tmp_path).overrides == []


def test_a_frozen_daemon_is_given_up_on(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(local, "TIMEOUT_S", 0.05)
    with (
        socket.create_server(local.NAME, family=socket.AF_UNIX),
        pytest.raises(Unreachable, match="does not answer"),
    ):
        ask(tmp_path)
