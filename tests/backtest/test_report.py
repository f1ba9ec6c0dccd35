"""The figures that a meeting sees, on streets whose right values can be worked out by hand."""

import re
from dataclasses import replace
from datetime import date, timedelta
from decimal import Decimal
from html.parser import HTMLParser
from zoneinfo import ZoneInfo

import numpy as np
import pytest

from controller.backtest import grounds, report, workers
from controller.backtest.compare import STRATEGIES, Comparison, compare
from controller.backtest.findings import Findings
from controller.backtest.inputs import Inputs
from controller.backtest.outcome import Outcome, Payments
from controller.backtest.page import page
from controller.backtest.savings import Savings, rounded
from controller.backtest.scenario import History, Scenario
from controller.backtest.seasons import Year
from controller.backtest.sections import Table
from controller.backtest.study_reader import read_study
from controller.core.planning.problem import Market
from tests.backtest.streets import saved, small_case, write_table
from tests.support import ROOT

ODD_NAME = "<b>&amp; {{ 1 }} </svg>"


def replayed(path):
    inputs = read_study(path, 1)
    return compare(inputs.scenarios, lambda *job: workers.run_here(1, *job), lambda part: None), inputs


@pytest.fixture(scope="module")
def street(tmp_path_factory):
    folder = tmp_path_factory.mktemp("report")
    case = small_case(days=3)
    case["homes"][2]["name"] = ODD_NAME
    saved(folder, case)
    (folder / "study.toml").write_text(
        'case = "case.json"\ncurrency = "<i>"\n'
        f'[[variants]]\nname = "{ODD_NAME}"\nmembers = ["Anna"]\nprice = 10\n'
    )
    return replayed(folder / "study.toml")


def tables(findings):
    """Each section's first, as its rows by name."""
    found = {}
    for section in findings.sections():
        for table in (part for part in section.parts if isinstance(part, Table)):
            rows = [*table.rows, *filter(None, [table.total])]
            found.setdefault(section.title, {row[0]: [number(c) for c in row[1:]] for row in rows})
    return found


def number(cell):
    return Decimal(cell.replace(",", "")) if re.search(r"\d", cell) else None


def test_every_table_adds_up_as_printed(street):
    found = tables(Findings(*street))
    homes, splits = found["What each home would have paid"], found["Two ways to split the bill"]
    for table in (homes, splits, found[ODD_NAME]):
        *rows, total = table.values()
        assert [sum(column) for column in zip(*rows, strict=True)] == total
    for name, (today, factory, coopgrid, sharing, steering, in_all) in homes.items():
        assert (sharing, steering, in_all) == (today - factory, factory - coopgrid, sharing + steering)
        again, battery, pays, saves, pays_by_price, saves_by_price = splits[name]
        assert (again, saves, pays + battery) == (today, in_all, coopgrid)
        assert saves_by_price == today - battery - pays_by_price
    ways, costs = found["Other ways to run the street"], street[0][0].costs
    assert [ways[STRATEGIES[name]][0] for name in costs] == [round(Decimal(c), 2) for c in costs.values()]
    assert homes["Whole street"][1:3] == [ways["Shared, factory settings"][0], ways["With coopgrid"][0]]
    assert splits[ODD_NAME][1] == 0


def test_a_variant_counts_those_it_leaves_out_at_what_they_pay_today(street):
    found = tables(Findings(*street))
    today = found["What each home would have paid"]["Ben"][0]
    assert abs(found[ODD_NAME]["Ben (left out)"][1] - today) <= Decimal("0.01")
    assert found["What if"][ODD_NAME][1] < 0


class Tags(HTMLParser):
    def __init__(self, html):
        super().__init__()
        self.tags, self.attributes, self.text = set(), set(), ""
        self.feed(html)

    def handle_starttag(self, tag, attrs):
        self.tags.add(tag)
        self.attributes.update(dict(attrs))

    def handle_data(self, data):
        self.text += data


def test_the_page_stands_alone_and_names_stay_text(street):
    html = page(*street)
    found = Tags(html)
    assert {"svg", "rect", "polyline", "table"} <= found.tags
    assert not found.tags & {"b", "i", "script", "link", "img"} and not found.attributes & {"src", "href"}
    assert ODD_NAME in found.text and "in <i>" in found.text
    assert not re.search(r"url\(|\bnan\b|self_consumption|pooled_rule|plan_only", html)


def test_a_warning_stands_above_the_figures(street):
    text = Tags(page(street[0], replace(street[1], warnings=["<b>.csv: a column is not used"]))).text
    assert text.index("<b>.csv: a column is not used") < text.index("In short")


@pytest.mark.parametrize("columns", [20, 80])
def test_the_terminal_shows_the_pages_figures_whole(street, capsys, monkeypatch, columns):
    monkeypatch.setenv("COLUMNS", str(columns))
    report.print_tables(*street)
    shown, html = capsys.readouterr().out, page(*street)
    figures = re.findall(r"<td>(-?\d+\.\d\d)</td>", html)
    assert len(figures) > 50 and set(figures) <= set(shown.split()) and "…" not in shown


@pytest.mark.parametrize(("split", "with_sun", "without"), [("bargain", -480, 480), ("price", -720, 720)])
def test_sharing_between_two_homes(tmp_path, split, with_sun, without):
    """One feeds in 1 kW and the other draws 1.5: the 1 kW that they share saves 0.20 an hour."""
    write_table(tmp_path / "a.csv", "load_kwh,pv_kwh", ["0,1"] * 48)
    write_table(tmp_path / "b.csv", "load_kwh", [None if hour == 30 else 1.5 for hour in range(48)])
    (tmp_path / "study.toml").write_text(
        f'timezone = "Europe/Vienna"\nsplit = "{split}"\ncurrency = "CHF"\n'
        "tariffs = [{ buy = 0.3, sell = 0.1, standing_charge_per_day = 1 }]\n"
        'homes = [{ name = "A", files = ["a.csv"] }, { name = "B", files = ["b.csv"] }]'
    )
    comparisons, inputs = replayed(tmp_path / "study.toml")
    result = report.result(comparisons, [])
    assert [home["today_cents"] for home in result["homes"]] == [-240 + 50, 1080 + 50]
    for key in ("factory_cents", "coopgrid_cents", "payment_cents"):
        assert [home[key] for home in result["homes"]] == [with_sun + 50, without + 360 + 50]
    text = Tags(page(comparisons, inputs)).text
    for said in (
        "saved the street 4.80 CHF",
        "no yearly figure",
        "70.5 kWh used",
        "B has no readings for 1 hour",
    ):
        assert said in text


def by_hand(first, days, gain_on, name="base"):
    """One home that draws 1 kW. Its cost with coopgrid is as if its battery covered `gain_on(day)` cents a day."""
    first_slot = (first - date(1970, 1, 1)).days * 24
    home = History("Ada", np.ones(24 * days), np.zeros(24 * days))
    market = Market(1.0, np.full(24 * days, 0.25), np.zeros(24 * days))
    scenario = Scenario(name, ZoneInfo("UTC"), 3600, first_slot, 0, [home], market)
    gains = np.array([gain_on(first + timedelta(day)) for day in range(days)])
    daily = [[600 - int(gain)] for gain in gains]
    paid = 600 * days - int(gains.sum())
    payments = Payments(paid, [paid], [0], [paid], [0], [0], {"bargain": daily, "price": daily})
    outcomes = {strategy: Outcome([np.zeros(24 * days)]) for strategy in STRATEGIES}
    return Comparison(scenario, outcomes | {"coopgrid": Outcome([np.repeat(gains / 600, 24)], payments)})


def in_words(comparisons, **prices):
    findings = Findings(comparisons, Inputs([c.scenario for c in comparisons], currency="EUR", prices=prices))
    return " ".join(
        part for section in findings.sections() for part in section.parts if isinstance(part, str)
    )


def more_in_summer(day):
    return 300 if day.month in (6, 7, 8) else 100


def test_a_year_weighs_each_season_by_its_length_and_not_by_its_days_replayed():
    comparison = by_hand(date(2025, 2, 15), 210, more_in_summer)
    assert report.result([comparison], [])["yearly_saved_cents"] == 92 * 300 + 273 * 100
    assert "about 549 EUR a year, so payback takes 2 years" in in_words([comparison], base=1098)
    *seasons, year = tables(Findings([comparison], Inputs([])))["Over a year"].values()
    assert [saved for _, saved in seasons] == [90, 92, 276, 91] and year == [210, 549]


def test_a_summer_gives_no_yearly_figure():
    comparison = by_hand(date(2025, 5, 28), 40, more_in_summer)
    assert report.result([comparison], [])["yearly_saved_cents"] is None
    text = in_words([comparison], base=552)
    assert "whole of June to August, the saving comes to about 276 EUR. There is no yearly figure" in text
    assert "50.0 % of the price. If the other seasons lose nothing, payback takes 2 years at the most" in text


@pytest.mark.parametrize(
    ("gain", "said"), [(200, "about 365 EUR a year, so payback takes 10 years"), (50, "gains nothing to pay")]
)
def test_a_variant_pays_back_only_from_what_it_adds(gain, said):
    first = date(2025, 1, 1)
    comparisons = [by_hand(first, 365, lambda day: 100), by_hand(first, 365, lambda day: gain, "more")]
    assert said in in_words(comparisons, more=3650)


def test_an_unsettled_replay_shows_the_street_and_no_home(street):
    base = street[0][0]
    outcomes = base.outcomes | {"coopgrid": replace(base.outcomes["coopgrid"], payments=None)}
    unsettled = Comparison(base.scenario, outcomes)
    found = tables(Findings([unsettled], street[1]))
    assert list(found["What each home would have paid"]) == ["Whole street"]
    assert Savings(unsettled).costs().coopgrid.sum() == round(100 * base.costs["coopgrid"])


def test_a_week_with_a_clock_change_counts_as_a_week():
    days = [date(2026, 3, 25) + timedelta(day) for day in range(7)]
    assert Year(days, np.array([1, 1, 1, 1, 23 / 24, 1, 1])).weights is not None
    assert Year(days[:6], np.ones(6)).weights is None


def test_a_week_that_bears_a_whole_months_peak_charge_is_not_scaled_up():
    days = [date(2026, 4, 1) + timedelta(day) for day in range(30)]
    assert Year(days[:10], np.ones(10), monthly_charges=True).weights is None
    assert Year(days, np.ones(30), monthly_charges=True).weights.sum() == pytest.approx(92)


@pytest.mark.parametrize("seed", range(5))
def test_rounding_keeps_the_sum(seed):
    cents = np.random.default_rng(seed).uniform(-500, 500, 30)
    assert rounded(cents).sum() == round(cents.sum()) and np.abs(rounded(cents) - cents).max() < 1


def test_the_figure_for_real_streets_is_that_of_the_at_meter_table():
    kept = {"slot": [], "instant": []}
    table = (ROOT / "docs/figures.md").read_text().split("| % of the ideal gain |")[1].split("\n\n")[0]
    for line in table.splitlines()[2:]:
        street, *cells = line.split("|")[1:-1]
        kept["instant" if "instant" in street else "slot"] += map(float, cells)
    assert {key: (np.floor(min(v)), np.ceil(max(v))) for key, v in kept.items()} == grounds.KEPT_PERCENT


def plain_street(folder, names, more=""):
    """Homes with nothing to steer, at prices that leave parts of cents."""
    text = f'timezone = "Europe/Vienna"\nprice = 90000\n[[tariffs]]\nbuy = 0.3137\nsell = 0.0611\n{more}\n'
    for n, name in enumerate(names):
        kwh = [0.713 + n / 7, 0.211 + n / 3 - 0.9 * (n == 0)] * 48
        write_table(folder / f"{name}.csv", "grid_kwh", kwh)
        text += f'[[homes]]\nname = "{name}"\nfiles = ["{name}.csv"]\n'
    text += "".join(f'[[variants]]\nname = "Only {name}"\nmembers = ["{name}"]\n' for name in names)
    (folder / "study.toml").write_text(text)
    return replayed(folder / "study.toml")


def test_rounding_passes_neither_for_steering_nor_for_a_change_to_those_left_out(tmp_path):
    street = plain_street(tmp_path, "ABCD")
    found = tables(Findings(*street))
    homes = found["What each home would have paid"]
    assert [row[4] for row in homes.values()] == [0] * 5
    for name in "ABCD":
        others = [other for other in "ABCD" if other != name]
        assert [found[f"Only {name}"][f"{o} (left out)"][1] for o in others] == [homes[o][0] for o in others]
    text = page(*street)
    assert "No home has a battery" in text and "under 0.1 % of the price" in text


def test_a_few_days_say_that_they_bear_a_whole_months_peak(tmp_path):
    text = page(*plain_street(tmp_path, "A", "home_peak = { per_kw = 4.5 }"))
    assert "bear the peak charges of whole months" in text
    assert "7 days or more is scaled up" not in text and "Sharing one bill saves" not in text
