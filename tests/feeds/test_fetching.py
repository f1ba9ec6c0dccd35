"""The feeds against an HTTP server on loopback, which stands in for every service."""

import asyncio
import contextlib
import json
import socket
import subprocess
import sys
import threading
from datetime import date, timedelta
from email.utils import formatdate
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from itertools import pairwise
from urllib.parse import parse_qsl, urlsplit
from zoneinfo import ZoneInfo

import msgspec
import numpy as np
import pytest
from structlog.testing import capture_logs

from controller.core.forecast.prices import PriceBook
from controller.core.forecast.tariff import Tariff
from controller.daemon.feeds import Feeds
from controller.feeds import client
from controller.feeds.market import day_start_s
from controller.feeds.services import web_services
from controller.feeds.settings import FeedSettings
from tests.feeds import samples as made
from tests.feeds.samples import at, steps
from tests.support import ROOT, shared

SERVICES = web_services()
ZONE = ZoneInfo("Europe/Berlin")
# The next day has 25 hours.
MIDNIGHT = at("2026-10-24T00:00+02:00")
EVENING = MIDNIGHT + 18 * 3600
TOKEN = "0123-secret-4567"
SOURCES = {
    "entsoe": {"area": "DE-LU"},
    "nordpool": {"area": "SE3"},
    "octopus": {"area": "C", "product": "AGILE-1"},
    "awattar": {"area": "AT"},
    "energy-charts": {"area": "AT"},
}
ROOF = {
    "service": "forecast-solar",
    "latitude": 52.5163,
    "longitude": 13.3777,
    "planes": [
        {"peak_kw": 4, "tilt_deg": 30, "compass_deg": 90},
        {"peak_kw": 2.5, "tilt_deg": 45, "compass_deg": 270},
    ],
}
SOLCAST = {"service": "solcast", "token": TOKEN, "planes": [{"site": "east"}, {"site": "west"}]}


def per_mwh(time_s):
    return time_s // 3600 % 101 - 20


def market(start_s, end_s, divisor=1):
    return [(s, s + 3600, per_mwh(s) / divisor) for s in range(int(start_s), int(end_s), 3600)]


def whole_days(first, last):
    return market(
        day_start_s(date.fromisoformat(first)), day_start_s(date.fromisoformat(last) + timedelta(1))
    )


class Handler(BaseHTTPRequestHandler):
    def do_GET(self):
        url = urlsplit(self.path)
        status, headers, body = self.server.bench.respond(url.path, dict(parse_qsl(url.query)))
        with contextlib.suppress(OSError):
            self.send_response(status)
            for header in headers.items():
                self.send_header(*header)
            self.end_headers()
            self.wfile.write(body.encode())

    def log_message(self, *_):
        pass


class Bench:
    """A home's feeds, its clock, and the server. `answer` replaces the server's usual replies."""

    def __init__(self, folder, url):
        self.folder, self.url = folder, url
        self.now_s = EVENING
        self.calls = []
        self.answer = None
        self.released = threading.Event()

    def respond(self, path, query):
        self.calls.append((self.now_s, path, query))
        answer = self.answer(path, query) if callable(self.answer) else self.answer
        answer = self.usual(path, query) if answer is None else answer
        return (200, {}, answer) if isinstance(answer, str) else answer

    def usual(self, path, query):
        match path.strip("/").split("/"):
            case ["entsoe"] if (query["securityToken"], query["in_Domain"]) == (TOKEN, "10Y1001A1001A82H"):
                start_s, end_s = (at(f"{query[k][:8]}T{query[k][8:]}Z") for k in ("periodStart", "periodEnd"))
                period = made.entsoe_period(start_s, 3600, [row[2] for row in market(start_s, end_s)])
                return made.entsoe(made.entsoe_series(period))
            case ["nordpool", "DayAheadPrices"]:
                return made.nordpool(whole_days(query["date"], query["date"]), (query["deliveryArea"],))
            case ["octopus", "products", product, _, code, "standard-unit-rates"] if (
                code == f"E-1R-{product}-C"
            ):
                rows = market(
                    at(query["period_from"]), at(query["period_to"]), 10 if "AGILE" in product else 20
                )
                if "page" in query:
                    return made.octopus(rows[:10])
                span = f"period_from={query['period_from']}&period_to={query['period_to']}"
                return made.octopus(rows[10:], f"{self.url}{path}?page=2&{span}")
            case ["awattar", "marketdata"]:
                return made.awattar(market(int(query["start"]) / 1000, int(query["end"]) / 1000))
            case ["energy-charts", "price"]:
                return made.energy_charts(whole_days(query["start"], query["end"]))
            case ["forecast-solar", *_, peak_kw]:
                hours = {9: 0, 10: 500 * float(peak_kw), 11: 100 * float(peak_kw)}
                stamps = {made.utc(MIDNIGHT + (d + h) * 3600): wh for d in (0, 24) for h, wh in hours.items()}
                return made.forecast_solar(stamps)
            case ["solcast", "rooftop_sites", _, "forecasts"] if query["api_key"] == TOKEN:
                return made.solcast(steps(self.now_s // 1800 * 1800, 1800, [1.5] * 96))
        return 404, {}, ""

    def boot(self, service=None, tariffs=None, **settings):
        buy = {"source": service, **SOURCES.get(service, {})} if service else 0.3
        tariffs = msgspec.convert(tariffs or [{"buy": buy}], list[Tariff])
        settings = {"urls": {name: f"{self.url}/{name}" for name in SERVICES}, "token": TOKEN} | settings
        self.book, self.pv = PriceBook(tariffs, ZONE, 3600), None
        self.feeds = Feeds(
            tariffs,
            msgspec.convert(settings, FeedSettings),
            zone=ZONE,
            base=self.folder,
            state_dir=self.folder / "state",
            clock=lambda: self.now_s,
            on_prices=self.book.update,
            on_pv=lambda series: setattr(self, "pv", series),
        )
        asyncio.run(self.feeds.load())

    def run(self, turns=1, step_s=10):
        async def turn():
            for _ in range(turns):
                await self.feeds.poll()
                self.now_s += step_s

        asyncio.run(turn())

    def prices(self, start_s=MIDNIGHT, hours=49):
        return self.book.ahead(int(start_s // 3600), hours)

    @property
    def status(self):
        return " ".join(self.feeds.problems())


@pytest.fixture
def bench(tmp_path):
    with ThreadingHTTPServer(("127.0.0.1", 0), Handler) as server:
        server.bench = Bench(tmp_path, f"http://127.0.0.1:{server.server_port}")
        threading.Thread(target=server.serve_forever, args=(0.01,)).start()
        yield server.bench
        server.bench.released.set()
        server.shutdown()


@pytest.mark.parametrize("service", SOURCES)
def test_each_service_gives_tomorrow_first_then_the_past_and_is_then_left_alone(bench, service):
    bench.boot(service)
    assert "nothing to plan on" in bench.status
    bench.run(2)
    assert bench.prices().firm.sum() == 49 and bench.status == ""
    bench.run(65)
    start_s = MIDNIGHT - 60 * 86400
    expected = [row[2] for row in market(start_s, MIDNIGHT + 49 * 3600, 1000)]
    limit = SERVICES[service]
    times_s = [call[0] for call in bench.calls]
    assert all(
        later - first >= limit.per_s for first, later in zip(times_s, times_s[limit.calls :], strict=False)
    )

    bench.boot(service)
    prices = bench.prices(start_s, len(expected))
    assert prices.buy == pytest.approx(expected) and prices.firm.all()
    bench.run(3, 1800)
    assert len(bench.calls) == len(times_s)


def test_the_two_sample_pages_of_octopus_join(bench):
    folder, name = shared("feeds"), "prices/octopus_agile_import_rebuilt_page{}.json"
    expected = json.loads((folder / "expected.json").read_text())[name.format(1)]["with_page2"]
    first, second = (json.loads((folder / name.format(page)).read_text()) for page in (1, 2))
    bench.answer = lambda path, query: json.dumps(
        second if "page" in query else first | {"next": f"{bench.url}{path}?page=2"}
    )
    start_s, end_s = at(expected["first_start"]), at(expected["last_end"])
    bench.now_s = end_s - 27 * 3600
    bench.boot("octopus")
    bench.run(4)
    prices = bench.prices(start_s, expected["intervals"] // 2)
    assert prices.firm.sum() == (end_s - start_s) / 3600
    assert prices.buy.mean() == pytest.approx(expected["mean_per_kwh"], abs=1e-6)


def test_octopus_import_and_export_are_products_of_their_own(bench):
    buy = {"source": "octopus", **SOURCES["octopus"]}
    bench.boot(tariffs=[{"buy": buy, "sell": buy | {"product": "OUTGOING-1"}}])
    bench.run()
    assert len(bench.prices()) == 49 and bench.prices().sell == pytest.approx(bench.prices().buy / 2)


def test_tomorrow_is_asked_for_only_once_due_and_estimated_until_then(bench):
    bench.now_s = MIDNIGHT + 9 * 3600
    bench.boot("awattar")
    bench.run(8, 1200)
    assert max(int(call[2]["end"]) for call in bench.calls) == (MIDNIGHT + 86400) * 1000
    assert list(bench.prices().firm) == [True] * 24 + [False] * 25 and bench.status == ""
    bench.answer, bench.now_s = made.awattar([]), EVENING
    bench.calls.clear()
    bench.run(60, 60)
    assert len(bench.calls) == 3 and "has not published all prices for 2026-10-25" in bench.status
    bench.answer = None
    bench.run()
    assert bench.prices().firm.all() and bench.status == ""


NO_DATA = made.entsoe_refusal("No matching data found")
SECOND_AUCTION = made.entsoe(made.entsoe_series(made.entsoe_period(MIDNIGHT, 3600, [1] * 49), sequence=2))


@pytest.mark.parametrize(
    ("service", "answer"),
    [
        ("entsoe", NO_DATA),
        ("entsoe", (400, {}, NO_DATA)),
        ("entsoe", SECOND_AUCTION),
        ("nordpool", (204, {}, "")),
        ("energy-charts", (404, {}, "nothing")),
    ],
    ids=range(5),
)
def test_not_published_is_no_failure(bench, service, answer):
    bench.answer = answer
    bench.boot(service)
    bench.run()
    assert len(bench.prices()) == 0 and "has not published" in bench.status


def test_preliminary_prices_are_used_and_then_replaced_even_after_a_restart(bench):
    bench.answer = lambda _, query: made.nordpool(steps(MIDNIGHT, 3600, [500] * 49), state="Preliminary")
    bench.boot("nordpool")
    bench.run(2)
    assert set(bench.prices().buy) == {0.5}
    bench.answer = None
    bench.boot("nordpool")
    bench.run(2)
    assert bench.prices().buy.max() < 0.1


def test_prices_in_another_currency_are_not_used(bench):
    bench.boot(tariffs=[{"buy": {"source": "nordpool", "area": "SE3", "currency": "SEK"}}])
    bench.run()
    assert len(bench.prices()) == 0 and "did not answer in SEK" in bench.status


def test_history_that_a_service_does_not_keep_is_no_problem(bench):
    bench.answer = lambda _, query: (401, {}, "") if query["date"] < "2026-10-22" else None
    bench.boot("nordpool")
    bench.run(8)
    assert len({call[2]["date"] for call in bench.calls}) == 8 and bench.status == ""


def test_a_source_is_fetched_only_around_its_tariffs_days(bench):
    buy = {"source": "awattar", "area": "AT"}
    bench.boot(
        tariffs=[{"buy": buy}, {"since": "2026-01-01", "buy": 0.3}, {"since": "2027-01-01", "buy": buy}]
    )
    bench.run(2)
    assert bench.calls == [] and bench.status == ""


def test_an_outage_backs_off_plans_on_and_recovers(bench):
    bench.boot("entsoe")
    bench.run(8)
    bench.answer, bench.now_s = (503, {}, ""), EVENING + 86400
    bench.calls.clear()
    bench.run(200, 30)
    waits_s = [later[0] - first[0] for first, later in pairwise(bench.calls)]
    assert waits_s == [30, 60, 120, 240, 480, 960, 1800, 1800]
    assert "HTTP 503" in bench.status and "cached prices until Mon 00:00" in bench.status
    assert len(bench.prices(bench.now_s, 24)) == 24
    bench.answer = None
    bench.run(2, 1800)
    assert bench.prices(bench.now_s, 24).firm.all() and bench.status == ""


def test_a_service_that_cannot_be_reached_costs_none_of_its_calls(bench):
    with socket.socket() as closed:
        closed.bind(("127.0.0.1", 0))
        bench.boot(pv=SOLCAST, urls={"solcast": f"http://127.0.0.1:{closed.getsockname()[1]}"})
        with capture_logs() as logs:
            bench.run(12, 1800)
    assert len(logs) == 12 and "check the internet connection" in bench.status


@pytest.mark.parametrize(
    ("answer", "wait_s"),
    [
        ((429, {"Retry-After": "5000"}, ""), 5000),
        ((503, {"Retry-After": formatdate(EVENING + 5000, usegmt=True)}, ""), 5000),
        ((429, {"Retry-After": "soon"}, "[]"), 600),
        ((429, {"Retry-After": "9" * 400}, ""), 86400),
        ((429, {}, made.forecast_solar_limit(made.utc(EVENING + 2000))), 2000),
        ((429, {}, json.dumps({"response_status": {"error_code": "TooManyRequests"}})), 8 * 3600),
    ],
)
def test_a_request_to_wait_is_honoured_across_restarts(bench, answer, wait_s):
    bench.answer = answer
    bench.boot("entsoe")
    bench.run(1, wait_s - 1)
    bench.boot("entsoe")
    bench.run(2, 1)
    assert [call[0] for call in bench.calls] == [EVENING, EVENING + wait_s]


def test_a_restart_loop_keeps_within_the_days_calls(bench):
    bench.answer = (500, {}, "")
    for _ in range(14):
        bench.boot(pv=SOLCAST)
        bench.run()
    assert len(bench.calls) == 10


def test_a_clock_that_is_unset_or_jumps_back_loses_nothing(bench):
    bench.boot("entsoe")
    bench.run()
    bench.now_s = 100
    bench.boot("entsoe")
    bench.run()
    assert len(bench.calls) == 1 and "clock is not set" in bench.status and bench.prices().firm.sum() == 49
    bench.answer, bench.now_s = (429, {"Retry-After": "60"}, ""), EVENING + 10**8
    bench.run()
    bench.answer, bench.now_s = None, EVENING + 86400
    bench.run(2, 60)
    assert bench.prices(hours=73).firm.sum() == 73


@pytest.mark.parametrize(
    ("answer", "cause"),
    [
        (lambda url: (401, {}, f"<html>{'x' * 190} {TOKEN} is wrong</html>"), "check the token"),
        (lambda url: (400, {}, made.entsoe_refusal(f"Bad request {TOKEN}")), "Bad request [token]"),
        (lambda url: (302, {"Location": f"{url}/moved?{TOKEN}"}, ""), "it has moved"),
        (lambda url: (200, {"Content-Length": "999"}, "<Publ"), "broke off"),
        (lambda url: (200, {f"bad header {TOKEN}": ""}, ""), "broke off"),
        (lambda url: " " * (client.MAX_REPLY_BYTES + 1), "larger than 2 MiB"),
        (lambda url: made.awattar(market(MIDNIGHT, EVENING)), "not in the service's format"),
    ],
)
def test_bad_answers_are_explained_and_the_token_is_never_shown(bench, answer, cause):
    (bench.folder / "token.txt").write_text(f"{TOKEN}\r\n", encoding="utf-16")
    bench.answer = answer(bench.url)
    bench.boot("entsoe", token=None, token_file="token.txt")
    with capture_logs() as logs:
        bench.run()
    assert cause in bench.status and len(logs) == len(bench.calls) == 1 and len(bench.prices()) == 0
    assert bench.calls[0][2]["securityToken"] == TOKEN
    stored = [path.read_text() for path in (bench.folder / "state").rglob("*.json")]
    assert TOKEN[:7] not in repr((bench.status, logs, stored, FeedSettings(token=TOKEN)))


def test_paging_stays_on_its_host_and_ends(bench):
    rows = market(MIDNIGHT, EVENING)
    bench.answer = made.octopus(rows, bench.url.replace("127.0.0.1", "localhost"))
    bench.boot("octopus")
    bench.run(1, 60)
    assert len(bench.calls) == 1 and "another host" in bench.status
    bench.answer = made.octopus(rows, "?page=again")
    bench.run()
    assert len(bench.calls) == 1 + client.MAX_PAGES and "past 16 pages" in bench.status


def test_a_silent_service_times_out(bench, monkeypatch):
    monkeypatch.setattr(client, "TIMEOUT_S", 0.05)
    bench.answer = lambda *_: bench.released.wait() and ""
    bench.boot("awattar")
    bench.run()
    assert "no full reply" in bench.status


def test_a_silent_service_holds_up_neither_other_feeds_nor_stopping(bench):
    bench.answer = lambda path, _: bench.released.wait() and "" if "awattar" in path else None
    bench.boot("awattar", pv=SOLCAST | {"planes": [{"site": "all"}]})

    async def live():
        async with asyncio.timeout(25):
            await bench.feeds.start()
            while bench.pv is None or len(bench.calls) < 2:
                await asyncio.sleep(0.01)
            await bench.feeds.stop()
        return len(asyncio.all_tasks())

    assert asyncio.run(live()) == 1 and "Waiting for prices" in bench.status


@pytest.mark.parametrize(
    "damage", ["", "\0\0\0", '{"prices": {"start_s": [2], "end_s": [1], "values": [0]}, "preliminary": []}']
)
def test_a_damaged_cache_is_set_aside_and_fetched_again(bench, damage):
    bench.boot("awattar")
    bench.run()
    for path in (bench.folder / "state").rglob("*.json"):
        path.write_text(damage)
    bench.boot("awattar")
    assert len(bench.prices()) == 0 and list(bench.folder.rglob("prices-*.damaged"))
    bench.run()
    assert bench.prices().firm.sum() == 49


def test_a_full_disk_is_reported_and_made_up_for(bench, monkeypatch):
    def full(_):
        raise OSError(28, "No space left on device")

    bench.boot("awattar")
    with monkeypatch.context() as patch:
        patch.setattr("os.fsync", full)
        bench.run(5)
    assert bench.prices().firm.sum() == 49 and "No space left" in bench.status
    bench.run()
    assert bench.status == ""
    bench.boot("awattar")
    assert bench.prices().firm.sum() == 49


def test_the_cache_stays_bounded_as_months_pass(bench):
    bench.boot("awattar")
    for _ in range(8):
        bench.run(4, 60)
        bench.now_s += 20 * 86400
    (path,) = bench.folder.rglob("prices-*")
    assert 60 * 24 <= len(json.loads(path.read_text())["prices"]["values"]) <= 62 * 24 + 1


def test_an_unforeseen_fault_is_reported_without_its_text(bench, monkeypatch):
    async def broken(address):
        raise RuntimeError(address)

    monkeypatch.setattr(client, "_download", broken)
    bench.boot("entsoe")
    with capture_logs() as logs:
        bench.run()
    assert "RuntimeError" in bench.status and TOKEN not in repr((bench.status, logs))


def test_roof_planes_are_added_up_with_dark_nights_and_cached(bench):
    bench.boot(pv=ROOF)
    bench.run()
    assert bench.pv is None
    bench.run(5)
    assert [call[1].removeprefix("/forecast-solar/estimate/") for call in bench.calls] == [
        "52.52/13.38/30/-90/4",
        "52.52/13.38/45/90/2.5",
    ]
    bench.boot(pv=ROOF)
    bench.run()
    day_kw = np.zeros(24)
    day_kw[9:11] = 3.25, 0.65
    assert bench.pv.means(MIDNIGHT + 86400, 3600, 24) == pytest.approx(day_kw) and len(bench.calls) == 2


def test_solcasts_few_calls_are_spread_over_the_daytime(bench):
    bench.now_s = at("2026-06-01T05:00+02:00")
    bench.boot(pv=SOLCAST)
    bench.run(2 * 144, 600)
    hours = [(call[0] / 3600 + 2) % 24 for call in bench.calls]
    assert len(hours) == 20 and min(hours) >= 5 and 17 < max(hours) < 21
    assert set(bench.pv.values) == {3.0} and bench.status == ""


@pytest.mark.parametrize("status", [429, 503])
def test_a_busy_solcast_is_asked_again_within_minutes_and_costs_none_of_the_days_calls(bench, status):
    bench.now_s = start_s = at("2026-06-01T05:00+02:00")
    served_s = []

    def two_in_three_are_busy(*_):
        if len(bench.calls) % 3:
            return status, {}, ""
        return served_s.append(bench.now_s)

    bench.answer = two_in_three_are_busy
    for _ in range(16):
        bench.boot(pv=SOLCAST)
        bench.run(60, 60)
    assert len(served_s) == 10 and served_s[0] - start_s < 900 and served_s[-1] - start_s > 12 * 3600


def test_a_restart_loop_does_not_hammer_a_busy_service(bench):
    bench.answer = (429, {"Retry-After": "0"}, "")
    for _ in range(12):
        bench.boot(pv=SOLCAST)
        bench.run()
    assert len(bench.calls) == 2


@pytest.mark.parametrize("pv", [SOLCAST, ROOF], ids=["solcast", "forecast-solar"])
def test_forecasts_are_renewed_off_the_quarter_hours(bench, pv):
    bench.now_s = MIDNIGHT + 3600
    bench.boot(pv=pv)
    bench.run(12 * 60, 60)
    renewals_s = [call[0] for call in bench.calls[2:]]
    assert len(renewals_s) >= 6 and all(120 <= time_s % 900 < 840 for time_s in renewals_s)


@pytest.mark.parametrize(
    ("service", "typed", "key", "sent"),
    [
        ("nordpool", "DE-LU", "deliveryArea", "GER"),
        ("nordpool", "de", "deliveryArea", "GER"),
        ("nordpool", "GER", "deliveryArea", "GER"),
        ("nordpool", "RO", "deliveryArea", "TEL"),
        ("nordpool", "10YRO-TEL------P", "deliveryArea", "TEL"),
        ("nordpool", "SE_3", "deliveryArea", "SE3"),
        ("nordpool", "NEW1", "deliveryArea", "NEW1"),
        ("entsoe", "GER", "in_Domain", "10Y1001A1001A82H"),
        ("energy-charts", "DE", "bzn", "DE-LU"),
        ("energy-charts", "TEL", "bzn", "RO"),
        ("energy-charts", "it-north", "bzn", "IT-North"),
        ("energy-charts", "IT-SACOAC", "bzn", "IT-SACOAC"),
    ],
)
def test_each_service_is_asked_by_its_own_name_for_the_zone(bench, service, typed, key, sent):
    bench.boot(tariffs=[{"buy": {"source": service, "area": typed}}])
    bench.run()
    assert bench.calls[0][2][key] == sent and bench.prices().firm.sum() >= 24


def test_a_price_file_is_followed_as_it_changes_and_its_past_is_remembered(bench):
    def write(start_s, buy):
        rows = (f"{made.utc(s)},{buy},0.05\n" for s, _, _ in market(start_s, start_s + 86400))
        (bench.folder / "prices.csv").write_text("start,buy_eur_per_kwh,sell_eur_per_kwh\n" + "".join(rows))

    options = {
        "tariffs": [{"buy": {"source": "file"}, "sell": {"source": "file"}}],
        "price_file": "prices.csv",
    }
    write(MIDNIGHT, 0.3)
    bench.boot(**options)
    assert list(bench.prices().buy) == [0.3] * 24 and set(bench.prices().sell) == {0.05}
    bench.run()
    assert "no price for 2026-10-25 00:00" in bench.status
    write(MIDNIGHT + 86400, 0.25)
    bench.run()
    assert list(bench.prices().buy) == [0.3] * 24 + [0.25] * 24 and bench.status == ""
    (bench.folder / "prices.csv").unlink()
    bench.boot(**options)
    assert len(bench.prices()) == 48 and "Planning on with the prices read before" in bench.status


def test_fixed_prices_import_no_http_client_or_reader(tmp_path):
    script = f"""
import asyncio, pathlib, sys, time
from controller.daemon.feeds import Feeds, FeedSettings, Tariff
path = pathlib.Path({str(tmp_path)!r})
feeds = Feeds([Tariff(buy=1)], FeedSettings(), zone=None, base=path, state_dir=path, clock=time.time,
              on_prices=print, on_pv=print)
asyncio.run(feeds.start())
print(feeds.problems(), {{"aiohttp", "defusedxml", "controller.datafiles.reader"}} & set(sys.modules))
"""
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, cwd=ROOT)
    assert done.stdout == "[] set()\n", done.stderr
