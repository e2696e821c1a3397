"""The page for a browser: one document that holds its style, its script and the site."""

import json
from base64 import b64encode
from hashlib import sha256
from importlib.resources import files
from string import Template

from locbin.formats.output.results import Record
from locbin.maps.extent import Extent
from locbin.maps.page.outlines import site_record

SCRIPTS = ("dom.js", "view.js", "map.js", "lists.js", "survey.js", "learning.js", "main.js")


def page_of(site: Extent, rooms: list[str], snapshots: list[Record] | None = None) -> bytes:
    """With snapshots it stands alone. Without, it asks the server that it came from for the state."""
    folder = files(__name__)
    style = folder.joinpath("page.css").read_text("utf-8")
    script = "\n".join(folder.joinpath(name).read_text("utf-8") for name in SCRIPTS)
    data = {"site": site_record(site) | {"rooms": rooms}, "snapshots": snapshots}
    policy = (
        f"default-src 'none'; script-src {_digest(script)}; style-src {_digest(style)}; img-src data:; "
        "connect-src 'self'; base-uri 'none'; form-action 'none'"
    )
    # Without a "<", no name can end the element that holds the data.
    text = json.dumps(data, separators=(",", ":"), allow_nan=False).replace("<", "\\u003c")
    template = Template(folder.joinpath("page.html").read_text("utf-8"))
    return template.substitute(policy=policy, style=style, script=script, data=text).encode()


def _digest(text: str) -> str:
    return f"'sha256-{b64encode(sha256(text.encode()).digest()).decode()}'"
