"""Using the report's page as its reader does."""

import csv

PHONE = {"viewport": {"width": 390, "height": 700}, "has_touch": True, "is_mobile": True}


def find(page, text, box="#region"):
    """Type in a search box, and take its first offer."""
    page.fill(box, text)
    page.press(box, "Enter")


def touch(page, selector, **options):
    """A tap on a phone, and else a click."""
    (page.tap if page.viewport_size == PHONE["viewport"] else page.click)(selector, **options)


def grid(page, selector):
    """The headings of the first such table, and its rows. Each cell is a list of its texts."""
    script = """(table) => [...table.rows].map((row) => [...row.cells].map((cell) =>
        [...(cell.querySelector("button") ?? cell).childNodes].map((node) => node.textContent)))"""
    headings, *rows = page.locator(f"{selector} table").first.evaluate(script)
    return headings, rows


def column(page, *heading, within="#ranking"):
    """By the rows' first texts, those under a heading. Two classes need one's name after it."""
    headings, rows = grid(page, within)
    place = [tuple(each[: len(heading)]) for each in headings].index(heading)
    return {row[0][0]: "".join(row[place]) for row in rows}


def table(page):
    """The totals on show, by hemisphere and region, in the page's order."""
    if (more := page.locator("#ranking .more")).count():
        more.first.click()
    rows = page.evaluate(
        """[...document.querySelectorAll('#ranking tbody tr')].map((row) => [
            row.closest('figure').firstChild, row.querySelector('span'), row.cells[1]
        ].map((node) => node.textContent))"""
    )
    return {
        (side.split()[0].lower(), name): float(total.replace("–", "nan"))
        for side, name, total in rows
    }


def saved(page, button):
    with page.expect_download() as download:
        touch(page, button)
    return download.value


def records(download):
    return list(csv.DictReader(download.path().read_text().splitlines()))


def address(page):
    """Once it has caught up with the view."""
    page.wait_for_function("() => location.hash === address.hash")
    return page.evaluate("location.hash")
