import json
import re
import subprocess
from pathlib import Path

import pytest

from controller.config.home import load_config
from controller.core.home.street import tunnel_address
from tests.campaign.real.sandboxed import inside
from tests.daemon.test_configuration import edit, run
from tests.support import missing, system_tool

RELAY = "Elm 4\nPostUp = reboot"


@pytest.fixture
def homes(tmp_path):
    folders = [tmp_path / name for name in "abc"]
    made = [
        run("init", folder, "--name", name, "--json")
        for folder, name in zip(folders, (RELAY, "B", "C"), strict=True)
    ]
    lines = "".join(json.loads(each.stdout)["roster_line"] for each in made[1:])
    edit(folders[0] / "street.toml", "homes = [", f"homes = [{lines}")
    for folder in folders[1:]:
        (folder / "street.toml").write_text((folders[0] / "street.toml").read_text())
    return folders


def wireguard(folder, *flags):
    return run("wireguard", "-c", folder / "home.toml", "--folder", folder, *flags)


def values(folder, key):
    return re.findall(rf"(?m)^{key} = (.*)", (folder / "coopgrid.conf").read_text())


def test_the_homes_files_fit_each_other_by_wireguards_own_reckoning(homes):
    for folder in homes:
        assert wireguard(folder, "--relay", RELAY, "--host", "elm4.example.net").exit_code == 0
        assert (folder / "coopgrid.conf").stat().st_mode & 0o077 == 0
        assert "reboot" not in (folder / "coopgrid.conf").read_text()
    derive = [system_tool("wg"), "pubkey"]
    keys = [
        subprocess.check_output(derive, input=values(f, "PrivateKey")[0], text=True).strip() for f in homes
    ]
    addresses = [values(folder, "Address")[0] for folder in homes]
    assert values(homes[0], "PublicKey") == keys[1:] and values(homes[0], "AllowedIPs") == addresses[1:]
    assert values(homes[1], "PublicKey") == keys[:1] and set(values(homes[1], "AllowedIPs")) == set(
        addresses[::2]
    )
    assert values(homes[1], "Endpoint") == ["elm4.example.net:51820"]


def test_the_flags_are_remembered_and_a_member_long_gone_is_dropped(homes):
    assert "--relay" in wireguard(homes[0]).stderr
    wireguard(homes[0], "--relay", RELAY, "--host", "2001:db8::1", "--port", 4500)
    assert load_config(homes[0] / "home.toml").home.network.tunnel.port == 4500
    edit(homes[0] / "street.toml", 'name = "B"', 'name = "B", until = 2020-01-01')
    assert wireguard(homes[0]).exit_code == 0
    assert len(values(homes[0], "PublicKey")) == 1 and values(homes[0], "ListenPort") == ["4500"]


@pytest.mark.parametrize(
    ("relay", "host", "words"),
    [
        ("B", "a\nPostUp = reboot", "host"),
        ("B", "elm4.example.net:51820", "no port"),
        ("Z", "a.example", "member"),
    ],
)
def test_a_mistake_writes_nothing(homes, relay, host, words):
    before = {path: path.read_bytes() for path in homes[0].iterdir()}
    result = wireguard(homes[0], "--relay", relay, "--host", host)
    assert result.exit_code == 2 and words in result.stderr
    assert {path: path.read_bytes() for path in homes[0].iterdir()} == before


def test_a_keys_address_is_the_same_in_every_release():
    assert tunnel_address(bytes(32)) == "10.214.121.79"


@pytest.mark.long
def test_homes_behind_three_routers_plan_together_and_reach_nothing_else():
    system_tool("wg-quick")
    if not Path("/dev/net/tun").exists():
        missing("there is no /dev/net/tun")
    assert json.loads(inside("tunnel")) == {
        "planned": [3, 3, 3],
        "reached": [False, False],
        "reached_without_firewall": [True, True],
    }
