"""What a newcomer gets wrong around a home's files."""

import json
import os
import subprocess

import pytest

from controller.config.home import load_config
from controller.config.starter import make_home
from controller.daemon.plant import Plant
from tests.drivers.rig import Rig, in_loop
from tests.support import COOPGRID, coopgrid, system_tool


def without_sudo(*args):
    """Root, too, is bound by a file's mode once it gives up these capabilities."""
    drop = ["--bounding-set=-dac_override,-dac_read_search", "--inh-caps=-all"]
    prefix = [system_tool("setpriv"), *drop] if os.geteuid() == 0 else []
    return subprocess.run([*prefix, *COOPGRID, *map(str, args)], capture_output=True, text=True)


@pytest.mark.parametrize(
    ("closed", "command"),
    [
        (".", "run"),
        (".", "status"),
        (".", "release"),
        (".", "statement"),
        ("home.toml", "status"),
        ("var", "release"),
        ("var/state", "release"),
    ],
)
def test_a_closed_file_or_folder_asks_for_sudo(tmp_path, closed, command):
    make_home(tmp_path, "Elm 4", "var/state")
    (tmp_path / "var/state").mkdir(parents=True)
    (tmp_path / closed).chmod(0)
    done = without_sudo(command, "--config", tmp_path / "home.toml")
    (tmp_path / closed).chmod(0o700)
    (message,) = done.stderr.splitlines()
    assert done.returncode == 2 and "with sudo" in message


def test_a_folder_is_no_configuration(tmp_path):
    done = coopgrid("status", "--config", tmp_path)
    assert done.returncode == 2 and str(tmp_path / "home.toml") in done.stderr


def test_init_again_prints_the_same_line(tmp_path):
    line = make_home(tmp_path, "Elm 4", "state").roster_line
    assert json.loads(coopgrid("init", tmp_path, "--json").stdout)["roster_line"] == line


@pytest.mark.parametrize(("capacity_kwh", "reported"), [(20_000, True), (0.02, True), (17.5, False)])
@in_loop
async def test_a_capacity_in_the_wrong_unit_is_reported(tmp_path, capacity_kwh, reported):
    async with Rig(tmp_path, "fronius") as rig:
        inverter = {"url": rig.configs[0].url, "driver": "fronius"}
        path = tmp_path / "home.json"
        path.write_text(json.dumps({"battery": {"capacity_kwh": capacity_kwh}, "devices": [inverter]}))
        plant = Plant(load_config(path), lambda: rig.now_s)
        problems = (await plant.read()).problems
        await plant.hand_back()
        assert ["reports 20 kWh" in problem for problem in problems] == [True] * reported
