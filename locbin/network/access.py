"""Who may use the server. The owner's token allows everything, and the scanners' only posting readings."""

import hmac
import os
import re
import secrets
from base64 import b64decode
from contextlib import suppress
from dataclasses import dataclass, field
from ipaddress import ip_address
from pathlib import Path
from urllib.parse import urlsplit

from starlette.exceptions import HTTPException
from starlette.requests import Request
from starlette.types import ASGIApp, Receive, Scope, Send

from locbin._common.errors import LocbinError
from locbin._common.feedback import log
from locbin._common.options import option
from locbin.formats.files import locked, replacing

TOKEN_VARIABLE = "LOCBIN_TOKEN"
TOKEN_FILE = Path(".locbin-token")
SHORTEST_TOKEN = 12
TOKEN_BYTES = 16
BASIC = 'Basic realm="locbin", charset="UTF-8"'
TOKEN_IN_PATH = "locbin.token_in_path"


@dataclass(frozen=True)
class Access:
    """Who may use the server. With no `token`, every program on this machine may.

    is_given: the token is the user's own, from the environment, and must not be shown.
    posts_freely: programs on this machine need no token to post readings.
    origins: the web sites whose pages may call the server, under the same rules as any other program.
    """

    token: str | None = field(default=None, repr=False)
    is_given: bool = False
    posts_freely: bool = True
    origins: tuple[str, ...] = ()

    @property
    def scanner_token(self) -> str | None:
        """It is derived one way from the owner's token, so it lasts as long and does not reveal that one."""
        if self.token is None:
            return None
        return hmac.digest(self.token.encode(), b"scanners", "sha256")[:TOKEN_BYTES].hex()


def access_for(is_on_loopback: bool, is_demo: bool) -> Access:
    """A given token guards posting on loopback too, since a reverse proxy may pass on others' requests."""
    if given := os.environ.get(TOKEN_VARIABLE):
        if len(given) < SHORTEST_TOKEN:
            raise LocbinError(f"{TOKEN_VARIABLE} must have at least {SHORTEST_TOKEN} characters.")
        return Access(given, is_given=True, posts_freely=False)
    if is_demo and is_on_loopback:
        return Access()
    return Access(_kept_token(), posts_freely=is_on_loopback)


def origin_called(text: str) -> str:
    """Return the origin as a browser sends it."""
    found = re.fullmatch(r"(https?)://([\w.-]+|\[[\da-f:]+\])(:\d+)?/?", text.lower(), re.ASCII)
    if found is None:
        raise LocbinError(
            f'{option("allow_origins")} must be a web site such as https://example.org, not "{text}".'
        )
    port = "" if (found[1], found[3]) in (("http", ":80"), ("https", ":443")) else found[3] or ""
    return f"{found[1]}://{found[2]}{port}"


def _kept_token() -> str:
    """Return the token in this folder's file, or make one. Links and scanners then outlast a restart."""
    fresh = secrets.token_hex(TOKEN_BYTES)
    try:
        with locked(TOKEN_FILE):
            if len(kept := _secret_in(TOKEN_FILE)) >= SHORTEST_TOKEN and kept.isalnum():
                return kept
            TOKEN_FILE.unlink(missing_ok=True)
            with replacing(TOKEN_FILE, is_private=True) as stream:
                stream.write(f"{fresh}\n".encode())
    except (LocbinError, OSError):
        log.warning(
            "%s cannot be written here, so the tokens will change at the next start. To keep them, set %s.",
            TOKEN_FILE,
            TOKEN_VARIABLE,
        )
    return fresh


def _secret_in(path: Path) -> str:
    """Return the file's text, or "" if it is missing or another user could have read or written it."""
    if not path.is_file():
        return ""
    status = path.lstat()
    is_exposed = os.name == "posix" and (status.st_uid != os.geteuid() or status.st_mode & 0o077)
    return "" if is_exposed else path.read_text("utf-8", errors="replace").strip()


def is_loopback(host: str) -> bool:
    with suppress(ValueError):
        return ip_address(host).is_loopback
    return host.lower() == "localhost"


def behind_prefix(app: ASGIApp, token: str) -> ASGIApp:
    """FIND3's clients send no credentials, so the token may begin the path. Android puts it in lower case."""
    prefix = f"/{token}".lower().encode()

    async def strip_and_serve(scope: Scope, receive: Receive, send: Send) -> None:
        start = scope["path"][: len(token) + 1]
        rest = scope["path"][len(token) + 1 :]
        if hmac.compare_digest(start.lower().encode(), prefix) and rest[:1] in ("", "/"):
            path = "/" + rest.lstrip("/")
            scope = {**scope, "path": path, "raw_path": path.encode(), TOKEN_IN_PATH: token}
        await app(scope, receive, send)

    return strip_and_serve


def admit(request: Request, access: Access, is_for_scanners: bool) -> None:
    """Raise unless the request may be answered. A route `is_for_scanners` if it shows and edits nothing."""
    headers = request.headers
    host = headers.get("host", "")
    # Browsers name the page behind a request, which others cannot forge. Following a link is harmless.
    from_elsewhere = headers.get("sec-fetch-site") in ("cross-site", "same-site") and (
        request.method != "GET" or headers.get("sec-fetch-mode") != "navigate"
    )
    # A proxy may pass the host on without its port, as nginx's $host does.
    is_own = re.fullmatch(rf"https?://{re.escape(host)}(:\d+)?", headers.get("origin", f"http://{host}"))
    if (from_elsewhere or not is_own) and headers.get("origin") not in access.origins:
        raise HTTPException(403, "Requests from other web origins are refused.")
    if _bears(request, access.token):
        return
    if _bears(request, access.scanner_token):
        if not is_for_scanners:
            raise HTTPException(403, "The scanners' token can only post readings.")
    elif access.token is None or (is_for_scanners and access.posts_freely):
        # Another site's name may have been pointed at this machine, which would make it the same origin.
        if not is_loopback(_without_port(host)):
            raise HTTPException(403, "Without a token, only a loopback name such as localhost is served.")
    else:
        raise HTTPException(
            401,
            "This needs the token. Open the link that locbin printed at its start, or send the token as a "
            "bearer, as the password, as ?token=, or before the path.",
            # A browser would hold a script's request while it asks for a password, so the page gets none.
            {} if "x-requested-with" in headers else {"WWW-Authenticate": BASIC},
        )


async def body_of(request: Request, most_bytes: int) -> bytes:
    """Refused as soon as it is known to be too large."""
    declared = request.headers.get("content-length", "")
    body = bytearray()
    if not (declared.isdecimal() and int(declared) > most_bytes):
        async for chunk in request.stream():
            body += chunk
            if len(body) > most_bytes:
                break
        else:
            return bytes(body)
    limit = f"{most_bytes // 2**20} MiB" if most_bytes >= 2**20 else f"{most_bytes // 2**10} KiB"
    raise HTTPException(413, f"The body is over {limit}.", {"Connection": "close"})


def _without_port(host: str) -> str:
    with suppress(ValueError):
        return urlsplit(f"//{host}").hostname or ""
    return ""


def _bears(request: Request, token: str | None) -> bool:
    offers = _offered_tokens(request)
    return token is not None and any(hmac.compare_digest(offer, token.encode()) for offer in offers)


def _offered_tokens(request: Request) -> list[bytes]:
    in_query = request.query_params.get("token", "")
    # A "+" that is pasted into a query arrives as a space.
    texts = (in_query, in_query.replace(" ", "+"), request.scope.get(TOKEN_IN_PATH, ""))
    offers = [text.encode() for text in texts]
    scheme, _, credentials = request.headers.get("authorization", "").partition(" ")
    if scheme.lower() == "bearer":
        offers.append(credentials.strip().encode("latin-1"))
    elif scheme.lower() == "basic":
        with suppress(ValueError):
            offers.append(b64decode(credentials).partition(b":")[2])
    return offers
