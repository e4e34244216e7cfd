"""The frame of the report's page, and its controls."""

import base64
import hashlib
import json
from collections.abc import Iterable
from importlib.resources import files
from typing import Any

from bigconn.markup import Html, tag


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
    names = ("common", "side", "local", "slices", "ranking", "explorer", "matrix")
    script = "\n".join(assets.joinpath(f"{name}.js").read_text("utf-8") for name in names)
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
