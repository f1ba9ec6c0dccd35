"""Real daemons change their terms by command, and go on planning together."""

import json
import re
from datetime import UTC, date, datetime

import msgspec
import pytest
from click.testing import CliRunner

from controller.cli.main import coopgrid
from controller.config.editing import as_fields, change_home, plain, with_fields, write_street
from controller.config.home import load_config, load_street
from controller.config.starter import make_home
from controller.core.joining import news
from controller.core.joining.amending import Agreed, with_member, with_tariff
from controller.daemon.addresses import AddressBook
from controller.daemon.joining import Joining
from controller.daemon.street_requests import StreetRequests
from controller.documents.errors import InputError
from controller.panel.interface import Refused
from controller.panel.street import StreetRequest
from controller.simulation.rig import Rig
from tests.core.joining.homes import line
from tests.support import ROOT, wait_for

EVENING_S = datetime(2027, 3, 10, 22, tzinfo=UTC).timestamp()


def street(home, *words, status=0):
    done = CliRunner().invoke(coopgrid, ["street", *words, "--config", str(home.config), "--json"])
    assert done.exit_code == status, done.output
    return json.loads(done.stdout) if status == 0 else done.stderr


def test_a_tariff_is_proposed_accepted_planned_with_and_settled(tmp_path):
    with Rig(tmp_path, step_s=3600) as rig:
        homes = elm, oak = [rig.add(name) for name in ("Elm", "Oak")]
        for home in homes:
            home.start_sim({"house": {"load_kw": [1.0]}, "devices": [{"kind": "eastron-sdm630"}]})
        rig.write_street({"timezone": "UTC", "slot_minutes": 60, "tariffs": [{"buy": 0.25}]})
        for home in homes:
            (home.folder / "street.json").write_bytes((tmp_path / "street.json").read_bytes())
            home.configure({"street": "street.json"})
        rig.start(EVENING_S)
        rig.introduce()
        rig.step(EVENING_S)
        rig.talk()

        assert "not a known key" in street(elm, "propose", "--tariff", "by=0.5", status=2)
        assert "past days" in street(elm, "propose", "--set", "split=price", status=1)
        made = street(elm, "propose", "--tariff", "buy=0,5", "--set", "import_limit_kw=40")["made"]
        (seen,) = wait_for(
            lambda: [p for p in street(oak, "show")["proposals"] if p["accepted"]], "the proposal"
        )
        assert seen["change"]["lines"][0] == "Tariff: buy price goes from 0.25 to 0.5."
        assert rig.statuses()[0].changes == [f"Proposal {made} by Elm is not yet accepted by Oak."]
        street(oak, "accept", made)
        wait_for(lambda: "is agreed" in elm.status().changes[0], "the acceptance")
        assert load_street(elm.folder / "street.json").import_limit_kw is None

        for hour in range(1, 5):
            rig.step(EVENING_S + 3600 * hour)
        for home, status in zip(homes, rig.statuses(), strict=True):
            assert (status.mode, status.plan.buy[0], status.problems) == ("street", 0.5, [])
            assert (status.month.payment_cents, status.month.provisional_days) == (50, 0)  # 2 kWh at 0.25
            assert load_street(home.folder / "street.json").import_limit_kw == 40


@pytest.mark.parametrize("name", ["street.toml", "new.toml", "new.json"])
def test_a_written_street_reads_back_the_same_and_keeps_its_comments(tmp_path, name):
    (tmp_path / "street.toml").write_bytes((ROOT / "config/street.toml").read_bytes())
    old = load_street(tmp_path / "street.toml")
    keys = with_fields(
        plain(old), {"homes.0.name": 'Elm "4" \x1b\\ ö', "tariffs.0.buy": "0.31", "netting": "instant"}
    )
    new = msgspec.convert(keys, type(old))
    write_street(tmp_path / name, new)
    assert load_street(tmp_path / name) == new
    assert (tmp_path / "street.toml").read_text()[:60] == (ROOT / "config/street.toml").read_text()[:60]


def test_typed_fields_fill_tables_and_an_empty_one_removes_its_key():
    tariff = {"buy": 0.25, "bands": [{"hours": "17-21", "buy": 0.4}]}
    assert with_fields({}, as_fields(tariff)) == tariff
    typed = {
        "bands.0.hours": "",
        "bands.0.buy": "",
        "bands.1.hours": "",
        "buy.source": "file",
        "sell": "1,250",
    }
    assert with_fields(tariff, typed) == {"buy": {"source": "file"}, "sell": "1,250"}


def test_agreed_terms_hold_across_a_restart_while_the_file_cannot_be_written(tmp_path, monkeypatch):
    def start():
        config = load_config(tmp_path / "home.toml")
        config.state_dir.mkdir(exist_ok=True)
        joining = Joining(config, config.street, lambda: EVENING_S, AddressBook(), print, told.append)
        joining.tick()
        return joining

    def refuse(path, street):
        raise InputError(f"{path}: cannot be written")

    told = []
    make_home(tmp_path, "Elm", "state")
    with monkeypatch.context() as patched:
        patched.setattr("controller.config.editing.write_street", refuse)
        StreetRequests(start(), 0).answer(StreetRequest("propose", tariff={"buy": "0.31"}))
        assert "cannot be written" in start().problems()[0]
    assert start().problems() == []
    assert [street.tariffs[-1].buy for street in (*told, load_street(tmp_path / "street.toml"))] == [0.31] * 4


def joining_in(folder):
    config = load_config(folder / "home.toml")
    config.state_dir.mkdir(exist_ok=True)
    joining = Joining(config, config.street, lambda: EVENING_S, AddressBook(), print, lambda _: None)
    joining.tick()
    return joining


def two_homes(folder):
    """Oak has received a proposal of Elm's."""
    for name in ("Elm", "Oak"):
        make_home(folder / name, name, "state")
    first, second = (load_street(folder / name / "street.toml") for name in ("Elm", "Oak"))
    for name in ("Elm", "Oak"):
        write_street(
            folder / name / "street.toml", msgspec.structs.replace(first, homes=first.homes + second.homes)
        )
    elm, oak = joining_in(folder / "Elm"), joining_in(folder / "Oak")
    made = StreetRequests(elm, 0).answer(StreetRequest("propose", tariff={"buy": "0.31"})).made
    hand_over(elm, oak)
    return elm, oak, made


def hand_over(sender, receiver):
    for paper in sender.proposals.papers():
        receiver.proposals.take(paper, sender.identity.public)
    receiver.tick()


@pytest.mark.parametrize("edit", ["import_limit_kw = 40\n", "import_limit_kw = \n"])
def test_an_edit_by_hand_that_agreed_terms_replace_is_kept_and_named(tmp_path, edit):
    elm, oak, made = two_homes(tmp_path)
    path = tmp_path / "Elm/street.toml"
    path.write_text(edited := edit + path.read_text())
    StreetRequests(oak, 0).answer(StreetRequest("accept", id=made))
    hand_over(oak, elm)
    StreetRequests(elm, 0).answer(StreetRequest("leave"))
    assert load_street(path) == elm.proposals.agreed.street
    assert path.with_name("street.toml.edited").read_text() == edited
    assert "street.toml.edited" in elm.problems()[0] and oak.problems() == []


def test_a_home_whose_file_was_edited_after_it_accepted_is_told_and_catches_up(tmp_path):
    _, oak, made = two_homes(tmp_path)
    path = tmp_path / "Elm/street.toml"
    path.write_text("import_limit_kw = 40\n" + (before := path.read_text()))
    elm = joining_in(path.parent)
    StreetRequests(oak, 0).answer(StreetRequest("accept", id=made))
    hand_over(oak, elm)
    (told,) = news.under_way(elm.proposals, elm.identity.public, [], [])
    assert f"{made} by Elm is agreed" in told and "Undo" in told
    path.write_text(before)
    joining_in(path.parent)
    assert load_street(path) == oak.proposals.agreed.street


def test_no_acceptance_is_dated_by_a_clock_that_all_the_others_dispute(tmp_path):
    elm, oak, made = two_homes(tmp_path)
    with pytest.raises(Refused, match="clock"):
        StreetRequests(oak, 0, other_clocks={elm.identity.public}).answer(StreetRequest("accept", id=made))
    assert StreetRequests(oak, 0).view().proposals[0].can_accept


@pytest.mark.parametrize("as_tables", [False, True])
def test_comments_on_members_and_tariffs_outlast_a_change_of_them(tmp_path, as_tables):
    keys = [f'name = "{name}"{{}}key = "{line(name).key}"' for name in "AB"]
    if as_tables:
        homes = "".join(f"[[homes]] # flat {n}\n{row.format(chr(10))}\n" for n, row in enumerate(keys))
    else:
        homes = (
            "homes = [\n"
            + "".join(f"  {{ {row.format(', ')} }}, # flat {n}\n" for n, row in enumerate(keys))
            + "]\n"
        )
    path = tmp_path / "street.toml"
    path.write_text(
        f'timezone = "UTC"\n{homes}\n# contract 17\n[[tariffs]]\nbuy = 0.25 # with tax\n# sell = 0.1\n'
    )
    old, day = load_street(path), date(2027, 3, 11)
    tariff = msgspec.convert({"buy": 0.3, "bands": [{"hours": "17-21", "buy": 0.4}]}, type(old.tariffs[0]))
    wanted = with_tariff(with_member(old, line("B", "new"), line("B").public), tariff, day)
    write_street(path, new := Agreed(old).amended(wanted, day).street)
    assert load_street(path) == new
    assert re.findall("# (.*)", path.read_text()) == [
        "flat 0",
        "flat 1",
        "contract 17",
        "with tax",
        "sell = 0.1",
    ]


def test_a_removed_flat_does_not_write_its_old_terms_over_the_file_that_all_share(tmp_path):
    names, shared = ("Elm", "Oak", "Ash"), tmp_path / "street.toml"
    for name in names:
        make_home(tmp_path / name, name, "state")
        change_home(load_config(tmp_path / name / "home.toml"), {"street": str(shared)})
    streets = [load_street(tmp_path / name / "street.toml") for name in names]
    write_street(shared, msgspec.structs.replace(streets[0], homes=tuple(each.homes[0] for each in streets)))
    flats = elm, oak, ash = [joining_in(tmp_path / name) for name in names]
    made = StreetRequests(elm, 0).answer(StreetRequest("propose", name="Ash")).made
    hand_over(elm, oak)
    StreetRequests(oak, 0).answer(StreetRequest("accept", id=made))
    for flat in (elm, ash):
        hand_over(oak, flat)
    for flat, day in ((elm, 20), (oak, 21)):
        StreetRequests(flat, 0).answer(StreetRequest("leave", day=date(2027, 3, day)))
    for sender, receiver in ((elm, oak), (oak, elm), (oak, ash)):
        hand_over(sender, receiver)
    assert [home.until.day if home.until else None for home in load_street(shared).homes] == [20, 21, 10]
    assert [flat.problems() for flat in flats] == [[], [], []]
