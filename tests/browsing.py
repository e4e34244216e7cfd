"""Headless Chromium, for the tests of the report."""

import os
import shutil
from contextlib import contextmanager

import pytest
from playwright.sync_api import sync_playwright

DESKTOP = {"viewport": {"width": 1200, "height": 900}}
PHONE = {"viewport": {"width": 375, "height": 700}, "has_touch": True, "is_mobile": True}


def browser_fixture():
    @pytest.fixture(scope="module")
    def browser():
        program = shutil.which("chromium") or shutil.which("chromium-browser")
        if program is None:
            (pytest.fail if os.environ.get("CI") else pytest.skip)("no chromium on PATH")
        with sync_playwright() as playwright:
            yield playwright.chromium.launch(executable_path=program)

    return browser


@contextmanager
def visit(browser, path, device=DESKTOP, fragment=""):
    """The page, which may neither log a fault nor ask for anything but itself."""
    page, faults, requests = browser.new_page(**device), [], []
    page.on("console", lambda message: faults.append(message.text))
    page.on("pageerror", lambda error: faults.append(str(error)))
    page.on("request", lambda request: requests.append(request.url))
    page.goto(path.as_uri() + fragment)
    if page.locator("#seed-text").count():
        page.wait_for_selector("#link:not([href='#'])")
    yield page
    page.close()
    assert faults == []
    assert [url for url in requests if not url.startswith(("data:", "blob:"))] == [path.as_uri()]


def painted(page, name):
    return page.evaluate("(id) => byId(id).toDataURL()", name)


def table(page):
    """The totals on show, by hemisphere and region, in the page's order."""
    if (more := page.locator("#ranking .more")).count():
        more.first.click()
    rows = page.evaluate(
        """[...document.querySelectorAll('#ranking tbody tr')].map((row) => [
            row.closest('figure').firstChild.textContent,
            ...[...row.cells].map((c) => c.textContent)
        ])"""
    )
    return {(side.split()[0].lower(), name): _number(total) for side, name, total, *_ in rows}


def _number(text):
    return float(text.replace("–", "nan"))
