"""The page in real Chromium."""

import pytest
from msgspec.structs import replace
from playwright.sync_api import expect, sync_playwright

from controller.config.panel import WebSettings
from controller.core.control.overrides import Request
from controller.core.home.status import Live
from controller.panel.web import access
from controller.panel.web.server import WebServer
from tests.panel.homes import NAME, FakePanel, awkward_statuses, running, sunny_status, whole_status
from tests.support import system_tool

TOKEN = "0123456789abcdef+/="
FLAGS = [
    "--disable-gpu",
    "--disable-quic",
    "--no-first-run",
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-sync",
    "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1",
]
expect.set_options(timeout=60_000)


@pytest.fixture(scope="module")
def browser():
    executable = system_tool("chromium")
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=executable, args=FLAGS)


@pytest.fixture
def panel():
    return FakePanel()


@pytest.fixture
def url(panel, tmp_path):
    (tmp_path / "token").write_text(TOKEN)
    web = WebServer(panel, WebSettings(port=0), tmp_path)
    with running(web):
        yield f"http://127.0.0.1:{web.port}/"


@pytest.fixture
def phone(browser, url):
    """A page that must raise no error, keep to its policy, ask no other host and put no token in a URL."""
    with browser.new_context(viewport={"width": 360, "height": 740}) as context:
        page = context.new_page()
        page.set_default_timeout(60_000)
        faults, asked = [], []
        page.on("pageerror", lambda error: faults.append(error))
        page.on("console", lambda line: "Content Security Policy" in line.text and faults.append(line.text))
        page.on("request", lambda request: asked.append(request.url.partition("#")[0]))
        yield page
    assert not faults
    assert all(address.startswith(url) and "0123" not in address[len(url) :] for address in asked)


def refresh_now(page):
    page.evaluate("document.dispatchEvent(new Event('visibilitychange'))")


def test_the_page_keeps_itself_fresh_without_disturbing_its_reader(phone, url, panel):
    phone.goto(url)
    expect(phone.get_by_role("heading", level=1)).to_have_text(NAME)
    assert phone.title() == f"{NAME} · coopgrid"
    expect(phone.locator("time")).to_have_text("13:20")
    phone.get_by_text("Hour by hour").click()
    phone.get_by_label("Token", exact=True).fill("half typed")

    panel.base = sunny_status(live=Live(grid_kw=3.25), problems=["The meter is <i>silent</i>."])
    expect(phone.locator("#problems")).to_contain_text("The meter is <i>silent</i>.")
    expect(phone.locator("#flow-grid")).to_contain_text("importing")
    expect(phone.get_by_role("table")).to_be_visible()
    expect(phone.get_by_label("Token", exact=True)).to_be_focused()
    expect(phone.get_by_label("Token", exact=True)).to_have_value("half typed")

    phone.context.set_offline(True)
    refresh_now(phone)
    expect(phone.get_by_role("alert")).to_contain_text("out of date")
    phone.context.set_offline(False)
    refresh_now(phone)
    expect(phone.get_by_role("alert")).to_be_hidden()


def test_the_cars_buttons(phone, url, panel):
    panel.base = whole_status()
    phone.goto(f"{url}#token={TOKEN}")
    expect(phone.locator("#car")).to_contain_text("The car is <i>waiting</i>.")
    expect(phone.locator("#tank")).to_contain_text("52 °C, about 62 % full")
    for button, shown in ("Charge now", "Charging the car at once"), ("Not tonight", "Not charging the car"):
        phone.get_by_role("button", name=button).click()
        expect(phone.locator("#active")).to_contain_text(shown)
    phone.get_by_text("Another amount").click()
    phone.get_by_label("More, in kWh").fill("12.5")
    phone.get_by_role("button", name="Set").click()
    expect(phone.locator("#active")).to_contain_text("12.5 kWh")
    assert panel.requests == [Request("car_now"), Request("car_skip"), Request("car_need", 120, kwh=12.5)]


def test_an_override_from_the_page(phone, url, panel):
    phone.goto(url)
    phone.locator("[value=charge]").check()
    phone.get_by_label("Power in kW").fill("2.5")
    phone.get_by_label("For", exact=True).select_option("2 hours")
    phone.get_by_label("Token", exact=True).fill("wrøng ✓")
    phone.get_by_role("button", name="Apply").click()
    expect(phone.get_by_role("status")).to_contain_text("not this home's token")
    assert panel.requests == []

    phone.get_by_label("Token", exact=True).fill(TOKEN)
    phone.get_by_role("button", name="Apply").click()
    expect(phone.locator("#active")).to_contain_text("Charging at 2.5 kW until 15:20")
    phone.get_by_label("Storm reserve").check()
    phone.get_by_role("button", name="Apply").click()
    expect(phone.locator("#active")).to_contain_text("storm reserve of 80 %")

    phone.reload()
    phone.get_by_role("button", name="Back to the plan").click()
    expect(phone.locator("#active")).to_be_hidden()
    assert panel.requests == [
        Request("charge", 120, 2.5),
        Request("reserve", 120, None, 80),
        Request("clear"),
    ]


def test_beyond_loopback_the_page_opens_with_the_token(phone, url, monkeypatch):
    monkeypatch.setattr(access, "is_loopback", lambda _: False)
    title = phone.get_by_role("heading", level=1)
    assert phone.goto(url).status == 401
    for token, shown in (("wrong", "not this home's token"), (TOKEN, NAME)):
        phone.get_by_label("Token", exact=True).fill(token)
        phone.keyboard.press("Enter")
        expect(phone.locator("main")).to_contain_text(shown)
    phone.reload()
    expect(title).to_have_text(NAME)
    phone.get_by_role("button", name="Forget the token").click()
    expect(title).to_contain_text("private")

    phone.goto(f"{url}#token={TOKEN}")
    expect(title).to_have_text(NAME)
    expect(phone).to_have_url(url)


def test_every_kind_of_home_fits_a_small_phone_in_light_and_dark(phone, url, panel):
    phone.set_viewport_size({"width": 320, "height": 640})
    phone.goto(url)
    for case, status in awkward_statuses().items():
        panel.base = replace(status, street=case)
        refresh_now(phone)
        expect(phone.locator("header")).to_contain_text(case)
        assert phone.evaluate("document.documentElement.scrollWidth") <= 320, case
    backgrounds = set()
    for scheme in ("light", "dark"):
        phone.emulate_media(color_scheme=scheme)
        backgrounds.add(phone.evaluate("getComputedStyle(document.body).backgroundColor"))
    assert len(backgrounds) == 2
