"""Headless Chromium, for the tests of the report."""

import os
import shutil
from contextlib import contextmanager

import numpy as np
import pytest
from playwright.sync_api import sync_playwright

DESKTOP = {"viewport": {"width": 1200, "height": 900}}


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
    page.wait_for_selector("html[data-choice]")
    if page.locator("#seed-text").count():
        page.wait_for_selector("#link:not([href='#'])")
    yield page
    page.close()
    assert faults == []
    assert [url for url in requests if not url.startswith(("data:", "blob:"))] == [path.as_uri()]


def painted(page, name):
    return page.evaluate("(id) => byId(id).toDataURL()", name)


def shown(page, coords):
    """The map's value at each voxel, for coordinates in the CCF's order that start at 0."""
    script = "(all) => all.map((at) => explorer.values[explorer.to.grid[explorer.to.index(at)]])"
    return np.array(page.evaluate(script, coords.tolist()))


def choose(page, name, menu="#class"):
    index = page.evaluate("(name) => DATA.choices.findIndex((each) => each.name === name)", name)
    page.select_option(menu, str(index))
    page.wait_for_selector(f"html[data-choice='{index}']")
