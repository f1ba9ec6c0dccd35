import csv
import io
import json
import re
from contextlib import closing
from datetime import date

import pytest
from click.testing import CliRunner

from controller.cli.main import coopgrid
from controller.config.home import SECRET_PREFIX, load_street
from controller.core.home.bookkeeper import terms_on
from controller.core.protocol.identity import key_text
from controller.statements import tables
from controller.statements.period import parse_cents, parse_period
from controller.store import FILE_NAME, Store
from tests.core.ledger.street import DAY, Street

NAMES = ["=SUM(A1)", "Zoë [red]", "Åsa\x1b[2J"]


def run(*args, status=0):
    result = CliRunner().invoke(coopgrid, ["statement", *map(str, args)], catch_exceptions=False)
    assert result.exit_code == status, result.output
    return result.stderr if status else result.stdout


class Folder:
    def __init__(self, path, street):
        self.path, self.street, self.file = path, street, path / "street.toml"
        lines = [
            f'{{ name = {json.dumps(name)}, key = "{key_text(home.public)}" }},'
            for name, home in zip(NAMES, street.homes, strict=False)
        ]
        head = 'name = "Elm Row"\ntimezone = "Europe/Vienna"\ncurrency = "EUR"\nslot_minutes = 360\n'
        self.file.write_text(
            f"{head}homes = [{' '.join(lines)}]\n[[tariffs]]\nbuy = 0.3\nstanding_charge_per_day = 0.5\n",
            encoding="utf-8",
        )

    def config(self, number):
        saved, config = self.street.homes[number].saved, self.path / f"{number}.toml"
        with closing(Store(self.path / str(number))) as store:
            store.write(saved.records())
        (self.path / f"{number}.key").write_text(SECRET_PREFIX + key_text(number.to_bytes(32, "little")))
        config.write_text(f'key_file = "{number}.key"\nstate_dir = "{number}"\n')
        return config

    def signed(self, number, *args, name=None):
        path = self.path / f"{name or number}.json"
        path.write_text(run("-c", self.config(number), "--json", *args), encoding="utf-8")
        return path

    def merged(self, *args):
        return json.loads(run("--street", self.file, "--json", *args))


@pytest.fixture
def folder(tmp_path):
    street = Street(slot_s=6 * 3600, wait_days=1)
    made = Folder(tmp_path, street)
    street.terms = terms_on(load_street(made.file), DAY)
    street.run_days(3)
    street.settle()
    return made


def test_a_statement_as_table_csv_and_json(folder):
    config, days = folder.config(1), folder.street.homes[1].ledger.days()
    total_cents = sum(day.payment_cents for day in days)
    content = json.loads(run("-c", config, "--json"))
    assert (content["first"], content["last"]) == ("2027-03-01", "2027-03-31")
    assert [day["payment_cents"] for day in content["days"]] == [day.payment_cents for day in days]
    assert content["total"]["payment_cents"] == total_cents

    text = run("-c", config, "-p", "2027-03-02")
    assert text.startswith("Zoë [red], 2027-03-02, in EUR")
    assert f" {days[1].payment_cents / 100:.2f}" in text and "2027-03-01" not in text

    rows = list(csv.DictReader(io.StringIO(run("-c", config, "--csv").removeprefix("\ufeff"))))
    assert [(row["name"], row["state"]) for row in rows] == [("Zoë [red]", "final")] * 3
    assert sum(round(100 * float(row["payment"])) for row in rows) == total_cents
    assert "no finished day" in run("-c", config, "-p", "2031")


def test_the_slots_let_an_owner_check_a_day(folder):
    rows = list(csv.DictReader(io.StringIO(run("-c", folder.config(1), "-p", DAY, "--slots", "--csv"))))
    cost = sum(
        float(row["import_kwh"]) * float(row["buy"]) - float(row["export_kwh"]) * float(row["sell"])
        for row in rows
    )
    assert rows[0]["start"] == "2027-03-01T01:00:00+01:00"
    assert 100 * cost == pytest.approx(folder.street.homes[1].day().alone_cents, abs=0.501)
    assert "2027-03-01 07:00+01:00" in run("-c", folder.config(1), "--slots")


def test_the_notes_tell_what_is_lost_estimated_and_provisional(tmp_path):
    street = Street(slot_s=6 * 3600, wait_days=1)
    street.price = lambda slot: (0.3, 0.05)
    for quarter in range(8):
        street.homes[1].up = quarter not in (5, 6)
        for home in street.homes:
            home.live(street.now_s // street.slot_s, 0.0, battery_kw=3.0 * (-1) ** quarter)
        street.now_s += street.slot_s
        street.settle(street.homes[:2])
    street.settle(street.homes[:2])
    first, second = run("-c", Folder(tmp_path, street).config(1)).splitlines()[3:5]
    assert first.endswith("settled without Åsa [2J; cooperating lost money")
    assert "provisional: waiting for Åsa" in second and "estimated slots: 2" in second


def test_the_treasurers_list_adds_up_and_meets_the_invoice(folder):
    files = [folder.signed(number, "-p", "2027-03-01..2027-03-03") for number in range(3)]
    again = folder.signed(0, "-p", "2027-03-02", name="again")
    bill_cents = sum(day.bill_cents for day in folder.street.homes[0].ledger.days())
    merged = folder.merged(*files, again, files[1], "--invoice", f"{(bill_cents + 12) / 100:.2f}")
    assert (merged["bill_cents"], merged["payments_cents"]) == (bill_cents, bill_cents)
    assert (merged["difference_cents"], merged["complete"]) == (12, True)
    owed = [sum(day.payment_cents for day in home.ledger.days()) for home in folder.street.homes]
    assert {home["name"]: home["payment_cents"] for home in merged["homes"]} == dict(
        zip(NAMES, owed, strict=True)
    )
    text = run("--street", folder.file, *files, "--invoice", f"{(bill_cents + 12) / 100:.2f}")
    assert "0.12 more" in text and "\x1b" not in text
    assert '"\'=SUM(A1)",3,' in run("--street", folder.file, *files, "--csv")
    assert folder.merged(*files, "-p", DAY)["bill_cents"] == folder.street.homes[0].day().bill_cents


def test_the_list_names_what_is_missing_stale_or_left_out(folder):
    street = folder.street
    street.run_days()
    stale = folder.signed(1, name="stale")
    street.settle(street.homes[:2])
    street.run_days()
    street.settle(street.homes[:2])
    merged = folder.merged(folder.signed(0), stale, folder.signed(2), "-p", "2027-03-01..2027-03-06")
    assert [problem.split(". ")[0].rstrip(".") for problem in merged["problems"]][:5] == [
        "Zoë [red] has no statement for 2027-03-05",
        "Zoë [red] made its statement before the settlement of 2027-03-04",
        f"{NAMES[2]} was left out of 2027-03-04",
        "No statement covers 2027-03-06",
        "Still provisional, and not in what is owed: 2027-03-05",
    ]
    fourth = date(2027, 3, 4)
    assert merged["bill_cents"] - merged["payments_cents"] == street.homes[1].day(fourth).payment_cents
    assert merged["homes"][2]["left_out_cents"] == street.homes[2].day(fourth).metered_cents


def test_a_revised_day_counts_once_in_whatever_order_the_files_come(folder):
    street = folder.street
    street.run_days(2)
    street.settle(street.homes[:2])
    before = [folder.signed(number, name=f"old {number}") for number in range(3)]
    street.settle()
    after = [folder.signed(number) for number in range(3)]
    period = ("-p", "2027-03-01..2027-03-05")
    merged = folder.merged(*after, *period)
    assert merged["complete"] and "reported late" in merged["corrections"][0]
    assert folder.merged(*before, *after, *period) == folder.merged(*after[::-1], *before, *period) == merged
    assert "Ask for a new one" in folder.merged(before[0], *after[1:], *period)["problems"][0]


def printed_rows(text, columns):
    """The last `columns` figures of each row of a printed table, in cents."""
    rows = [re.findall(r"(?<= )-?\d+\.\d\d\b(?!\))", line) for line in text.split("\n\n")[1].splitlines()[1:]]
    return [[round(100 * float(figure)) for figure in row[:columns]] for row in rows]


def test_every_money_table_adds_up_as_printed(folder):
    files = [folder.signed(number, "-p", "2027-03-01..2027-03-03") for number in range(3)]
    own = printed_rows(run("-c", folder.config(0)), 5)
    listed = printed_rows(run("--street", folder.file, *files, "--invoice", "100", "--share", "energy"), 7)
    for *rows, total in (own, listed):
        assert total == [sum(column) for column in zip(*rows, strict=True)] and total[1]
        for alone, battery, discount, standing, payment, *_ in rows:
            assert alone - battery - discount + standing == payment
    assert all(payment + share == due for *_, payment, share, due in listed) and listed[-1][-1] == 10_000


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_a_signature_survives_indenting_and_another_encoding(folder, encoding):
    path = folder.signed(1)
    expected = folder.merged(path)
    content = json.loads(path.read_text(encoding="utf-8"))
    path.write_text(
        json.dumps(content, indent=2, sort_keys=True, ensure_ascii=False), encoding, newline="\r\n"
    )
    assert folder.merged(path) == expected


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda content: content["days"][0].update(payment_cents=0), "changed since it was signed"),
        (lambda content: content["days"].pop(), "changed since it was signed"),
        (lambda content: content.update(key=7), "changed since it was signed"),
        (lambda content: content.update(signature=[]), "changed since it was signed"),
        (lambda content: content.update(name="\ud800"), "changed since it was signed"),
        (lambda content: content.pop("signature"), "not a signed statement"),
        (lambda content: content.update(format=2), "another format"),
    ],
)
def test_an_altered_statement_is_refused(folder, change, message):
    path = folder.signed(0)
    content = json.loads(path.read_text(encoding="utf-8"))
    change(content)
    path.write_text(json.dumps(content))
    assert message in run("--street", folder.file, path, status=2)


def test_a_strangers_statement_is_refused(folder):
    path = folder.signed(2)
    folder.street.homes.pop()
    assert "not in the street file" in run(
        "--street", Folder(folder.path, folder.street).file, path, status=2
    )


def test_bad_input_gets_a_message(folder):
    config = folder.config(0)
    for args, message in [
        (["-p", "03/04/2027"], "year first"),
        (["-p", "2027-02-30"], "year first"),
        (["-p", "2027-03..2027-02"], "swap"),
        (["--invoice", "5"], "merging"),
        (["--csv", "--json"], "give one"),
        (["--all"], "treasurer = true"),
        ([folder.signed(0), "--share", "equal"], "--invoice"),
        ([folder.signed(0), "--invoice", "1,234"], "thousands separator"),
        ([folder.file], "not a signed statement"),
    ]:
        assert message in run("-c", config, *args, status=2)
    (folder.path / "0" / FILE_NAME).write_text("not a database" * 50)
    assert "cannot be read" in run("-c", config, status=2)
    (folder.path / "0" / FILE_NAME).unlink()
    assert "no ledger yet" in run("-c", config, status=2)


def test_periods_and_amounts_as_people_type_them():
    assert parse_period(" 2028/2 ") == (date(2028, 2, 1), date(2028, 2, 29))
    assert parse_period("2027.3.5 to 2027-04") == (date(2027, 3, 5), date(2027, 4, 30))
    assert [parse_cents(text) for text in ("412", "412,5", "-0.07")] == [41200, 41250, -7]


@pytest.mark.parametrize("name", ["=1+1", "+49", "-2", "@x", "\t=1", "007", "12/3", "1E5", "TRUE", "May 5"])
def test_names_stay_text_in_a_spreadsheet(name):
    text = tables.as_csv(tables.Table("", {"name": None}, [[name], ["Maya"], ["a;=1"]])).decode()
    assert [row[0] for row in csv.reader(io.StringIO(text))][1:] == [
        "'" + name.replace("\t", " "),
        "Maya",
        "a;'=1",
    ]
