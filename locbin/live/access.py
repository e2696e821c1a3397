"""The server's two tokens. The owner's allows everything, and the scanners' only the posting of readings."""

import hmac
import os
import secrets
from dataclasses import dataclass, field
from pathlib import Path

from locbin._common.errors import LocbinError
from locbin._common.feedback import log
from locbin.formats.files import locked, replacing

TOKEN_VARIABLE = "LOCBIN_TOKEN"
TOKEN_FILE = Path(".locbin-token")
SHORTEST_TOKEN = 12
TOKEN_BYTES = 16


@dataclass(frozen=True)
class Access:
    """Who may use the server. With no `token`, every program on this machine may.

    is_given: the token is the user's own, from the environment, and must not be shown.
    posts_freely: programs on this machine need no token to post readings.
    """

    token: str | None = field(default=None, repr=False)
    is_given: bool = False
    posts_freely: bool = True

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
