"""Uses the page in Chromium. Usage: scenes.py URL SCENE HOSTILE_NAME TOKEN DAEMON_PID"""

import os
import re
import shutil
import signal
import sys

from playwright.sync_api import expect, sync_playwright

URL, SCENE, HOSTILE, TOKEN, PID = sys.argv[1:]
PATIENCE_MS = 90_000
TABS = ["Now", "History", "Energy", "Devices", "Events", "Health"]
QUIET = ["--disable-background-networking", "--disable-component-update", "--no-proxy-server"]
LONG_LINE = re.compile(r"(L[^L]+){20}")


def visit(page, tab):
    page.get_by_role("navigation").get_by_role("link", name=tab).click()
    expect(page.locator(f"#view-{tab.lower()}")).to_be_visible()


def changes(locator, act=lambda: None):
    before = locator.text_content()
    act()
    expect(locator).not_to_have_text(before)


def tour(page):
    expect(page.get_by_text("Simulated", exact=True)).to_be_visible()
    expect(page.locator("#flow .battery .value")).to_have_text(re.compile(r"\d+ %"))
    changes(page.locator("#flow"))
    expect(page.locator("#day-chart .pv .line")).to_have_attribute("d", LONG_LINE)
    expect(page.locator("#plan-title")).to_have_text("Plan of price-optimizer")
    expect(page.locator("#plan-prices .buy .line").first).to_have_attribute("d", LONG_LINE)

    visit(page, "History")
    chart, shown = page.locator("#history-chart .chart"), page.locator("#history-range")
    expect(chart.locator(".pv .line")).to_have_attribute("d", LONG_LINE)
    expect(shown).to_contain_text("means of 2 min")
    page.mouse.move(500, 350)
    page.mouse.down()
    page.mouse.move(620, 350)
    page.mouse.up()
    expect(shown).to_contain_text("means of 15 s")
    chart.press("-")
    expect(shown).to_contain_text("means of 30 s")
    chart.press("ArrowRight")
    expect(chart.locator(".readout")).to_contain_text(re.compile(r"Solar[\d.]+ k?W"))
    page.get_by_label("1 y").check()
    expect(shown).to_contain_text("means of 1 d")

    visit(page, "Energy")
    expect(page.locator("#energy-chart .pv .bar")).to_have_count(3)
    page.get_by_label("Months").check()
    expect(page.locator("#energy-range")).to_have_text(re.compile(r"^\w+ \d{4} to"))

    visit(page, "Devices")
    page.get_by_role("link", name="meter Online").click()
    page.get_by_label("Search signals").fill("FREQ")
    expect(page.locator("#signals-title")).to_have_text(re.compile(r"1 of \d+ signals of meter"))
    expect(page.locator("#signals tbody")).to_contain_text("Hz")
    page.locator("#signals a").click()
    page.get_by_label("10 min").check()
    expect(chart).to_contain_text(re.compile(r"(49|50)[\d.]* Hz"))

    visit(page, "Events")
    expect(page.locator("#events")).to_contain_text("control has started")
    visit(page, "Health")
    expect(page.locator("#health")).to_contain_text(re.compile(r"Watchdog gap[\d.]+ s"))


def phone(page):
    page.set_viewport_size({"width": 360, "height": 740})
    expect(page.locator("#day-chart .pv .line")).to_be_attached()
    for tab in TABS:
        visit(page, tab)
        expect(page.locator(f"#view-{tab.lower()}")).to_contain_text(
            re.compile(r"\d (k?W|s|MB)|:\d")
        )
        assert page.evaluate("document.documentElement.scrollWidth") <= 360, tab
    dark, body = "rgb(13, 17, 23)", page.locator("body")
    expect(body).not_to_have_css("background-color", dark)
    page.emulate_media(color_scheme="dark")
    expect(body).to_have_css("background-color", dark)
    page.get_by_label("Switch between light and dark").click()
    expect(body).not_to_have_css("background-color", dark)


def override(page):
    expect(page.locator("#control-state")).to_have_text("Active")
    page.get_by_label("Charge", exact=True).focus()
    for text in ["1200", "60"]:
        page.keyboard.press("Tab")
        page.keyboard.type(text)
    page.keyboard.press("Enter")
    active, battery = page.locator("#override-active"), page.locator("#flow .battery")
    expect(active).to_contain_text(re.compile(r"Charge at 1.2 kW.* left"))
    expect(battery).to_contain_text(re.compile(r"1\.(19|2|21) kWBattery charging"))
    page.get_by_role("button", name="End now").press("Enter")
    expect(active).to_be_hidden()

    page.get_by_label("Minutes").fill("0.15")
    page.keyboard.press("Enter")
    expect(active).to_be_visible()
    expect(active).to_be_hidden()
    expect(page.locator("#control")).to_contain_text("Decided byprice-optimizer")


def outage(page):
    os.kill(int(PID), signal.SIGSTOP)
    try:
        expect(page.locator("#banners")).to_contain_text("does not answer. What you see is from")
        expect(page.locator("main")).to_have_css("filter", "grayscale(1)")
    finally:
        os.kill(int(PID), signal.SIGCONT)
    expect(page.locator("#link")).to_have_text("Live")
    expect(page.locator("main")).to_have_css("filter", "none")


def hostile(page):
    expect(page.locator("#site-name")).to_have_text(HOSTILE)
    expect(page.locator("#simulated")).to_be_hidden()
    expect(page.locator("#banners")).to_contain_text(f"{HOSTILE}: fault: ")
    for tab in ["Events", "Health", "Devices"]:
        visit(page, tab)
        expect(page.locator(f"#view-{tab.lower()}")).to_contain_text(HOSTILE)
    expect(page.locator(".device li")).to_have_text(re.compile("mains lost", re.IGNORECASE))
    page.locator("#signals a").first.click()
    expect(page.locator("#history-title")).to_contain_text(HOSTILE)
    expect(page.locator("img")).to_have_count(1)


def silent_device(page):
    expect(page.locator("#banners")).to_contain_text(f"{HOSTILE}: offline: ")
    expect(page.locator("#flow .grid.missing .value")).to_have_text("\N{EN DASH}")


def left_forced(page):
    expect(page.locator("#control .headline")).to_have_text(
        "The inverter is still in a forced mode"
    )
    page.set_viewport_size({"width": 360, "height": 740})
    for tab in TABS:
        visit(page, tab)
        alarm = page.locator(".banner:not(.warn)").first
        expect(alarm).to_contain_text(re.compile(r"nothing steers .*battery_setpoint_w = -?\d+ W"))
        assert page.evaluate("document.documentElement.scrollWidth") <= 360, tab


def dismiss(page):
    expect(page.locator("#banners")).to_contain_text("the saved settings of the owner are damaged")
    page.get_by_role("button", name="Dismiss").press("Enter")
    expect(page.locator("#banners .banner")).to_have_count(0)


def resume(page):
    expect(page.locator("#control-state")).to_have_text("Yielded")
    for token in ["a wrong one", TOKEN]:
        page.get_by_role("button", name="Take control again").click()
        page.get_by_label("Token", exact=True).fill(token)
        page.keyboard.press("Enter")
        refusal = "" if token == TOKEN else "The token is wrong"
        expect(page.locator("#control-card > .problem")).to_have_text(refusal)
    expect(page.locator("#control-state")).to_have_text("Active")


def main():
    expect.set_options(timeout=PATIENCE_MS)
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=shutil.which("chromium"), args=QUIET)
        page = browser.new_page(viewport={"width": 1280, "height": 900}, locale="en-GB")
        page.set_default_timeout(PATIENCE_MS)
        problems, requests = [], []
        page.on("console", lambda m: m.type in ("error", "warning") and problems.append(m.text))
        page.on("pageerror", lambda error: problems.append(str(error)))
        page.on("dialog", lambda dialog: problems.append(dialog.message))
        page.on("request", lambda request: requests.append(request.url))
        page.goto(URL)
        expect(page.locator("#link")).to_have_text("Live")
        globals()[SCENE](page)
        # Chromium logs each refused request, and being asked for the token is one.
        problems = [text for text in problems if not (SCENE == "resume" and "401" in text)]
        assert not problems, problems
        assert all(request.startswith(URL) for request in requests), requests


main()
