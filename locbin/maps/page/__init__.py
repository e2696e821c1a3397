"""The pages for a browser, `map`, `setup` and `report`. Each is one document with its style and script."""

import json
from base64 import b64encode
from functools import cache
from hashlib import sha256
from importlib.resources import files
from string import Template

from locbin.formats.output.results import Record
from locbin.maps.extent import Extent
from locbin.maps.page.outlines import site_record

SHARED = ("dom.js", "server.js", "view.js", "plan.js", "timeline.js")
OF_THE_MAP = (
    "site.js",
    "labels.js",
    "map.js",
    "lists.js",
    "who.js",
    "survey.js",
    "learning.js",
    "teaching.js",
    "past.js",
    "main.js",
)
OF_SETTING_UP = (
    "draft.js",
    "shapes.js",
    "sheet.js",
    "floors.js",
    "rooms.js",
    "sensors.js",
    "devices.js",
    "main.js",
)


def page_of(site: Extent, rooms: list[str], snapshots: list[Record] | None = None) -> bytes:
    """With snapshots it stands alone. Without, it asks the server that it came from for the state."""
    data = {"site": site_record(site) | {"rooms": rooms}, "snapshots": snapshots}
    return _document("map", OF_THE_MAP, data)


def report_page(report: Record) -> bytes:
    return _document("report", ("main.js",), report)


@cache
def setup_page() -> bytes:
    return _document("setup", OF_SETTING_UP, {})


def _document(folder: str, scripts: tuple[str, ...], data: Record) -> bytes:
    # Without a "<", no name can end the element that holds the data.
    text = json.dumps(data, separators=(",", ":"), allow_nan=False).replace("<", "\\u003c")
    shared = files(__name__)
    own = shared / folder
    style = "\n".join(file.read_text("utf-8") for file in (shared / "shared.css", own / "page.css"))
    sources = [*(shared / name for name in SHARED), *(own / name for name in scripts)]
    script = "\n".join(file.read_text("utf-8") for file in sources)
    policy = (
        f"default-src 'none'; script-src {_digest(script)}; style-src {_digest(style)}; img-src data:; "
        "connect-src 'self'; base-uri 'none'; form-action 'none'"
    )
    template = Template((own / "page.html").read_text("utf-8"))
    return template.substitute(policy=policy, style=style, script=script, data=text).encode()


def _digest(text: str) -> str:
    return f"'sha256-{b64encode(sha256(text.encode()).digest()).decode()}'"
