"""`coopgrid backup` and `coopgrid restore`."""

import errno
import itertools
import json
import os
import shutil
import subprocess
import zipfile
from pathlib import Path

import pytest
from click.testing import CliRunner

from controller.cli.main import coopgrid as commands
from controller.config.home import load_config
from controller.config.starter import make_home
from controller.store import FILE_NAME, Archive
from controller.store.backups import copies_folder
from tests.daemon.dear_street import BATTERY, real_street
from tests.store.ledgers import overwrite, record, rows, run_sql
from tests.support import COOPGRID, ROOT, coopgrid, wait_for


def run(*args, status=0):
    done = CliRunner().invoke(commands, [*map(str, args), "--json"], catch_exceptions=False)
    assert done.exit_code == status, done.output
    return done.stderr if status else json.loads(done.stdout)


def new_card(folder, name="Elm 4"):
    make_home(folder, name, "state")
    return folder


def restore(backup, home, *flags, status=0):
    return run("restore", backup, "-c", home / "home.toml", *flags, status=status)


def files(folder):
    """Without SQLite's empty journals."""
    found = {str(path.relative_to(folder)): path.read_bytes() for path in folder.rglob("*") if path.is_file()}
    return {name: content for name, content in found.items() if content}


def ledger(home):
    return home / "state" / FILE_NAME


def is_same_home(restored, home):
    same = ("home.key", "home.toml", "street.toml", "tökens/entsoe.txt", "maps/own.toml", "state/token")
    return rows(ledger(restored)) == rows(ledger(home)) and all(
        files(restored)[n] == files(home)[n] for n in same
    )


@pytest.fixture
def home(tmp_path):
    home = new_card(tmp_path / "home")
    record(home / "state", 50)
    for name in ("tökens/entsoe.txt", "maps/own.toml", "state/token", "holiday.jpg"):
        (home / name).parent.mkdir(exist_ok=True)
        (home / name).write_text(f"secret-of-{len(name)}")
    with (home / "home.toml").open("a") as file:
        file.write('\n[feeds]\ntoken_file = "tökens/entsoe.txt"\n')
    return home


@pytest.fixture
def backup(home, tmp_path):
    return Path(run("backup", tmp_path, "-c", home / "home.toml")["file"])


def edit(backup, member, change):
    with zipfile.ZipFile(backup) as archive:
        members = {name: archive.read(name) for name in archive.namelist()}
    with zipfile.ZipFile(backup, "w") as archive:
        for name, content in members.items():
            archive.writestr(name, change(content) if name == member else content)


@pytest.mark.parametrize("installed", [True, False])
def test_a_new_card_becomes_the_same_home(home, backup, tmp_path, installed):
    card = new_card(tmp_path / "card") if installed else tmp_path / "card"
    before = files(card)
    result = restore(backup, card)
    assert is_same_home(card, home) and result["records"] == len(rows(ledger(home)))
    assert "holiday.jpg" not in files(card) and set(before.values()) <= set(files(card).values())
    for private in (backup, card / "home.key", card / "state", ledger(card), card / "state/token"):
        assert not private.stat().st_mode & 0o077
    again = restore(backup, card)
    assert again["restored"] == again["set_aside"] == []


def test_an_old_backup_over_a_newer_home_changes_nothing(home, backup):
    record(home / "state", 48, from_hour=50)
    (home / "street.toml").write_text((home / "street.toml").read_text() + "# changed\n")
    before, days = files(home), Archive(home / "state").days()
    result = restore(backup, home)
    assert files(home) == before and Archive(home / "state").days() == days
    assert "street.toml differs" in result["notes"][0]


def test_a_newer_backup_wins_over_an_older_one_in_either_order(home, backup, tmp_path):
    record(home / "state", 48, from_hour=50)
    newer = run("backup", tmp_path, "-c", home / "home.toml")["file"]
    for number, order in enumerate(itertools.permutations([backup, newer])):
        for file in order:
            restore(file, tmp_path / str(number))
        assert Archive(tmp_path / str(number) / "state").days() == Archive(home / "state").days()


def test_a_ledger_begun_since_keeps_its_records_and_gains_the_backups(home, backup):
    old_slots = Archive(home / "state").slots(0, 2**40)
    shutil.rmtree(home / "state")
    record(home / "state", 30, from_hour=96)
    new_rows, new_slots = rows(ledger(home)), Archive(home / "state").slots(0, 2**40)
    (aside,) = restore(backup, home)["set_aside"]
    assert Archive(home / "state").slots(0, 2**40) == old_slots + new_slots
    assert rows(Path(aside)) == new_rows <= rows(ledger(home))


def test_a_damaged_key_configuration_and_ledger_are_replaced(home, backup, tmp_path):
    sound = shutil.copytree(home, tmp_path / "sound")
    for path in (home / "home.key", home / "home.toml", home / "street.toml", ledger(home)):
        path.write_bytes(b"\0" * 9000)
    assert len(restore(backup, home)["set_aside"]) == 4 and is_same_home(home, sound)


def test_a_backup_of_a_damaged_ledger_holds_what_can_be_read(home, tmp_path):
    before = rows(ledger(home))
    overwrite(ledger(home), 0, bytes(16))
    made = run("backup", tmp_path / "b.zip", "-c", home / "home.toml")
    restore(tmp_path / "b.zip", tmp_path / "card")
    assert "damaged" in made["notes"][0] and rows(ledger(tmp_path / "card")) == before


def test_another_homes_ledger_is_never_mixed_in(home, backup, tmp_path):
    other = new_card(tmp_path / "other", "Elm 6")
    record(other / "state", 30, from_hour=96)
    before = files(other)
    assert "--replace" in restore(backup, other, status=2) and files(other) == before
    restore(backup, other, "--replace")
    assert is_same_home(other, home) and set(before.values()) <= set(files(other).values())


def test_the_daily_copies_tell_whose_ledger_it_is_once_the_key_is_lost(home, backup, tmp_path):
    other = new_card(tmp_path / "other", "Elm 6")
    record(other / "state", 3)
    key = files(home)["home.key"]
    for folder in (home, other):
        copies_folder(folder / "state", load_config(folder / "home.toml").identity().public).mkdir(
            parents=True
        )
        (folder / "home.key").unlink()
    assert "another key" in restore(backup, other, status=2)
    restore(backup, new_card(home))
    assert files(home)["home.key"] == key


def test_saved_inverter_settings_come_back_only_to_a_new_card(home, tmp_path):
    (home / "state/owner-settings.json").write_text("{}")
    run("backup", tmp_path / "held.zip", "-c", home / "home.toml")
    (home / "state/owner-settings.json").unlink()
    for folder in (home, tmp_path / "card"):
        restore(tmp_path / "held.zip", folder)
        assert (folder / "state/owner-settings.json").exists() == (folder != home)


def flip_a_bit(backup):
    middle = zipfile.ZipFile(backup).getinfo(f"state/{FILE_NAME}").header_offset + 200
    overwrite(backup, middle, bytes([backup.read_bytes()[middle] ^ 1]))


def in_manifest(old, new):
    return lambda backup: edit(backup, "backup.json", lambda text: text.replace(old, new))


@pytest.mark.parametrize(
    ("spoil", "cause"),
    [
        (os.unlink, "check the path"),
        (lambda backup: backup.write_bytes(b""), "damaged, cut short"),
        (lambda backup: backup.write_bytes(b"\x1f\x8b\x08"), "tar -xz"),
        (lambda backup: os.truncate(backup, backup.stat().st_size - 30), "damaged, cut short"),
        (flip_a_bit, "damaged, cut short"),
        (in_manifest(b'"format": 1', b'"format": 2'), "newer coopgrid"),
        (in_manifest(b'"path": "token"', b'"path": "../token"'), "not made by"),
        (lambda backup: edit(backup, "config/home.toml", lambda text: b"later = 1\n" + text), "later"),
        (lambda backup: edit(backup, f"state/{FILE_NAME}", lambda db: db[:63] + b"c" + db[64:]), "format 99"),
    ],
)
def test_a_backup_that_cannot_be_used_changes_nothing(backup, tmp_path, spoil, cause):
    card = new_card(tmp_path / "card")
    before = files(card)
    spoil(backup)
    assert cause in restore(backup, card, status=2) and files(card) == before


def test_a_newer_releases_ledger_is_left_alone(home, backup, tmp_path):
    run_sql(ledger(home), "PRAGMA user_version = 99")
    before = files(home)
    assert "newer coopgrid" in restore(backup, home, status=2) and files(home) == before
    assert "newer coopgrid" in run("backup", tmp_path / "b.zip", "-c", home / "home.toml", status=2)


def test_backup_overwrites_nothing_and_leaves_nothing_on_a_full_disk(home, backup, tmp_path, monkeypatch):
    assert "never overwritten" in run("backup", backup, "-c", home / "home.toml", status=2)
    assert "mount it" in run("backup", f"{tmp_path}/usb/", "-c", home / "home.toml", status=2)
    before = files(tmp_path)
    monkeypatch.setattr(os, "fsync", failing_at(0, os.fsync))
    assert "No space" in run("backup", tmp_path, "-c", home / "home.toml", status=1)
    assert files(tmp_path) == before


def failing_at(number, function):
    calls = itertools.count()

    def failing(*args):
        if next(calls) >= number:
            raise OSError(errno.ENOSPC, "No space left on device")
        return function(*args)

    return failing


@pytest.mark.parametrize("other_home", [False, True])
def test_wherever_a_restore_is_cut_off_nothing_is_lost_and_a_second_finishes_it(
    home, backup, tmp_path, monkeypatch, other_home
):
    start, flags = new_card(tmp_path / "start", "Elm 6"), ["--replace"] * other_home
    if other_home:
        record(start / "state", 3, from_hour=96)
    for number in itertools.count():
        card = shutil.copytree(start, tmp_path / f"card-{number}")
        with monkeypatch.context() as patch:
            patch.setattr(os, "fsync", failing_at(number, os.fsync))
            done = CliRunner().invoke(commands, ["restore", str(backup), "-c", f"{card}/home.toml", *flags])
        assert set(files(start).values()) <= set(files(card).values()), number
        if done.exit_code == 0:
            break
        assert "run it again" in done.stderr
        restore(backup, card, *flags)
        assert is_same_home(card, home), number
    assert number > 10


@pytest.mark.skipif(os.geteuid() != 0, reason="only root can give files away")
def test_under_sudo_the_daemons_user_gets_its_files(backup, tmp_path):
    card = new_card(tmp_path / "card")
    (card / "state").mkdir(0o700)
    os.chown(card / "state", 4321, 4321)
    os.chown(card, 0, 4321)
    restore(backup, card)
    assert {path.stat().st_uid for path in (card / "home.key", *(card / "state").rglob("*"))} == {4321}
    assert ((card / "home.toml").stat().st_uid, (card / "home.toml").stat().st_gid) == (0, 4321)


def test_a_home_of_the_first_release_goes_through_a_pipe_and_back(tmp_path):
    street = shutil.copytree(ROOT / "tests/compat/release-0.1.0/street", tmp_path / "street")
    sent = subprocess.run([*COOPGRID, "backup", "-", "-c", street / "ada/home.toml"], capture_output=True)
    (tmp_path / "b.zip").write_bytes(sent.stdout)
    card = tmp_path / "new/ada"
    assert "maker's app" in restore(tmp_path / "b.zip", card)["notes"][0]
    assert Archive(card / "state").days() == Archive(street / "ada/state").days() != []
    assert load_config(card / "home.toml").street == load_config(street / "ada/home.toml").street


def test_a_backup_beside_a_running_daemon_frees_the_inverter_after_the_card_dies(tmp_path):
    with real_street(tmp_path, [BATTERY], kind="goodwe") as (home,):
        assert coopgrid("override", "-c", home.config, "charge").returncode == 0
        wait_for(lambda: home.house()["battery_w"] < -4000, "the override")
        wait_for(lambda: list(home.state_dir.glob("backups/*/*.sqlite")), "the daily copy")
        run("backup", tmp_path / "b.zip", "-c", home.config)
        assert "stop it first" in run("restore", tmp_path / "b.zip", "-c", home.config, status=1)
        home.daemon.kill()
        home.daemon.wait()
        shutil.rmtree(home.folder)
        assert "coopgrid release" in run("restore", tmp_path / "b.zip", "-c", home.config)["notes"][0]
        assert home.house()["commanded"] and coopgrid("release", "-c", home.config).returncode == 0
        assert not home.house()["commanded"]
