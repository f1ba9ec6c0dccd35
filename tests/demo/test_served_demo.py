"""`coopgrid demo --serve` in real Chromium. The test runs this file as a script inside a network namespace."""

import json
import subprocess
import sys
import urllib.error
import urllib.request

import msgspec
import pytest
from playwright.sync_api import expect, sync_playwright

from controller.simulation.generated import paper_street
from tests.panel.test_browser import FLAGS
from tests.support import COOPGRID, ROOT, isolated, system_tool, wait_for

NAME = "<b>Søren & co</b>"


def get(home, route):
    with urllib.request.urlopen(f"http://127.0.0.1:{8400 + home}{route}") as reply:
        return reply.read()


def status(home):
    return json.loads(get(home, "/api/status"))


def visit(links):
    wait_for(lambda: all(status(home)["mode"] == "street" for home in range(3)), "a plan")
    assert all(get(home, "/healthz") and b"coopgrid_" in get(home, "/metrics") for home in range(3))
    with pytest.raises(urllib.error.HTTPError, match="401"):
        urllib.request.urlopen("http://127.0.0.1:8400/api/override", b'{"kind": "hold"}')
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=system_tool("chromium"), args=FLAGS)
        pages = [browser.new_page() for _ in links]
        for page, link in zip(pages, links, strict=True):
            page.goto(link)
            expect(page.get_by_text(NAME, exact=True)).to_be_visible()
        assert status(1)["plan"]["grid_kw"][0] < 3.3
        pages[0].get_by_role("radio", name="Charge From").check()
        pages[0].locator("#minutes").select_option("240")
        pages[0].get_by_role("button", name="Apply override").click()
        wait_for(lambda: status(0)["live"]["battery_kw"] == -3.3, "the inverter to charge at full power")
        wait_for(lambda: status(1)["plan"]["grid_kw"][0] > 3.3, "the neighbour's plan to allow for it")
        expect(pages[0].get_by_text("you asked it to charge")).to_be_visible()


def test_an_override_in_the_browser_reaches_the_inverter_and_the_neighbours(tmp_path):
    system_tool("chromium")
    case = paper_street()
    # One price all day, so that no battery has a reason of its own to move; and room to charge for hours.
    homes = [msgspec.structs.replace(home, load_kw=[0.5] * 24, pv_kw=None) for home in case.homes]
    battery = msgspec.structs.replace(homes[0].battery, capacity_kwh=100, wear_per_kwh=0.01)
    homes[0] = msgspec.structs.replace(homes[0], name=NAME, battery=battery)
    case = msgspec.structs.replace(case, homes=homes, buy=[0.2] * 24, sell=[0.1] * 24, method="admm")
    (tmp_path / "case.json").write_bytes(msgspec.json.encode(case))
    subprocess.run(
        [*isolated(), sys.executable, "-m", "tests.demo.test_served_demo", tmp_path / "case.json"],
        cwd=ROOT,
        check=True,
    )


if __name__ == "__main__":
    with subprocess.Popen(
        [*COOPGRID, "demo", sys.argv[1], "--serve", "8400"], stdout=subprocess.PIPE, text=True
    ) as demo:
        try:
            visit([demo.stdout.readline().split()[-1] for _ in range(3)])
        finally:
            demo.terminate()
        assert demo.wait() == 0
