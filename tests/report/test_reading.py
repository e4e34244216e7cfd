"""What a new reader does with the report, in headless Chromium, on a desktop and on a phone."""

import re

import numpy as np
import pytest
from browsing import DESKTOP, browser_fixture, choose, painted, visit
from numpy.testing import assert_allclose
from report_page import PHONE, address, column, find, grid, records, saved, table, touch
from reported_classes import STRONG, TOLERANCES, WEAK, written
from small_fit import fitted
from support import random_arrays

from bigconn import open_connectome
from bigconn.report import evidence

browser = browser_fixture()
# Keeps every text that is drawn on a canvas.
SPY = """() => {
    const drawing = CanvasRenderingContext2D.prototype, fillText = drawing.fillText;
    window.drawn = [];
    drawing.fillText = function (text, ...rest) {
        drawn.push([this.canvas.id, text]);
        fillText.call(this, text, ...rest);
    };
}"""


@pytest.fixture(scope="module", params=[DESKTOP, PHONE], ids=["desktop", "phone"])
def device(request):
    return request.param


@pytest.fixture(scope="module")
def opened(reported, browser, device):
    with visit(browser, reported.report, device) as page:
        page.evaluate(SPY)
        yield page


@pytest.fixture
def page(opened, device):
    """At its first view. It must end up no wider than the screen."""
    opened.evaluate("async () => { document.activeElement.blur(); await address.follow('') }")
    opened.evaluate("() => { scrollTo(0, 0); drawn.length = 0 }")
    yield opened
    assert opened.evaluate("document.documentElement.scrollWidth") == device["viewport"]["width"]


def drawn(page, canvas):
    """The texts on a canvas since this was last asked."""
    return [text for name, text in page.evaluate("drawn.splice(0)") if name == canvas]


def seed_text(page):
    return page.inner_text("#seed-text")


def numbers(text):
    return [float(each) for each in re.findall(r"\d[\d.]*(?:e[-+]\d+)?", text.replace("90%", ""))]


def set_beside(page, first, second):
    choose(page, first)
    index = page.evaluate("(name) => DATA.choices.findIndex((each) => each.name === name)", second)
    page.select_option("#beside", str(index))
    page.wait_for_selector(f"html[data-choice$=',{index}']")


def colour(page, canvas, x, y):
    script = """([id, x, y]) => {
        const [canvas, copy] = [byId(id), new OffscreenCanvas(1, 1).getContext("2d")];
        const zoom = canvas.width / canvas.clientWidth;
        copy.drawImage(canvas, -Math.floor(x * zoom), -Math.floor(y * zoom));
        return [...copy.getImageData(0, 0, 1, 1).data.slice(0, 3)];
    }"""
    return page.evaluate(script, [canvas, x, y])


def in_matrix(page, row, column):
    """A place near the left edge of a cell, where no mark is."""
    script = "(cell) => [...heatMap.windows[0].cornerOf(...cell), heatMap.windows[0].size]"
    x, y, size = page.evaluate(script, [row, column])
    return {"x": x + 2, "y": y + size / 2}


def test_a_search_finds_names_and_acronyms_and_never_guesses(page):
    for typed, found in (("Caudoputamen", "CP"), ("visp", "VISp"), ("motor second", "MOs")):
        page.focus("#region")
        page.keyboard.type(typed)
        page.keyboard.press("Enter")
        assert f"from right {found}, " in seed_text(page)
    find(page, "Hippocampus")
    assert page.inner_text("#region-list") == "No region here matches “Hippocampus”."
    touch(page, "h1")
    assert page.input_value("#region") == "MOs (right): Secondary motor area"
    assert "from right MOs, " in seed_text(page)
    assert ["CP", "Caudoputamen"] in [row[0] for row in grid(page, "#ranking")[1]]
    name = page.locator("#ranking small:text-is('Caudoputamen')").first.bounding_box()
    assert name["x"] + name["width"] < page.viewport_size["width"]

    page.select_option("#direction", label="retrograde")
    page.fill("#region", "putamen")
    offers = page.locator("#region-list li").all_inner_texts()
    assert offers == ["CP (right): Caudoputamen", "CP (left): Caudoputamen"]
    touch(page, "#region-list li >> nth=1")
    assert "to left CP, " in seed_text(page)
    page.fill("#region", "geniculate")
    page.keyboard.press("ArrowDown")
    page.keyboard.press("Enter")
    assert "to right LGd, " in seed_text(page)


def test_a_seed_says_how_much_of_it_lacks_data_and_so_do_its_files(reported, page):
    connectome = open_connectome(reported.common, cell_class=STRONG)
    inside = connectome.source.select("VISp")
    flagged = connectome.coverage.flagged[inside].mean()
    borrowed = connectome.coverage.borrowed[inside].mean()
    assert 0.005 < flagged < 0.5 and 0.005 < borrowed < 0.5
    exact = connectome.anterograde(region="VISp")
    choose(page, STRONG)
    find(page, "VISp")
    assert f"{flagged:.1%} of the seed rests on no data" in seed_text(page)
    assert f"{borrowed:.1%} of the seed is borrowed" in seed_text(page)
    assert f"seed: {flagged:.0%} no data, {borrowed:.0%} borrowed" in drawn(page, "coronal")
    headings = {title: unit for title, *unit in grid(page, "#ranking")[0]}
    assert f"{borrowed:.0%}" in column(page, "borrowed").values()
    assert {title for title, unit in headings.items() if not unit} == {"region", "support"}
    assert column(page, "total")["LGd"] == "–" and column(page, "no data")["LGd"] == "100%"
    assert "signal per voxel at the cross" in page.inner_text("#map-text")
    assert "A voxel is 100 × 100 × 100 µm" in page.inner_text("#explorer")

    download = saved(page, "#save-table")
    assert re.fullmatch(r"anterograde_right-VISp_[\w-]+\.csv", download.suggested_filename)
    for row, record in zip(records(download), exact.by_region().records(), strict=True):
        assert (row["seed"], row["direction"]) == ("right VISp", "anterograde")
        assert (row["unit"], row["population"]) == (exact.unit, f"class {STRONG}")
        shares = (1, 0) if record["total"] is None else (flagged, borrowed)
        for name, share in zip(("flagged_share", "borrowed_share"), shares, strict=True):
            assert float(row[name]) == pytest.approx(share) == record[name]
        assert (row["region"], row["support"]) == (record["region"], record["support"])
        for name, tolerance in TOLERANCES.items():
            assert_allclose(*np.array([row[name] or None, record[name]], float), rtol=tolerance)

    page.select_option("#direction", label="retrograde")
    assert connectome.retrograde(region="VISp").unit in drawn(page, "legend")
    name = saved(page, "#save").suggested_filename
    assert re.fullmatch(r"retrograde_right-VISp_[\w-]+\.png", name)
    assert " ".join(drawn(page, "")).startswith("Retrograde to right VISp, ")


def assert_card_agrees(page, card, connection, scale):
    """`scale` takes a signal per unit injected to the card's unit."""
    text = page.inner_text(card)
    assert f"{connection.support.capitalize()}. " in text
    figures = connection.estimate, connection.mean_low_90, connection.mean_high_90
    found = numbers(re.search("Estimate .*", text)[0])
    assert_allclose(found[:3], np.multiply(figures, scale), rtol=5.2e-3)
    listed = [each for each in connection.experiments if abs(each.weight) >= 0.01]
    assert list(column(page, "weight", within=card)) == [each.id for each in listed]
    for heading, expected, tolerances in (
        ("weight", [each.weight for each in listed], {"atol": 0.006}),
        ("measured", [each.measured for each in listed], {"rtol": 0.052}),
        ("in source", [100 * each.share_in_source for each in listed], {"atol": 0.6}),
    ):
        texts = column(page, heading, within=card).values()
        assert_allclose([float(each.rstrip("%")) for each in texts], expected, **tolerances)


def test_a_connection_shows_its_support_interval_and_experiments(reported, page):
    connectome = open_connectome(reported.common, cell_class=STRONG)
    voxels = connectome.source.select("VISp").sum()
    (near,) = connectome.evidence("VISp", "MOs").connections
    (crossed,) = connectome.evidence("VISp", "CP", target_hemisphere="left").connections
    choose(page, STRONG)
    find(page, "VISp")
    touch(page, "#ranking button:has-text('MOs') >> nth=0")
    assert_card_agrees(page, "#connection", near, voxels)
    assert 0 <= page.locator("#connection h3").bounding_box()["y"] < 700
    find(page, "left caudoputamen", "#partner")
    assert_card_agrees(page, "#connection", crossed, voxels)
    find(page, "LGd", "#partner")
    text = page.inner_text("#connection")
    assert "Unmeasured. " in text and "Estimate" not in text and "weight" not in text
    choose(page, WEAK)  # whose estimate leans on experiments that lack LGd
    assert "not measured" in column(page, "measured", within="#connection").values()
    assert ["weight"] not in [each[:1] for each in grid(page, "#connection")[0]]

    choose(page, STRONG)
    page.select_option("#direction", label="retrograde")
    find(page, "left CP")
    find(page, "VISp", "#partner")
    assert page.inner_text("#connection h3").startswith("right VISp → left CP")
    assert_card_agrees(page, "#connection", crossed, voxels)
    page.select_option("#normalise", "source")
    find(page, "visual", "#matrix-from")
    find(page, "CP contra", "#matrix-to")
    assert_card_agrees(page, "#matrix-connection", crossed, 1)


def test_a_page_without_room_for_the_measurements_keeps_the_weights(
    reported, browser, tmp_path, monkeypatch
):
    monkeypatch.setattr(evidence, "_MAX_MEASURED", 0)
    connectome = open_connectome(reported.common, cell_class=WEAK)
    with visit(browser, written(connectome, tmp_path / "r.html")) as page:
        find(page, "CP", "#partner")
        headings = [each[0] for each in grid(page, "#connection")[0]]
        assert "weight" in headings and "measured" not in headings


def test_the_matrix_has_a_colour_bar_a_reading_and_a_mark_for_the_unmeasured(reported, page):
    values = reported.common.regional().to_pandas("source")
    page.select_option("#normalise", "source")
    unit, *_, highest = drawn(page, "matrix-legend")
    assert unit == "signal per source voxel"
    assert float(highest) == pytest.approx(values.max(axis=None), rel=5e-3)
    touch(page, "#matrix", position=in_matrix(page, 1, 0))
    pair, value = page.inner_text("#matrix-text").split(": ")
    assert pair == "VISp right → MOs ipsi" and unit in value
    assert numbers(value) == pytest.approx([values.loc["VISp_right", "MOs_ipsi"]], rel=5e-3)

    place = in_matrix(page, values.index.get_loc("CP_right"), 0)
    assert colour(page, "matrix", **place) not in page.evaluate("DATA.palette")
    assert "not measured" in page.inner_text("#matrix-key")
    touch(page, "#matrix", position=place)
    assert page.inner_text("#matrix-text") == "CP right → MOs ipsi: not measured"


@pytest.fixture(scope="module")
def wide(tmp_path_factory):
    """A report with more regions than a window shows."""
    folder = tmp_path_factory.mktemp("wide")
    arrays = random_arrays(source_shape=(8, 6, 5), target_shape=(8, 6, 5))
    for side in ("source", "target"):
        arrays[f"{side}_labels"] = 100 + np.arange(len(arrays[f"{side}_coords"])) % 100
    return written(fitted(folder, arrays).fit, folder / "r.html")


def test_a_cell_of_a_large_matrix_is_found_with_its_labels_in_view(wide, browser, device):
    with visit(browser, wide, device) as page:
        page.evaluate(SPY)
        find(page, "190", "#matrix-from")
        find(page, "195", "#matrix-to")
        page.locator("#matrix").scroll_into_view_if_needed()
        canvas, window = (
            page.locator(name).first.bounding_box() for name in ("#matrix", ".window")
        )
        assert (canvas["x"], canvas["y"]) == pytest.approx((window["x"], window["y"]), abs=1)
        assert drawn(page, "matrix")[-1] == "199"
        touch(page, "#matrix", position=in_matrix(page, 91, 94))
        assert page.inner_text("#matrix-text").startswith("191 → 194: ")
        labels = drawn(page, "matrix")
        assert {"191", "194"} <= set(labels) and "100" not in labels
        page.locator(".window").first.evaluate("(window) => window.scrollTo(0, 0)")
        page.wait_for_function("() => drawn.some(([, text]) => text === '100')")


def test_the_address_follows_the_view(reported, browser, device):
    def view():
        texts = [page.inner_text(name) for name in ("#explorer", "#matrix-connection")]
        return texts, [painted(page, name) for name in ("coronal", "sagittal-beside", "matrix")]

    with browser.new_page(**device) as page:
        page.goto(reported.report.as_uri())
        page.wait_for_selector("#link:not([href='#'])")
        set_beside(page, STRONG, None)
        page.select_option("#direction", label="retrograde")
        find(page, "left CP")
        find(page, "VISp", "#partner")
        page.select_option("#scale", "log")
        touch(page, "#coronal", position={"x": 200, "y": 80})
        page.select_option("#normalise", "none")
        find(page, "LGd", "#matrix-from")
        touch(page, "nav a:text-is('Coverage')")
        link, before = address(page), view()
        page.reload()
        page.wait_for_selector("#link:not([href='#'])")
        assert view() == before and address(page) == link and page.is_hidden("#misfit")


def test_a_link_that_does_not_fit_says_so(page):
    for asked, named in (
        ("#direction=target&region=SCs&hemisphere=left", "target “left SCs”"),
        ("#class=Sst&region=MOs&hemisphere=right", "class “Sst”"),
        ("#seed=90000,0,800", "source voxel at “90000,0,800”"),
        ("#at=1,2", "place “1,2”"),
        ("#scale=<b>cubic", "colour scale “<b>cubic”"),
        ("#from=MOs&fromSide=right", "cell with one end only"),
        ("#regoin=CP", "setting “regoin”"),
    ):
        page.evaluate("(hash) => address.follow(hash)", asked)
        assert f"which has no {named}. " in page.inner_text("#misfit")
    assert page.is_visible("#misfit")
    page.evaluate("location.hash = 'direction=target&region=CP&hemisphere=left'")
    page.wait_for_selector("#misfit", state="hidden")
    assert "Retrograde to left CP, " in seed_text(page)


def test_a_change_of_direction_keeps_the_region(page):
    find(page, "LGd")
    page.select_option("#direction", label="retrograde")
    assert "to right LGd, " in seed_text(page) and page.is_hidden("#turned")
    find(page, "left VISp")
    page.select_option("#direction", label="anterograde")
    assert "from right VISp, " in seed_text(page)
    assert "no left VISp among its sources" in page.inner_text("#turned")
    page.select_option("#direction", label="retrograde")
    assert "to left VISp, " in seed_text(page) and page.is_hidden("#turned")


def test_two_classes_share_one_colour_scale(reported, page):
    pair = [open_connectome(reported.common, cell_class=name) for name in (WEAK, STRONG)]
    maps = [each.anterograde(region="VISp") for each in pair]
    set_beside(page, WEAK, STRONG)
    find(page, "VISp")
    page.select_option("#scale", "linear")
    highest = float(drawn(page, "legend")[-1])
    assert highest == pytest.approx(np.nanmax(maps[1].values), rel=0.2)
    palette = page.evaluate("DATA.palette")
    x, y = page.evaluate(
        """() => {
            const [slice, { cursor }] = [explorer.slices[0], explorer];
            return slice.onCanvas(cursor[slice.across] + 0.5, cursor[slice.down] + 0.5);
        }"""
    )
    levels = [palette.index(colour(page, name, x, y)) for name in ("coronal", "coronal-beside")]
    values = page.evaluate(
        "explorer.maps.map(({ values }) => values[explorer.to.cellAt(explorer.cursor)])"
    )
    assert_allclose(levels, 255 * np.divide(values, highest), atol=2)
    assert levels[1] > 1.5 * levels[0]
    for name, exact in zip((WEAK, STRONG), maps, strict=True):
        total = exact.values[exact.voxels.select("CP", "right")].sum()
        assert float(column(page, "total", name)["CP"]) == pytest.approx(total, rel=6e-4)
    populations = {row["population"] for row in records(saved(page, "#save-table"))}
    assert populations == {f"class {WEAK}", f"class {STRONG}"}

    densities = np.array([each.regional().values("both") for each in pair])
    top = np.nanmax(densities)
    low = max(min(np.nanmin(densities), top / 10), top / 1e4)
    place = in_matrix(page, 1, 0)
    levels = [palette.index(colour(page, name, **place)) for name in ("matrix", "second-matrix")]
    assert_allclose(levels, 255 * np.log(densities[:, 1, 0] / low) / np.log(top / low), atol=1)


def test_the_slices_stay_put_while_the_seed_is_dragged(page):
    choose(page, STRONG)
    page.select_option("#mode", label="the seed")
    page.locator("#sagittal").scroll_into_view_if_needed()
    box, title = page.locator("#sagittal").bounding_box(), page.inner_text("#sagittal-title")
    page.mouse.move(box["x"] + 30, box["y"] + box["height"] / 2)
    page.mouse.down()
    texts = set()
    # It crosses tissue with and without data, and ends over the next slice.
    for x, y in ((0.2, 0.35), (0.2, 0.7), (0.7, 0.35), (0.7, 0.7), (0.97, 0.4), (1.3, 1.4)):
        page.mouse.move(box["x"] + x * box["width"], box["y"] + y * box["height"])
        assert page.locator("#sagittal").bounding_box() == box
        assert page.inner_text("#sagittal-title") == title
        texts.add(seed_text(page))
    page.mouse.up()
    assert len(texts) > 4 and len({len(text) // 50 for text in texts}) > 1


def test_the_methods_are_those_of_the_fit(reported, page):
    methods = reported.common.methods()
    assert page.inner_text("#methods p") == methods.paragraph
    assert page.locator("#methods li").all_inner_texts() == list(map(str, methods.references))


def test_a_place_as_the_seed_lacks_what_predict_lacks(reported, page):
    page.evaluate("address.follow('#seed=1000,200,700')")
    choose(page, STRONG)
    exact = open_connectome(reported.common, cell_class=STRONG).anterograde(um=(1000, 200, 700))
    rows = exact.by_region().rows
    lacking = {(row.hemisphere, row.structure.acronym): np.isnan(row.total) for row in rows}
    assert {key: np.isnan(total) for key, total in table(page).items()} == lacking
    find(page, "CP", "#partner")
    assert "pick a region as the seed" in page.inner_text("#connection")
