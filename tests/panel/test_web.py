import asyncio
import contextlib
import json
import logging
import socket
import stat

import msgspec
import pytest
from prometheus_client.parser import text_string_to_metric_families

from controller.config.panel import WebSettings
from controller.core.control.overrides import Request
from controller.core.home.status import Live, Status
from controller.panel.web import limits, server
from controller.panel.web.server import WebServer
from tests.panel.homes import NAME, FakePanel, fetch, running, sunny_status, wait_for

HOLD = '{"kind": "hold", "minutes": 30}'
PRIVATE = ("/", "/api/status", "/metrics")


@pytest.fixture
def panel():
    return FakePanel()


@pytest.fixture
def web(panel, tmp_path):
    service = WebServer(panel, WebSettings(port=0), tmp_path)
    with running(service):
        yield service


@pytest.fixture
def owner(web, tmp_path):
    return {"Authorization": f"Bearer {(tmp_path / 'token').read_text().strip()}"}


def connect(web):
    return socket.create_connection(("127.0.0.1", web.port), timeout=60)


def rest(link):
    """All that arrives until the server hangs up."""
    data = b""
    with contextlib.suppress(ConnectionResetError):
        while chunk := link.recv(65536):
            data += chunk
    return data


def samples(web):
    families = text_string_to_metric_families(fetch(web, "/metrics").body.decode())
    return {(s.name, *s.labels.values()): s.value for family in families for s in family.samples}


def test_status_is_the_panels(web, panel):
    assert msgspec.json.decode(fetch(web, "/api/status").body, type=Status) == panel.status()


def test_health_follows_the_control_cycle(web, panel):
    assert fetch(web, "/healthz").status == 200
    panel.turning = False
    assert fetch(web, "/healthz").status == 503


def test_metrics_are_in_base_units_and_leave_out_what_is_missing(web, panel):
    found = samples(web)
    assert found["coopgrid_info", "EUR", NAME, "Lindevej"] == 1
    assert found["coopgrid_battery_watts",] == -2100
    assert found["coopgrid_charge_ratio",] == 0.54
    assert found["coopgrid_import_joules_total",] == 1520.5 * 3.6e6
    assert found["coopgrid_negotiations_failed_total",] == 1
    assert (found["coopgrid_mode", "partial"], found["coopgrid_mode", "street"]) == (1, 0)
    panel.base = sunny_status(live=Live(), plan=None, name='a"b\\c\nd')
    found = samples(web)
    assert ("coopgrid_info", "EUR", 'a"b\\c\nd', "Lindevej") in found
    assert not {("coopgrid_grid_watts",), ("coopgrid_buy_price",)} & found.keys()


def test_an_override_with_the_token_reaches_the_home(web, panel, owner):
    response = fetch(web, "/api/override", "POST", HOLD, owner)
    assert response.status == 200
    assert json.loads(response.body)["overrides"][0]["until_s"] == panel.base.time_s + 1800
    assert panel.requests == [Request("hold", 30)]


@pytest.mark.parametrize("header", [None, "Bearer", "Bearer wrong", "Bearer sø", "Basic {}", "Bearer {}x"])
def test_an_override_without_the_token_is_refused(web, panel, tmp_path, header):
    token = (tmp_path / "token").read_text().strip()
    headers = {"Cookie": f"token={token}"} | ({"Authorization": header.format(token)} if header else {})
    response = fetch(web, f"/api/override?token={token}", "POST", HOLD, headers)
    assert (response.status, response.headers["WWW-Authenticate"]) == (401, "Bearer")
    assert panel.requests == []


@pytest.mark.parametrize(
    ("body", "code", "hint"),
    [
        ("", 400, "send JSON"),
        ('{"kind": "boost"}', 400, "kind"),
        ('{"kind": "hold", "minutes": 0}', 400, "minutes"),
        ('{"kind": "hold", "minutes": NaN}', 400, "send JSON"),
        ('{"kind": "hold", "hours": 2}', 400, "hours"),
        ('{"kind": "reserve"}', 400, "reserve_percent"),
        (b'{"kind": "\xff"}', 400, "send JSON"),
        pytest.param("[" * 4000, 400, "send JSON", id="deep"),
        pytest.param(" " * 100_000 + HOLD, 413, "4096 bytes", id="large"),
    ],
)
def test_a_bad_override_is_explained(web, panel, owner, body, code, hint):
    response = fetch(web, "/api/override", "POST", body, owner)
    assert response.status == code
    assert hint in json.loads(response.body)["error"]
    assert panel.requests == []


def test_the_homes_refusal_is_passed_on(web, panel, owner):
    panel.base = sunny_status(has_battery=False)
    response = fetch(web, "/api/override", "POST", HOLD, owner)
    assert (response.status, json.loads(response.body)) == (409, {"error": "this home has no battery"})


def test_unknown_routes_and_methods(web, owner):
    assert fetch(web, "/static/../server.py").status == 404
    assert fetch(web, "/api/override", headers=owner).status == 405
    assert fetch(web, "/", "HEAD").body == b""


@pytest.mark.parametrize(
    "headers",
    [{"Host": "rebound.example"}, {"Host": "127.0.0.1.example:80"}, {"X-Forwarded-For": "192.0.2.1"}],
)
def test_under_another_name_or_through_a_proxy_reading_needs_the_token(web, owner, headers):
    for path in PRIVATE:
        response = fetch(web, path, headers=headers)
        assert response.status == 401
        assert b"Lindevej" not in response.body
        assert fetch(web, path, headers=headers | owner).status == 200


@pytest.mark.parametrize("host", ["localhost", "LOCALHOST:8400", "[::1]:8400", "[::1]", "127.0.0.1:1"])
def test_loopback_reads_without_the_token(web, host):
    assert fetch(web, "/api/status", headers={"Host": host}).status == 200


def test_listening_beyond_loopback_locks_everything_but_health(panel, tmp_path, monkeypatch):
    real = asyncio.BaseEventLoop.create_server
    monkeypatch.setattr(
        asyncio.BaseEventLoop,
        "create_server",
        lambda loop, make, _, port: real(loop, make, "127.0.0.1", port),
    )
    (tmp_path / "token").write_text("a-token-of-the-owners-choice")
    web = WebServer(panel, WebSettings("0.0.0.0", 0), tmp_path)
    with running(web):
        for path in PRIVATE:
            assert fetch(web, path).status == 401
            assert (
                fetch(web, path, headers={"Authorization": "Bearer a-token-of-the-owners-choice"}).status
                == 200
            )
        assert fetch(web, "/healthz").status == 200


@pytest.mark.parametrize(
    "headers",
    [
        {"Origin": "https://other.example"},
        {"Origin": "null"},
        {"Sec-Fetch-Site": "cross-site", "Sec-Fetch-Dest": "script"},
        {"Sec-Fetch-Site": "same-site", "Sec-Fetch-Dest": "iframe"},
    ],
)
def test_other_sites_neither_read_nor_change(web, panel, owner, headers):
    assert [fetch(web, path, headers=headers).status for path in PRIVATE] == [403] * 3
    assert fetch(web, "/api/override", "POST", HOLD, headers | owner).status == 403
    assert panel.requests == []


def test_a_link_opens_the_page_which_cannot_be_framed(web):
    response = fetch(web, "/", headers={"Sec-Fetch-Site": "cross-site", "Sec-Fetch-Dest": "document"})
    assert response.status == 200
    policy = response.headers["Content-Security-Policy"]
    assert "frame-ancestors 'none'" in policy
    assert "unsafe" not in policy


def test_the_token_is_private_and_lasts(panel, tmp_path):
    tokens = []
    for _ in range(2):
        with running(WebServer(panel, WebSettings(port=0), tmp_path)):
            assert stat.S_IMODE((tmp_path / "token").stat().st_mode) == 0o600
        tokens.append((tmp_path / "token").read_text())
        (tmp_path / "token").chmod(0o644)
    assert tokens[0] == tokens[1]
    assert len(tokens[0].strip()) == 32


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_a_token_reads_the_same_however_it_was_saved(panel, tmp_path, encoding):
    (tmp_path / "token").write_text("0123456789abcdef\r\n", encoding)
    web = WebServer(panel, WebSettings(port=0), tmp_path)
    with running(web):
        assert (
            fetch(web, "/api/override", "POST", HOLD, {"Authorization": "Bearer 0123456789abcdef"}).status
            == 200
        )


def test_a_guessable_token_keeps_the_page_off(panel, tmp_path):
    (tmp_path / "token").write_text("hunter2")
    web = WebServer(panel, WebSettings(port=0), tmp_path)
    with running(web):
        assert web.port is None
        assert "16 to 256" in web.problems()[0]
        assert "hunter2" not in web.problems()[0]


def test_a_malformed_request_does_not_log_the_token(web, owner, caplog, capfd):
    caplog.set_level(logging.DEBUG)
    with connect(web) as link:
        link.sendall(f"GET / HTTP/1.1\r\nAuthorization: {owner['Authorization']}\x01\r\n\r\n".encode())
        assert b" 400 " in rest(link)
    assert owner["Authorization"] not in caplog.text + "".join(capfd.readouterr())


def test_a_busy_port_is_a_problem_until_it_is_free(panel, tmp_path, monkeypatch):
    monkeypatch.setattr(server, "RETRY_S", 0.02)
    with socket.create_server(("127.0.0.1", 0)) as squatter:
        port = squatter.getsockname()[1]
        web = WebServer(panel, WebSettings(port=port), tmp_path)
        with running(web):
            assert f"port {port}: address already in use" in web.problems()[0]
            squatter.close()
            wait_for(lambda: not web.problems())
            assert fetch(web, "/healthz").status == 200


def test_a_failure_of_our_own_is_a_500_and_logged_once(web, panel, monkeypatch):
    logged = []
    monkeypatch.setattr(server, "log", type("Log", (), {"exception": lambda *a, **k: logged.append(a)}))
    monkeypatch.setattr(panel, "status", lambda: 1 / 0)
    assert [fetch(web, "/").status for _ in range(3)] == [500] * 3
    assert len(logged) == 1


def test_too_many_requests_are_refused(web, monkeypatch):
    monkeypatch.setattr(limits, "RATE_PER_S", 0)
    monkeypatch.setattr(limits, "BURST", 10)
    assert [fetch(web, "/api/override", "POST", HOLD).status for _ in range(3)] == [401, 401, 429]


def test_the_rate_limit_is_per_address_and_recovers():
    rate = limits.RateLimit()
    assert sum(rate.allows("a", 1, 0.0) for _ in range(1000)) == 250
    assert rate.allows("b", 1, 0.0)
    assert sum(rate.allows("a", 1, 1.0) for _ in range(1000)) == 50


def test_stalled_clients_hold_up_nobody_and_are_counted(web, owner, monkeypatch):
    monkeypatch.setattr(limits, "MAX_AGE_S", 600)
    with contextlib.ExitStack() as links:
        head = f"POST /api/override HTTP/1.1\r\nHost: x\r\nAuthorization: {owner['Authorization']}\r\n"
        for start in ("", "GET / HT", head + "Content-Length: 99\r\n\r\n{"):
            links.enter_context(connect(web)).sendall(start.encode())
        assert fetch(web, "/api/status").status == 200
        for _ in range(limits.MAX_CONNECTIONS_PER_ADDRESS):
            last = links.enter_context(connect(web))
        assert rest(last) == b""

    def answers():
        with contextlib.suppress(OSError):
            return fetch(web, "/healthz").status == 200

    wait_for(answers)


def test_a_stalled_client_is_cut_off(web, monkeypatch):
    monkeypatch.setattr(limits, "MAX_AGE_S", 0.05)
    with connect(web) as link:
        link.sendall(b"GET / HTTP/1.1\r\n")
        assert rest(link) == b""


def test_a_connection_serves_one_request(web):
    with connect(web) as link:
        link.sendall(b"GET /healthz HTTP/1.1\r\nHost: localhost\r\n\r\n" * 50)
        assert rest(link).count(b"200 OK") == 1
