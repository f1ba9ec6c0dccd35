import json
import signal
import socket
import subprocess

import pytest
from click.testing import CliRunner

from controller.cli.main import coopgrid as cli
from sim_devices.bench import BenchSpec
from sim_devices.console import Console
from sim_devices.kinds import KINDS
from tests.sim_devices.rig import Rig
from tests.support import COOPGRID, ROOT, coopgrid

START = 1_800_000_000


def test_a_stepped_bench_answers_each_line_and_ends_with_its_input(tmp_path):
    house = {"load_kw": [1, 2], "step_s": 1800, "start_unix_s": START, "repeat": False}
    path = tmp_path / "bench.json"
    path.write_text(json.dumps({"house": house, "devices": [{"kind": "sunspec-meter"}]}))
    lines = [
        {"now": START - 60},
        {"now": START + 7200, "extra_load_w": 500},
        {"now": START},
        {"writes": True},
    ]
    done = coopgrid("sim", path, "--stepped", "--json", input="\n".join(map(json.dumps, lines)))
    listening, before, after, backwards, last = map(json.loads, done.stdout.splitlines())
    assert (done.returncode, done.stderr) == (0, "")
    assert listening["devices"][0].keys() == {"kind", "url", "unit"}
    assert (before["now"], before["grid_w"]) == (START - 60, 0)
    assert (after["import_wh"], after["grid_w"], after["commanded"]) == (1500, 500, False)
    assert "now is" in backwards["error"]
    assert last == after | {"writes": [{}], "write_requests": [0]}


@pytest.mark.parametrize("stop", [signal.SIGTERM, signal.SIGINT])
def test_on_a_running_clock_the_example_outlives_its_input_and_stops_on_a_signal(stop):
    command = [*COOPGRID, "sim", ROOT / "config/bench.toml", "--port", "0", "--unit", "7", "--json"]
    pipes = dict.fromkeys(("stdin", "stdout", "stderr"), subprocess.PIPE)
    with subprocess.Popen(command, text=True, **pipes) as process:
        try:
            device = json.loads(process.stdout.readline())["devices"][0]
            process.stdin.write('{"power_cut": true}')  # With no newline, it is answered once the input ends.
            process.stdin.close()
            assert json.loads(process.stdout.readline())["power_cut"]
            with socket.create_connection(("127.0.0.1", int(device["url"].rpartition(":")[2])), 30) as link:
                link.sendall(bytes.fromhex("00010000000607039c400002"))
                assert link.recv(99).endswith(b"SunS")
        finally:
            process.send_signal(stop)
        assert (process.wait(60), process.stderr.read()) == (0, "")


@pytest.mark.parametrize(
    ("line", "names"),
    [
        (b"kettle", "JSON"),
        (b"\xff", "JSON"),
        (b'{"now": 5}', "--stepped"),
        (b'{"faults": {"silnet": true}}', "silnet"),
        (b'{"faults": {"late_s": -1}}', "late_s"),
        (b'{"faults": {"self": 1}}', "self"),
        (b'{"device": "sma"}', "sunspec-meter"),
    ],
)
def test_a_bad_line_is_answered_with_its_cause(line, names):
    assert names in Console(BenchSpec()).answer(line)["error"]


def test_a_line_switches_the_faults_of_one_device():
    console = Console(BenchSpec())
    console.answer(b'{"device": "sunspec-meter", "faults": {"silent": true}}')
    assert [device.silent for device in console.bench.devices] == [False, True]


@pytest.mark.parametrize(
    ("text", "names"),
    [
        ('[[devices]]\nkind = "fronious"', "fronius"),
        ('[[devices]]\nkind = "sma"\noptions = {floats = true}', "floats"),
        ('[[devices]]\nkind = "sma"\nurl = "localhost:502"', "url"),
        ('[[devices]]\nkind = "sma"\nsettings = {1 = 1}', "address 1"),
        ('[[devices]]\nkind = "goodwe"\nsettings = {47511 = 77}', "settings"),
        ('[[devices]]\nkind = "sma"\n[[devices]]\nkind = "deye"', "one battery"),
        ('[[devices]]\nkind = "fronius"\n[[devices]]\nkind = "sunspec-pv"\nunit = 200', "unit"),
        ('[[devices]]\nkind = "replay"\noptions = {capture = "bench.toml"}', "not a capture"),
        ("[house.battery]\ncharge_efficiency = 95", "charge_efficiency"),
        ("[house.battery]\ninitial_kwh = 11", "initial_kwh"),
        ("[house]\nload_kw = [1, 2]\npv_kw = [1, 2, 3]", "pv_kw"),
        ("[house]\nload_kw = [nan]", "load_kw"),
    ],
)
def test_a_bad_bench_file_is_refused_by_name(text, names, tmp_path):
    path = tmp_path / "bench.toml"
    path.write_text(text)
    result = CliRunner().invoke(cli, ["sim", str(path)])
    assert result.exit_code == 2
    assert names in result.stderr


def test_a_port_in_use_is_named():
    with socket.create_server(("127.0.0.1", 0)) as taken:
        port = str(taken.getsockname()[1])
        result = CliRunner().invoke(cli, ["sim", "--port", port])
    assert result.exit_code == 1
    assert port in result.stderr


def test_recording_never_overwrites_a_capture(tmp_path):
    rig, path = Rig("goodwe"), tmp_path / "capture.json"

    def client():
        args = ["sim", "--record", str(path), "--kind", "goodwe", "--url", rig.device.url]
        return [CliRunner().invoke(cli, args).exit_code for _ in range(2)]

    assert rig.serve(client) == [0, 2]
    assert Rig("replay", capture=str(path)).read(37007) == 60


def test_the_guide_names_every_kind():
    kinds = (ROOT / "config/keys/bench.toml").read_text().split("# THE KINDS")[1]
    assert not [name for name in KINDS if f"`{name}`" not in kinds]


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_a_capture_reads_the_same_however_it_was_saved(encoding, tmp_path):
    path = tmp_path / "capture.json"
    path.write_text('{"device": "Zähler", "origin": "cellar", "input": {"52": [17530, 0]}}', encoding)
    assert Rig("Replay", capture=str(path)).read(52, "f", function=4) == 1000
