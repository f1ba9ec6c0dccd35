"""The ordinary mishaps of joining, and the forms for leaving and removing, in Chromium on loopback."""

from datetime import UTC, datetime, timedelta
from types import SimpleNamespace

import pytest
from playwright.sync_api import sync_playwright

from tests.setup.test_steps import METER, NewHome, stack  # noqa: F401
from tests.setup.test_street_in_browser import FLAGS, Owner
from tests.support import system_tool, wait_for


def owner_of(browser, home, name):
    owner = Owner(browser, SimpleNamespace(printed_link=lambda: home.do("setup", "link")["links"][0]), name)
    owner.page.goto(owner.link)
    return owner


def open_proposals(home):
    return {p["id"]: p for p in home.do("street", "show")["proposals"] if p["state"] == "open"}


def accept(proposal, *homes):
    for home in homes:
        wait_for(lambda home=home: open_proposals(home).get(proposal, {}).get("can_accept"), "the proposal")
        home.do("street", "accept", proposal)


def admit(host, invitation):
    wait_for(lambda: host.do("street", "show")["invitations"][0]["asker"], "the knock")
    return host.do("street", "admit", invitation["id"])["made"]


@pytest.mark.long
def test_a_newcomer_mistypes_and_gives_up_and_members_are_removed_and_leave(stack, tmp_path):  # noqa: F811
    elm, oak, ash = (
        NewHome(stack, tmp_path / name, {"load_kw": [0.5]}, [meter])
        for name, meter in (("elm", METER), ("oak", METER), ("ash", {"kind": "homewizard-p1"}))
    )
    browser = stack.enter_context(sync_playwright()).chromium.launch(
        executable_path=system_tool("chromium"), args=FLAGS
    )
    elm.prepare("Elm")
    noon_zone = f"Etc/GMT{datetime.now(UTC).hour - 12:+d}"
    elm.do("setup", "found", "--tariff", "buy=0.2", "--set", f"timezone={noon_zone}", "--set", "currency=EUR")
    oak.prepare("Oak")
    (invitation,) = elm.do("street", "invite")["invitations"]
    oak.do("setup", "join", invitation["code"])
    accept(admit(elm, invitation), oak)
    wait_for(lambda: oak.run("status").exit_code == 0, "its daemon")

    newcomer = owner_of(browser, ash, "Ash")
    newcomer.fill("Name", "Ash")
    newcomer.press("Continue")
    newcomer.page.get_by_text("Give an address").click()
    newcomer.fill("Address", ash.urls[0])
    newcomer.press("Add")
    newcomer.sees("0.5 kW", "wifi-meter")
    newcomer.press("These values are right")
    (invitation,) = oak.do("street", "invite")["invitations"]
    newcomer.fill("Invitation", invitation["code"][:-3])
    newcomer.press("Ask to join")
    newcomer.sees("cut short or mistyped")
    newcomer.fill("Invitation", invitation["code"])
    newcomer.press("Ask to join")
    proposal = admit(oak, invitation)
    newcomer.page.reload()
    newcomer.sees("Read the terms below", "terms")
    newcomer.press("Back")
    newcomer.fill("Invitation", invitation["code"])
    newcomer.press("Ask to join")
    accept(proposal, ash, elm)
    newcomer.sees("This home is set up")

    founder = owner_of(browser, elm, "Elm")
    founder.open("Street")
    founder.fill("Buy per kWh", "25")
    founder.press("Read it back")
    founder.sees("If that is in cents", "cents", within="#preview")
    founder.page.get_by_text("Remove a member").click()
    founder.page.get_by_label("Home to remove").select_option("Ash")
    founder.press("Read the removal back")
    founder.sees("Ash is no longer a member after", "removal", within="#preview")
    founder.press("Propose it")
    founder.sees("Not yet accepted by")
    accept(*open_proposals(elm), oak)
    founder.sees("until", within="#members")
    newcomer.open("Street")
    newcomer.sees("so it holds for them", "removed")

    leaver = owner_of(browser, oak, "Oak")
    leaver.open("Street")
    leaver.page.get_by_text("Leave the street").click()
    last_day = str(datetime.now(UTC).date() + timedelta(9))
    leaver.fill("Last day", last_day)
    leaver.page.get_by_label("cannot be taken back").check()
    leaver.press("Leave")
    leaver.sees("Your notice is given")
    leaver.sees(f"Oak until {last_day}", "left", within="#members")
    founder.sees(f"Oak until {last_day}", within="#members")
    founder.page.goto(founder.link)
    founder.sees("Oak leaves the street", "home")
    assert elm.do("status")["problems"] == []
    assert elm.do("check")["coming_terms"] == oak.do("check")["coming_terms"]
    assert founder.faults + newcomer.faults + leaver.faults == []
