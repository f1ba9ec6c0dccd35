import json
import socket
import time

import numpy as np
import pytest

from tests.daemon.dear_street import BATTERY, QUICK, grid_w, plans_with, port_of, real_street
from tests.support import coopgrid, wait_for


def test_a_street_covers_its_passive_home_and_outlives_a_killed_daemon(tmp_path):
    with real_street(tmp_path, [BATTERY, None, BATTERY]) as homes:
        first, passive, last = homes
        wait_for(lambda: abs(grid_w(homes)) < 30, "the batteries to cover the street")

        with socket.socket(socket.AF_INET, socket.SOCK_DGRAM) as stranger:
            before = passive.status().counts["datagrams_dropped"]
            for junk in (b"", b"\x01" * 100, b"x" * 9000):
                stranger.sendto(junk, ("127.0.0.1", port_of(passive)))
        wait_for(
            lambda: passive.status().counts["datagrams_dropped"] >= before + 3, "bad datagrams to be counted"
        )

        assert first.house()["commanded"]
        first.daemon.kill()
        wait_for(lambda: plans_with(passive, 2) and plans_with(last, 2), "the others to plan on")
        wait_for(lambda: not first.house()["commanded"], "the revert timer")
        assert [n.name for n in last.status().neighbours if not n.taking_part] == ["Дом 0"]
        first.start_daemon()
        wait_for(lambda: all(plans_with(home, 3) for home in homes), "its return")


def test_sigterm_and_the_release_command_free_an_inverter_that_has_no_timer(tmp_path):
    with real_street(tmp_path, [BATTERY], kind="goodwe") as (home,):
        assert coopgrid("override", "-c", home.config, "charge").returncode == 0
        wait_for(lambda: home.house()["battery_w"] < -4000, "the override")
        second = coopgrid("run", "-c", home.config)
        assert second.returncode == 1 and "already running" in second.stderr
        assert "already running" in coopgrid("release", "-c", home.config).stderr

        home.daemon.terminate()
        assert home.daemon.wait() == 0 and not home.house()["commanded"]

        home.start_daemon()
        wait_for(lambda: home.house()["battery_w"] < -4000, "the override to survive the restart")
        home.daemon.kill()
        home.daemon.wait()
        assert home.house()["commanded"]
        (tmp_path / "street.json").write_text("broken")
        assert json.loads(coopgrid("release", "-c", home.config, "--json").stdout) == {"released": True}
        assert not home.house()["commanded"]
        assert "Nothing was held" in coopgrid("release", "-c", home.config).stdout


def test_release_names_and_ends_a_command_whose_record_is_lost(tmp_path):
    with real_street(tmp_path, [BATTERY], kind="goodwe") as (home,):
        assert coopgrid("override", "-c", home.config, "charge").returncode == 0
        wait_for(lambda: home.house()["battery_w"] < -4000, "the override")
        home.daemon.kill()
        home.daemon.wait()
        next(tmp_path.rglob("owner-settings.json")).unlink()
        assert "release --reset" in coopgrid("release", "-c", home.config).stdout
        assert home.house()["commanded"]
        assert coopgrid("release", "-c", home.config, "--reset").returncode == 0
        assert not home.house()["commanded"]


def test_a_silent_meter_or_a_power_cut_releases_the_battery_until_it_is_over(tmp_path):
    with real_street(tmp_path, [BATTERY, None], QUICK | {"revert_s": 600}) as (home, _):
        for fault, cure, words in (
            (
                {"device": 0, "faults": {"silent": True}},
                {"device": 0, "faults": {"silent": False}},
                "cannot be read",
            ),
            ({"power_cut": True}, {"power_cut": False}, "grid is down"),
        ):
            wait_for(lambda: home.house()["commanded"], "control")
            assert "error" not in home.house(**fault)
            wait_for(lambda: not home.house()["commanded"], "the release")
            assert home.status().mode == "released" and words in home.status().summary
            home.house(**cure)
        wait_for(lambda: home.house()["commanded"], "control")


def test_a_new_installation_writes_nothing(tmp_path):
    with real_street(tmp_path, [BATTERY], QUICK | {"control": False}) as (home,):
        wait_for(lambda: home.status().counts["cycles"] > 8, "some cycles")
        assert home.status().mode == "observing"
        assert "control = true" in coopgrid("override", "-c", home.config, "charge").stderr
        home.daemon.terminate()
        home.daemon.wait()
        assert home.house(writes=True)["writes"] == [{}, {}]


@pytest.mark.long
def test_a_step_in_a_passive_home_is_covered_calmly_at_the_default_settings(tmp_path):
    slow = BATTERY | {"response_s": 2}
    with real_street(tmp_path, [slow, None, slow], {}, faults=({"lag_s": 4}, {"lag_s": 1})) as homes:
        wait_for(lambda: abs(grid_w(homes)) < 60, "a quiet street")
        time.sleep(20)
        homes[1].house(extra_load_w=2000)
        seen = []
        for _ in range(90):
            time.sleep(1)
            houses = [home.house() for home in homes]
            seen.append(sum(house["grid_w"] for house in houses))
            assert min(house["battery_w"] for house in houses) >= 0
        print("covered after", 1 + max(i for i, w in enumerate(seen) if abs(w) > 100), "s")
        assert np.abs(seen[29:]).max() < 100
        assert np.abs(np.diff(seen)).sum() < 2200
