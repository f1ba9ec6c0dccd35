"""Three bare boards become a street in real Chromium, with no file edited and no restart.

With SCREENSHOTS=FOLDER in the environment, every screen is saved at phone and desktop width, light and dark.
"""

import os
import tomllib
from contextlib import ExitStack
from datetime import UTC, date, datetime
from pathlib import Path

import pytest
from playwright.sync_api import expect, sync_playwright

from controller.panel.local import Unreachable, ask
from controller.simulation.processes import stop_all
from tests.setup.boards import Site
from tests.support import wait_for

BATTERY = {"capacity_kwh": 10, "charge_kw": 5, "discharge_kw": 5, "initial_kwh": 3}
FLAGS = [
    "--disable-gpu",
    "--no-first-run",
    "--disable-background-networking",
    "--disable-component-update",
    "--no-proxy-server",
]
PHONE = {"width": 360, "height": 740}
expect.set_options(timeout=120_000)


def at(day, hour, minute=0, second=0):
    return datetime(2027, 3, day, hour, minute, second, tzinfo=UTC).timestamp()


class Owner:
    """Somebody with a phone, who has scanned the code that the board printed."""

    def __init__(self, browser, board, name):
        self.board, self.name, self.faults = board, name, []
        self.page = page = browser.new_context(viewport=PHONE).new_page()
        page.set_default_timeout(120_000)
        page.on("pageerror", lambda error: self.faults.append(error))
        page.on(
            "console", lambda line: "Content Security Policy" in line.text and self.faults.append(line.text)
        )
        page.on("response", lambda response: response.status == 500 and self.faults.append(response.url))
        self.link = board.printed_link()

    def press(self, label, within="main"):
        self.page.locator(within).get_by_role("button", name=label, exact=True).click()

    def fill(self, label, text):
        self.page.get_by_label(label, exact=True).first.fill(text)

    def sees(self, text, screen=None, within="main"):
        expect(self.page.locator(within).first).to_contain_text(text)
        assert self.page.evaluate("document.documentElement.scrollWidth") <= PHONE["width"]
        if screen and (folder := os.environ.get("SCREENSHOTS")):
            for size in ({"width": 1280, "height": 800}, PHONE):
                self.page.set_viewport_size(size)
                for scheme in ("dark", "light"):
                    self.page.emulate_media(color_scheme=scheme)
                    self.page.screenshot(
                        path=Path(folder, f"{screen}-{size['width']}-{scheme}.png"), full_page=True
                    )

    def open(self, tab):
        self.page.get_by_role("link", name=tab, exact=True).click()

    def status(self):
        try:
            return ask(self.board.config.parent / "state")
        except Unreachable:
            return None

    def find_devices(self, count=1):
        self.page.goto(self.link)
        self.sees("What should the neighbours call", "name")
        self.fill("Name", self.name)
        self.press("Continue")
        self.press(f"Search {self.board.network}")
        for left in range(count, 0, -1):
            expect(self.page.locator("#found li")).to_have_count(left)
            self.sees("This is mine", "found")
            self.press("This is mine", "#found li:first-child")
        expect(self.page.locator("#devices li")).to_have_count(count)
        self.sees(" kW", within="#grid")

    def check_meter(self, verdict, screen=None):
        self.press("Check with a kettle")
        self.sees("Now switch on a kettle")
        self.board.sim.ask(extra_load_w=2000)
        self.sees(verdict, screen)
        self.board.sim.ask(extra_load_w=0)

    def confirm_devices(self):
        self.press("These values are right")
        self.sees("Join a street", "street-choice")

    def invite(self, lost=None):
        self.open("Street")
        if lost:
            self.page.get_by_text("Give a home a new key").click()
            self.page.get_by_label("Home that lost its key").select_option(lost)
        self.press("Invite its new key" if lost else "Make an invitation")
        self.sees("scans or pastes", "invitation")
        return self.page.locator(".code").inner_text()

    def accept(self, words, screen=None):
        self.sees(words, screen, within="article")
        for tick in self.page.locator("article").get_by_role("checkbox").all():
            tick.check()
        self.press("Accept")
        expect(self.page.get_by_role("button", name="Accept", exact=True)).to_have_count(0)

    def join(self, host, others, lost=None):
        self.fill("Invitation", host.invite(lost))
        self.press("Ask to join")
        self.sees("has your request", "asking")
        fingerprint = self.page.locator(".fingerprint").inner_text()
        host.sees(fingerprint, "asked", within="article")
        host.page.get_by_label("I have compared").check()
        host.press("Propose it to the street")
        self.accept(fingerprint, "terms-for-newcomer")
        for other in others:
            self.sees("Waiting for the other homes")
            other.open("Now")
            other.sees("is not yet accepted by this home", "status-with-proposal")
            other.open("Street")
            other.accept(fingerprint, "proposal")
        self.sees("The street's terms")


def plan_together(owners, buy):
    def are_agreed():
        statuses = [owner.status() for owner in owners]
        plans = {(s.plan.id, s.plan.homes, s.plan.buy[0]) if s and s.plan else None for s in statuses}
        return len(plans) == 1 and (plan := plans.pop()) and plan[1:] == (len(owners), buy)

    wait_for(are_agreed, f"a plan of {len(owners)} homes at {buy}")


@pytest.mark.long
@pytest.mark.timeout(1500)
def test_from_bare_boards_to_a_street_that_steers_grows_and_changes(tmp_path):
    with ExitStack() as stack:
        site = Site(tmp_path, stack)
        site.set_clock(at(10, 14))
        site.add({"load_kw": [0.4], "pv_kw": [0.4], "battery": BATTERY}, [{"kind": "fronius"}])
        site.add({"load_kw": [0.9]}, [{"kind": "eastron-sdm630", "options": {"reversed": True}}])
        site.add({"load_kw": [0.6], "battery": BATTERY}, [{"kind": "victron"}])
        browser = stack.enter_context(sync_playwright()).chromium.launch(
            executable_path=site.chromium(), args=FLAGS
        )
        stack.callback(browser.close)
        elm, oak, ash = (
            Owner(browser, *each) for each in zip(site.boards, ("Elm 4", "Oak 5", "Ash <b>6"), strict=True)
        )

        elm.page.goto(elm.link.partition("#")[0])
        elm.sees("private", "locked")
        elm.find_devices()
        elm.sees("The battery", "devices-battery")
        elm.confirm_devices()
        for label, text in (
            ("Street's name", "Elm Street"),
            ("Time zone", "UTC"),
            ("Currency", "EUR"),
            ("Buy per kWh", "0,20"),
        ):
            elm.fill(label, text)
        elm.page.get_by_text("Other prices at certain hours").click()
        elm.fill("Hours", "15-25")
        elm.fill("Price", "0.60")
        elm.press("Read it back")
        elm.sees("hours", "mistake", within="#result")
        elm.fill("Hours", "15:00-23:00")
        elm.press("Read it back")
        elm.sees("Buy at 0.2 EUR per kWh", "read-back", within="#preview")
        elm.press("Found the street")
        elm.sees("Watch first", "watch")

        oak.find_devices()
        oak.check_meter("it is reversed", "devices-reversed")
        oak.press("Turn the meter round")
        oak.sees("0.9 kW", within="#grid")
        oak.sees("buying", within="#grid")
        oak.check_meter("counts the right way")
        oak.confirm_devices()
        oak.join(elm, [])
        oak.sees("nothing to switch on", "no-battery")

        ash.find_devices()
        ash.press("These values are right")
        ash.sees("data sheet", within="#result")
        for label, text in (
            ("Capacity in kWh", "10"),
            ("Charge in kW", "5"),
            ("Discharge in kW", "5"),
        ):
            ash.fill(label, text)
        ash.press("Save")
        ash.sees("Saved.")
        ash.sees(" kW", within="#grid")
        ash.confirm_devices()
        ash.join(elm, [oak])
        plan_together([elm, oak, ash], 0.2)

        assert [board.sim.ask(writes=True)["write_requests"] for board in site.boards] == [[0]] * 3
        elm.open("Set-up")
        ash.sees("keeps its last command", "consent")
        for owner in (elm, ash):
            owner.sees("Watch first")
            for tick in owner.page.get_by_role("checkbox").all():
                tick.check()
            owner.press("Switch on and test")
        elm.sees("Asking the battery", "testing")
        for owner in (elm, ash):
            owner.sees("Control is on. From now", "control-on")
        # Left to itself, Elm's battery would rest: its sun just covers its load.
        site.set_clock(at(10, 22))
        plan_together([elm, oak, ash], 0.6)
        wait_for(lambda: elm.board.sim.ask()["battery_w"] > 300, "Elm's battery to cover its neighbours")

        site.set_clock(at(11, 9))
        fir = Owner(browser, site.add({"load_kw": [0.3]}, [{"kind": "eastron-sdm630"}]), "Fir 7")
        fir.find_devices()
        fir.confirm_devices()
        fir.join(oak, [elm, ash])
        ash.page.locator("[name='tariff:buy.source']").select_option("awattar")
        ash.fill("Area", "AT")
        ash.press("Read it back")
        ash.sees("buy price goes from 0.2 to source", "dynamic-preview", within="#preview")
        ash.press("Not yet")
        ash.page.locator("[name='tariff:buy.source']").select_option("")
        ash.fill("Buy per kWh", "0.29")
        ash.press("Read it back")
        ash.sees("to 0.29", "tariff-preview", within="#preview")
        ash.press("Propose it")
        for owner in (elm, oak, fir):
            owner.open("Street")
            owner.accept("buy price goes from 0.2 to 0.29", "tariff-proposal")
        ash.sees("Agreed, from 2027-03-12. Tariff", "street")
        plan_together([elm, oak, ash], 0.2)
        site.set_clock(at(11, 23, 59, 50))
        plan_together([elm, oak, ash, fir], 0.29)

        stop_all([oak.board.daemon])
        oak.page.close()
        new_oak = Owner(browser, site.add({"load_kw": [0.9]}, [{"kind": "eastron-sdm630"}]), "Oak 5")
        new_oak.find_devices()
        new_oak.confirm_devices()
        new_oak.join(elm, [ash, fir], lost="Oak 5")
        site.set_clock(at(12, 23, 59, 50))
        owners = [elm, new_oak, ash, fir]
        plan_together(owners, 0.29)

        files = [tomllib.loads((owner.board.config.parent / "street.toml").read_text()) for owner in owners]
        assert all(file == files[0] for file in files)
        assert [(home["name"], home["since"].day, home.get("until")) for home in files[0]["homes"]] == [
            ("Elm 4", 10, None),
            ("Oak 5", 10, date(2027, 3, 12)),
            ("Ash <b>6", 10, None),
            ("Fir 7", 12, None),
            ("Oak 5", 13, None),
        ]
        assert len({owner.board.command("check")["coming_terms"] for owner in owners}) == 1
        for owner in owners:
            assert owner.faults == [] and owner.board.daemon.poll() is None
            assert "Traceback" not in owner.board.daemon.log()
