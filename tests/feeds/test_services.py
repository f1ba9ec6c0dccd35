"""What holds for every module in `feeds/services`, and for the files that name one."""

import json
import subprocess
import sys

import pytest

from controller.backtest.study_reader import load_study
from controller.config.home import load_street
from controller.core.protocol.identity import Identity, key_text
from controller.datafiles.reader import read_prices
from controller.documents.errors import InputError
from controller.documents.file_source import FileSource
from controller.feeds.replies import read_reply
from controller.feeds.reply import Reply, series_of
from controller.feeds.service import Service
from controller.feeds.services import all_services, web_services
from controller.feeds.settings import unknown_areas
from tests.support import ROOT

HOMES = f'homes = [{{name = "A", key = "{key_text(Identity(bytes(32)).public)}"}}]'


def street(folder, buy):
    path = folder / "street.toml"
    path.write_text(f'name = "Elm"\ntimezone = "UTC"\n{HOMES}\n[[tariffs]]\nbuy = {{{buy}}}\n')
    return load_street(path)


def test_the_manual_names_every_service():
    manual = (ROOT / "docs/prices.md").read_text()
    for name, service in all_services().items():
        words = (f"`{name}`", f'"{name}"') if name in web_services() else (service.title,)
        assert any(word in manual for word in words), name


def test_finding_the_services_imports_no_http_client_or_xml_parser():
    script = """
import sys
from controller.feeds.services import all_services
print("entsoe" in all_services(), {"aiohttp", "defusedxml", "xml", "pyexpat"} & set(sys.modules))
"""
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, cwd=ROOT)
    assert done.stdout == "True set()\n", done.stderr


def test_a_services_name_may_be_typed_in_any_case(tmp_path):
    typed, plain = (
        street(tmp_path, f'source = "{name}", area = "SE3"') for name in (" NordPool", "nordpool")
    )
    assert typed.tariffs == plain.tariffs


@pytest.mark.parametrize(
    ("buy", "cause"),
    [
        ('source = "nordpol", area = "SE3"', "use one of awattar, .*nordpool, .*file"),
        ('source = "solcast", area = "SE3"', "use one of"),
        ('source = "tibber", area = "SE3"', "use one of"),
        ('source = "awattar", area = "FR"', '"AT" and "DE"'),
        ('source = "awattar", area = "AT", product = "X"', "remove product"),
        ('source = "awattar", area = "AT", currency = "SEK"', "convert by factor"),
        ('source = "nordpool", area = "SE3", currency = "KRONA"', "a code like"),
        ('source = "octopus", area = "I", product = "X"', "A to P"),
    ],
)
def test_a_street_file_or_study_that_names_a_service_wrongly_is_refused(tmp_path, buy, cause):
    with pytest.raises(InputError, match=rf"street.toml: tariffs\[0\].buy: .*{cause}"):
        street(tmp_path, buy)
    study = tmp_path / "study.toml"
    study.write_text(f'case = "case.json"\n[[variants]]\nname = "x"\ntariffs = [{{buy = {{{buy}}}}}]')
    with pytest.raises(InputError, match=rf"study.toml: variants\[0\].tariffs\[0\].buy: .*{cause}"):
        load_study(study, 14)


def test_an_area_that_a_service_is_not_known_to_have_gets_a_note(tmp_path):
    (note,) = unknown_areas(street(tmp_path, 'source = "nordpool", area = "SE"').tariffs)
    assert "'SE'" in note and "SE3" in note
    assert not unknown_areas(street(tmp_path, 'source = "nordpool", area = "DE-LU"').tariffs)
    (source,) = street(tmp_path, 'source = "awattar", area = "DE-LU"').tariffs[0].sources
    assert all_services()["awattar"].address(source) == "https://api.awattar.de/v1"


class Listing(Service):
    title, json_keys, json_list = "Listing", ("ore",), True

    def read(self, content, hints):
        return Reply(
            self.title, "prices", series_of((p["at"], p["at"] + 900, p["ore"] / 100) for p in content)
        )


class Lines(Service):
    title = "Lines"

    def recognises_text(self, head):
        return head.startswith("SPOT;")

    def read(self, text, hints):
        rows = [map(int, line.split(";")) for line in text.splitlines()[1:]]
        return Reply(self.title, "prices", series_of((at, at + 900, ore / 100) for at, ore in rows))


LIST = json.dumps([{"at": 1_800_000_000, "ore": 25}, {"at": 1_800_000_900, "ore": -5}], indent=1)


@pytest.fixture
def new_services(monkeypatch):
    monkeypatch.setitem(all_services(), "listing", Listing())
    monkeypatch.setitem(all_services(), "lines", Lines())


@pytest.mark.parametrize("text", [LIST, "SPOT;\n1800000000;25\n1800000900;-5\n"], ids=["list", "text"])
def test_a_new_service_may_answer_with_a_list_or_with_text(new_services, tmp_path, text):
    assert read_reply(text, "reply").series.values.tolist() == [0.25, -0.05]
    (tmp_path / "saved").write_text(text, encoding="utf-8-sig", newline="\r\n")
    assert read_prices(FileSource("saved"), tmp_path)[0].values.tolist() == [0.25, -0.05]


def test_a_list_that_is_empty_cut_short_or_anothers(new_services):
    assert len(read_reply("[]", "reply", asked=all_services()["listing"]).series) == 0
    with pytest.raises(InputError, match="cut short"):
        read_reply(LIST[:-9], "reply")
    for text in ("[]", "[1]", '[{"marketprice": 1}]', '{"ore": 1}'):
        assert read_reply(text, "reply") is None
