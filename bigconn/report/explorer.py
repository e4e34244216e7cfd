"""The explorer's section of the page. The scripts beside this file bring it to life."""

from typing import Any

from bigconn.markup import Html, tag
from bigconn.query.connectome import Connectome
from bigconn.query.look import SLICES
from bigconn.report import payload
from bigconn.report.markup import menu


def explorer_section(connectome: Connectome, data: dict[str, Any]) -> list[Html]:
    """The section's elements. What its script needs is added to `data`."""
    data["explorer"], reductions = payload.explorer_data(connectome)
    menus = [
        menu("direction", "Direction", {"source": "anterograde", "target": "retrograde"}),
        menu("region", "Seed", {}),
        menu("mode", "A click moves", {"look": "the slices", "seed": "the seed"}),
        menu("scale", "Colours", {"sqrt": "square root", "linear": "linear", "log": "logarithm"}),
    ]
    actions = [
        tag("a", "Link to this seed", id="link", href="#"),
        tag("button", "Save picture", id="save", type="button"),
        tag("button", "Save table", id="save-table", type="button"),
    ]
    panels = [
        tag(
            "figure",
            tag("figcaption", id=f"{name}-title"),
            tag("canvas", id=name, tabindex=0, role="img", aria_labelledby=f"{name}-title"),
            tag("input", id=f"{name}-place", type="range", aria_labelledby=f"{name}-title"),
        )
        for name in SLICES
    ]
    return [
        tag("div", *menus, class_="controls"),
        tag("p", "Loading…", id="seed-text", class_="readout", aria_live="polite"),
        tag("div", *panels, class_="panels"),
        tag(
            "div",
            tag("canvas", id="legend", role="img", aria_label="colour bar"),
            tag("span", id="map-text", class_="readout", aria_live="polite"),
            tag("span", *actions, class_="actions"),
            class_="controls",
        ),
        tag("div", id="ranking"),
        tag(
            "p",
            "Cyan marks the seed, and hatching what rests on no data. Grey tissue is on the seed's "
            "side of the fit only. The arrow keys move within a slice, and a region in the table "
            f"leads to its peak. {' '.join(reductions)} bigconn predict gives exact results.",
            id="reductions",
            class_="note",
        ),
    ]
