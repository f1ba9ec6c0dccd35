"""The units and the scripts, checked without a running systemd. `make guest` runs them for real."""

import re
import subprocess
import sys
from pathlib import Path

import pytest

from controller.cli.configured import config_option
from controller.cli.main import COMMANDS
from tests.support import ROOT, system_tool

DAEMON, SIMULATOR = ROOT / "systemd/coopgrid.service", ROOT / "systemd/coopgrid-sim@.service"
INSTALL = ROOT / "systemd/install.sh"


def analyze(unit, folder, *arguments, edit=lambda text: text):
    """On a copy that names a program which exists here."""
    copy = folder / unit.name.replace("@", "@house")
    copy.write_text(edit(unit.read_text().replace("/opt/coopgrid/bin/coopgrid", sys.executable)))
    return subprocess.run([system_tool("systemd-analyze"), *arguments, copy], capture_output=True, text=True)


@pytest.mark.parametrize("unit", [DAEMON, SIMULATOR], ids=lambda unit: unit.name)
def test_systemd_understands_every_line(unit, tmp_path):
    verify = ("verify", "--recursive-errors=no", "--man=no")
    done = analyze(unit, tmp_path, *verify)
    assert done.returncode == 0, done.stderr
    assert analyze(unit, tmp_path, *verify, edit=lambda text: text.replace("UMask", "Umask")).returncode


@pytest.mark.parametrize("unit", [DAEMON, SIMULATOR], ids=lambda unit: unit.name)
def test_the_exposure_is_at_most_two(unit, tmp_path):
    security = ("security", "--offline=true", "--threshold=20")
    done = analyze(unit, tmp_path, *security)
    assert done.returncode == 0, done.stdout + done.stderr
    assert analyze(unit, tmp_path, *security, edit=lambda text: text.partition("DevicePolicy")[0]).returncode


def test_both_units_have_the_same_sandbox():
    daemon, simulator = (unit.read_text().split("SupplementaryGroups")[1] for unit in (DAEMON, SIMULATOR))
    assert daemon == simulator


def test_the_units_and_the_installer_name_real_commands_and_the_default_configuration():
    text = "".join(path.read_text() for path in (DAEMON, SIMULATOR, INSTALL))
    assert set(re.findall(r'bin/coopgrid"? (\w+)', text)) == {"run", "release", "sim"} <= {*COMMANDS}
    (option,) = config_option(lambda: None).__click_params__
    assert f"! -e {option.default} ]]" in text


def test_every_shell_script_passes_shellcheck():
    files = [system_tool("git"), "ls-files", "-z", "--cached", "--others", "--exclude-standard"]
    listed = subprocess.run(files, cwd=ROOT, capture_output=True, text=True)
    if listed.returncode:
        pytest.skip("not a git checkout")
    paths = filter(Path.is_file, (ROOT / name for name in listed.stdout.split("\0")))
    scripts = [path for path in paths if re.match(rb"#!.*\b(ba)?sh\b", path.read_bytes())]
    assert INSTALL in scripts
    done = subprocess.run([system_tool("shellcheck"), *scripts], capture_output=True, text=True)
    assert done.returncode == 0, done.stdout
