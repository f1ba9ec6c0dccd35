"""Past days, statements and the treasurer's list on the page. The command line is the reference."""

import json

from playwright.sync_api import expect

from tests.panel.accounts import TOKEN, served
from tests.panel.homes import fetch
from tests.panel.test_browser import browser  # noqa: F401
from tests.statements.test_correct import commands, street  # noqa: F401

KEY = {"Authorization": f"Bearer {TOKEN}"}
ROUTES = ("/history", "/treasurer", "/api/statement", "/api/list")


def test_downloads_are_what_the_command_prints_and_need_the_token(street, tmp_path):  # noqa: F811
    ada, ben = street.homes
    with commands(street, ben, tmp_path) as run, served(ben, tmp_path / "web") as web:
        for route, words in (
            ("/api/statement?period=2027-03", ["--json"]),
            ("/api/statement?period=2027-03&format=csv", ["--csv"]),
            ("/api/statement?period=2027-03&format=csv&slots", ["--csv", "--slots"]),
            ("/api/list?period=2027-03&invoice=12.50", ["--all", "--json", "--invoice", "12.50"]),
        ):
            got = fetch(web, route, headers=KEY).body.decode()
            assert got.splitlines() == run("statement", "-p", "2027-03", *words).splitlines()
        for route in ROUTES:
            refused = fetch(web, route)
            assert refused.status == 401 and b"Ben" not in refused.body
            assert fetch(web, route, headers=KEY | {"Sec-Fetch-Site": "same-site"}).status == 403
        assert fetch(web, "/api/correct", "POST", b"{}").status == 401
        assert fetch(web, "/api/correct", "POST", b"{}", KEY).status == 400
    with served(ada, tmp_path / "ada") as web:
        assert [fetch(web, route, headers=KEY).status for route in ROUTES] == [200, 400, 200, 400]
        assert b"Treasurer" not in fetch(web, "/", headers=KEY).body
        for period in ("2027", "2027-03-02", "2027-03-03", "2026-02", "2027-02-20..2027-04-20", "2000-01-01"):
            assert fetch(web, f"/history?period={period}", headers=KEY).status == 200
        for query in ("period=%3Cb%3Ex", "period=2000..2100", "period=2027&slots"):
            reply = fetch(web, f"/history?{query}", headers=KEY)
            assert reply.status == 400 and b"<b>x" not in reply.body


def test_the_treasurer_accepts_an_estimate_and_saves_the_list(street, browser, tmp_path):  # noqa: F811
    ben, faults, width = street.homes[1], [], 360
    with browser.new_context(viewport={"width": width, "height": 740}) as context:
        page = context.new_page()
        page.on("pageerror", lambda error: faults.append(error))
        with served(ben, tmp_path / "before") as web:
            page.goto(f"http://127.0.0.1:{web.port}/#token={TOKEN}")
            page.get_by_role("link", name="History").click()
            page.get_by_role("link", name="Mon 1 Mar").click()
            expect(page.locator(".amounts")).to_contain_text("3.57")
            page.get_by_role("link", name="Treasurer", exact=True).click()
            expect(page.locator("#problems")).to_contain_text("Ada has a gap")
            assert page.evaluate("document.documentElement.scrollWidth") == width
            page.get_by_text("Put past days right").click()
            page.get_by_label("Reason").fill("she was away")
            page.get_by_label("Give the energy").check()
            page.get_by_label("Imported, kWh").fill("20")
            page.get_by_role("button", name="Put it on the record").click()
            expect(page.locator("#result")).to_contain_text("this home has no gap")
            page.get_by_label("Accept an estimate").check()
            page.get_by_role("button", name="Put it on the record").click()
            expect(page.locator("#result")).to_contain_text("On the record")
        street.live(hours=2)
        with served(ben, tmp_path / "after") as web:
            page.goto(f"http://127.0.0.1:{web.port}/treasurer?period=2027-03-01..2027-03-02#token={TOKEN}")
            page.get_by_label("Its total").fill("20")
            expect(page.locator("#problems")).to_be_hidden()
            page.get_by_label("Share the difference").select_option("equal")
            page.get_by_role("button", name="Compare").click()
            expect(page.locator(".amounts")).to_contain_text("20.00")
            with page.expect_download() as saving:
                page.get_by_role("link", name="Download as CSV").click()
            assert saving.value.suggested_filename == "who-owes-what-2027-03-01-to-2027-03-02.csv"
            assert len(saving.value.path().read_text().splitlines()) == 3
            listed = json.loads(fetch(web, "/api/list?period=2027-03-02", headers=KEY).body)
            assert listed["complete"]
    assert not faults
