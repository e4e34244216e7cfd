"""HTML built so that any plain string in it stays text."""

import base64
import hashlib
import json
from collections.abc import Iterable, Sequence
from html import escape
from importlib.resources import files
from typing import Any


class Html(str):
    """Markup, as opposed to text that is still to be escaped."""


def tag(name: str, /, *children: object, **attributes: object) -> Html:
    """An element. `class_` stands for the attribute `class`, and `aria_label` for `aria-label`."""
    pairs = "".join(
        f' {key.rstrip("_").replace("_", "-")}="{escape(str(value))}"'
        for key, value in attributes.items()
    )
    inner = "".join(child if isinstance(child, Html) else escape(str(child)) for child in children)
    return Html(f"<{name}{pairs}>" + ("" if name == "img" else f"{inner}</{name}>"))


def table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> Html:
    head = tag("thead", tag("tr", *(tag("th", name) for name in header)))
    body = tag("tbody", *(tag("tr", *(tag("td", cell) for cell in row)) for row in rows))
    return tag("div", tag("table", head, body), class_="scroll")


def menu(identifier: str, label: str, options: dict[str, str]) -> Html:
    choices = (tag("option", text, value=value) for value, text in options.items())
    return tag("label", label, tag("select", *choices, id=identifier))


def picture(png: bytes, description: str) -> Html:
    source = f"data:image/png;base64,{base64.b64encode(png).decode()}"
    return tag("img", src=source, alt=description)


def document(title: str, body: Iterable[Html], data: dict[str, Any]) -> str:
    """A whole page, whose policy lets it load nothing and run no script but its own."""
    assets = files("bigconn.report")
    style = assets.joinpath("page.css").read_text("utf-8")
    names = ("common.js", "explorer.js", "matrix.js")
    script = "\n".join(assets.joinpath(name).read_text("utf-8") for name in names)
    digest = base64.b64encode(hashlib.sha256(script.encode()).digest()).decode()
    policy = (
        "default-src 'none'; img-src data:; style-src 'unsafe-inline'; "
        f"script-src 'sha256-{digest}'"
    )
    # With no "<" in it, no name can close the script element.
    packed = json.dumps(data, separators=(",", ":")).replace("<", "\\u003c")
    return "\n".join(
        [
            '<!doctype html>\n<html lang="en">\n<meta charset="utf-8">',
            f'<meta http-equiv="Content-Security-Policy" content="{policy}">',
            '<meta name="viewport" content="width=device-width, initial-scale=1">',
            '<link rel="icon" href="data:,">',
            tag("title", title),
            tag("style", Html(style)),
            tag("main", *body),
            tag("script", Html(packed), id="data", type="application/json"),
            tag("script", Html(script)),
            "</html>\n",
        ]
    )
